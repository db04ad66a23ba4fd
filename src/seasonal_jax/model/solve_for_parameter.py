"""Every value of a parameter, within a range, at which an answer equals a target."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.errors import ComputationError, InputError
from seasonal_jax.model.base import Model
from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.estimate import (
    Estimate,
    Status,
    first_failure,
    is_traced,
    nan_if_failed,
    status_unless,
)
from seasonal_jax.numerics.implicit_diff import (
    implicit_newton_steps,
    stop_gradient,
    with_derivatives_of,
)
from seasonal_jax.numerics.roots.all_roots import all_roots
from seasonal_jax.numerics.xla.compiler_options import compiled

# (model, tolerance) -> a scalar Estimate; it never raises under a JAX transformation
Answer = Callable[[Any, Any], Estimate]

# The share of the tolerance that goes to each answer.
_ANSWER_SHARE = 0.01


def require_number(model: Model, name: str) -> None:
    """Refuse a name that does not reach one number of the model."""
    current = model.get(name)
    if not eqx.is_inexact_array(current) or current.ndim:
        parts = [known for known in model.parameters if known.startswith(f"{name}.")]
        part = parts[0] if parts else f"{name}.0"
        raise InputError(f"{model.where}{name} is not one number; name a part, such as {part}")


def parameter_values(
    answer: Answer,
    model: Model,
    name: str,
    target: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    tolerance: ArrayLike,
    most: int,
) -> Estimate:
    """The values in ascending order, each giving the target to within the relative `tolerance`.

    A plain call returns as many as there are, perhaps none. Under a JAX transformation there are
    `most` slots, and the unused ones are NaN and not `ok`. `answer` must be the same function from
    call to call, or each call compiles.
    """
    require_number(model, name)
    if not is_traced((low, high)) and not np.less(low, high):
        raise InputError(f"the range of {name} must ascend, not run from {low} to {high}")
    for end in (low, high):
        model.replace({name: end})
    target, low, high, tolerance = (jnp.asarray(x, float) for x in (target, low, high, tolerance))
    values, status, failed_at = _solve(answer, model, name, target, low, high, tolerance, most)
    if is_traced(values):
        return values
    if jnp.isfinite(failed_at) and status != Status.TRUNCATED:
        where = f"at {name} = {float(failed_at):.9g}"
        try:
            answer(model.replace({name: failed_at}), _ANSWER_SHARE * float(tolerance))  # pyright: ignore
        except (InputError, ComputationError) as error:
            raise type(error)(f"{where}: {error}") from None
    if status != Status.OK:
        many = status in (Status.TRUNCATED, Status.NOT_CONVERGED)
        reason = "there are too many; narrow the range" if many else Status(int(status)).reason
        raise ComputationError(f"cannot find every value of {name}: {reason}")
    return jax.tree.map(lambda leaf: leaf[: int(values.ok.sum())], values)


@compiled
def _solve(
    answer: Answer,
    model: Model,
    name: str,
    target: Array,
    low: Array,
    high: Array,
    tolerance: Array,
    most: int,
) -> tuple[Estimate, Array, Array]:
    def excess(arguments: Any, tolerance: Array, x: Array) -> tuple[Array, Array, Array]:
        found = answer(arguments[0].replace({name: x}), _ANSWER_SHARE * tolerance)
        return found.value - arguments[1], found.error, found.status

    fixed, low, high, tolerance = stop_gradient(((model, target), low, high, tolerance))
    roots = all_roots(lambda x: excess(fixed, tolerance, x), low, high, most)
    status = first_failure(status_unless(low < high, Status.INVALID_MODEL), roots.status)
    used = jnp.arange(most) < roots.number
    points = jnp.where(used, roots.values, jnp.where(used[0], roots.values[0], low))

    def refined(arguments: Any, found: Any, _: Mode) -> Array:
        points, used, tolerance = found

        def one(point: Array, used: Array) -> Array:
            slope = jax.jacfwd(lambda x: excess(stop_gradient(arguments), tolerance, x)[0])(point)
            inverse = jnp.where(used, 1 / slope, 0.0)
            return implicit_newton_steps(
                lambda x: x - inverse * excess(arguments, tolerance, x)[0], point
            )

        return lax.map(lambda pair: one(*pair), (points, used))

    values = with_derivatives_of(points, refined, (model, target), (points, used, tolerance))
    values, errors = (
        jnp.where(used, nan_if_failed(x, status), jnp.nan) for x in (values, roots.errors)
    )
    slots = first_failure(
        status, status_unless(used[0], Status.NO_ROOT), status_unless(used, Status.UNUSED)
    )
    result = Estimate(values, errors, slots, name)
    return result, status, roots.failed_at
