"""A safeguarded secant method for a decreasing function that is evaluated inexactly.

Accurate values cost more, so it asks for rough ones while it is far from the root.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.numerics.status import Status, first_failure, status_unless

_LONGEST_STEP = 2.0
# The first step is at least this long, so that the slope is measured and not assumed.
_FIRST_STEP = 0.01
_ROUGHEST = 2e-3
# The share of the tolerance that the error of the last evaluation may take.
_ERROR_SHARE = 0.7


class Evaluation(NamedTuple):
    value: Array
    noise: Array  # a bound on its error
    memory: Any  # whatever makes the next evaluation cheaper
    status: Array


# (z, the error allowed, memory, a status that skips the work if it is a failure) -> Reading
Evaluate = Callable[[Array, Array, Any, Array], Evaluation]


class Root(NamedTuple):
    z: Array
    error: Array
    memory: Any
    status: Array


class _SecantState(NamedTuple):
    z: Array  # to be evaluated next
    wanted: Array  # the error allowed in that evaluation, as a distance in z
    before: Array  # where `evaluation` was made
    evaluation: Evaluation
    slope: Array
    slope_at: Array  # the middle of the chord that gave it; NaN until it is measured
    curvature: Array
    slope_error: Array  # the relative error of the slope; infinite until it is measured
    low: Array
    high: Array
    error: Array
    evaluations: Array


def decreasing_root(
    evaluate: Evaluate,
    guess: Array,
    slope: Array,
    memory: Any,
    tolerance: Array,
    status: Array,
    max_evaluations: int,
    smooth: bool,
) -> Root:
    """The root to an absolute `tolerance`, from a guess at it and at the slope.

    For a `smooth` function the last secant step is trusted without an evaluation at its end.
    """

    def searching(now: _SecantState) -> Array:
        return (
            (now.evaluation.status == 0)
            & ~(now.error <= tolerance)
            & (now.evaluations < max_evaluations)
        )

    def improve(now: _SecantState) -> _SecantState:
        idle = status_unless(searching(now), Status.NOT_CONVERGED)
        last, new = (
            now.evaluation,
            evaluate(now.z, -now.wanted * now.slope, now.evaluation.memory, idle),
        )
        run, rise = now.z - now.before, new.value - last.value
        chord_error = (new.noise + last.noise) / abs(rise)
        usable = (chord_error < 0.3) & (rise * run < 0)
        flat = ~usable & (now.evaluations > 0) & (abs(new.value) > 8 * (new.noise + last.noise))
        slope = jnp.where(usable, rise / run, jnp.where(flat, now.slope / 4, now.slope))
        slope_at = jnp.where(usable, now.z - run / 2, jnp.where(flat, jnp.nan, now.slope_at))
        change = slope - now.slope
        # A change of slope is curvature only if it is gentle, and more than noise.
        curved = smooth & usable & (abs(change) < 2 * abs(slope * (slope_at - now.slope_at)))
        curved &= (abs(change) < abs(slope) / 4) & (abs(run) < abs(slope_at - now.slope_at))
        curvature = jnp.where(curved, change / (slope_at - now.slope_at), 0.0)
        slope_error = chord_error + abs(run) + jnp.where(curved, 0.0, abs(change / slope))
        slope_error = jnp.where(usable, slope_error, jnp.where(flat, jnp.inf, now.slope_error))
        curvature = jnp.where(usable | flat, curvature, now.curvature)
        # A wrong bracket is never left, so it takes a wide margin.
        low = jnp.where(new.value > 16 * new.noise, now.z, now.low)
        high = jnp.where(new.value < -16 * new.noise, now.z, now.high)

        bend = curvature * (now.z - new.value / slope / 2 - slope_at)
        step = -new.value / (slope + jnp.where(abs(bend) < abs(slope) / 4, bend, 0.0))
        step = jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        unmeasured = jnp.isinf(slope_error) & (abs(step) < _FIRST_STEP)
        z = now.z + jnp.where(
            unmeasured, jnp.copysign(_FIRST_STEP * 2.0**now.evaluations, step), step
        )
        halve = jnp.isfinite(high - low) & (flat | (z < low) | (z > high))
        z = jnp.where(halve, (low + high) / 2, z)

        step = abs(z - now.z)
        missed = step * (jnp.minimum(slope_error, 1.0) if smooth else 1.0)
        error = jnp.where(
            halve | (slope_error > 1), jnp.inf, missed - (1 + slope_error) * new.noise / slope
        )
        # The next evaluation is either the last, or need be no better than the step after it.
        is_last = step * abs(run) * jnp.where(curved, 0.02, 0.3) < 10 * tolerance
        wanted = jnp.where(is_last, 0.0, step**2 / 2)
        wanted = jnp.clip(wanted, _ERROR_SHARE * tolerance, _ROUGHEST)
        return _SecantState(
            z,
            wanted,
            now.z,
            new,
            slope,
            slope_at,
            curvature,
            slope_error,
            low,
            high,
            error,
            now.evaluations + 1,
        )

    nan, inf = jnp.full_like(guess, jnp.nan), jnp.full_like(guess, jnp.inf)
    nothing = Evaluation(nan, nan, memory, status)
    wanted, zero = jnp.full_like(guess, _ROUGHEST), jnp.zeros_like(guess)
    first = _SecantState(
        guess, wanted, nan, nothing, slope, nan, zero, inf, -inf, inf, inf, jnp.int32(0)
    )
    end = lax.while_loop(searching, improve, first)
    status = first_failure(
        end.evaluation.status, status_unless(end.error <= tolerance, Status.NOT_CONVERGED)
    )
    return Root(end.z, end.error, end.evaluation.memory, status)
