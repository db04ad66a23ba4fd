"""The turning points of a run's prevalence, and which of them are waves."""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.compartments.vector_field import Dynamics, with_stability_limit
from seasonal_jax.numerics.batching import PLAIN, Mode
from seasonal_jax.numerics.control_flow import select
from seasonal_jax.numerics.ode.dopri8 import DormandPrince
from seasonal_jax.numerics.ode.integrate import MAX_STEPS, integrate_to
from seasonal_jax.numerics.ode.rescaling import log_scale
from seasonal_jax.numerics.ode.system import ODEState, init_state
from seasonal_jax.numerics.status import Status, first_failure, status_unless
from seasonal_jax.outbreak.ode.trajectory import prevalence, run_system, stays_positive, trajectory

# A peak below this share of an earlier one is not a wave.
_SMALLEST_PEAK = 1e-3
_SOLVER = DormandPrince(unrolled=False)


class TurningPoint(NamedTuple):
    t: Array
    log_size: Array
    piece: Array  # between breakpoints; for a turn at a break, the piece that ends there
    step_size: Array  # the length of the step that holds it; 0 at a break and at the start
    at_break: Array


class _TurningPointState(NamedTuple):
    now: ODEState
    rising: Array
    low: TurningPoint  # since the last wave
    high: TurningPoint  # the peak since `low`, if one may be a wave; else its size is 0
    highest: Array
    found: TurningPoint  # a row for each wave: its trough and its peak
    waves: Array


def _slope(dynamics: Dynamics, piece: Array, t: Array, y: State) -> Array:
    return prevalence(dynamics, dynamics.field_on(piece)(t, y))


def _recorded(search: _TurningPointState) -> _TurningPointState:
    found = jax.tree.map(
        lambda rows, *pair: rows.at[search.waves].set(jnp.stack(pair), mode="drop"),
        search.found,
        search.low,
        search.high,
    )
    highest = jnp.maximum(search.highest, search.high.log_size)
    nothing = search.high._replace(log_size=-jnp.inf)
    return search._replace(
        low=search.high, high=nothing, highest=highest, found=found, waves=search.waves + 1
    )


def _after_turn(
    search: _TurningPointState, turn: TurningPoint, happens: Array, dip: Array
) -> _TurningPointState:
    """The search once prevalence has turned, from rising if `search.rising`."""
    size, dip = turn.log_size, jnp.log1p(-dip)
    search = select(happens & (size < search.high.log_size + dip), _recorded(search), search)
    lower = happens & (search.high.log_size == -jnp.inf) & (size < search.low.log_size)
    stands_out = (size + dip > search.low.log_size) & (
        size > search.highest + jnp.log(_SMALLEST_PEAK)
    )
    higher = happens & search.rising & stands_out & (size > search.high.log_size)
    return search._replace(
        rising=search.rising ^ happens,
        low=select(lower, turn, search.low),
        high=select(higher, turn, search.high),
    )


