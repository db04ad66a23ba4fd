"""Eigenvalues whose derivatives come from their own eigenvectors alone.

Those of `jnp.linalg.eigvals` stop at first order, and are NaN if any other eigenvalue is defective.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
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
    """The eigenvalue with the highest score, and a bound on its rounding error."""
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
    if order == 1:
        return known.value + known.left @ ((matrix - lax.stop_gradient(matrix)) @ known.right)
    return _perturbed(matrix, known.value, known.right, simple=True)


def eigenvalues(matrix: Array) -> Array:
    """Every eigenvalue, with derivatives that stay finite if some are repeated."""
    fixed = lax.stop_gradient(matrix)
    return _with_derivatives(matrix, *jnp.linalg.eig(jnp.where(jnp.isfinite(fixed), fixed, 0.0)))


def _perturbed(matrix: Array, value: Array, right: Array, simple: bool) -> Array:
    """An eigenvalue to second order in the matrix, by Newton's method on the bordered system."""
    shifted = lax.stop_gradient(matrix) - value * jnp.eye(len(matrix))
    bordered = jnp.block([[shifted, -right[:, None]], [right.conj()[None], jnp.zeros((1, 1))]])
    # A repeated eigenvalue makes it singular, and the NaN would spread to every gradient.
    factors: Any = lu_factor(bordered) if simple else jnp.linalg.pinv(bordered)

    def correct(pair: Array) -> Array:
        residual = jnp.append(matrix @ pair[:-1] - pair[-1] * pair[:-1], 0)
        return pair - (lu_solve(factors, residual) if simple else factors @ residual)

    return implicit_newton_steps(correct, jnp.append(right, value))[-1]


@jax.custom_jvp
def _with_derivatives(matrix: Array, values: Array, vectors: Array) -> Array:
    return values


@_with_derivatives.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    matrix, values, vectors = primals

    def every(matrix: Array) -> Array:
        near = lax.map(lambda pair: _perturbed(matrix, *pair, simple=False), (values, vectors.T))
        return values + (near - lax.stop_gradient(near))

    return jax.jvp(every, (matrix,), (tangents[0],))
