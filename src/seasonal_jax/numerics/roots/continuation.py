"""Pseudo-arclength continuation: following the solutions of H(x, s) = 0 round folds.

`x` holds logarithms, so that 1 is a long step. The residual is evaluated at one place only,
because compiling it costs more than running it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.numerics.control_flow import select

# (x, s) -> H
Residual = Callable[[Array, Array], Array]

_FIRST_ITERATIONS = 40
_ITERATIONS = 7
_MAX_EVALUATIONS = 4000
_MAX_STEP = 3.0
_MIN_STEP = 1e-9
# A step this short may pass a fold unexamined, or a sign change after interpolating it.
_RESOLUTION = 1e-5
# Between successive tangents. A sharper turn may be a jump to another branch.
_MIN_COSINE = 0.9

RUNNING, ARRIVED, SIGN_CHANGED, LEFT_RANGE, FAILED = range(5)


class PathBounds(NamedTuple):
    """Stop at s = `target`, or on leaving [`low`, `high`]. `max_step` limits a step in s."""

    target: ArrayLike
    low: ArrayLike = -jnp.inf
    high: ArrayLike = jnp.inf
    max_step: ArrayLike = jnp.inf


class CurvePoint(NamedTuple):
    z: Array  # x, then s
    tangent: Array
    jacobian: Array  # of H in x
    test: Array


class _ContinuationState(NamedTuple):
    last: CurvePoint
    trial: Array
    step: Array
    s_fixed: Array  # s is held, at the start or at the target
    started: Array
    bracketed: Array
    iterations: Array
    correction: Array
    evaluations: Array
    outcome: Array


def follow_curve(
    residual: Residual,
    z: Array,
    direction: Array,
    bounds: PathBounds,
    tolerance: ArrayLike,
    skip: ArrayLike = False,
    test: Callable[[Array], Array] | None = None,
) -> tuple[CurvePoint, Array]:
    """Solve for x near `z`, then follow the curve along `direction`; gives the end and an outcome.

    With no direction (zeros) this is Newton's method alone. It stops early where `test(jacobian)`
    changes sign.
    """
    unit_s = jnp.zeros_like(z).at[-1].set(1.0)

    def with_value(z: Array) -> tuple[Array, Array]:
        return (value := residual(z[:-1], z[-1])), value

    def iterate(now: _ContinuationState) -> _ContinuationState:
        last = now.last
        jacobian, value = jax.jacfwd(with_value, has_aux=True)(now.trial)
        matrix = jnp.vstack([jacobian, jnp.where(now.s_fixed, unit_s, last.tangent)])
        move, tangent = jnp.linalg.solve(matrix, jnp.stack([jnp.append(-value, 0), unit_s], 1)).T
        size = jnp.max(abs(move))
        tangent /= jnp.linalg.norm(tangent) * jnp.where(tangent @ last.tangent < 0, -1, 1)
        square = jacobian[:, :-1]
        test_value = jnp.ones(()) if test is None else test(square)
        new = CurvePoint(now.trial + move / jnp.maximum(size, 1), tangent, square, test_value)

        solved = size <= tolerance
        diverged = ~jnp.isfinite(size) | jnp.where(
            now.started,
            (now.iterations >= _ITERATIONS) | (size > now.correction),
            now.iterations >= _FIRST_ITERATIONS,
        )
        before, after = last.z[-1] - bounds.target, new.z[-1] - bounds.target
        long = now.step > _RESOLUTION
        near_fold = (tangent[-1] * last.tangent[-1] < 0) & (abs(before) < now.step)
        changed = now.started & solved & (test_value * last.test < 0)
        unresolved = now.started & (
            (long & ((tangent @ last.tangent < _MIN_COSINE) | near_fold | changed))
            | (~now.s_fixed & (before * after < 0))
        )
        accepted = solved & ~unresolved
        rejected = jnp.where(solved, unresolved, diverged)
        bracketed = now.bracketed | changed
        quick = now.started & (now.iterations <= 3) & ~bracketed
        step = now.step * jnp.where(rejected, 0.5, jnp.where(accepted & quick, 2.0, 1.0))

        zero = last.z + (new.z - last.z) * last.test / (last.test - test_value)
        new = new._replace(z=jnp.where(accepted & changed, zero, new.z))
        outcome = jnp.select(
            [
                accepted & changed,
                accepted & now.s_fixed & (now.started | ~direction.any()),
                accepted & ((new.z[-1] < bounds.low) | (new.z[-1] > bounds.high)),
                rejected & (~now.started | (step < _MIN_STEP)),
                now.evaluations >= _MAX_EVALUATIONS,
            ],
            [SIGN_CHANGED, ARRIVED, LEFT_RANGE, FAILED, FAILED],
            RUNNING,
        )
        last, new_step = select(accepted, new, last), accepted | rejected
        trial, shortened, s_fixed = _predict(last, step, bounds)
        return _ContinuationState(
            last,
            jnp.where(new_step, trial, new.z),
            jnp.where(new_step, shortened, step),
            jnp.where(new_step, s_fixed, now.s_fixed),
            now.started | accepted,
            bracketed,
            jnp.where(new_step, 0, now.iterations + 1),
            jnp.where(new_step, shortened / 2 + 1e3 * tolerance, size),
            now.evaluations + 1,
            outcome.astype(jnp.int32),
        )

    yes, no, none, one = jnp.bool_(True), jnp.bool_(False), jnp.int32(0), jnp.ones(())
    origin = CurvePoint(z, direction, jnp.eye(z.size - 1), one)
    outcome = jnp.where(skip, FAILED, RUNNING).astype(jnp.int32)
    first = _ContinuationState(origin, z, one / 4, yes, no, no, none, one, none, outcome)
    end: Any = lax.while_loop(lambda now: now.outcome == RUNNING, iterate, first)
    return end.last, end.outcome


def _predict(last: CurvePoint, step: Array, bounds: PathBounds) -> tuple[Array, Array, Array]:
    """The Euler predictor, the length of the step to it, and whether it lies on the target."""
    speed = last.tangent[-1]
    step = jnp.minimum(step, _MAX_STEP / jnp.max(abs(last.tangent)))
    step = jnp.minimum(step, bounds.max_step / abs(speed))
    to_target = jnp.subtract(bounds.target, last.z[-1]) / speed
    s_fixed = (to_target > 0) & (to_target <= step)
    step = jnp.where(s_fixed, to_target, step)
    trial = last.z + step * last.tangent
    return trial.at[-1].set(jnp.where(s_fixed, bounds.target, trial[-1])), step, s_fixed


def along_s(z: Array, sign: ArrayLike) -> Array:
    """The direction in which s rises (+1) or falls (−1), or none (0)."""
    return jnp.zeros_like(z).at[-1].set(sign)
