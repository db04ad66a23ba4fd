"""Linear systems and dominant eigenvectors of matrices that are too large to form."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.numerics.estimate import epsilon

_GMRES_SIZE, _EIGEN_SIZE = 400, 48


class Arnoldi(NamedTuple):
    """An orthonormal `basis`, a vector a row, of which the first `steps` have been multiplied."""

    basis: Array
    hessenberg: Array
    steps: Array
    # The left null vector of `hessenberg`, from 1 on. GMRES leaves the residual 1 / its norm.
    null: Array

    @property
    def square(self) -> Array:
        """The operator within the basis, padded with zeros."""
        return self.hessenberg[:-1] * self.used[:, None]

    @property
    def used(self) -> Array:
        return jnp.arange(len(self.hessenberg) - 1) < self.steps


def arnoldi(
    product: Callable[[Array], Array], first: Array, size: int, going: Callable[[Arnoldi], Array]
) -> Arnoldi:
    def extend(now: Arnoldi) -> Arnoldi:
        vector, column = product(now.basis[now.steps]), jnp.zeros(size + 1)
        for _ in range(2):  # twice is enough for Gram–Schmidt
            weights = now.basis @ vector
            vector, column = vector - weights @ now.basis, column + weights
        length, after = jnp.linalg.norm(vector), now.steps + 1
        safe = jnp.maximum(
            length, epsilon() ** 2 * jnp.linalg.norm(column) + jnp.finfo(length.dtype).tiny
        )
        return Arnoldi(
            now.basis.at[after].set(vector / safe),
            now.hessenberg.at[:, now.steps].set(column.at[after].set(length)),
            after,
            now.null.at[after].set(-(now.null @ column) / safe),
        )

    length = jnp.linalg.norm(first)
    basis = jnp.zeros((size + 1, first.size)).at[0].set(first / jnp.where(length > 0, length, 1.0))
    start = Arnoldi(
        basis, jnp.zeros((size + 1, size)), jnp.int32(0), jnp.zeros(size + 1).at[0].set(1.0)
    )
    return lax.while_loop(lambda now: (now.steps < size) & going(now), extend, start)


def gmres(product: Callable[[Array], Array], rhs: Array) -> tuple[Array, Array, Array, Array]:
    """The solution, the residual's norm, the inverse's, and whether no eigenvalue is negative.

    The solution lies in the span of `rhs` and its products, so it keeps any total that they keep.
    It stops above rounding, where it would begin to resolve a total's eigenvalue of 0.
    """
    length, size = jnp.linalg.norm(rhs), min(_GMRES_SIZE, rhs.size)
    enough = jnp.maximum(epsilon() ** 0.6 * length, 16 * epsilon() * rhs.size**0.5)
    found = arnoldi(product, rhs, size, lambda now: length > enough * jnp.linalg.norm(now.null))
    idle = jnp.diag(1.0 * ~found.used)
    padded = found.hessenberg + jnp.vstack([jnp.zeros(size), idle])
    left, singular, right = jnp.linalg.svd(padded, full_matrices=False)
    solution = (length * left[0] / singular) @ right * found.used @ found.basis[:-1]
    values, vectors = jnp.linalg.eig(jnp.nan_to_num(found.square + idle))
    # Far from normal, a Ritz value means something only once its residual is small.
    residuals = abs(found.hessenberg[found.steps] @ vectors)
    stable = ~jnp.any(values.real + 100 * residuals < 0)
    return solution, length / jnp.linalg.norm(found.null), 1 / singular[-1], stable


def underflow_floor() -> float:
    """An entry of a vector that sums to 1 counts as 0 below this."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) ** 0.6


def better_perron_vector(product: Callable[[Array], Array], x: Array, wanted: Array) -> Array:
    """Arnoldi's method for a non-negative matrix, from `x`. The result sums to 1.

    It works relative to `x`, so that small entries keep their digits.
    """
    present = x > underflow_floor()
    factors = _dominant_ritz_vector(
        lambda shares: jnp.where(present, product(x * shares) / x, 0.0), 1.0 * present, wanted
    )
    better = x * jnp.maximum(factors / factors.max(), epsilon() ** 0.5)
    better = jnp.where(jnp.isfinite(better.sum()), better, x)
    return better / better.sum()


def _dominant_ritz_vector(product: Callable[[Array], Array], guess: Array, wanted: Array) -> Array:
    """A better `guess` at the dominant eigenvector, until its relative residual is `wanted`."""
    size = min(_EIGEN_SIZE, guess.size)

    def dominant(found: Arnoldi) -> tuple[Array, Array]:
        def square(_: int, power: Array) -> Array:
            power /= jnp.maximum(jnp.max(abs(power)), jnp.finfo(power.dtype).tiny)
            return power @ power

        # The shift sets a positive eigenvalue apart from others of its size.
        shifted = found.square + jnp.diag(found.used * found.square[0, 0] / 8)
        vector = lax.fori_loop(0, 40, square, shifted)[:, 0]
        vector /= jnp.linalg.norm(vector)
        value = vector @ found.square @ vector
        return vector, abs(found.hessenberg[found.steps] @ vector / value)

    found = arnoldi(
        product, guess, size, lambda now: (now.steps == 0) | (dominant(now)[1] > wanted)
    )
    vector = dominant(found)[0] @ found.basis[:-1]
    return vector * jnp.sign(vector @ guess)
