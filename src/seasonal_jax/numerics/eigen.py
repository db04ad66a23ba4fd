"""One eigenvalue of a matrix, with derivatives that come from its own eigenvectors alone.

Those of `jnp.linalg.eigvals` stop at first order, and are NaN if any other eigenvalue is defective.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.implicit_diff import implicit_newton_steps


class Eigen(NamedTuple):
    value: Array
    left: Array  # left @ right is 1
    right: Array


def best_eigenvalue(matrix: Array, score: Callable[[Array], Array]) -> tuple[Eigen, Array]:
    """The eigenvalue with the highest score, and what rounding may have done to it."""
    values, lefts, rights = lax.linalg.eig(matrix, compute_left_eigenvectors=True)
    best = jnp.argmax(score(values))
    value, left, right = values[best], lefts[:, best].conj(), rights[:, best]
    left /= left @ right
    condition = jnp.linalg.norm(left) * jnp.linalg.norm(right)
    residual = abs(left @ (matrix @ right) - value)
    rounding = residual + 8 * epsilon() * condition * abs(matrix).sum(axis=0).max()
    return Eigen(value, left, right), rounding


def eigenvalue_near(matrix: Array, known: Eigen, order: int) -> Array:
    """The eigenvalue of a matrix near the one that gave `known`, right to order 1 or 2."""
    fixed = lax.stop_gradient(matrix)
    if order == 1:
        return known.value + known.left @ ((matrix - fixed) @ known.right)
    deflated = known.value * jnp.eye(len(matrix)) - fixed + jnp.outer(known.right, known.left)
    factors = lu_factor(deflated)

    def correct(guess: tuple[Array, Array]) -> tuple[Array, Array]:
        value, right = guess
        step = lu_solve(factors, matrix @ right - value * right)
        return value + known.left @ step, right + step - known.right * (known.left @ step)

    return implicit_newton_steps(correct, (known.value, known.right), order)[0]
