"""Code that does something better under `vmap` than repeat itself.

Neither function here can be differentiated in reverse: call them on `stop_gradient` values, and
give the result its derivatives with `derivatives.attach`. Traced values go in as arguments, never
through a closure.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")

# From this many points on, unrolled code repays its longer compilation.
_WIDE_BATCH = 32
# Failed points are redone this many at a time.
_REDO_BATCH = 8


class Mode(NamedTuple):
    """How loops are laid out. It changes speed and differentiability, never the answer."""

    wide: bool = False  # unrolled, one array a scalar: fast for a batch, slow to compile
    reverse: bool = False  # checkpointed, for reverse mode; otherwise forward mode alone


PLAIN = Mode()


def select(condition: Array, chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def if_any(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where the condition holds. Under `vmap` it is skipped if it holds nowhere."""
    return select(
        condition, lax.cond(eqxi.unvmap_any(condition), compute, lambda: otherwise), otherwise
    )


def _in_axes(batched: Any) -> Any:
    return jax.tree.map(lambda flag: 0 if flag else None, batched)


def sized_to_batch(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments, mode)`, with a wide mode when a large `vmap` maps over it."""
    arrays, static = eqx.partition(arguments, eqx.is_array)

    def call(arrays: Any, mode: Mode) -> T:
        return function(*eqx.combine(arrays, static), mode)

    @custom_vmap
    def single(arrays: Any) -> T:
        return call(arrays, PLAIN)

    @single.def_vmap
    def _(size: int, batched: Any, arrays: Any) -> tuple[T, Any]:
        mode = Mode(wide=size >= _WIDE_BATCH)
        result = jax.vmap(lambda point: call(point, mode), _in_axes(tuple(batched)))(arrays)
        return result, jax.tree.map(lambda _: True, result)

    return single(arrays)


def redo_where(
    failed: Array, first: T, robust: Callable[..., T], *arguments: Any, group: int = _REDO_BATCH
) -> T:
    """`robust(*arguments)` where `failed`, else `first`. Under `vmap` only failed points pay."""
    arrays, static = eqx.partition(arguments, eqx.is_array)

    def redo(arrays: Any) -> T:
        return robust(*eqx.combine(arrays, static))

    @custom_vmap
    def single(failed: Array, first: T, arrays: Any) -> T:
        return if_any(failed, lambda: redo(arrays), first)

    @single.def_vmap
    def _(size: int, batched: Any, failed: Array, first: T, arrays: Any) -> tuple[T, Any]:
        failed, first = jax.tree.map(
            lambda leaf, flag: leaf if flag else jnp.broadcast_to(leaf, (size, *leaf.shape)),
            (failed, first),
            tuple(batched[:2]),
        )
        at_once = min(size, group)

        def redo_point(index: Array) -> T:
            return redo(jax.tree.map(lambda x, flag: x[index] if flag else x, arrays, batched[2]))

        def redo_group(carry: tuple[Array, T]) -> tuple[Array, T]:
            waiting, result = carry
            (indices,) = jnp.nonzero(waiting, size=at_once, fill_value=jnp.argmax(waiting))
            redone = jax.vmap(redo_point)(indices)
            result = jax.tree.map(lambda all_, some: all_.at[indices].set(some), result, redone)
            return waiting.at[indices].set(False), result

        def redo_all() -> T:
            return lax.while_loop(lambda carry: carry[0].any(), redo_group, (failed, first))[1]

        # XLA moves a loop's set-up outside it, where only a condition can spare it.
        result = lax.cond(failed.any(), redo_all, lambda: first)
        return result, jax.tree.map(lambda _: True, result)

    return single(failed, first, arrays)


def in_chunks(function: Callable[..., T], *arguments: Any, chunk: int) -> T:
    """`function(*arguments)`. A long `vmap` over it runs `chunk` points at a time.

    As for `batching`, it has no reverse derivative, and traced values go in as arguments.
    """
    arrays, static = eqx.partition(arguments, eqx.is_array)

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
