"""Following a curve of solutions of H(x, s) = 0 round its folds, by pseudo-arclength steps.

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
_LONGEST_STEP = 3.0
_SHORTEST_STEP = 1e-9
# A step this short may pass a fold unexamined, or a sign change after interpolating it.
_RESOLUTION = 1e-5
# The cosine of the most that the curve may turn in a step; beyond it, that may be another curve.
_STRAIGHT = 0.9

RUNNING, ARRIVED, SIGN_CHANGED, LEFT_RANGE, LOST = range(5)


class ContinuationRange(NamedTuple):
    """Stop at s = `target`, or on leaving [`low`, `high`]. No step moves s beyond `stride`."""

    target: ArrayLike
    low: ArrayLike = -jnp.inf
    high: ArrayLike = jnp.inf
    stride: ArrayLike = jnp.inf


class BranchPoint(NamedTuple):
    z: Array  # x, then s
    tangent: Array
    jacobian: Array  # of H in x
    test: Array


class _ContinuationState(NamedTuple):
    last: BranchPoint
    trial: Array
    step: Array
    landing: Array  # s is held, at the start or at the target
    started: Array
    bracketed: Array
    iterations: Array
    correction: Array
    evaluations: Array
    outcome: Array


def follow(
    residual: Residual,
    z: Array,
    heading: Array,
    route: ContinuationRange,
    tolerance: ArrayLike,
    test: Callable[[Array], Array] | None = None,
    skip: ArrayLike = False,
) -> tuple[BranchPoint, Array]:
    """Solve for x near `z`, then follow the curve along `heading`; returns the end and why it is.

    With no heading (zeros) this is Newton's method alone. It stops early where `test(jacobian)`
    changes sign.
    """
    along_s = jnp.zeros_like(z).at[-1].set(1.0)

    def twice(z: Array) -> tuple[Array, Array]:
        return (value := residual(z[:-1], z[-1])), value

    def iterate(now: _ContinuationState) -> _ContinuationState:
        last = now.last
        jacobian, value = jax.jacfwd(twice, has_aux=True)(now.trial)
        matrix = jnp.vstack([jacobian, jnp.where(now.landing, along_s, last.tangent)])
        move, tangent = jnp.linalg.solve(matrix, jnp.stack([jnp.append(-value, 0), along_s], 1)).T
        size = jnp.max(abs(move))
        tangent /= jnp.linalg.norm(tangent) * jnp.where(tangent @ last.tangent < 0, -1, 1)
        square = jacobian[:, :-1]
        level = jnp.ones(()) if test is None else test(square)
        new = BranchPoint(now.trial + move / jnp.maximum(size, 1), tangent, square, level)

        solved = size <= tolerance
        hopeless = ~jnp.isfinite(size) | jnp.where(
            now.started,
            (now.iterations >= _ITERATIONS) | (size > now.correction),
            now.iterations >= _FIRST_ITERATIONS,
        )
        before, after = last.z[-1] - route.target, new.z[-1] - route.target
        long = now.step > _RESOLUTION
        near_fold = (tangent[-1] * last.tangent[-1] < 0) & (abs(before) < now.step)
        changed = now.started & solved & (level * last.test < 0)
        doubtful = now.started & (
            (long & ((tangent @ last.tangent < _STRAIGHT) | near_fold | changed))
            | (~now.landing & (before * after < 0))
        )
        accepted = solved & ~doubtful
        rejected = jnp.where(solved, doubtful, hopeless)
        bracketed = now.bracketed | changed
        quick = now.started & (now.iterations <= 3) & ~bracketed
        step = now.step * jnp.where(rejected, 0.5, jnp.where(accepted & quick, 2.0, 1.0))

        zero = last.z + (new.z - last.z) * last.test / (last.test - level)
        new = new._replace(z=jnp.where(accepted & changed, zero, new.z))
        outcome = jnp.select(
            [
                accepted & changed,
                accepted & now.landing & (now.started | ~heading.any()),
                accepted & ((new.z[-1] < route.low) | (new.z[-1] > route.high)),
                rejected & (~now.started | (step < _SHORTEST_STEP)),
                now.evaluations >= _MAX_EVALUATIONS,
            ],
            [SIGN_CHANGED, ARRIVED, LEFT_RANGE, LOST, LOST],
            RUNNING,
        )
        last, fresh = select(accepted, new, last), accepted | rejected
        trial, shortened, landing = _predict(last, step, route)
        return _ContinuationState(
            last,
            jnp.where(fresh, trial, new.z),
            jnp.where(fresh, shortened, step),
            jnp.where(fresh, landing, now.landing),
            now.started | accepted,
            bracketed,
            jnp.where(fresh, 0, now.iterations + 1),
            jnp.where(fresh, shortened / 2 + 1e3 * tolerance, size),
            now.evaluations + 1,
            outcome.astype(jnp.int32),
        )

    yes, no, none, one = jnp.bool_(True), jnp.bool_(False), jnp.int32(0), jnp.ones(())
    origin = BranchPoint(z, heading, jnp.eye(z.size - 1), one)
    outcome = jnp.where(skip, LOST, RUNNING).astype(jnp.int32)
    first = _ContinuationState(origin, z, one / 4, yes, no, no, none, one, none, outcome)
    end: Any = lax.while_loop(lambda now: now.outcome == RUNNING, iterate, first)
    return end.last, end.outcome


def _predict(
    last: BranchPoint, step: Array, route: ContinuationRange
) -> tuple[Array, Array, Array]:
    """The next trial, the length of the step to it, and whether it lies on the target."""
    speed = last.tangent[-1]
    step = jnp.minimum(step, _LONGEST_STEP / jnp.max(abs(last.tangent)))
    step = jnp.minimum(step, route.stride / abs(speed))
    to_target = jnp.subtract(route.target, last.z[-1]) / speed
    landing = (to_target > 0) & (to_target <= step)
    step = jnp.where(landing, to_target, step)
    trial = last.z + step * last.tangent
    return trial.at[-1].set(jnp.where(landing, route.target, trial[-1])), step, landing


def towards(z: Array, sign: ArrayLike) -> Array:
    """The heading in which s rises (+1) or falls (−1), or none (0)."""
    return jnp.zeros_like(z).at[-1].set(sign)
