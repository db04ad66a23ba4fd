"""R0 from the growth of an outbreak's first weeks (Bacaër & Gomes 2009, §2)."""

import datetime
from typing import Any

import numpy as np

from seasonal_jax.clock import Clock
from seasonal_jax.errors import InputError
from seasonal_jax.model.arguments import number
from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.explicit_first import explicit_first
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.estimate import Estimate, estimate, tolerance
from seasonal_jax.numerics.status import Status, first_failure, raise_on_failure, status_unless
from seasonal_jax.threshold.model_kinds import threshold_solver
from seasonal_jax.threshold.r0 import r0

# The shares of the tolerance that go to the model's own R0, and to its disease-free cycle.
_R0_SHARE, _CYCLE_SHARE = 0.5, 0.1


@explicit_first
def r0_from_growth(model: Model, rate: Any, time: Any, *, rtol: float | None = None) -> Estimate:
    """R0 from the early exponential growth of an outbreak, allowing for the season.

    Transmission is scaled until the system with its rates fixed at `time` grows at `rate`. In SIR,
    growth at the top of a season of amplitude 0.5 overstates R0 by half, as in the example.

    Args:
        model: It gives the shape of the seasons and the course of an infection.
        rate: The observed growth rate, per unit of the model's time.
        time: When it was observed: a model time, or a date such as "2025-02-10".
        rtol: The relative tolerance, 1e-8 by default.

    Returns:
        The R0 of the seasonal model so scaled.

    >>> round(float(sj.r0_from_growth(sj.load("sir"), rate=2 * 52, time=0.25)), 6)
    2.0
    """
    if rate is None or time is None:
        raise InputError("r0_from_growth needs the rate of growth, and the time at which it held")
    target = tolerance(rtol)
    own = r0(model, rtol=_R0_SHARE * target)  # pyright: ignore[reportOperatorIssue]
    rate, time = number(rate, "rate"), number(model_time(model, time), "time")
    offspring, error, status = threshold_solver(model).instantaneous_radius(
        rate, time, _CYCLE_SHARE * target, own.status
    )
    status = first_failure(status, status_unless(offspring > 0, Status.NO_ROOT))
    value = own.value / offspring
    result = estimate("R0", value, own.error / offspring + error * value, status)

    def diagnose(status: Status) -> None:
        if status == Status.NO_ROOT:
            raise InputError(
                f"{model.where}at time {time:g} no case leads to another, so no scale of "
                "transmission gives that growth; check the time"
            )
        if status == Status.INFINITE:
            raise InputError(
                f"{model.where}at time {time:g}, growth is above {rate:g} even without new cases; "
                "check that the rate is per unit of the model's time"
            )

    raise_on_failure(result, "R0 from the growth rate", diagnose)
    return result


def model_time(model: Model, time: Any) -> Any:
    """A date as a time in the model's first year; anything else as it is."""
    if isinstance(time, str | np.datetime64):
        try:
            time = datetime.date.fromisoformat(str(time)[:10])
        except ValueError:
            raise InputError(f"time {time!r:.40} is not a date; write it as 2025-02-10") from None
    if not isinstance(time, datetime.date):
        return time
    if model.year is not None and (is_traced(model) or model.year != model.period):
        raise InputError(
            f"{model.where}a date fixes no phase, as the period is not the year; give the time in "
            "the model's unit"
        )
    return model.period * Clock(time.year, 1.0).times(f"{time:%Y-%m-%d}")[()]
