"""95% confidence intervals: Wald intervals where a check confirms them, and else profiles."""

import dataclasses
import math
from collections.abc import Collection, Sequence
from typing import Literal

import numpy as np

from seasonal_jax.inference.likelihood.parameter_transforms import Box, Floats
from seasonal_jax.inference.mle.derived_quantities import Estimand
from seasonal_jax.inference.mle.objective import Objective
from seasonal_jax.inference.mle.profile_likelihood import Z_95, Profiler
from seasonal_jax.inference.mle.score_and_information import Point, Query
from seasonal_jax.inference.mle.small_sample import SmallSample
from seasonal_jax.progress import Announce

# The Wald interval stands if no refit shows that it should be this much wider on one side.
_MAX_WIDENING = 1.2
# Over more than a factor of 100, no quadratic describes the likelihood.
WIDE = math.log(100)
# A direction that the data leave flat gets a standard error of 1000, and not a division by 0.
_FLAT = 1e-6
# Along a direction with less information than this, differences of the gradient are mostly noise.
_WEAK = 0.1
_STEP = 5e-4


@dataclasses.dataclass(frozen=True)
class Interval:
    """An estimate's `value`, and its 95% interval from `low` to `high`.

    The `method` is `"hessian"` (Wald) or `"profile"` (profile likelihood) for a confidence
    interval, and `"posterior"` for a credible interval. An end that the data do not determine is
    the quantity's bound, which may be infinite. Where there is no interval, as when a fit did not
    converge, both ends are NaN and the method is None.
    """

    value: float
    low: float = math.nan
    high: float = math.nan
    method: Literal["hessian", "profile", "posterior"] | None = None

    def __float__(self) -> float:
        return self.value

    def _texts(self) -> tuple[str, str, str]:
        """The value and both ends, to enough digits to distinguish them."""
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


def interval_texts(found: Interval) -> tuple[str, str]:
    """The estimate and its interval, as cells of a table."""
    value, low, high = found._texts()
    return value, f"{low} to {high}" if found.method else "none"


def intervals(
    objective: Objective,
    profiler: Profiler,
    estimands: Sequence[Estimand],
    profiled: Collection[str],
    announce: Announce,
    small_sample: SmallSample,
) -> dict[str, Interval]:
    """One for each quantity; from the profile for those in `profiled`, whatever the check.

    So too for a parameter of the noise whose estimate is biased.
    """
    profiled = {*profiled, *(q.name for q in estimands if small_sample.bias(q))}
    at = profiler.optimum.at
    slopes = {q.name: q.slope(at) for q in estimands}
    errors = {name: float(np.sqrt(s @ profiler.covariance @ s)) for name, s in slopes.items()}
    usable = [q for q in estimands if np.isfinite(errors[q.name])]
    to_profile = [q for q in usable if q.name in profiled or _not_quadratic(q, at, errors[q.name])]
    checks = [
        profiler.check(q, slopes[q.name], sign)
        for q in usable
        if q not in to_profile and errors[q.name] > 1e-6
        for sign in (-1, 1)
    ]
    objective.run(checks, announce("checking intervals", len(checks)))

    profile_ends: dict[str, list[float]] = {}
    while True:
        wald = [q for q in usable if q not in to_profile]
        to_profile += [q for q in wald if _too_narrow(profiler, q, errors[q.name])]
        waiting = [q for q in to_profile if q.name not in profile_ends]
        if not waiting:
            break
        searches = [
            profiler.ending_at(small_sample.cutoff(q, slopes[q.name], sign)).end(
                q, slopes[q.name], sign
            )
            for q in waiting
            for sign in (-1, 1)
        ]
        ends = objective.run(searches, announce("profiling", len(searches)))
        profile_ends |= {q.name: ends[2 * i : 2 * i + 2] for i, q in enumerate(waiting)}

    found = {q.name: Interval(q.natural(q.measure(at))) for q in estimands}
    for q in usable:
        centre, half = q.measure(at), small_sample.cutoff(q, slopes[q.name], 1) * errors[q.name]
        reach = [*profile_ends.get(q.name, [centre - half, centre + half]), centre]
        if q.name in profile_ends:
            reach += [q.measure(p.at) for p in profiler.points_within(Z_95)]
        low, high = np.clip([np.nanmin(reach), np.nanmax(reach)], q.low, q.high)
        method = "profile" if q.name in profile_ends else "hessian"
        found[q.name] = Interval(found[q.name].value, q.natural(low), q.natural(high), method)
    return found


def _not_quadratic(estimand: Estimand, at: Floats, error: float) -> bool:
    on_bound = not estimand.low < estimand.measure(at) < estimand.high
    return on_bound or 2 * Z_95 * error > min(WIDE, estimand.high - estimand.low)


def _too_narrow(profiler: Profiler, estimand: Estimand, error: float) -> bool:
    """Under a quadratic, no point lies more standard errors away than its root deviance."""
    centre = estimand.measure(profiler.optimum.at)
    return any(
        abs(estimand.measure(point.at) - centre) > _MAX_WIDENING * max(distance, 1.0) * error + 1e-6
        for point in profiler.near_optimal_points
        if (distance := profiler.distance(point)) < _MAX_WIDENING * Z_95
    )


def covariance_at(objective: Objective, optimum: Point, box: Box) -> Floats:
    """The inverse of the observed information, in the optimiser's coordinates.

    The Hessian is a difference of exact gradients, which needs no second program. Across a
    bound, and in nearly flat directions, the Fisher information stands in for it.
    """
    eigenvalues, axes = np.linalg.eigh(optimum.information)
    expected = axes / np.maximum(eigenvalues, _FLAT) @ axes.T
    inner = (optimum.at - box[0] > _STEP) & (box[1] - optimum.at > _STEP)
    eigenvalues, axes = np.linalg.eigh(optimum.information * np.outer(inner, inner))
    strong = eigenvalues > _WEAK
    scales, axes = eigenvalues[strong] ** -0.5, axes[:, strong] * inner[:, None]
    if not strong.any():
        return expected
    lengths = np.minimum(_STEP, 0.01 * scales)
    moves = (axes * lengths).T
    # A filter's gradients are costly, and it needs no more accuracy than one side gives.
    sides = 1 if objective.problem.has_noise else 2
    ends = optimum.at + np.vstack([moves, -moves][:sides])
    points = objective.evaluate([Query(at, needs_metric=False) for at in ends])
    points += [optimum] * (2 * len(moves) - len(points))
    if any(point.value == -np.inf for point in points):
        return expected
    ahead, behind = np.split(np.array([point.gradient for point in points]), 2)
    basis = axes * scales
    # In this basis the Fisher information is the identity.
    observed = (behind - ahead) @ basis * (scales / (sides * lengths))[:, None]
    ratios, rotation = np.linalg.eigh((observed + observed.T) / 2)
    basis = basis @ rotation
    return expected + basis * (1 / np.maximum(ratios, 1e-4) - 1) @ basis.T
