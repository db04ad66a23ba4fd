"""What the commands `r0` and `growth-rate` share."""

import math
from pathlib import Path
from typing import Any

import click

from seasonal_jax.cli.options.cases import driver_options
from seasonal_jax.cli.options.common import (
    json_option,
    load_model,
    model_options,
    plot_option,
    rtol_option,
)
from seasonal_jax.cli.output.printing import note, print_estimate, print_table
from seasonal_jax.errors import ComputationError, InputError

_IMPLAUSIBLE_R0 = 5000

_method_option = click.option(
    "--method",
    metavar="NAME[:SIZE]",
    help="floquet, fourier, continued-fraction, series or discretisation. With a size, as in "
    "fourier:2, it gives that truncation.  [default: the fastest that is right]",
)
_compare_option = click.option(
    "--compare", is_flag=True, help="Also show every method that applies, side by side."
)


def threshold_options(command: Any) -> Any:
    for option in (plot_option, json_option, rtol_option, _compare_option, _method_option):
        command = option(command)
    return model_options(driver_options(command))


def report(
    asked: str,
    model: str,
    changes: tuple[str, ...],
    drivers: list[tuple[str, str]],
    method: str | None,
    compare: bool,
    rtol: float | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    """`asked` names a member of `Quantity`."""
    from seasonal_jax.cli.output.model_notes import note_distant_cycle
    from seasonal_jax.model.compartments.scale_seasonality import has_seasons, scale_seasonality
    from seasonal_jax.threshold.core.method import Quantity
    from seasonal_jax.threshold.model_kinds import threshold_solver
    from seasonal_jax.threshold.r0 import growth_rate, r0

    quantity = Quantity[asked]
    answer = r0 if quantity is Quantity.R0 else growth_rate
    chosen = None if method is None else _method(method)
    loaded = load_model(model, changes, drivers)
    result = answer(loaded, method=chosen, rtol=rtol)
    note_distant_cycle(loaded)
    if quantity is Quantity.R0 and result.value > _IMPLAUSIBLE_R0:
        note("this R0 is very large; check the rates' units, and that infections divide by N")
    averaged = None
    if has_seasons(loaded):
        try:
            averaged = float(answer(scale_seasonality(loaded, 0.0), rtol=rtol))
        except (InputError, ComputationError) as error:
            note(f"the time-averaged model has no {quantity.value}: {error}")
    compared = _compared(loaded, quantity, rtol) if compare else {}

    details = {"ok": result.ok, "averaged": averaged}
    if quantity is Quantity.R0:
        details["counted"] = threshold_solver(loaded).counted
    if compare:
        details["methods"] = {
            name: {"value": each.value, "error": each.error, "ok": each.ok, "reason": each.reason}
            for name, each in compared.items()
        }
    print_estimate(result, as_json, **details)
    if not as_json:
        if averaged is not None:
            click.echo(f"time-averaged model: {averaged:.8g}")
        if quantity is Quantity.R0:
            click.echo(f"counted: {details['counted']}")
        else:
            click.echo(_doubling(float(result.value), float(result.error), float(loaded.period)))
        if compare:
            click.echo()
            rows = [_row(name, each) for name, each in compared.items()]
            print_table(["method", quantity.value, "error", ""], rows)
    if plot:
        from seasonal_jax.plot import seasonality
        from seasonal_jax.plot.style import save

        save(seasonality(loaded, answer), plot)


def _method(spelling: str) -> Any:
    from seasonal_jax.threshold.methods.registry import parse_method

    return parse_method(spelling)


def _compared(model: Any, quantity: Any, rtol: float | None) -> dict[str, Any]:
    from seasonal_jax.threshold.methods.registry import methods_for
    from seasonal_jax.threshold.r0 import attempt

    return {each.name: attempt(model, quantity, each, rtol) for each in methods_for(model)}


def _row(name: str, estimate: Any) -> list[str]:
    if not estimate.ok:
        return [name, "-", "-", estimate.reason]
    return [name, f"{float(estimate):.10g}", f"{float(estimate.error):.1e}", ""]


def _doubling(rate: float, error: float, period: float) -> str:
    if abs(rate) <= error:
        return "a small outbreak neither grows nor shrinks from one period to the next"
    time = math.log(2) / abs(rate)
    change = "doubling" if rate > 0 else "halving"
    return f"{change} time: {time:.4g}, which is {time / period:.3g} of a period"
