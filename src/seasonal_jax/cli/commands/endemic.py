from pathlib import Path
from typing import Any

import click

from seasonal_jax.cli.options.cases import driver_options
from seasonal_jax.cli.options.common import (
    json_option,
    load_model,
    model_options,
    parse_assignments,
    parse_span,
    plot_option,
    rtol_option,
)
from seasonal_jax.cli.output.printing import note, print_estimate, print_json
from seasonal_jax.errors import ComputationError, InputError

_DIAGRAM_VALUES = 61


@click.command("endemic")
@model_options
@click.option("--periods", metavar="K", type=int, help="Find a cycle of K periods.  [default: 1]")
@click.option(
    "--guess",
    "guesses",
    metavar="COMPARTMENT=SIZE",
    multiple=True,
    help="Find the cycle near this state at the start. Repeatable.",
)
@click.option(
    "--doubling",
    metavar="NAME=FROM:TO",
    help="Find instead the first value of a parameter at which the cycle doubles its period.",
)
@driver_options
@rtol_option
@json_option
@plot_option
def command(
    model: str,
    changes: tuple[str, ...],
    periods: int | None,
    guesses: tuple[str, ...],
    doubling: str | None,
    rtol: float | None,
    drivers: list[tuple[str, str]],
    as_json: bool,
    plot: Path | None,
) -> None:
    """What an infection settles into: its equilibria and, with seasons, its cycle.

    Equilibria are those of the model with each season at its mean. See also `bifurcation`.
    """
    span = None if doubling is None else _span(doubling)
    import seasonal_jax as sj
    from seasonal_jax.cli.shared import endemic as report
    from seasonal_jax.model.compartments.model import require_compartments
    from seasonal_jax.model.compartments.scale_seasonality import has_seasons

    loaded = load_model(model, changes, drivers)
    require_compartments(loaded, "endemic")
    guess, length = parse_assignments(guesses, "--guess") or None, 1 if periods is None else periods
    if span is not None:
        result = sj.period_doubling(loaded, *span, periods=length, guess=guess, rtol=rtol)
        print_estimate(result, as_json, parameter=span[0], periods=length)
        if not as_json:
            click.echo(f"there a multiplier of the {length}-period cycle passes -1")
        if plot:
            _draw_doubling(loaded, *span, float(result), plot)
        return

    cycle = None
    if cycling := has_seasons(loaded) or periods is not None or guess is not None:
        cycle = _cycle(loaded, length, guess, rtol)
    try:
        equilibria = sj.equilibria(loaded, rtol=rtol)
    except ComputationError as error:
        if cycle is None:
            raise
        note(f"with each season at its mean, {error}")
        equilibria = []
    found = report.Findings(loaded, equilibria, cycle, cycling)
    if cycle is not None and cycle.periods < length:
        note(f"no cycle of {length} periods was found; this one repeats after {int(cycle.periods)}")
    if as_json:
        print_json(found.as_json())
    else:
        found.print()
    if plot:
        found.draw(plot)


def _span(text: str) -> tuple[str, tuple[float, float]]:
    name, (first, last) = parse_span(
        text, "--doubling", "NAME=FROM:TO, such as beta.amplitude=0:0.2"
    )
    if first == last:
        raise InputError(f"--doubling {text!r:.60}: the two ends must differ")
    return name, (first, last)


def _cycle(model: Any, periods: int, guess: Any, rtol: float | None) -> Any:
    """The cycle, or None if infection dies out."""
    from seasonal_jax.endemic.periodic_orbit import attempt_cycle, require_found
    from seasonal_jax.numerics.estimate import Status

    cycle = attempt_cycle(model, periods, guess, rtol)
    if cycle.status == Status.NO_ENDEMIC_STATE:
        return None
    require_found(cycle, model)
    return cycle


def _draw_doubling(model: Any, name: str, ends: Any, value: float, path: Path) -> None:
    import numpy as np

    import seasonal_jax as sj
    from seasonal_jax.cli.shared.endemic import draw_diagram, shown_compartment

    diagram = sj.bifurcation_diagram(model, name, np.linspace(ends[0], ends[1], _DIAGRAM_VALUES))
    draw_diagram(diagram, shown_compartment(model, None), path, mark=value)
