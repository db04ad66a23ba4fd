"""95% intervals: from the Hessian where a check bears it out, and else from the profile."""

import dataclasses
import math
from collections.abc import Collection, Sequence
from typing import Literal

import numpy as np

from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.mle.derived_quantities import Quantity
from seasonal_jax.inference.mle.objective import Objective
from seasonal_jax.inference.mle.profile_likelihood import CUT, Profiler
from seasonal_jax.progress import Announce

# The Hessian's interval stands if no refit shows that it should be this much wider on one side.
_SLACK = 1.2
# Over more than a factor of 100, no quadratic describes the likelihood.
WIDE = math.log(100)


@dataclasses.dataclass(frozen=True)
class Interval:
    """An estimate and its 95% interval, from the `"hessian"`, `"profile"` or `"posterior"`.

    An end that the data do not fix is the quantity's bound, which may be infinite. Where there is
    no interval, as when a fit did not converge, both ends are NaN and the method is None.
    """

    value: float
    low: float = math.nan
    high: float = math.nan
    method: Literal["hessian", "profile", "posterior"] | None = None

    def __float__(self) -> float:
        return self.value

    def _texts(self) -> tuple[str, str, str]:
        """The value and both ends, to as many digits as tell them apart."""
        width = self.high - self.low
        digits = 4
        if 0 < width < abs(self.value):
            digits = min(8, max(4, 2 + math.ceil(math.log10(abs(self.value) / width))))
        value, low, high = (
            f"{x:.0f}" if 10**digits <= abs(x) < 1e9 else f"{x:.{digits}g}"
            for x in (self.value, self.low, self.high)
        )
        return value, low, high

    def __repr__(self) -> str:
        value, low, high = self._texts()
        return f"{value} ({low} to {high})" if self.method else f"{value} (no interval)"


def intervals(
    surface: Objective,
    profiler: Profiler,
    quantities: Sequence[Quantity],
    profiled: Collection[str],
    announce: Announce,
) -> dict[str, Interval]:
    """One for each quantity; from the profile for those in `profiled`, whatever the check."""
    at = profiler.summit.at
    slopes = {q.name: q.slope(at) for q in quantities}
    errors = {name: float(np.sqrt(s @ profiler.covariance @ s)) for name, s in slopes.items()}
    usable = [q for q in quantities if np.isfinite(errors[q.name])]
    doubted = [q for q in usable if q.name in profiled or _beyond_quadratic(q, at, errors[q.name])]
    checks = [
        profiler.check(q, slopes[q.name], sign)
        for q in usable
        if q not in doubted and errors[q.name] > 1e-6
        for sign in (-1, 1)
    ]
    surface.run(checks, announce("checking intervals", len(checks)))

    traced: dict[str, list[float]] = {}
    while True:
        doubted += [
            q for q in usable if q not in doubted and _too_tight(profiler, q, errors[q.name])
        ]
        waiting = [q for q in doubted if q.name not in traced]
        if not waiting:
            break
        searches = [profiler.end(q, slopes[q.name], sign) for q in waiting for sign in (-1, 1)]
        ends = surface.run(searches, announce("profiling", len(searches)))
        traced |= {q.name: ends[2 * i : 2 * i + 2] for i, q in enumerate(waiting)}

    found = {q.name: Interval(q.natural(q.measure(at))) for q in quantities}
    for q in usable:
        half = CUT * errors[q.name]
        reach = [*traced.get(q.name, [q.measure(at) - half, q.measure(at) + half]), q.measure(at)]
        if q.name in traced:
            reach += [q.measure(p.at) for p in profiler.witnesses if profiler.distance(p) <= CUT]
        low, high = np.clip([np.nanmin(reach), np.nanmax(reach)], q.low, q.high)
        method = "profile" if q.name in traced else "hessian"
        found[q.name] = Interval(found[q.name].value, q.natural(low), q.natural(high), method)
    return found


def _beyond_quadratic(quantity: Quantity, at: Floats, error: float) -> bool:
    on_bound = not quantity.low < quantity.measure(at) < quantity.high
    return on_bound or 2 * CUT * error > min(WIDE, quantity.high - quantity.low)


def _too_tight(profiler: Profiler, quantity: Quantity, error: float) -> bool:
    """Under a quadratic, no point lies more standard errors away than its distance."""
    centre = quantity.measure(profiler.summit.at)
    return any(
        abs(quantity.measure(point.at) - centre) > _SLACK * max(distance, 1.0) * error + 1e-6
        for point in profiler.witnesses
        if (distance := profiler.distance(point)) < _SLACK * CUT
    )
