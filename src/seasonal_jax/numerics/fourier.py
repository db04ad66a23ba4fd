"""Fourier coefficients of periodic functions that may jump or kink at known phases."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.numerics.xla.complex_pairs import polar


def gauss_rule(edges: Array, points: int) -> tuple[Array, Array]:
    """Nodes and weights, one row for each interval between ascending edges."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    widths = jnp.diff(edges)[:, None]
    return edges[:-1, None] + widths * (nodes + 1) / 2, widths * weights / 2


def harmonic_rule(knots: Array, highest: int) -> tuple[Array, Array]:
    """Quadrature for a piecewise smooth function times any harmonic up to `highest`."""
    count = highest // 2 + 40
    # The offset keeps the even edges off the knots, since a tie would mix their derivatives.
    edges = jnp.sort(jnp.append((np.arange(count) + 0.318309) / count, knots))
    phases, weights = gauss_rule(jnp.append(edges, edges[0] + 1), 16)
    return phases.ravel(), weights.ravel()


def coefficients(values: Array, phases: Array, weights: Array, highest: int) -> Array:
    """∫ f(phase) exp(−2πik·phase) for k from −highest to highest, along the leading axis."""

    def harmonic(k: Array) -> Array:
        wave = polar(weights, -k * phases)
        return lax.complex(jnp.tensordot(wave.re, values, 1), jnp.tensordot(wave.im, values, 1))

    return both_sides(lax.map(harmonic, jnp.arange(highest + 1.0)))


def both_sides(half: Array) -> Array:
    """The coefficients of a real function, from those for k ≥ 0."""
    return jnp.concatenate([half[:0:-1].conj(), half])


def toeplitz(series: Array, rows: int, columns: int) -> Array:
    """series[j − k] for |j| ≤ rows and |k| ≤ columns, where `series` is centred on harmonic 0."""
    j, k = jnp.arange(-rows, rows + 1), jnp.arange(-columns, columns + 1)
    return series[j[:, None] - k + len(series) // 2]
