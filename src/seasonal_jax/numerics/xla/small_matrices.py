"""Products and inverses of tiny matrices as elementwise sums, which vectorise under `vmap`."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.numerics.xla import WORKAROUNDS

_TINY = 8 if WORKAROUNDS else 0


def product(a: Array, b: Array) -> Array:
    """`a @ b`. Under `vmap`, tiny products are faster as elementwise sums."""
    if len(a) > _TINY:
        return a @ b
    return functools.reduce(jnp.add, (a[:, k : k + 1] * b[k : k + 1] for k in range(len(a))))


def inverse_without_pivots(matrix: Array) -> Array:
    """The inverse of an M-matrix. For tiny ones a call to LAPACK costs more than the sums."""
    size = len(matrix)
    if size > _TINY:
        return jnp.linalg.inv(matrix)
    for k in range(size):
        here = np.arange(size) == k
        row = jnp.where(here, 1.0, matrix[k])[None, :] / matrix[k, k]
        rest = jnp.where(here[None, :], 0.0, matrix) - matrix[:, k : k + 1] * row
        matrix = jnp.where(here[:, None], row, rest)
    return matrix