def find_waves(
    dynamics: Dynamics, until: Array, dip: Array, tolerance: Array, status: Array, most: int
) -> tuple[TurningPoint, Array, Array]:
    """Each wave's trough and peak to within a step, their count, and a status. No derivatives."""
    system = with_stability_limit(run_system(dynamics, lambda *_: ()), (dynamics.initial, ()))

    def log_size(at: ODEState) -> Array:
        return jnp.log(jnp.maximum(prevalence(dynamics, at.y[0]), 0.0)) + log_scale(
            at.scale_exponent
        )

    def growth(piece: Array, at: ODEState) -> Array:
        size, slope = prevalence(dynamics, at.y[0]), _slope(dynamics, piece, at.t, at.y[0])
        return jnp.where(size > 0, slope / size, slope)

    def turned(search: _TurningPointState, rate: Array) -> Array:
        return jnp.where(search.rising, rate < 0, rate > 0)

    def step(search: _TurningPointState) -> _TurningPointState:
        before = search.now
        after = integrate_to(system, before, until, tolerance, PLAIN, lambda *_: jnp.bool_(True))
        first, last, beyond = jax.vmap(growth)(
            jnp.stack([before.piece, before.piece, after.piece]),
            jax.tree.map(lambda a, b: jnp.stack([a, b, b]), before, after),
        )
        length, no = after.t - before.t, jnp.bool_(False)
        delay = length * jnp.clip(first / (first - last), 0.0, 1.0)
        within = TurningPoint(
            before.t + delay, log_size(before) + first * delay / 2, before.piece, length, no
        )
        search = _after_turn(search, within, turned(search, last), dip)
        at_break = TurningPoint(after.t, log_size(after), before.piece, 0 * length, ~no)
        search = _after_turn(search, at_break, turned(search, beyond) & (after.t < until), dip)
        status = first_failure(
            after.status,
            stays_positive(dynamics, after.y[0], tolerance),
            status_unless(search.waves <= most, Status.TRUNCATED),
            status_unless(after.steps < 10 * MAX_STEPS, Status.TOO_MANY_STEPS),
        )
        return search._replace(now=after._replace(status=status))

    def going(search: _TurningPointState) -> Array:
        return (search.now.status == 0) & (search.now.t < until - dynamics.breakpoints.slack(until))

    now = init_state(dynamics.breakpoints, dynamics.start, (dynamics.initial, ()))._replace(
        status=status
    )
    origin = TurningPoint(now.t, log_size(now), now.piece, jnp.zeros(()), jnp.bool_(False))
    slots = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (most, 2)), origin)
    nothing = origin._replace(log_size=jnp.asarray(-jnp.inf, float))
    rising = growth(now.piece, now) > 0
    first = _TurningPointState(now, rising, origin, nothing, nothing.log_size, slots, jnp.int32(0))
    end = lax.while_loop(going, step, first)
    end = select(end.high.log_size > -jnp.inf, _recorded(end), end)
    return (
        end.found,
        end.waves,
        first_failure(end.now.status, status_unless(end.waves <= most, Status.TRUNCATED)),
    )


def refine_turning_points(
    dynamics: Dynamics,
    turns: TurningPoint,
    used: Array,
    tolerance: Array,
    status: Array,
    mode: Mode,
) -> tuple[Array, Array, Array, Array]:
    """The dates and prevalences of ascending turns, Newton's last step to each, and a status.

    `turns.t` counts from the start. A turn at a break moves with the break.
    """
    breakpoints = dynamics.breakpoints
    times = dynamics.start + turns.t
    if breakpoints.size:
        times = jnp.where(turns.at_break, breakpoints.end_of(turns.piece), times)
    latest = times[jnp.maximum(used.sum() - 1, 0)]
    times = jnp.where(used, times, latest)
    run = trajectory(dynamics, times, tolerance, mode, lambda *_: (), status=status)

    def polish(turn: TurningPoint, t: Array, y: State, free: Array) -> tuple[Array, Array, Array]:
        flat, unravel = ravel_pytree(y)

        def field(t: Array, flat: Array) -> Array:
            return ravel_pytree(dynamics.field_on(turn.piece)(t, unravel(flat)))[0]

        term = diffrax.ODETerm(lambda t, flat, _: field(jnp.asarray(t), flat))

        def slope(t: Array, flat: Array) -> Array:
            return prevalence(dynamics, unravel(field(t, flat)))

        def newton(now: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            rate, bend = jax.jvp(slope, now, (jnp.ones_like(t), field(*now)))
            moves = free & (bend != 0)
            # Scaling both first keeps derivatives in range in a deep trough.
            size = lax.stop_gradient(jnp.where(moves, jnp.abs(bend), 1.0))
            shift = jnp.where(moves, -(rate / size) / jnp.where(moves, bend / size, 1.0), 0.0)
            shift = jnp.clip(shift, -turn.step_size / 2 - ~moves, turn.step_size / 2 + ~moves)
            moved = _SOLVER.step(term, now[0], now[0] + shift, now[1], None, None, False)[0]
            return (now[0] + shift, moved), shift

        (t, flat), shifts = lax.scan(newton, (t, flat), length=8)
        return t, prevalence(dynamics, unravel(flat)), abs(shifts[-1])

    return *jax.vmap(polish)(turns, times, run.states, used & (turns.step_size > 0)), run.status
