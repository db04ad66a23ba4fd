"""Spectral elements for positive periodic functions, stored as logs so that any range fits.

Each element chooses its interpolant: a polynomial in the log as a rule, a polynomial in the
function itself beside a zero, and a piecewise linear log where no polynomial fits.
"""

import functools
import itertools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from seasonal_jax.numerics.estimate import epsilon

# The log of zero, kept finite so that derivatives are not NaN.
LOG_ZERO = -1e30
# A log whose last two Legendre coefficients exceed this is not smooth.
_ROUGH = 0.25


def inset() -> float:
    """End nodes lie this far inside their element, so that each has its own side of a jump."""
    return epsilon() ** 0.72


@functools.cache
def lobatto(degree: int) -> np.ndarray:
    inner = legendre.Legendre.basis(degree).deriv().roots().real  # complex in type since NumPy 2.5
    return np.concatenate([[-1.0], inner, [1.0]])


class Mesh(eqx.Module):
    edges: Array  # ascending phases in [0, 1); they may coincide
    degree: int = eqx.field(static=True)

    @property
    def widths(self) -> Array:
        return jnp.diff(self.edges, append=self.edges[:1] + 1)

    @property
    def _spans(self) -> Array:
        return jnp.maximum(self.widths - 2 * inset(), inset())

    def phases(self, positions: np.ndarray) -> Array:
        """Positions in [−1, 1], as phases in every element."""
        return self.edges[:, None] + inset() + self._spans[:, None] * (positions + 1) / 2

    def locate(self, phases: Array, shifts: Array | float = 0.0) -> tuple[Array, Array]:
        """The element of each phase, and in it the positions of phase + shifts, on a new axis."""
        phases %= 1
        index = jnp.searchsorted(self.edges, phases, "right", method="scan_unrolled") - 1
        offsets = (phases - self.edges[index] + (index < 0) - inset())[..., None] + shifts
        positions = 2 * offsets / self._spans[index][..., None] - 1
        return index % len(self.edges), jnp.clip(positions, -1.001, 1.001)


class Interpolant(NamedTuple):
    """Piecewise interpolants. The axes are function, element and node."""

    values: Array  # the logs, or where `unlogged` the function over exp(shift)
    shift: Array
    unlogged: Array
    hats: Array  # whether the element is piecewise linear

    @classmethod
    def of(cls, logs: Array, coarse: Array | bool = False) -> "Interpolant":
        """If `coarse`, all are piecewise linear: only then is no weight negative."""
        degree = logs.shape[-1] - 1
        last_two = np.linalg.inv(legendre.legvander(lobatto(degree), degree))[-2:].T
        shift = lax.stop_gradient(logs.max(axis=-1, keepdims=True))
        plain = jnp.exp(logs - shift)
        in_logs, in_plain = (
            abs(x @ last_two).sum(-1, keepdims=True) for x in (logs - shift, plain)
        )
        least = plain[..., 1:-1].min(axis=-1, keepdims=True)
        fine = jnp.logical_not(coarse)
        unlogged = fine & (8 * (in_plain + 64 * epsilon()) < least * jnp.minimum(in_logs, _ROUGH))
        hats = ~unlogged & ~(fine & (in_logs < _ROUGH))
        return cls(jnp.where(unlogged, plain, logs - shift), shift, unlogged, hats)

    def at(self, index: Array, positions: Array) -> tuple[Array, Array, list[Array]]:
        """A factor and an exponent at rows of positions, and for each node a derivative.

        That is the derivative of factor · exp(exponent) by the node's log, over exp(exponent).
        """
        values, shift, unlogged, hats = (part[:, index] for part in self)
        nodes = lobatto(values.shape[-1] - 1)
        pairs = zip(_hats(nodes, positions), _lagrange(nodes, positions), strict=True)
        basis = [jnp.where(hats, hat, polynomial) for hat, polynomial in pairs]
        columns = [values[..., j, None] for j in range(len(nodes))]
        terms = [weight * column for weight, column in zip(basis, columns, strict=True)]
        total = functools.reduce(jnp.add, terms)
        derivatives = [jnp.where(unlogged, a, b) for a, b in zip(terms, basis, strict=True)]
        return jnp.where(unlogged, total, 1.0), shift + jnp.where(unlogged, 0.0, total), derivatives

    def logs_at(self, mesh: Mesh, phases: Array) -> Array:
        factor, exponent, _ = self.at(*mesh.locate(phases.ravel()))
        logs = jnp.log(jnp.maximum(factor, epsilon() ** 2)) + exponent
        return logs.reshape(-1, *phases.shape)

    def defects(self, positions: np.ndarray, logs: Array) -> Array:
        """For each node, the relative error of its element, given true logs at other positions."""
        count = self.values.shape[1]
        factor, exponent, _ = self.at(jnp.arange(count), jnp.tile(positions, (count, 1)))
        absolute = abs(factor - jnp.exp(jnp.minimum(logs - self.shift, 1.0))).mean(
            -1, keepdims=True
        )
        relative = abs(logs - exponent).mean(-1, keepdims=True)
        return jnp.minimum(
            jnp.where(self.unlogged, absolute / (self.values + 1e-30), relative), 1.0
        )


def log_sum(factors: Array, exponents: Array, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """log Σ factor · exp(exponent), and each exp(exponent) over that sum."""
    shift = lax.stop_gradient(jnp.where(factors > 0, exponents, LOG_ZERO).max(axes, keepdims=True))
    scaled = jnp.exp(jnp.minimum(exponents - shift, 60.0))
    total = jnp.sum(factors * scaled, axes, keepdims=True)
    nonzero = (total > 0) & (shift > LOG_ZERO / 2)
    total = jnp.where(nonzero, total, 1.0)
    logs = jnp.where(nonzero, jnp.log(total) + shift, LOG_ZERO)
    return logs.squeeze(axes), scaled * jnp.where(nonzero, 1 / total, 0.0)


def _lagrange(nodes: np.ndarray, x: Array) -> list[Array]:
    before, after = [jnp.ones_like(x)], [jnp.ones_like(x)]
    for first, last in zip(nodes[:-1], nodes[:0:-1], strict=True):
        before.append(before[-1] * (x - first))
        after.append(after[-1] * (x - last))
    scales = 1 / np.prod(nodes[:, None] - nodes + np.eye(len(nodes)), axis=1)
    return [a * b * scale for a, b, scale in zip(before, after[::-1], scales, strict=True)]


def _hats(nodes: np.ndarray, x: Array) -> list[Array]:
    gaps = zip(nodes[:-1], np.diff(nodes), strict=True)
    ramps = [1.0, *(jnp.clip((x - begin) * (1 / width), 0.0, 1.0) for begin, width in gaps), 0.0]
    return [jnp.subtract(a, b) for a, b in itertools.pairwise(ramps)]
