"""Conditions and loops that run in Python where their values are known, and else in JAX.

A plain call then compiles only the branches that it takes.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import Tracer

T = TypeVar("T")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_transformed(tree: Any) -> bool:
    """`is_traced`, or inside a `jit`, which traces even what is computed from constants."""
    return is_traced((tree, jnp.negative(0.0)))


def select(condition: Array, chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def if_any(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where the condition holds. Under `vmap` it is skipped if it holds nowhere."""
    if not is_traced(condition):
        return compute() if condition else otherwise
    computed = lax.cond(eqxi.unvmap_any(condition), compute, lambda: otherwise)
    return select(condition, computed, otherwise)


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    while not is_traced(goes_on := condition(state)):
        if not goes_on:
            return state
        state = body(state)
    return lax.while_loop(condition, body, state)


def coarse_and_fine(function: Callable[[Array], T], coarse: Any, fine: Any) -> tuple[T, T]:
    """`function` at two resolutions, compiled once. Their difference estimates the error."""
    both = lax.map(function, jnp.array([coarse, fine]))
    return jax.tree.map(lambda leaf: leaf[0], both), jax.tree.map(lambda leaf: leaf[1], both)
