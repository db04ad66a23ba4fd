"""The spectral radius of a non-negative matrix, and its vectors, by repeated squaring.

Sums of non-negative numbers lose no digits, so this is accurate where an eigensolver is not: for
matrices that are reducible, defective or far from normal. It has derivatives of every order.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.numerics.eigen import Eigen
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.xla.small_matrices import product

# Gelfand's formula errs by about 2**-squarings, so this many reach rounding.
_SQUARINGS, _ROUGH_SQUARINGS = 56, 4


class Perron(NamedTuple):
    radius: Array
    right: Array  # each sums to 1
    left: Array


def _power(matrix: Array, squarings: int) -> tuple[Array, Array]:
    """The log of the radius, and a high power of the matrix scaled to sum to 1."""

    def square(power: Array, _: None) -> tuple[Array, Array]:
        total = power.sum()
        power /= jnp.where(total > 0, total, 1.0)
        return product(power, power), total

    power, totals = lax.scan(square, matrix, length=squarings)
    total = power.sum()
    # Counting the last total twice is exact once the power has converged.
    weights = 0.5 ** jnp.arange(squarings + 1.0).at[-1].add(-1.0)
    return jnp.sum(weights * jnp.log(jnp.append(totals, total))), power / total


def log_radius(matrix: Array, squarings: int = _SQUARINGS) -> Array:
    return _power(matrix, squarings)[0]


def perron(matrix: Array, squarings: int = _SQUARINGS) -> Perron:
    radius = jnp.exp(_power(matrix, squarings)[0])
    # The shift separates the radius from other eigenvalues of the same size, as in a cyclic matrix.
    shift = jnp.where(radius > 0, radius, 1.0)
    _, power = _power(matrix + shift * jnp.eye(len(matrix)), squarings)
    return Perron(radius, power.sum(axis=1), power.sum(axis=0))


def rough_perron(matrix: Array) -> Perron:
    """A few digits of `perron`, as a first guess."""
    # The trace of the square is within a small factor of the radius squared, unless it is 0.
    shift = jnp.sqrt(jnp.sum(matrix * matrix.T) / len(matrix))
    shift = jnp.where(shift > 0, shift, matrix.sum() / len(matrix))
    _, power = _power(matrix + shift * jnp.eye(len(matrix)), _ROUGH_SQUARINGS)
    right, left = power.sum(axis=1), power.sum(axis=0)
    return Perron(
        jnp.sum(left[:, None] * matrix * right[None, :]) / jnp.sum(left * right), right, left
    )


def closure(links: Array) -> Array:
    """Which entries are not 0 in some power of a matrix with this pattern, the zeroth included."""

    def square(_: int, reach: Array) -> Array:
        return jnp.minimum(product(reach, reach), 1.0)

    return lax.fori_loop(0, len(links).bit_length(), square, links + jnp.eye(len(links))) > 0


def positive_eigenvalue(matrix: Array) -> Eigen:
    """The radius of a non-negative matrix: `perron`, but it stops once it has converged."""

    def square(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power = product(carry[0], carry[0])
        # With a trace of 1, the trace of the square is 1 only if one eigenvalue is left.
        return power / jnp.trace(power), abs(jnp.trace(power) - 1), carry[2] + 1

    def unconverged(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] > epsilon() ** 0.5) & (carry[2] < 48)

    shifted = matrix + jnp.eye(len(matrix)) / 2
    first = (shifted / jnp.trace(shifted), jnp.ones(()), jnp.int32(0))
    power = lax.while_loop(unconverged, square, first)[0]
    index = jnp.argmax(jnp.diagonal(power))
    left, right = power[index], power[:, index]
    return Eigen(jnp.sum(matrix * power.T), left / (left @ right), right)
