"""Profile likelihood: the maximum over all other parameters, with one quantity held fixed."""

import dataclasses
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from seasonal_jax.inference.likelihood.parameter_transforms import Box, Floats
from seasonal_jax.inference.mle.derived_quantities import Estimand
from seasonal_jax.inference.mle.multistart import evaluator
from seasonal_jax.inference.mle.objective import Objective, Search
from seasonal_jax.inference.mle.score_and_information import COARSE, FINE, Point, Query
from seasonal_jax.inference.mle.trust_region import maximise
from seasonal_jax.numerics.status import Status

# An interval ends where the root deviance (`distance`), √(2 × fall in log-likelihood), is this.
Z_95 = NormalDist().inv_cdf(0.975)
# An end that is not found within this many units (a factor of 160,000) is open.
_MAX_DISTANCE = 12.0
_MAX_STEP = 3.0


def sufficient_tolerance(objective: Objective, optimum: Point) -> float:
    """The loosest tried at which the solver's error is a tiny share of any standard error."""
    for tolerance in (COARSE, COARSE / 100):
        (point,) = objective.evaluate([Query(optimum.at, tolerance)])
        drift = point.gradient - optimum.gradient
        moved = drift @ np.linalg.solve(optimum.information + np.eye(len(drift)), drift)
        if abs(point.value - optimum.value) < 1e-4 and moved < 1e-6:
            return tolerance
    return FINE


class _Refit(NamedTuple):
    """A point of the profile."""

    target: float
    reached: float  # the quantity there; a penalty leaves it a little short of its target
    distance: float
    point: Point


