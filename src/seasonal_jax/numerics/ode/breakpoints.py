"""The times at which a periodic system jumps or kinks, and the smooth pieces between them."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.numerics.estimate import epsilon


class Breakpoints(eqx.Module):
    """Pieces are numbered by the breaks passed since time 0.

    A solver counts pieces and does not look them up by time. Breaks that coincide then still come
    one after the other, so that each has its own derivative.
    """

    period: Array
    phases: Array  # ascending, in [0, 1)
    dates: Array | None = None  # ascending times of breaks that happen once, and begin no piece
    # At the time of a break a run has passed it, or with −1 has yet to.
    side: int = eqx.field(static=True, default=1)

    @property
    def size(self) -> int:
        return self.phases.size

    def slack(self, t: ArrayLike) -> Array:
        """Times closer than this are the same time."""
        return 16 * epsilon() * (jnp.abs(t) + self.period)

    def has_passed(self, t: ArrayLike, at: ArrayLike) -> Array:
        return jnp.less_equal(at, t + self.side * self.slack(t))

    def dates_passed(self, t: ArrayLike) -> Array:
        passed = 0 if self.dates is None else jnp.sum(self.has_passed(t, self.dates))
        return jnp.asarray(passed, jnp.int32)

    def piece_at(self, t: ArrayLike) -> Array:
        if not self.size:
            return jnp.int32(0)
        turns = (t + self.side * self.slack(t)) / self.period
        whole = jnp.floor(turns)
        return (whole * self.size + jnp.sum(self.phases <= turns - whole)).astype(jnp.int32)

    def end_of(self, piece: Array) -> Array:
        return self.period * (piece // self.size + self.phases[piece % self.size])

    def quadrature(self, points: int) -> tuple[Array, Array]:
        """Times in one period and weights that sum to 1, with some nodes in every piece."""
        if not self.size:
            return self.period * (np.arange(points) + 0.5) / points, jnp.full(points, 1 / points)
        nodes, weights = np.polynomial.legendre.leggauss(max(2, points // self.size))
        lengths = jnp.diff(self.phases, append=self.phases[:1] + 1)[:, None]
        phases = self.phases[:, None] + lengths * (nodes[None] + 1) / 2
        return self.period * phases.ravel(), (lengths * weights[None] / 2).ravel()
