from pathlib import Path
from typing import Any

import click

from seasonal_jax.cli.options.cases import driver_options
from seasonal_jax.cli.options.common import (
    json_option,
    load_model,
    model_options,
    on_cycle_option,
    parse_ends,
    plot_option,
    population_option,
    seed_option,
)
from seasonal_jax.cli.output.printing import note, print_json
from seasonal_jax.cli.shared.runs import end_time
from seasonal_jax.errors import InputError

_QUANTILES = (0.05, 0.5, 0.95)


@click.command("stochastic")
@model_options
@click.option(
    "--until",
    metavar="TIME",
    help="The last time, in the model's unit.  [default: two periods after the start]",
)
@click.option("--runs", type=int, default=1000, show_default=True, help="The number of runs.")
@seed_option
@population_option
@on_cycle_option
@click.option(
    "--takeoff",
    type=float,
    metavar="CASES",
    help="The size at which a run has taken off.  [default: √(hosts × initially infected)]",
)
@click.option("--stop-at-takeoff", is_flag=True, help="Stop each run once its fate is known.")
@click.option(
    "--low-season",
    metavar="FROM:TO",
    help="Give the chance of fading out between these dates.  [default: the whole run]",
)
@driver_options
@json_option
@plot_option
def command(
    model: str,
    changes: tuple[str, ...],
    until: str | None,
    low_season: str | None,
    drivers: list[tuple[str, str]],
    as_json: bool,
    plot: Path | None,
    **settings: Any,
) -> None:
    """Exact stochastic runs: outbreak sizes, and the chances of not taking off and of fading out.

    Errors are standard errors.
    """
    import numpy as np

    import seasonal_jax as sj

    loaded = load_model(model, changes, drivers)
    start = float(loaded.start)
    end = start + 2 * float(loaded.period) if until is None else end_time(until, loaded)
    season = (start, end)
    if low_season is not None:
        season = parse_ends(low_season, "--low-season", "FROM:TO, such as 0.6:1")
    if not season[0] < season[1] <= end:
        raise InputError(f"--low-season: the dates must ascend, and end by --until ({end:g})")
    if low_season and settings["stop_at_takeoff"]:
        raise InputError("--low-season needs whole runs; leave out --stop-at-takeoff")
    runs = sj.simulate_stochastic(loaded, np.array([start, end]), **settings)

    major = np.asarray(runs.sizes)[np.asarray(runs.took_off)]
    whole = major.size and not settings["stop_at_takeoff"]
    at_risk = int((runs.took_off & (runs.gone_at > season[0])).sum()) if whole else 0
    minor, fade_out = runs.extinction(), runs.fade_out(*season) if at_risk else None
    quantiles = np.quantile(major, _QUANTILES, method="nearest") if whole else None
    if as_json:
        fading = {"from": season[0], "to": season[1], "runs": at_risk}
        print_json(
            {
                "runs": settings["runs"],
                "seed": settings["seed"],
                "until": end,
                "takeoff": runs.takeoff,
                "took_off": major.size,
                "undecided": runs.undecided.sum(),
                "extinction": {"value": minor.value, "error": minor.error},
                "fade_out": fade_out
                and {"value": fade_out.value, "error": fade_out.error, **fading},
                "sizes": np.asarray(runs.sizes, int),
                "gone_at": runs.gone_at,
            }
        )
    else:
        click.echo(repr(runs))
        if quantiles is not None:
            low, median, high = (f"{size:,.0f}" for size in quantiles)
            click.echo(f"size of those that took off: median {median}; 90% from {low} to {high}")
        if fade_out is not None:
            click.echo(f"{fade_out}, of {at_risk} runs, between {season[0]:g} and {season[1]:g}")
    if low_season and fade_out is None:
        note("no run that took off was still going when the low season began")
    if fade_out is not None and not low_season:
        note("an outbreak that runs out of hosts fades out too; --low-season narrows the dates")
    if runs.undecided.any():
        note("some runs had neither taken off nor died out; a later --until decides them")
    if plot:
        from seasonal_jax.plot.style import panels, save, time_axis

        above, below = panels(2, share_x=False)
        sj.plot.outbreak_sizes(runs, ax=above)
        time_axis(sj.plot.persistence(runs, ax=below), loaded)
        save(above, plot)
