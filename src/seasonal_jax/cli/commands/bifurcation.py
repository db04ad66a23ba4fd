from pathlib import Path

import click

from seasonal_jax.cli.options.cases import driver_options
from seasonal_jax.cli.options.common import json_option, load_model, model_options, plot_option
from seasonal_jax.errors import InputError


@click.command("bifurcation")
@model_options
@click.option(
    "--grid",
    metavar="NAME=VALUES",
    required=True,
    multiple=True,
    help="The parameter: LOW:HIGH:COUNT, LOW:HIGH:COUNT:log or A,B,C.",
)
@click.option("--transient", default=400, show_default=True, help="The periods left to settle.")
@click.option("--samples", default=128, show_default=True, help="The periods watched after that.")
@click.option("--show", metavar="COMPARTMENT", help="[default: the last infected one]")
@driver_options
@json_option
@plot_option
def command(
    model: str,
    changes: tuple[str, ...],
    grid: tuple[str, ...],
    transient: int,
    samples: int,
    show: str | None,
    drivers: list[tuple[str, str]],
    as_json: bool,
    plot: Path | None,
) -> None:
    """What a long run settles into at each value of a parameter, and its Lyapunov exponent.

    \b
    seasonal-jax bifurcation sir-births --grid beta.amplitude=0:0.3:61 --plot diagram.png
    """
    if len(grid) > 1:
        raise InputError("--grid is given more than once; a diagram has one parameter")
    import seasonal_jax as sj
    from seasonal_jax.cli.shared import endemic as report
    from seasonal_jax.cli.shared.sweep import parse_grid
    from seasonal_jax.model.compartments.model import require_compartments

    loaded = load_model(model, changes, drivers)
    require_compartments(loaded, "bifurcation")
    ((parameter, values),) = parse_grid(grid).items()
    name = report.shown_compartment(loaded, show)
    diagram = sj.bifurcation_diagram(
        loaded, parameter, values, transient=transient, samples=samples
    )
    report.print_diagram(diagram, name, as_json)
    if plot:
        report.draw_diagram(diagram, name, plot)
