"""Stopping XLA from repeating work, or from moving it to where it always runs."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.numerics.xla import WORKAROUNDS

T = TypeVar("T")


def materialise(tree: Any, per_point: Array) -> Any:
    """`tree` unchanged, but computed once and kept in memory.

    XLA on the CPU drops `optimization_barrier` before it fuses, and then recomputes early stages
    inside every later one. It never duplicates a division, so this divides by a 1 that XLA cannot
    see through and LLVM can, which makes it free. `per_point` is any value that the batch maps.
    """
    if not WORKAROUNDS:
        return tree
    one = ((per_point > 0).astype(jnp.int32) | 1).astype(per_point.dtype)
    return jax.tree.map(lambda leaf: leaf / one if eqx.is_inexact_array(leaf) else leaf, tree)


def guarded_while_loop(condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """A loop that seldom runs. XLA hoists its set-up, which only a conditional can then skip."""
    loop = functools.partial(lax.while_loop, condition, body, state)
    return lax.cond(condition(state), loop, lambda: state) if WORKAROUNDS else loop()


def fused_pair(first: Array, second: Array) -> tuple[Array, Array]:
    """Both unchanged, but from one loop: XLA would compute what they share once for each."""
    if not WORKAROUNDS:
        return first, second
    both = lax.complex(first, second)
    return both.real, both.imag
