"""Discontinuity tracking: the times at which an outbreak is not smooth, where panels must end.

A jump comes from a season, or from the introduced hosts reaching the edge of a stage. Every
breakpoint propagates, in a higher derivative, after each lag of the kernels.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.numerics.ode.breakpoints import Breakpoints
from seasonal_jax.outbreak.renewal.history import CAPACITY, ring_get, ring_set
from seasonal_jax.outbreak.renewal.kernel_chains import KernelChains

# Discontinuities in a higher derivative than this are left to step size control.
_MAX_ORDER = 5
_NO_BREAK = 99


class BreakpointState(NamedTuple):
    """Jumps are counted, not looked up by time: those that coincide then come one after the other,
    with a panel of no width between them, so that each has its own derivative.
    """

    piece: Array  # of the season
    jumps: Array  # of the introduced hosts
    times: Array  # a ring buffer of the breakpoints so far
    orders: Array  # the derivative that jumps at each
    total: Array
    propagated: Array  # for each lag, how many of them have propagated


class BreakpointTracker:
    def __init__(self, chains: KernelChains, seasonal: Breakpoints, start: Array) -> None:
        self.seasonal, self.start = seasonal, start
        jumps = jnp.array([*chains.jumps, jnp.inf], float)
        order = jnp.argsort(jumps)
        self.jumps, self.ranks = jumps[order], jnp.argsort(order)
        never = (jnp.array([jnp.inf]), jnp.array([_NO_BREAK]))
        lags, self.smoothing = map(jnp.concatenate, zip(never, *chains.lags, strict=True))
        self.lags = jnp.where(lags > seasonal.slack(start), lags, jnp.inf)

    def first(self) -> BreakpointState:
        """The introduced hosts are a breakpoint of order −1 at time 0."""
        zero, piece = jnp.int32(0), self.seasonal.piece_at(self.start)
        times, orders = map(jnp.asarray, (np.zeros(CAPACITY), np.full(CAPACITY, -1, np.int32)))
        propagated = jnp.asarray(np.zeros(self.lags.size, np.int32))
        return BreakpointState(piece, zero, times, orders, zero + 1, propagated)

    def slack(self, time: Array) -> Array:
        return self.seasonal.slack(abs(self.start) + time)

    def passed(self, now: BreakpointState) -> Array:
        return self.ranks < now.jumps

    def _candidates(self, now: BreakpointState) -> tuple[Array, Array, Array]:
        """The season's next breakpoint, the next jump, and the next that each lag propagates."""
        season = self.seasonal.end_of(now.piece) - self.start if self.seasonal.size else jnp.inf
        pending = now.propagated < now.total
        lagged = jnp.where(pending, ring_get(now.times, now.propagated) + self.lags, jnp.inf)
        return jnp.asarray(season), self.jumps[now.jumps], lagged

    def next(self, now: BreakpointState) -> Array:
        season, jump, lagged = self._candidates(now)
        primary, earliest = jnp.where(season <= jump, season, jump), lagged[jnp.argmin(lagged)]
        return jnp.where(primary <= earliest + self.slack(earliest), primary, earliest)

    def reached(self, now: BreakpointState, time: Array, landed: Array) -> BreakpointState:
        """After a step to `time`, which was to `next(now)` if it `landed`."""
        season, jump, lagged = self._candidates(now)
        slack = self.slack(time)
        primary = landed & (jnp.minimum(season, jump) <= time + slack)
        due = landed & (lagged <= time + slack)
        orders = jnp.where(due, ring_get(now.orders, now.propagated) + self.smoothing, _NO_BREAK)
        order = jnp.where(primary, 0, orders.min()).astype(jnp.int32)
        # A breakpoint at the time of the last one merges with it.
        merged = time <= ring_get(now.times, now.total - 1) + slack
        slot = now.total - merged
        order = jnp.where(merged, jnp.minimum(order, ring_get(now.orders, slot)), order)
        return BreakpointState(
            now.piece + (primary & (season <= jump)),
            now.jumps + (primary & (season > jump)),
            ring_set(now.times, slot, jnp.where(merged, ring_get(now.times, slot), time)),
            ring_set(now.orders, slot, order),
            now.total + (~merged & (order <= _MAX_ORDER)),
            now.propagated + due,
        )
