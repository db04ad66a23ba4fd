"""Polynomial interpolation at Chebyshev points on [−1, 1]."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev


def interpolation(points: int) -> tuple[np.ndarray, np.ndarray]:
    """The points, and the matrix that turns values at them into coefficients."""
    nodes = chebyshev.chebpts1(points)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, points - 1))


def series_at(coefficients: Any, x: Array) -> Array:
    """Clenshaw's recurrence, along the first axis of the coefficients."""
    last = later = jnp.zeros_like(x * coefficients[0])
    for k in range(len(coefficients) - 1, 0, -1):
        last, later = 2 * x * last - later + coefficients[k], last
    return x * last - later + coefficients[0]
