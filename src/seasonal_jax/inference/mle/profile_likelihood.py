"""Profile likelihood: how far a quantity can move, all else refitted, before the fit worsens."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from seasonal_jax.inference.likelihood.parameter_transforms import Box, Floats
from seasonal_jax.inference.mle.derived_quantities import Quantity
from seasonal_jax.inference.mle.multistart import asking
from seasonal_jax.inference.mle.objective import Objective, Search
from seasonal_jax.inference.mle.score_and_information import FINE, ROUGH, Point, Query
from seasonal_jax.inference.mle.trust_region import maximise
from seasonal_jax.numerics.estimate import Status

# An interval ends where the distance, √(2 × the fall in log-likelihood), reaches this.
CUT = float(ndtri(0.975))
# An end that is not found within this many units (a factor of 160,000) is open.
_REACH = 12.0
_LONGEST_STRIDE = 3.0


def sufficient_tolerance(surface: Objective, summit: Point) -> float:
    """The loosest tried at which the solver's error is a tiny share of any standard error."""
    for tolerance in (ROUGH, ROUGH / 100):
        (point,) = surface.evaluate([Query(summit.at, tolerance)])
        drift = point.gradient - summit.gradient
        moved = drift @ np.linalg.solve(summit.information + np.eye(len(drift)), drift)
        if abs(point.value - summit.value) < 1e-4 and moved < 1e-6:
            return tolerance
    return FINE


class _Stop(NamedTuple):
    """A point of the profile."""

    target: float
    reached: float  # the quantity there; a penalty leaves it a little short of its target
    distance: float
    point: Point


@dataclasses.dataclass
class Profiler:
    summit: Point
    covariance: Floats
    box: Box
    guess: Floats
    # Every point met that fits about as well as the summit. No interval may leave one out.
    witnesses: list[Point]
    tolerance: float  # of the solver's steps

    def distance(self, point: Point) -> float:
        return float(np.sqrt(2 * max(self.summit.value - point.value, 0.0)))

    def check(self, quantity: Quantity, slope: Floats, sign: int) -> Search[None]:
        """Refit at one end of the Hessian's interval, which leaves a witness if it is too tight."""
        centre, spread = quantity.measure(self.summit.at), self.covariance @ slope
        error = float(np.sqrt(slope @ spread))
        target = float(np.clip(centre + sign * CUT * error, quantity.low, quantity.high))
        straight = dataclasses.replace(
            quantity,
            measure=lambda at: centre + slope @ (at - self.summit.at),
            slope=lambda _: slope,
        )
        start = self.summit.at + spread * (target - centre) / error**2
        yield from self._refit(straight, target, start, self.summit.at, CUT * error, enough=0.05)

    def end(self, quantity: Quantity, slope: Floats, sign: int) -> Search[float]:
        """One end of the interval, on the quantity's scale: its limit, if the data give none."""
        limit = quantity.high if sign > 0 else quantity.low
        inside = max(self._stops(quantity), key=lambda stop: sign * stop.reached)
        spread = self.covariance @ slope
        variance = float(slope @ spread)
        moved = abs(inside.reached - quantity.measure(self.summit.at))
        scale = stride = min(max(CUT * np.sqrt(variance), moved), 1.0)
        if scale < 1e-6:
            return inside.reached
        if inside.point is not self.summit:
            stride *= max(1 - inside.distance / CUT, 0.1)
        # In a flat direction the covariance is no guide to where the other parameters go.
        heading = spread / variance if variance < 1 and inside.point is self.summit else 0 * spread
        anchor = [inside.reached] + ([] if quantity.index is None else [self.guess[quantity.index]])
        farthest = (
            limit if np.isfinite(limit) else sign * (np.max(sign * np.array(anchor)) + _REACH)
        )

        while sign * inside.target < sign * farthest and inside.point.effort <= 1:
            target = sign * min(sign * inside.target + stride, sign * farthest)
            stop = yield from self._from(quantity, inside, heading, target, scale)
            if stop.distance > CUT:
                return (yield from self._between(quantity, inside, stop, scale, limit))
            if abs(stop.target - stop.reached) > 2 * scale:  # the bounds let it go no further
                return stop.reached
            rise = max(stop.distance - inside.distance, 1e-9)
            needed = 1.05 * stride * (CUT - stop.distance) / rise + 0.01 * scale
            heading = (stop.point.at - inside.point.at) / (stop.target - inside.target)
            inside, stride = stop, min(needed, 2 * stride, _LONGEST_STRIDE)
        return limit

    def _stops(self, quantity: Quantity) -> list[_Stop]:
        points = [p for p in [self.summit, *self.witnesses] if self.distance(p) < CUT]
        stops = [_Stop(x := quantity.measure(p.at), x, self.distance(p), p) for p in points]
        return [stop for stop in stops if np.isfinite(stop.reached)]

    def _between(
        self, quantity: Quantity, inside: _Stop, outside: _Stop, scale: float, limit: float
    ) -> Search[float]:
        for attempt in range(16):
            share = (CUT - inside.distance) / (outside.distance - inside.distance)
            known = outside.distance < np.inf
            if known and min(CUT - inside.distance, outside.distance - CUT) < 0.005:
                return inside.reached + share * (outside.reached - inside.reached)
            share = np.clip(share, 0.05, 0.95) if known and attempt % 3 != 2 else 0.5
            width = outside.target - inside.target
            heading = (outside.point.at - inside.point.at) / width * (outside.distance < 2 * CUT)
            stop = yield from self._from(
                quantity, inside, heading, inside.target + share * width, scale
            )
            inside, outside = (inside, stop) if stop.distance > CUT else (stop, outside)
        # The profile jumps here. Only an invalid model or a worse fit is a reason to stop at it.
        trusted = outside.distance < np.inf or outside.point.status == Status.INVALID_MODEL
        return outside.reached if trusted else limit

    def _from(
        self, quantity: Quantity, last: _Stop, heading: Floats, target: float, scale: float
    ) -> Search[_Stop]:
        start = last.point.at + heading * (target - last.target)
        return self._refit(quantity, target, start, last.point.at, scale, enough=1e-4)

    def _refit(
        self,
        quantity: Quantity,
        target: float,
        start: Floats,
        safe: Floats,
        scale: float,
        enough: float,
    ) -> Search[_Stop]:
        """The best fit with a coordinate held at the target, or any other quantity drawn to it."""
        low, high = (side.copy() for side in self.box)
        plain, pull = asking(self.tolerance), 10 / scale
        visited: dict[bytes, Point] = {}

        def ask(at: Floats, curved: bool) -> Search[Point]:
            point = visited[at.tobytes()] = yield from plain(at, curved)
            if quantity.index is not None or point.value == -np.inf:
                return point
            miss, slope = quantity.measure(at) - target, quantity.slope(at)
            if not np.isfinite([miss, *slope]).all():
                return point._replace(value=-np.inf)
            return point.penalised(np.array([pull * miss]), pull * slope[None])

        if quantity.index is not None:
            low[quantity.index] = high[quantity.index] = target
        best = yield from maximise(ask, start, (low, high), enough, 100)
        if best.point.value == -np.inf:
            best = yield from maximise(ask, safe, (low, high), enough, 100)
        if best.point.value == -np.inf:
            return _Stop(target, target, np.inf, best.point)
        point = visited[best.point.at.tobytes()]
        if self.distance(point) < 1.5 * CUT:
            self.witnesses.append(point)
        # What an unfinished climb could still gain counts towards a wider interval.
        distance = self.distance(point._replace(value=point.value + best.left))
        return _Stop(target, quantity.measure(point.at), distance, point)
