import math
from pathlib import Path

import click

from seasonal_jax.cli.options.cases import driver_options
from seasonal_jax.cli.options.common import (
    json_option,
    load_model,
    model_options,
    parse_moment,
    parse_number,
    plot_option,
    rtol_option,
)
from seasonal_jax.cli.output.printing import print_estimate
from seasonal_jax.errors import InputError


@click.command("r0-from-growth")
@model_options
@click.option("--rate", metavar="RATE", help="The growth rate seen, per unit of the model's time.")
@click.option("--doubling-time", metavar="TIME", help="In place of --rate, in the model's unit.")
@click.option(
    "--at",
    required=True,
    metavar="DATE|TIME",
    help="When it was seen: a date such as 2025-02-10, or a time in the model's unit.",
)
@driver_options
@rtol_option
@json_option
@plot_option
def command(
    model: str,
    changes: tuple[str, ...],
    rate: str | None,
    doubling_time: str | None,
    at: str,
    drivers: list[tuple[str, str]],
    rtol: float | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    """R0 from the early growth of an outbreak, allowing for the season in which it was seen.

    The model gives the shape of the seasons and the course of an infection; its level of
    transmission does not matter.
    """
    import seasonal_jax as sj
    from seasonal_jax.threshold.r0_from_growth import model_time

    growth = _rate(rate, doubling_time)
    time = parse_moment(at, "--at")
    loaded = load_model(model, changes, drivers)
    result = sj.r0_from_growth(loaded, growth, time, rtol=rtol)
    try:
        # Both are the model's own R0 over a radius of the frozen system, so that R0 cancels.
        frozen = float(result) / float(sj.r0_from_growth(loaded, 0.0, time, rtol=rtol))
    except InputError:
        frozen = None
    print_estimate(result, as_json, rate=growth, at=model_time(loaded, time), frozen=frozen)
    if frozen is not None and not as_json:
        click.echo(f"if that season lasted all year: {frozen:.8g}")
    if plot:
        from seasonal_jax.plot import early_growth
        from seasonal_jax.plot.style import save

        save(early_growth(loaded, growth, time), plot)


def _rate(rate: str | None, doubling_time: str | None) -> float:
    if (rate is None) == (doubling_time is None):
        raise InputError("give the growth that was seen, by one of --rate and --doubling-time")
    if rate is not None:
        return parse_number(rate, "--rate")
    time = parse_number(str(doubling_time), "--doubling-time")
    if time <= 0:
        raise InputError("--doubling-time must be above 0; for a decline, give a negative --rate")
    return math.log(2) / time
