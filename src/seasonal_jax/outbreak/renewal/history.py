"""Functions of time, each held as its values at the Gauss nodes of consecutive panels."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from seasonal_jax.numerics.estimate import epsilon

ORDER = 12
# The panels that the history holds.
CAPACITY = 1024

_ROOTS, _DOUBLED = legendre.leggauss(ORDER)
NODES, WEIGHTS = (_ROOTS + 1) / 2, _DOUBLED / 2
# Values at the nodes -> Legendre coefficients.
TO_LEGENDRE = np.linalg.inv(legendre.legvander(_ROOTS, ORDER - 1))
_AT_BEGINNING, _AT_END = legendre.legvander([-1.0, 1.0], ORDER - 1) @ TO_LEGENDRE
_SLOPES = 2 * legendre.legvander(_ROOTS, ORDER - 2) @ legendre.legder(TO_LEGENDRE)
# Values -> their integral from 0, by the discontinuous Galerkin method. It is exact at the end of
# the panel, and damps a fast stage however wide the panel is.
INTEGRAL = np.linalg.inv(_SLOPES + np.outer(_AT_BEGINNING / WEIGHTS, _AT_BEGINNING))
_BARYCENTRIC = (-1.0) ** np.arange(ORDER) * np.sqrt(NODES * (1 - NODES) * WEIGHTS)


def negligible() -> float:
    """A share of the hosts near the bottom of the range of floats."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) / epsilon() ** 2


@jax.custom_jvp
def basis(position: Array) -> Array:
    """The weights of the nodes' values in the value at a position in [0, 1], on a new last axis."""
    shape = (1,) * position.ndim + (ORDER,)
    gaps = position[..., None] - NODES.reshape(shape)
    terms = _BARYCENTRIC.reshape(shape) / jnp.where(gaps == 0, epsilon() ** 2, gaps)
    return terms / terms.sum(-1, keepdims=True)


@basis.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    weights = basis(*primals)
    return weights, (weights @ _SLOPES) * tangents[0][..., None]


def at_end(values: Array) -> Array:
    """Exact for a constant, so that rounding does not drift over many panels."""
    return values[-1] + (values - values[-1]) @ _AT_END


def position_in(begin: Array, end: Array, offset: Array) -> Array:
    """The share of a panel that `offset` is. A panel no wider than rounding holds one value."""
    wide = end - begin > 32 * epsilon() * abs(end)
    return jnp.clip(jnp.where(wide, offset / jnp.where(wide, end - begin, 1.0), 0.5), -0.5, 1.5)


class History(NamedTuple):
    """The latest panels, in a ring buffer. Panel `total` is the one being tried."""

    edges: Array  # where each panel begins, as a time since the start
    values: Array  # (panel, signal, node)
    total: Array

    @classmethod
    def empty(cls, signals: int) -> "History":
        edges = jnp.where(np.arange(CAPACITY) == 0, 0.0, -jnp.inf)
        return cls(edges, jnp.zeros((CAPACITY, signals, ORDER)), jnp.int32(0))

    def panel_at(self, times: Array) -> Array:
        """−1 before the start."""
        return self.total - jnp.sum(self.edges[None] > times[:, None], axis=1, dtype=jnp.int32)

    def evicted(self, panel: Array) -> Array:
        return (panel >= 0) & (panel <= self.total - CAPACITY + 2)

    def bounds(self, panel: Array, end: Array) -> tuple[Array, Array]:
        """`end` is that of the panel being tried."""
        panel = jnp.maximum(panel, 0)
        following = ring_get(self.edges, panel + 1)
        return ring_get(self.edges, panel), jnp.where(panel == self.total, end, following)

    def weights(self, panel: Array, end: Array, times: Array) -> Array:
        """The interpolation weights of each time in its panel."""
        begin, end = self.bounds(panel, end)
        return basis(position_in(begin, end, times - begin))

    def of(self, signal: int, panel: Array) -> Array:
        return self.values.at[panel & (CAPACITY - 1), signal].get(mode="promise_in_bounds")

    def extended(self, accepted: Array, end: Array, values: Array) -> "History":
        """A rejected panel is written too, to spare slots: selecting a buffer would copy it."""
        return History(
            ring_set(self.edges, self.total + 1, jnp.where(accepted, end, -jnp.inf)),
            ring_set(self.values, self.total, values),
            self.total + accepted,
        )


def ring_get(ring: Array, index: Array) -> Array:
    return ring.at[index & (CAPACITY - 1)].get(mode="promise_in_bounds")


def ring_set(ring: Array, index: Array, item: Array) -> Array:
    return ring.at[index & (CAPACITY - 1)].set(item, mode="promise_in_bounds")
