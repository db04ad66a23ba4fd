"""Joining compiled stages into an answer.

Each stage is compiled by itself, so that answers share it, and so that a plain call compiles a
fallback only when it needs one. Under a transformation the same code becomes JAX control flow.
"""

from collections.abc import Callable
from typing import TypeVar

from jax import Array, lax

from seasonal_jax.numerics.batching import if_any
from seasonal_jax.numerics.estimate import is_traced

T = TypeVar("T")


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    if is_traced(condition):
        return if_any(condition, compute, otherwise)
    return compute() if condition else otherwise


def repeat(condition: Callable[[T], Array], improve: Callable[[T], T], state: T) -> T:
    while not is_traced(goes_on := condition(state)):
        if not goes_on:
            return state
        state = improve(state)
    return lax.while_loop(condition, improve, state)
