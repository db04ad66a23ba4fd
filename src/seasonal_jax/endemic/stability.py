"""Eigenvalues with derivatives that the other eigenvalues cannot spoil."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.numerics.implicit_diff import implicit_newton_steps


@jax.custom_jvp
def _tracked(matrix: Array, values: Array, vectors: Array) -> Array:
    return values


@_tracked.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    matrix, values, vectors = primals
    still = lax.stop_gradient(matrix)

    def one(matrix: Array, value: Array, vector: Array) -> Array:
        bordered = jnp.block(
            [
                [still - value * jnp.eye(len(still)), -vector[:, None]],
                [vector.conj()[None], jnp.zeros((1, 1))],
            ]
        )
        # Finite even for a repeated eigenvalue, whose NaN would spread to every gradient.
        inverse = jnp.linalg.pinv(bordered)

        def correct(pair: Array) -> Array:
            return pair - inverse[:, :-1] @ (matrix @ pair[:-1] - pair[-1] * pair[:-1])

        return implicit_newton_steps(correct, jnp.append(vector, value))[-1]

    def every(matrix: Array) -> Array:
        moved = lax.map(lambda pair: one(matrix, *pair), (values, vectors.T))
        return values + (moved - lax.stop_gradient(moved))

    return jax.jvp(every, (matrix,), (tangents[0],))


def spectrum(
    matrix: Array, basis: Array, neutral: Array, rank: Callable[[Array], Array], rest: float
) -> Array:
    """The eigenvalues in descending order of `rank`, then `rest` once for each neutral direction.

    The columns of the orthonormal `basis` that are not `neutral` span an invariant subspace.
    """
    turned = jnp.where(neutral[:, None] | neutral[None, :], 0.0, basis.T @ matrix @ basis)
    # Neutral directions get an eigenvalue that no other can reach, to be known by.
    marker = lax.stop_gradient(2 * jnp.max(abs(turned).sum(axis=1)) + jnp.finfo(turned.dtype).tiny)
    turned += jnp.diag(marker * neutral)
    still = lax.stop_gradient(turned)
    values, vectors = jnp.linalg.eig(jnp.where(jnp.isfinite(still), still, 0.0))
    marked = values.real > 0.75 * marker
    order = jnp.lexsort((-values.imag, -rank(values), marked))
    values = _tracked(turned, values, vectors) * jnp.where(jnp.isfinite(marker), 1.0, jnp.nan)
    return jnp.where(marked, rest, values)[order]
