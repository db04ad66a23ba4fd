"""What the commands that describe each time of the period share."""

from pathlib import Path
from typing import Any

import click

from seasonal_jax.cli.options.cases import driver_options
from seasonal_jax.cli.options.common import json_option, load_model, model_options, plot_option
from seasonal_jax.cli.output.printing import print_json, print_table

of_option = click.option(
    "--of",
    type=click.Choice(["r0", "growth-rate"]),
    default="r0",
    show_default=True,
    help="The answer to explain.",
)
intervals_option = click.option(
    "--intervals",
    type=click.IntRange(1, 366),
    default=52,
    show_default=True,
    help="The number of equal parts of the period.",
)
_rtol_option = click.option("--rtol", type=float, help="The relative tolerance.  [default: 1e-6]")


def answer_named(of: str) -> Any:
    import seasonal_jax as sj

    return sj.r0 if of == "r0" else sj.growth_rate


def profile_options(command: Any) -> Any:
    for option in (
        plot_option,
        json_option,
        _rtol_option,
        intervals_option,
        of_option,
        driver_options,
    ):
        command = option(command)
    return model_options(command)


def report(
    function: Any,
    model: str,
    changes: tuple[str, ...],
    drivers: list[tuple[str, str]],
    of: str,
    intervals: int,
    rtol: float | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    import numpy as np

    loaded = load_model(model, changes, drivers)
    times = loaded.period * np.linspace(0, 1, intervals + 1)
    curve = function(loaded, times, of=answer_named(of), rtol=rtol)
    if as_json:
        keys = ("times", "value", "compartments", "error")
        print_json({"of": of} | {key: getattr(curve, key) for key in keys})
    else:
        columns = np.column_stack([times, curve.value, *curve.compartments.values()])
        header = ["t", "cases", *curve.compartments]
        print_table(header, [[f"{x:.6g}" for x in row] for row in columns])
    if plot:
        from seasonal_jax.plot import profile
        from seasonal_jax.plot.style import save, time_axis

        ax = profile(curve)
        time_axis(ax, loaded)
        save(ax, plot)
