from pathlib import Path
from typing import Any

import click

from seasonal_jax.cli.options.cases import driver_options
from seasonal_jax.cli.options.common import (
    json_option,
    load_model,
    model_options,
    parse_number,
    plot_option,
    population_option,
    rtol_option,
)
from seasonal_jax.cli.output.printing import print_json
from seasonal_jax.cli.shared.runs import end_time
from seasonal_jax.errors import InputError


@click.command("outbreak")
@model_options
@click.option("--waves", is_flag=True, help="Peaks and troughs. The default if nothing is asked.")
@click.option(
    "--effective-r",
    metavar="N",
    type=click.IntRange(2, 10_000),
    help="The effective reproduction number at N times along the run.",
)
@click.option("--groups", is_flag=True, help="The final size in each group of hosts.")
@click.option("--formula", is_flag=True, help="The final size by the formula without seasons.")
@click.option("--size-bound", is_flag=True, help="The lower bound on the final size.")
@click.option(
    "--seroprevalence",
    metavar="SHARE",
    help="The upper bound on R0, from the share found immune after the outbreak.",
)
@click.option(
    "--observed",
    metavar="SIZE",
    help="Every value of the parameter of --vary that gives this final size.",
)
@click.option("--vary", metavar="NAME=LOW:HIGH", help="The parameter and range for --observed.")
@click.option(
    "--until",
    metavar="TIME",
    help="The last time of the run, in the model's unit.  [default: the end of the outbreak]",
)
@population_option
@click.option(
    "--dip",
    default=0.1,
    show_default=True,
    help="The share by which prevalence must fall between two waves.",
)
@driver_options
@rtol_option
@json_option
@plot_option
def command(
    model: str,
    changes: tuple[str, ...],
    waves: bool,
    effective_r: int | None,
    groups: bool,
    formula: bool,
    size_bound: bool,
    seroprevalence: str | None,
    observed: str | None,
    vary: str | None,
    until: str | None,
    population: float | None,
    dip: float,
    drivers: list[tuple[str, str]],
    rtol: float | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    """Summarise an outbreak: its waves, or whichever parts the options ask for."""
    if (observed is None) != (vary is None):
        raise InputError(
            "--observed and --vary go together, as in --observed 0.4 --vary gamma=40:60"
        )
    about_size = (
        groups or formula or size_bound or seroprevalence is not None or observed is not None
    )
    waves = waves or not (about_size or effective_r)
    if until is not None and not (waves or effective_r):
        raise InputError("--until is for --waves and --effective-r; a final size has no last time")
    if population is not None and not waves:
        raise InputError("--population is for --waves; add that, or leave it out")
    from seasonal_jax.cli.shared import outbreak as parts

    loaded = load_model(model, changes, drivers)
    end = None if until is None else end_time(until, loaded)
    asked: dict[str, Any] = {}
    # Those that may be refused come first, as they are quick.
    if formula:
        asked["formula"] = parts.formula(loaded)
    if seroprevalence is not None:
        asked["r0_bound"] = parts.r0_bound(loaded, parse_number(seroprevalence, "--seroprevalence"))
    if size_bound:
        asked["size_bound"] = parts.size_bound(loaded, rtol)
    if waves:
        asked["waves"] = parts.waves(loaded, end, population, dip, rtol)
    if effective_r:
        asked["effective_r"] = parts.effective_r(loaded, end, effective_r, rtol)
    if groups:
        asked["groups"] = parts.groups(loaded, rtol)
    if observed is not None and vary is not None:
        asked["matches"] = parts.matches(loaded, parse_number(observed, "--observed"), vary, rtol)

    if as_json:
        print_json({key: part.data for key, part in asked.items()})
    else:
        click.echo("\n\n".join(part.text for part in asked.values()))
    if plot:
        from seasonal_jax.plot.style import panels, save

        axes = panels(len(asked), share_x=False)
        for ax, part in zip(axes, asked.values(), strict=True):
            part.draw(ax)
        save(axes[0], plot)
