"""A quick method first, then a robust one at only the points where that failed."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.control_flow import if_any, is_traced
from seasonal_jax.numerics.deferral import Tier, deferral_to
from seasonal_jax.numerics.implicit_diff import stop_gradient, with_derivatives_of
from seasonal_jax.numerics.ode.solver_choice import with_present_solver
from seasonal_jax.numerics.xla.barriers import guarded_while_loop
from seasonal_jax.numerics.xla.compiler_options import compiled

T = TypeVar("T")


def with_fallback(
    failed: Array,
    quick: T,
    robust: Callable[..., T],
    *arguments: Any,
    group: int = 8,
    differentiable: bool = False,
) -> T:
    """`robust(*arguments)` where `failed`, and elsewhere `quick`, the quick method's result.

    Where `failed` is known, as in a plain call, a plain `grad` or a sweep, `robust` is compiled
    only if it is needed. Under `vmap` the failed points are gathered and redone `group` at a time.
    `robust` must close over no traced value. If `differentiable`, the results are named tuples
    whose scalar `value` keeps its derivatives; otherwise neither method may have any.
    """
    if not is_traced(failed):
        return robust(*arguments) if failed else quick
    if deferral := deferral_to(Tier.ROBUST, failed):
        deferral.flag(failed, Tier.ROBUST)
        return quick
    redo = _redo_with_derivatives if differentiable else _redo
    return redo(failed, quick, robust, arguments, group)


@compiled
def _redo(failed: Array, quick: T, robust: Callable[..., T], arguments: Any, group: int) -> T:
    arrays, static = eqx.partition(stop_gradient(arguments), eqx.is_array)

    @with_present_solver
    def redo(arrays: Any) -> T:
        return robust(*eqx.combine(arrays, static))

    @custom_vmap
    def single(failed: Array, quick: T, arrays: Any) -> T:
        return if_any(failed, lambda: redo(arrays), quick)

    @single.def_vmap
    def _(size: int, batched: Any, failed: Array, quick: T, arrays: Any) -> tuple[T, Any]:
        failed, quick = jax.tree.map(
            lambda leaf, flag: leaf if flag else jnp.broadcast_to(leaf, (size, *leaf.shape)),
            (failed, quick),
            tuple(batched[:2]),
        )

        def redo_point(index: Array) -> T:
            return redo(jax.tree.map(lambda x, flag: x[index] if flag else x, arrays, batched[2]))

        def redo_group(carry: tuple[Array, T]) -> tuple[Array, T]:
            waiting, result = carry
            (indices,) = jnp.nonzero(waiting, size=min(size, group), fill_value=jnp.argmax(waiting))
            redone = jax.vmap(redo_point)(indices)
            result = jax.tree.map(lambda all_, some: all_.at[indices].set(some), result, redone)
            return waiting.at[indices].set(False), result

        result = guarded_while_loop(lambda carry: carry[0].any(), redo_group, (failed, quick))[1]
        return result, jax.tree.map(lambda _: True, result)

    return single(failed, quick, arrays)


@compiled
def _redo_with_derivatives(
    failed: Array, quick: Any, robust: Callable[..., Any], arguments: Any, group: int
) -> Any:
    """Derivatives solve a point again, which costs less than keeping a whole batch's solutions."""

    def gradient(varied: Any, fixed: Any) -> Any:
        return jax.grad(lambda x: robust(*eqx.combine(x, fixed)).value)(varied)

    def jacobian(varied: Any, fixed: Any, used: Array, _: Mode) -> Any:
        return _redo(used, jax.tree.map(jnp.zeros_like, varied), gradient, (varied, fixed), group)

    def surrogate(arguments: Any, used: Array, _: Mode) -> Array:
        return if_any(used, lambda: robust(*arguments).value, jnp.zeros(()))

    redone = _redo(failed, stop_gradient(quick), robust, arguments, group)
    used = failed & (redone.status == 0)
    value = with_derivatives_of(redone.value, surrogate, arguments, used, jacobian)
    return redone._replace(value=jnp.where(failed, value, quick.value))
