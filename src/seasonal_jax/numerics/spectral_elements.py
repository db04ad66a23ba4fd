"""Positive periodic functions of any range, held as their logs at the nodes of a mesh.

Each element interpolates in the way that suits it: the log by a polynomial as a rule, the function
itself beside a zero, and the log by a broken line where no polynomial fits.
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
NOTHING = -1e30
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


class Pieces(NamedTuple):
    """Functions ready to interpolate. The axes are function, element and node."""

    values: Array  # the logs, or where `linear` the function over exp(top)
    top: Array
    linear: Array
    broken: Array

    def at(self, index: Array, positions: Array) -> tuple[Array, Array, list[Array]]:
        """A factor and an exponent at rows of positions, and for each node a derivative.

        That is the derivative of factor · exp(exponent) by the node's log, over exp(exponent).
        """
        values, top, linear, broken = (part[:, index] for part in self)
        nodes = lobatto(values.shape[-1] - 1)
        pairs = zip(_hats(nodes, positions), _lagrange(nodes, positions), strict=True)
        basis = [jnp.where(broken, hat, polynomial) for hat, polynomial in pairs]
        columns = [values[..., j, None] for j in range(len(nodes))]
        terms = [weight * column for weight, column in zip(basis, columns, strict=True)]
        total = functools.reduce(jnp.add, terms)
        slopes = [jnp.where(linear, a, b) for a, b in zip(terms, basis, strict=True)]
        return jnp.where(linear, total, 1.0), top + jnp.where(linear, 0.0, total), slopes

    def logs_at(self, mesh: Mesh, phases: Array) -> Array:
        factor, exponent, _ = self.at(*mesh.locate(phases.ravel()))
        logs = jnp.log(jnp.maximum(factor, epsilon() ** 2)) + exponent
        return logs.reshape(-1, *phases.shape)

    def defects(self, positions: np.ndarray, logs: Array) -> Array:
        """For each node, the relative error of its element, given true logs at other positions."""
        count = self.values.shape[1]
        factor, exponent, _ = self.at(jnp.arange(count), jnp.tile(positions, (count, 1)))
        absolute = abs(factor - jnp.exp(jnp.minimum(logs - self.top, 1.0))).mean(-1, keepdims=True)
        relative = abs(logs - exponent).mean(-1, keepdims=True)
        return jnp.minimum(jnp.where(self.linear, absolute / (self.values + 1e-30), relative), 1.0)


def pieces(logs: Array, coarse: Array | bool = False) -> Pieces:
    """If `coarse`, all are broken lines: only then is no weight negative."""
    degree = logs.shape[-1] - 1
    last_two = np.linalg.inv(legendre.legvander(lobatto(degree), degree))[-2:].T
    top = lax.stop_gradient(logs.max(axis=-1, keepdims=True))
    plain = jnp.exp(logs - top)
    in_logs, in_plain = (abs(x @ last_two).sum(-1, keepdims=True) for x in (logs - top, plain))
    least = plain[..., 1:-1].min(axis=-1, keepdims=True)
    fine = jnp.logical_not(coarse)
    linear = fine & (8 * (in_plain + 64 * epsilon()) < least * jnp.minimum(in_logs, _ROUGH))
    broken = ~linear & ~(fine & (in_logs < _ROUGH))
    return Pieces(jnp.where(linear, plain, logs - top), top, linear, broken)


def log_sum(factors: Array, exponents: Array, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """log Σ factor · exp(exponent), and each exp(exponent) over that sum."""
    top = lax.stop_gradient(jnp.where(factors > 0, exponents, NOTHING).max(axes, keepdims=True))
    scaled = jnp.exp(jnp.minimum(exponents - top, 60.0))
    total = jnp.sum(factors * scaled, axes, keepdims=True)
    some = (total > 0) & (top > NOTHING / 2)
    total = jnp.where(some, total, 1.0)
    logs = jnp.where(some, jnp.log(total) + top, NOTHING)
    return logs.squeeze(axes), scaled * jnp.where(some, 1 / total, 0.0)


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
