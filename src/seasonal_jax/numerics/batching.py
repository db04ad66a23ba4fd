"""Custom `vmap` rules: code that does something better for a batch than repeat itself.

They have no reverse-mode derivative, so call them on `stop_gradient` values and use
`with_derivatives_of` on the result. Traced values go in as arguments, never through a closure.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from seasonal_jax.numerics.control_flow import is_transformed
from seasonal_jax.numerics.ode.solver_choice import with_present_solver

T = TypeVar("T")

# From this many points on, unrolled code repays its longer compilation.
_WIDE_BATCH = 32


class Mode(NamedTuple):
    """How loops are laid out. It changes speed and differentiability, never the answer."""

    wide: bool = False  # unrolled, one array a scalar: fast for a batch, slow to compile
    reverse: bool = False  # checkpointed, for reverse mode; otherwise forward mode alone


PLAIN = Mode()


def _in_axes(batched: Any) -> Any:
    return jax.tree.map(lambda flag: 0 if flag else None, batched)


def _with_rule(rule: Callable[..., Any], function: Callable[..., T], arguments: Any) -> T:
    if not is_transformed(arguments):
        return function(*arguments, PLAIN)
    arrays, static = eqx.partition(arguments, eqx.is_array)

    @with_present_solver
    def call(arrays: Any, mode: Mode) -> T:
        return function(*eqx.combine(arrays, static), mode)

    single = custom_vmap(lambda arrays: call(arrays, PLAIN))
    single.def_vmap(lambda size, batched, arrays: rule(call, size, _in_axes(batched[0]), arrays))
    return single(arrays)


def _for_each(call: Callable[..., T], size: int, axes: Any, arrays: Any) -> tuple[T, Any]:
    result = jax.vmap(lambda point: call(point, Mode(wide=size >= _WIDE_BATCH)), (axes,))(arrays)
    return result, jax.tree.map(lambda _: True, result)


def _once_or_for_each(call: Callable[..., T], size: int, axes: Any, arrays: Any) -> tuple[T, Any]:
    def shared(others: Any) -> T:
        return call((*others, arrays[-1].min()), PLAIN)

    try:
        result = jax.vmap(shared, (axes[:-1],), None, axis_size=size)(arrays[:-1])
    except ValueError:  # the result differs from point to point; any other cause recurs below
        return _for_each(call, size, axes, arrays)
    return result, jax.tree.map(lambda _: False, result)


def sized_to_batch(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments, mode)`, with a wide mode when a large `vmap` maps over it."""
    return _with_rule(_for_each, function, arguments)


def once_if_shared(function: Callable[..., T], *arguments: Any, status: Array) -> T:
    """`sized_to_batch` for a function whose last argument is a status that skips its work.

    Where nothing else that the result depends on is mapped, the points share one call. It is
    skipped only if all of them have failed, so the caller must pass their statuses on.
    """
    return _with_rule(_once_or_for_each, function, (*arguments, status))


def in_chunks(function: Callable[..., T], *arguments: Any, chunk: int) -> T:
    """`function(*arguments)`. A long `vmap` over it runs `chunk` points at a time.

    As for `batching`, it has no reverse derivative, and traced values go in as arguments.
    """
    arrays, static = eqx.partition(arguments, eqx.is_array)

    @with_present_solver
    def call(arrays: Any) -> T:
        return function(*eqx.combine(arrays, static))

    single = custom_vmap(call)

    @single.def_vmap
    def _(size: int, batched: Any, arrays: Any) -> tuple[T, Any]:
        varied, fixed = eqx.partition(arrays, batched[0])
        mapped = jax.vmap(lambda point: call(eqx.combine(point, fixed)))
        if chunk == 1:
            result = lax.map(lambda point: call(eqx.combine(point, fixed)), varied)
        elif size <= chunk * (2 if jax.default_backend() == "cpu" else 256):
            result = mapped(varied)
        else:

            def split(leaf: Any) -> Any:
                padding = [(0, -size % chunk)] + [(0, 0)] * (leaf.ndim - 1)
                return jnp.pad(leaf, padding, "edge").reshape(-1, chunk, *leaf.shape[1:])

            result = lax.map(mapped, jax.tree.map(split, varied))
            result = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:size], result)
        return result, jax.tree.map(lambda _: True, result)

    return single(arrays)
