from pathlib import Path
from typing import Any

import click

from seasonal_jax.cli.options.cases import driver_options
from seasonal_jax.cli.options.common import (
    json_option,
    load_model,
    model_options,
    parse_assignments,
    parse_number,
    plot_option,
    rtol_option,
)
from seasonal_jax.cli.output.printing import print_estimate, print_table
from seasonal_jax.errors import InputError

_PLOTTED_DATES = 208


@click.command("extinction")
@model_options
@click.option(
    "--introduced",
    metavar="N|NAME=N",
    multiple=True,
    help="A number of people, or the number in one compartment (repeatable).  "
    "[default: the infected of [initial]]",
)
@click.option("--at", metavar="TIME", help="The date of introduction.  [default: the start]")
@click.option("--by", metavar="TIME", help="The infection must be gone by this date.")
@click.option(
    "--curve",
    metavar="N",
    type=click.IntRange(1, 10_000),
    help="Also give the chance for N dates of introduction, across one period.",
)
@driver_options
@rtol_option
@json_option
@plot_option
def command(
    model: str,
    changes: tuple[str, ...],
    introduced: tuple[str, ...],
    at: str | None,
    by: str | None,
    curve: int | None,
    drivers: list[tuple[str, str]],
    rtol: float | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    """The chance that an introduction dies out while the infection is rare.

    Dates are in the model's unit of time. The figure is the curve over the date of introduction.
    """
    import numpy as np

    import seasonal_jax as sj
    from seasonal_jax.cli.output.model_notes import note_distant_cycle

    loaded, who = load_model(model, changes, drivers), _who(introduced)
    first = float(loaded.start) if at is None else parse_number(at, "--at")
    horizon = None if by is None else parse_number(by, "--by")
    dates = np.asarray(first)
    if curve or plot:
        span = loaded.period if horizon is None else min(loaded.period, horizon - first)
        dates = first + span * np.linspace(0, 1, curve or _PLOTTED_DATES, endpoint=False)
    chances = sj.extinction(loaded, who, at=dates, by=horizon, rtol=rtol)
    columns = (chances.value, chances.error, chances.status)
    value, error, status = (column.ravel()[0] for column in columns)

    details: dict[str, Any] = {"at": first, "by": horizon}
    if curve:
        details["curve"] = {"at": dates, "value": chances.value, "error": chances.error}
    print_estimate(sj.Estimate(value, error, status, chances.name), as_json, **details)
    if curve and not as_json:
        rows = zip(dates, np.asarray(chances.value), strict=True)
        print_table(["introduced at", "extinction"], [[f"{x:.8g}" for x in row] for row in rows])
    note_distant_cycle(loaded)
    if plot:
        from seasonal_jax.plot.style import save

        ax = sj.plot.extinction_curve(dates, chances)
        save(sj.plot.time_axis(ax, loaded, "time of introduction"), plot)


def _who(introduced: tuple[str, ...]) -> Any:
    if all("=" in text for text in introduced):
        return parse_assignments(introduced, "--introduced") or None
    if len(introduced) > 1:
        raise InputError("--introduced: give one number of people, or NAME=N for each compartment")
    return parse_number("".join(introduced), "--introduced")
