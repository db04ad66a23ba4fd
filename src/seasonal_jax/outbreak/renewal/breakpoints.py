"""The times at which an outbreak is not smooth, which panels must end on.

A jump comes from a season, or from the introduced hosts reaching the edge of a stage. Every break
comes back, smoother, after each lag of the kernels.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.numerics.ode.breakpoints import Breakpoints
from seasonal_jax.outbreak.renewal.history import MEMORY, entry, written
from seasonal_jax.outbreak.renewal.kernel_chains import KernelChains

# The echoes of a break in a higher derivative than this are left to the control of the error.
_SMOOTHEST = 5
_SMOOTH = 99


class Progress(NamedTuple):
    """Jumps are counted, not looked up by time: those that coincide then come one after the other,
    with a panel of no width between them, so that each has its own derivative.
    """

    piece: Array  # of the season
    jumps: Array  # of the introduced hosts
    times: Array  # a ring of the breaks so far
    orders: Array  # the derivative in which each is
    total: Array
    echoed: Array  # for each lag, how many of them have come back


class Breaks:
    def __init__(self, network: KernelChains, breakpoints: Breakpoints, start: Array) -> None:
        self.breakpoints, self.start = breakpoints, start
        jumps = jnp.array([*network.jumps, jnp.inf], float)
        order = jnp.argsort(jumps)
        self.jumps, self.ranks = jumps[order], jnp.argsort(order)
        never = (jnp.array([jnp.inf]), jnp.array([_SMOOTH]))
        lags, self.smoothing = map(jnp.concatenate, zip(never, *network.lags, strict=True))
        self.lags = jnp.where(lags > breakpoints.slack(start), lags, jnp.inf)

    def first(self) -> Progress:
        """The introduced hosts are a break of order −1 at time 0."""
        zero, ring = jnp.int32(0), np.zeros(MEMORY)
        orders, echoed = np.full(MEMORY, -1, np.int32), np.zeros(self.lags.size, np.int32)
        piece = self.breakpoints.piece_at(self.start)
        return Progress(piece, zero, *map(jnp.asarray, (ring, orders, zero + 1, echoed)))

    def slack(self, time: Array) -> Array:
        return self.breakpoints.slack(abs(self.start) + time)

    def passed(self, now: Progress) -> Array:
        return self.ranks < now.jumps

    def _coming(self, now: Progress) -> tuple[Array, Array, Array]:
        """The next break of the season, the next jump, and the next echo of each lag."""
        season = (
            self.breakpoints.end_of(now.piece) - self.start if self.breakpoints.size else jnp.inf
        )
        echoes = jnp.where(
            now.echoed < now.total, entry(now.times, now.echoed) + self.lags, jnp.inf
        )
        return jnp.asarray(season), self.jumps[now.jumps], echoes

    def next(self, now: Progress) -> Array:
        season, jump, echoes = self._coming(now)
        sharp, echo = jnp.where(season <= jump, season, jump), echoes[jnp.argmin(echoes)]
        return jnp.where(sharp <= echo + self.slack(echo), sharp, echo)

    def reached(self, now: Progress, time: Array, landed: Array) -> Progress:
        """After a step to `time`, which was to `next(now)` if it `landed`."""
        season, jump, echoes = self._coming(now)
        slack = self.slack(time)
        sharp = landed & (jnp.minimum(season, jump) <= time + slack)
        back = landed & (echoes <= time + slack)
        orders = jnp.where(back, entry(now.orders, now.echoed) + self.smoothing, _SMOOTH)
        order = jnp.where(sharp, 0, orders.min()).astype(jnp.int32)
        # A break at the time of the last one is the same break.
        again = time <= entry(now.times, now.total - 1) + slack
        slot = now.total - again
        order = jnp.where(again, jnp.minimum(order, entry(now.orders, slot)), order)
        return Progress(
            now.piece + (sharp & (season <= jump)),
            now.jumps + (sharp & (season > jump)),
            written(now.times, slot, jnp.where(again, entry(now.times, slot), time)),
            written(now.orders, slot, order),
            now.total + (~again & (order <= _SMOOTHEST)),
            now.echoed + back,
        )
