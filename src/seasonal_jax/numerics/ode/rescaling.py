"""Rescaling a solution of a linear equation, to keep it within the range of floats.

The stored value is the true one times a large power of 2, which is exact, raised to the integer
`scale_exponent`.
"""

import math

import jax.numpy as jnp
from jax import Array


def _factor() -> float:
    return 2.0 ** (jnp.finfo(jnp.result_type(float)).maxexp // 4)


def log_scale(scale_exponent: Array) -> Array:
    """The log of the true value over the stored one."""
    return -math.log(_factor()) * scale_exponent


def _apply(up: Array, down: Array, scale_exponent: Array) -> tuple[Array, Array]:
    factor = jnp.where(up, _factor(), jnp.where(down, 1 / _factor(), 1.0))
    return factor, scale_exponent + up - down.astype(scale_exponent.dtype)


def within_range(size: Array, scale_exponent: Array) -> tuple[Array, Array]:
    """The factor to apply to a solution of this size, and the new exponent."""
    return _apply((size > 0) & (size < 1 / _factor()), size > _factor(), scale_exponent)


def above_underflow(size: Array, scale_exponent: Array) -> tuple[Array, Array]:
    """Like `within_range`, for an equation that is linear only while the solution is tiny."""
    # A jump out of the tiny range comes from a source, whose input was never scaled.
    scale_exponent = jnp.where(size > 1 / _factor(), 0, scale_exponent)
    return _apply(
        (size > 0) & (size < _factor() ** -3),
        (scale_exponent > 0) & (size > _factor() ** -1.5),
        scale_exponent,
    )
