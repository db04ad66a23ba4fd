"""What is reported or drawn beside a final size."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from seasonal_jax.outbreak.final_size import final_size
from seasonal_jax.outbreak.model_kinds import simulator_of
from seasonal_jax.outbreak.simulate import simulate
from seasonal_jax.outbreak.simulator import Run
from seasonal_jax.outbreak.waves import waves

_RUN_POINTS, _CURVE_POINTS = 501, 400


class Trough(NamedTuple):
    value: float
    date: float


def max_waves(model: Any, until: float | None) -> int:
    """Enough for a run to `until`. There are few sizes, as each is compiled anew."""
    periods = 0 if until is None else (until - model.start) / model.period
    return 64 if periods <= 5 else 1024 if periods <= 80 else 10_000


def waves_and_trough(model: Any, until: Any, population: Any) -> tuple[int | None, Trough | None]:
    """The number of waves, and the lowest trough before one. `waves` warns if it is too low."""
    if not simulator_of(model).has_waves:
        return None, None
    found = waves(model, until, population=population, most=256, rtol=1e-5)
    troughs = map(Trough, np.asarray(found.troughs.value), np.asarray(found.trough_dates.value))
    # A run that rises from its first moment has no trough before its first wave.
    return int(found.count), min((x for x in troughs if x.date != model.start), default=None)


def whole_run(model: Any, cases: float, until: float | None) -> Run:
    """A run to `until`, or else until nearly all of the outbreak's `cases` have occurred."""
    end = _nearly_over(model, cases) if until is None else until
    return simulate(model, np.linspace(model.start, end, _RUN_POINTS))


def _nearly_over(model: Any, cases: float) -> float:
    """A time, a little after all but a thousandth of these cases have occurred."""
    for doublings in range(12):
        times = model.start + model.period * 2**doublings * np.linspace(0, 1, _RUN_POINTS)
        enough = np.cumsum(simulate(model, times).cases) >= 0.999 * cases
        if enough.any():
            return float(model.start + 1.1 * (times[enough.argmax() + 1] - model.start))
    return float(model.start + model.period)


def size_curve(model: Any, name: str, low: float, high: float, log: bool) -> tuple[Any, Array]:
    """Values of a parameter, and the final size at each, accurate enough to draw."""
    values = (np.geomspace if log else np.linspace)(low, high, _CURVE_POINTS)
    return values, lax.map(lambda x: final_size(model.replace({name: x}), rtol=1e-5).value, values)