@dataclasses.dataclass
class Profiler:
    optimum: Point
    covariance: Floats
    box: Box
    guess: Floats
    # Every point met that fits about as well as the optimum. No interval may leave one out.
    near_optimal_points: list[Point]
    tolerance: float  # of the solver's steps
    cutoff: float = Z_95  # the distance at which an interval ends

    def ending_at(self, cutoff: float) -> "Profiler":
        """It shares the points that are met."""
        return dataclasses.replace(self, cutoff=cutoff)

    def distance(self, point: Point) -> float:
        return float(np.sqrt(2 * max(self.optimum.value - point.value, 0.0)))

    def points_within(self, distance: float) -> list[Point]:
        return [point for point in self.near_optimal_points if self.distance(point) <= distance]

    def check(self, estimand: Estimand, slope: Floats, sign: int) -> Search[None]:
        """Refit at one end of the Wald interval. If that is too narrow, the point kept shows it."""
        centre, spread = estimand.measure(self.optimum.at), self.covariance @ slope
        error = float(np.sqrt(slope @ spread))
        target = float(np.clip(centre + sign * Z_95 * error, estimand.low, estimand.high))
        best = self.optimum.at
        linearised = dataclasses.replace(
            estimand, measure=lambda at: centre + slope @ (at - best), slope=lambda _: slope
        )
        start = best + spread * (target - centre) / error**2
        yield from self._refit(linearised, target, start, best, Z_95 * error, min_gain=0.05)

    def end(self, estimand: Estimand, slope: Floats, sign: int) -> Search[float]:
        """One end of the interval, on the quantity's scale: its limit, if the data give none."""
        limit = estimand.high if sign > 0 else estimand.low
        inside = max(self._known_points(estimand), key=lambda trial: sign * trial.reached)
        spread = self.covariance @ slope
        variance = float(slope @ spread)
        moved = abs(inside.reached - estimand.measure(self.optimum.at))
        scale = step = min(max(self.cutoff * np.sqrt(variance), moved), 1.0)
        if scale < 1e-6:
            return inside.reached
        if inside.point is not self.optimum:
            step *= max(1 - inside.distance / self.cutoff, 0.1)
        # In a flat direction the covariance is no guide to where the other parameters go.
        guided = variance < 1 and inside.point is self.optimum
        direction = spread / variance if guided else 0 * spread
        anchor = [inside.reached] + ([] if estimand.index is None else [self.guess[estimand.index]])
        open_end = sign * (np.max(sign * np.array(anchor)) + _MAX_DISTANCE)
        farthest = limit if np.isfinite(limit) else open_end

        while sign * inside.target < sign * farthest and inside.point.cost <= 1:
            target = sign * min(sign * inside.target + step, sign * farthest)
            trial = yield from self._continue_from(estimand, inside, direction, target, scale)
            if trial.distance > self.cutoff:
                return (yield from self._find_crossing(estimand, inside, trial, scale, limit))
            if abs(trial.target - trial.reached) > 2 * scale:  # the bounds let it go no further
                return trial.reached
            rise = max(trial.distance - inside.distance, 1e-9)
            needed = 1.05 * step * (self.cutoff - trial.distance) / rise + 0.01 * scale
            direction = (trial.point.at - inside.point.at) / (trial.target - inside.target)
            inside, step = trial, min(needed, 2 * step, _MAX_STEP)
        return limit

    def _known_points(self, estimand: Estimand) -> list[_Refit]:
        points = [
            p for p in [self.optimum, *self.near_optimal_points] if self.distance(p) < self.cutoff
        ]
        known = [_Refit(x := estimand.measure(p.at), x, self.distance(p), p) for p in points]
        return [trial for trial in known if np.isfinite(trial.reached)]

    def _find_crossing(
        self, estimand: Estimand, inside: _Refit, outside: _Refit, scale: float, limit: float
    ) -> Search[float]:
        for attempt in range(16):
            share = (self.cutoff - inside.distance) / (outside.distance - inside.distance)
            known = outside.distance < np.inf
            if known and min(self.cutoff - inside.distance, outside.distance - self.cutoff) < 0.005:
                return inside.reached + share * (outside.reached - inside.reached)
            share = np.clip(share, 0.05, 0.95) if known and attempt % 3 != 2 else 0.5
            width = outside.target - inside.target
            direction = (
                (outside.point.at - inside.point.at) / width * (outside.distance < 2 * self.cutoff)
            )
            target = inside.target + share * width
            trial = yield from self._continue_from(estimand, inside, direction, target, scale)
            inside, outside = (inside, trial) if trial.distance > self.cutoff else (trial, outside)
        # The profile jumps here. Only an invalid model or a worse fit is a reason to stop at it.
        trusted = outside.distance < np.inf or outside.point.status == Status.INVALID_MODEL
        return outside.reached if trusted else limit

    def _continue_from(
        self, estimand: Estimand, last: _Refit, direction: Floats, target: float, scale: float
    ) -> Search[_Refit]:
        start = last.point.at + direction * (target - last.target)
        return self._refit(estimand, target, start, last.point.at, scale, min_gain=1e-4)

    def _refit(
        self,
        estimand: Estimand,
        target: float,
        start: Floats,
        safe: Floats,
        scale: float,
        min_gain: float,
    ) -> Search[_Refit]:
        """The best fit with a coordinate fixed at the target, or a penalty for missing it."""
        low, high = (side.copy() for side in self.box)
        plain, weight = evaluator(self.tolerance), 10 / scale
        visited: dict[bytes, Point] = {}

        def evaluate(at: Floats, needs_metric: bool) -> Search[Point]:
            point = visited[at.tobytes()] = yield from plain(at, needs_metric)
            if estimand.index is not None or point.value == -np.inf:
                return point
            residual, slope = estimand.measure(at) - target, estimand.slope(at)
            if not np.isfinite([residual, *slope]).all():
                return point._replace(value=-np.inf)
            return point.penalised(np.array([weight * residual]), weight * slope[None])

        if estimand.index is not None:
            low[estimand.index] = high[estimand.index] = target
        best = yield from maximise(evaluate, start, (low, high), min_gain, 100)
        if best.point.value == -np.inf:
            best = yield from maximise(evaluate, safe, (low, high), min_gain, 100)
        if best.point.value == -np.inf:
            return _Refit(target, target, np.inf, best.point)
        point = visited[best.point.at.tobytes()]
        if self.distance(point) < 1.5 * Z_95:
            self.near_optimal_points.append(point)
        # What an unfinished maximisation could still gain counts towards a wider interval.
        distance = self.distance(point._replace(value=point.value + best.remaining_gain))
        return _Refit(target, estimand.measure(point.at), distance, point)
