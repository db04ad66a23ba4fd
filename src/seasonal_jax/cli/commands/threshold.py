"""The commands for R0 and the growth rate."""

import math
from collections.abc import Iterator
from typing import Any

import click

import seasonal_jax as sj
from seasonal_jax.cli.command import model_command
from seasonal_jax.cli.options import parsed_option, solver_option, stacked
from seasonal_jax.cli.output import Output, fields, note, table_text, value_and_error
from seasonal_jax.cli.parsing import parse_method, parse_moment, with_solver
from seasonal_jax.errors import ComputationError, InputError

_IMPLAUSIBLE_R0 = 5000

_method_options = stacked(
    parsed_option(
        "--method",
        "NAME[:SIZE]",
        "Numerical method: floquet, fourier, continued-fraction, series or discretisation. A size, "
        "as in fourier:2, fixes the truncation.  [default: the fastest that applies]",
        parse_method,
    ),
    click.option("--compare", is_flag=True, help="Also compare every method that applies."),
    solver_option,
)


@model_command()
@_method_options
def r0(model: Any, method: Any, compare: bool, solver: Any, rtol: float | None) -> Output:
    """Basic reproduction number (R0).

    That of the time-averaged model is shown beside it. The figure shows R0 as the seasonal forcing
    grows from zero to its full strength.
    """
    from seasonal_jax.threshold.core.method import Quantity
    from seasonal_jax.threshold.model_kinds import threshold_solver

    result = sj.r0(model, method=with_solver(method, solver), rtol=rtol)
    counted = threshold_solver(model).counted
    if result.value > _IMPLAUSIBLE_R0:
        note("this R0 is very large; check the rates' units, and that infections divide by N")
    remark = f"counted: {counted}"
    return _with_comparisons(model, Quantity.R0, result, remark, compare, rtol, counted=counted)


@model_command()
@_method_options
def growth_rate(model: Any, method: Any, compare: bool, solver: Any, rtol: float | None) -> Output:
    """Growth rate of a small outbreak, and its doubling time.

    It is the mean over whole periods, per unit of the model's time. The figure shows it as the
    seasonal forcing grows from zero to its full strength.
    """
    from seasonal_jax.threshold.core.method import Quantity

    result = sj.growth_rate(model, method=with_solver(method, solver), rtol=rtol)
    remark = _doubling_time(float(result.value), float(result.error), float(model.period))
    return _with_comparisons(model, Quantity.GROWTH, result, remark, compare, rtol)


def _doubling_time(rate: float, error: float, period: float) -> str:
    if abs(rate) <= error:
        return "a small outbreak neither grows nor shrinks from one period to the next"
    time = math.log(2) / abs(rate)
    change = "doubling" if rate > 0 else "halving"
    return f"{change} time: {time:.4g}, which is {time / period:.3g} of a period"


def _with_comparisons(
    model: Any, quantity: Any, result: Any, remark: str, compare: bool, rtol: Any, **details: Any
) -> Output:
    """The result beside that of the time-averaged model and, if asked, of every method."""
    from seasonal_jax.threshold.comparisons import FUNCTIONS, by_every_method, time_averaged

    note_distant_cycle(model)
    try:
        averaged = time_averaged(model, quantity, rtol)
    except (InputError, ComputationError) as error:
        note(f"the time-averaged model has no {quantity.value}: {error}")
        averaged = None
    data = value_and_error(result, ok=result.ok, averaged=averaged, **details)
    methods = by_every_method(model, quantity, rtol) if compare else {}
    if compare:
        keys = ("value", "error", "ok", "reason")
        data["methods"] = {name: fields(found, *keys) for name, found in methods.items()}

    def text() -> Iterator[str]:
        yield repr(result)
        if averaged is not None:
            yield f"time-averaged model: {averaged:.8g}"
        yield remark
        if compare:
            yield ""
            rows = (_method_row(name, found) for name, found in methods.items())
            yield from table_text(["method", quantity.value, "error", ""], rows)

    return Output(data, text(), lambda: sj.plot.seasonality(model, FUNCTIONS[quantity]))


def _method_row(name: str, estimate: Any) -> list[str]:
    if not estimate.ok:
        return [name, "-", "-", estimate.reason]
    return [name, f"{float(estimate):.10g}", f"{float(estimate.error):.1e}", ""]


def note_distant_cycle(model: Any) -> None:
    """Say so if the state at which the model is linearised is not the one that the user wrote."""
    from seasonal_jax.threshold.model_kinds import threshold_solver

    found = threshold_solver(model).far_from_initial()
    if far := [f"{name} is {y:.4g} and not {y0:.4g}" for name, y, y0 in found]:
        note(
            "the model is linearised at its disease-free cycle, which is far from [initial]: at "
            f"the start, {'; '.join(far[:3])}. `simulate --disease-free` shows the cycle"
        )


def _check_growth(rate: float | None, doubling_time: float | None, **_: Any) -> None:
    if (rate is None) == (doubling_time is None):
        raise InputError("give the observed growth, by one of --rate and --doubling-time")
    if doubling_time is not None and doubling_time <= 0:
        raise InputError("--doubling-time must be above 0; for a decline, give a negative --rate")


@model_command(_check_growth)
@parsed_option("--rate", "RATE", "Observed growth rate, per unit of the model's time.")
@parsed_option("--doubling-time", "TIME", "Observed doubling time, in place of --rate.")
@parsed_option(
    "--at",
    "DATE|TIME",
    "When it was observed: a date such as 2025-02-10, or a time in the model's unit.",
    parse_moment,
    required=True,
)
def r0_from_growth(model: Any, rate: Any, doubling_time: Any, at: Any, rtol: Any) -> Output:
    """R0 from an early growth rate, allowing for the season.

    The model gives the shape of the seasonal forcing and the course of an infection; its level of
    transmission does not matter.
    """
    from seasonal_jax.threshold.comparisons import frozen_r0
    from seasonal_jax.threshold.r0_from_growth import model_time

    rate = math.log(2) / doubling_time if rate is None else rate
    result = sj.r0_from_growth(model, rate, at, rtol=rtol)
    frozen = frozen_r0(model, result, at, rtol)
    text = [repr(result)]
    if frozen is not None:
        text.append(f"if that season lasted all year: {frozen:.8g}")
    data = value_and_error(result, rate=rate, at=model_time(model, at), frozen=frozen)
    return Output(data, text, lambda: sj.plot.early_growth(model, rate, at))
