"""The log of the beta function, in few operations.

JAX's `betaln` and its derivative took longer to compile than all the rest of a likelihood.
"""

import math

import jax.numpy as jnp
from jax import Array

# Stirling's series is exact to rounding from this argument on.
_SHIFT = 8
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def _remainder(x: Array) -> Array:
    """log Γ(x) − (x − ½) log(x + 8) + x, which stays small as x grows."""
    inverse = 1 / (x + _SHIFT)
    square, series = inverse * inverse, _STIRLING[-1]
    for coefficient in _STIRLING[-2::-1]:
        series = series * square + coefficient
    # The product of (x + j) / (x + 8) for j below 8, with j and 7 − j taken together.
    outer = (x * inverse) * (1 - inverse)
    product = outer * (outer + 6 * square) * (outer + 10 * square) * (outer + 12 * square)
    return series * inverse - jnp.log(product) + (math.log(math.tau) / 2 - _SHIFT)


def log_beta(a: Array, b: Array) -> Array:
    """For positive arguments. No large terms cancel, however far apart they are."""
    a, b = jnp.broadcast_arrays(a, b)
    x, other = jnp.stack([a, b, a + b]), jnp.stack([b, a, jnp.zeros_like(a)])
    terms = _remainder(x) - (x - 0.5) * jnp.log1p(other / (x + _SHIFT))
    return terms[0] + terms[1] - terms[2] - jnp.log(a + b + _SHIFT) / 2
