"""Every value of a parameter, within a range, at which an answer equals a target."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.errors import ComputationError, InputError
from seasonal_jax.model.arguments import pair
from seasonal_jax.model.base import Model, entries_of
from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.control_flow import is_traced, is_transformed
from seasonal_jax.numerics.estimate import Estimate, epsilon
from seasonal_jax.numerics.implicit_diff import (
    implicit_newton_steps,
    stop_gradient,
    with_derivatives_of,
)
from seasonal_jax.numerics.roots.all_roots import all_roots
from seasonal_jax.numerics.status import Status, first_failure, nan_if_failed, status_unless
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
        part = (
            parts[0]
            if parts
            else "".join(entries_of(model, name)[:1])
            if eqx.is_array(current)
            else f"{name}.0"
        )
        raise InputError(f"{model.where}{name} is not one number; name a part, such as {part}")


def plain_answers(
    answer: Answer, model: Model, name: str, rtol: Any
) -> Callable[[float], Estimate]:
    """The answer as a function of the parameter, by plain calls, which share compiled code."""

    @functools.cache
    def at(value: float) -> Estimate:
        try:
            return answer(model.replace({name: value}), float(_answer_tolerance(rtol)))
        except (InputError, ComputationError) as error:
            raise type(error)(f"at {name} = {value:.9g}: {error}") from None

    return at


def _answer_tolerance(rtol: Any) -> Array:
    return jnp.maximum(_ANSWER_SHARE * rtol, 1e3 * epsilon())


def parameter_values(
    answer: Answer,
    model: Model,
    name: str,
    target: Any,
    between: Any,
    rtol: Any,
    most: int,
    intervals: int = 120,
) -> tuple[Estimate, Array]:
    """The values in ascending order, and how often the answer passes the target, jumps included.

    A plain call returns as many values as there are, perhaps none. Under a JAX transformation there
    are `most` slots, and the unused ones are NaN and not `ok`. Both make the same search. `answer`
    must be the same function from call to call, or each call compiles.
    """
    require_number(model, name)
    low, high = pair(between, "between")
    if not is_traced((low, high)) and not low < high:
        raise InputError(f"the range of {name} must ascend, not run from {low:g} to {high:g}")
    for end in (low, high):
        model.replace({name: end})
    if is_transformed((model, target, low, high, rtol)):
        return _traced(answer, model, name, target, low, high, rtol, most, intervals)
    at = plain_answers(answer, model, name, rtol)

    def excess(points: Array) -> Any:
        rows = [(x.value, x.error, x.status) for x in map(at, points.tolist())]
        values, errors, statuses = map(np.array, zip(*rows, strict=True))
        return values - target, errors, statuses

    roots = all_roots(excess, low, high, most, intervals)
    if roots.status != Status.OK:
        raise ComputationError(
            f"cannot find every value of {name}: there are too many; narrow the range"
        )
    values, errors = (x[: int(roots.number)] for x in (roots.values, roots.errors))
    return Estimate(values, errors, jnp.zeros(values.shape, jnp.int32), name), roots.sign_changes


@compiled
def _traced(
    answer: Answer,
    model: Model,
    name: str,
    target: Array,
    low: Array,
    high: Array,
    tolerance: Array,
    most: int,
    intervals: int,
) -> tuple[Estimate, Array]:
    def excess(arguments: Any, tolerance: Array, x: Array) -> tuple[Array, Array, Array]:
        found = answer(arguments[0].replace({name: x}), _answer_tolerance(tolerance))
        return found.value - arguments[1], found.error, found.status

    fixed, low, high, tolerance = stop_gradient(((model, target), low, high, tolerance))
    roots = all_roots(jax.vmap(lambda x: excess(fixed, tolerance, x)), low, high, most, intervals)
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
    return Estimate(values, errors, slots, name), roots.sign_changes
