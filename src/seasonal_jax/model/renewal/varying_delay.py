"""A delay that varies over the year: what arrives at t left at t − τ(t)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.model.parameters import Condition
from seasonal_jax.model.renewal.season_breaks import bisect, with_root_derivatives
from seasonal_jax.model.seasons import Season
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.implicit_diff import stop_gradient
from seasonal_jax.numerics.spectral_elements import inset
from seasonal_jax.numerics.xla.compiler_options import compiled

# The departure time is taken to turn at most once in each of this many parts of the period.
_CELLS = 512


class VaryingDelay(eqx.Module):
    """All times are in periods, but for the values of `season`."""

    season: Season
    period: Array
    conserving: bool = eqx.field(static=True)

    def length(self, arrival: Array) -> Array:
        return self.season(arrival) / self.period

    def departure(self, arrival: Array) -> Array:
        return arrival - self.length(arrival)

    def speed(self, arrival: Array) -> Array:
        """1 − τ′, the rate at which the departure time advances."""
        return jax.jvp(self.departure, (arrival,), (jnp.ones_like(arrival),))[1]

    def _cells(self) -> tuple[Array, Array, Array]:
        """The ends of cells over one period, the departures there, and which cells hold a jump."""
        knots, even = self.season.knots(), (np.arange(_CELLS) + 0.318309) / _CELLS
        ends = jnp.sort(jnp.concatenate([even, (knots - inset()) % 1, (knots + inset()) % 1]))
        if not self.conserving:  # so that the departure is monotone in each cell
            turns = bisect(lambda t: self.speed(t) > 0, ends, jnp.append(ends[1:], ends[0] + 1))
            inner = jnp.diff(ends, append=ends[:1] + 1) > 4 * inset()
            ends = jnp.stack([ends, jnp.where(inner, turns, ends)], axis=1).ravel()
        ends, left = (jnp.append(x, x[0] + 1) for x in (ends, self.departure(ends)))
        jumps = (jnp.diff(ends) < 4 * inset()) & (abs(jnp.diff(left)) > epsilon() ** 0.5)
        return ends, left, jumps

    def arrivals(self, departures: Array, spare: int = 0) -> tuple[Array, Array]:
        """The phases at which whatever left at these phases arrives, and whether that is all.

        Where τ′ exceeds 1, one departure has several arrivals. Places left over hold other phases.
        """
        fixed, wanted = stop_gradient((self, departures))
        ends, left, jumps = fixed._cells()
        size = (1 if self.conserving else 3) * departures.size + spare
        periods = jnp.floor(left[:, None] - wanted)
        crossings = abs(jnp.diff(periods, axis=0)) * ~jumps[:, None]
        cell, which = jnp.nonzero(crossings, size=size)
        whole = jnp.maximum(periods[cell, which], periods[cell + 1, which])
        target = wanted[which] + whole
        found = bisect(lambda t: fixed.departure(t) >= target, ends[cell], ends[cell + 1])
        found = with_root_derivatives(lambda t: self.departure(t) - departures[which], found)
        others = (np.arange(size) * 0.6180339887 + 0.2718) % 1
        used = np.arange(size) < jnp.count_nonzero(crossings)
        complete = (crossings.sum() <= size) & (crossings <= 1).all()
        return jnp.where(used, found, others), complete

    @compiled
    def conditions(self) -> list[Condition]:
        _, left, jumps = stop_gradient(self)._cells()
        back = jnp.maximum(-jnp.diff(left), 0.0)
        if not self.conserving:
            message = (
                "varies too fast: t − delay(t) goes back by more than a period in each period; "
                "check that the delay is in the model's unit of time"
            )
            return [(back.sum() <= 1, message)]
        overtaking = (
            "grows faster than time passes, so the factor 1 − τ′ is negative; lessen its "
            "variation, or leave out `conserving`"
        )
        jumping = "jumps, so it has no factor 1 − τ′; use a Table, or leave out `conserving`"
        return [
            (~jumps.any(), jumping),
            (back.max() <= 64 * epsilon() * abs(left).max(), overtaking),
        ]
