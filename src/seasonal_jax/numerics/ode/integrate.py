"""Adaptive integration of a piecewise smooth system, with relative accuracy in every component.

This drives a solver step by step. `diffeqsolve` would add host callbacks, and can neither rescale a
state between steps nor change its method.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.control_flow import if_any, select
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.implicit_diff import stop_gradient
from seasonal_jax.numerics.ode.event_step import EventStep
from seasonal_jax.numerics.ode.stepper import Stepper
from seasonal_jax.numerics.ode.system import ODEState, System
from seasonal_jax.numerics.status import Status, nan_if_failed
from seasonal_jax.numerics.xla.barriers import guarded_while_loop, materialise

MAX_STEPS = 200_000
_CHECKPOINTS, _STEPS_PER_CHECKPOINT = 96, 512
# In a step below this share of the period, an error may be as large as the state's rounding.
_BRIEF = 1e-6
# A run has stalled if a turn of each method advances it by less than this share of the period.
_STALLED = 1e-9
# A Taylor step is chosen before its end is known, and its estimate is tighter than Dormand and
# Prince's. So it aims at this share of the tolerance.
_TAYLOR_SHARE = 1 / 6

Stop = Callable[[ODEState, ODEState], Array]


class _Progress(NamedTuple):
    now: ODEState
    active: Array
    # What each attempt added to the time: 0 if it was rejected, and infinite if it landed on its
    # target. An implicit one's is negative.
    lengths: Array
    attempts: Array


def checkpoints_between(times: ArrayLike) -> int:
    """How many to give each `integrate_to` of a scan over these times, which keeps them all."""
    return min(max(16 * _CHECKPOINTS // max(jnp.size(times), 1), 8), _CHECKPOINTS)


def integrate_to(
    system: System,
    position: ODEState,
    until: ArrayLike,
    tolerance: ArrayLike,
    mode: Mode,
    stop: Stop | None = None,
    checkpoints: int = _CHECKPOINTS,
) -> ODEState:
    """Integrate forward to `until`, or until `stop(before, after)` holds for an accepted step.

    `tolerance` bounds the relative error of each step. Derivatives are those of the steps taken,
    with respect to the times of breaks and of both ends too, and are NaN if the run fails. Reverse
    mode has room for `_STEPS_PER_CHECKPOINT` steps a checkpoint.
    """
    if mode.reverse and not system.differentiated:
        system = system._replace(fastest_rate=0.0)
    stepper = Stepper(system, position.y, until, tolerance, mode.wide)
    first = stepper.first(position)
    if mode.reverse:
        # The backward pass recomputes steps, with other rounding. Steps chosen anew would not end
        # where the first ones did, and the gradient would be wrong, so they are chosen once.
        def choose(first: ODEState) -> _Progress:
            return _adapt(stepper, first, stop, _STEPS_PER_CHECKPOINT * checkpoints)

        chosen = stop_gradient(eqx.filter_closure_convert(choose, first))(stop_gradient(first))
        end = _replay(stepper, first, chosen, checkpoints)
        end = chosen.now._replace(t=end.t, y=end.y, scale_exponent=end.scale_exponent)
    else:
        end = _adapt(stepper, first, stop, room=0).now
    if system.differentiated:
        end = end._replace(y=nan_if_failed(end.y, end.status != first.status))
    return stepper.shown(end)


def _adapt(stepper: Stepper, first: ODEState, stop: Stop | None, room: int) -> _Progress:
    """The run, which records its attempts if there is `room`."""
    sizes = (jnp.max(abs(leaf), initial=0.0) for leaf in jax.tree.leaves(first.y))
    state_rounding = epsilon() * lax.stop_gradient(functools.reduce(jnp.maximum, sizes))

    # Each point masks its own updates, so `vmap` need not select over the whole state again.
    def run(progress: _Progress, implicit: bool) -> _Progress:
        def own(progress: _Progress) -> Array:
            turn = progress.now.implicit == implicit if stepper.switches else True
            return progress.active & turn

        def attempt(progress: _Progress) -> _Progress:
            return _attempt(stepper, progress, own(progress), implicit, stop, state_rounding)

        loop = guarded_while_loop if implicit else lax.while_loop
        return loop(lambda progress: eqxi.unvmap_any(own(progress)), attempt, progress)

    def both(before: _Progress) -> _Progress:
        after = run(run(before, False), True)
        stalled = after.active & ~before.now.implicit
        stalled &= after.now.t - before.now.t < _STALLED * stepper.system.breakpoints.period
        status = jnp.where(stalled, int(Status.TOO_MANY_STEPS), after.now.status)
        return after._replace(now=after.now._replace(status=status), active=after.active & ~stalled)

    lengths = jnp.zeros(room, float if stepper.system.shortens_steps else jnp.float32)
    progress = _Progress(first, first.status == 0, lengths, jnp.int32(0))
    if not stepper.switches:
        return run(progress, False)
    return lax.while_loop(lambda progress: eqxi.unvmap_any(progress.active), both, progress)


def _attempt(
    stepper: Stepper,
    progress: _Progress,
    active: Array,
    implicit: bool,
    stop: Stop | None,
    state_rounding: Array,
) -> _Progress:
    now, _, lengths, count = progress
    breakpoints, target = stepper.system.breakpoints, stepper.target(now)
    step = jnp.minimum(now.step, stepper.longest(implicit))
    if series := None if implicit else stepper.taylor_step(now):
        limit = jnp.where(now.rejected, step, stepper.longest(implicit))
        step = materialise(
            jnp.fmin(series.longest(_TAYLOR_SHARE * stepper.tolerance, step), limit), now.t
        )
    lands = now.t + 1.01 * step >= target.time
    t, cut_short, events, bounds = now.t + step, False, None, None
    if stepper.system.shortens_steps:
        wanted = lax.stop_gradient(jnp.where(lands, target.time - now.t, step) * active)
        length = stepper.before_knot(now.t, wanted)
        if stepper.system.has_events:
            events = EventStep(stepper, now)
            length = (bounds := events.resolve(length)).length
        t, cut_short = now.t + length, length < wanted
        lands &= ~cut_short
    t = jnp.where(active, jnp.where(lands, target.time, t), now.t)

    taken, shortest = lax.stop_gradient((t - now.t, breakpoints.slack(t)))
    excused = jnp.where(taken <= shortest + _BRIEF * breakpoints.period, state_rounding, 0.0)
    solved: Any = series or stepper.solve(now, t, implicit, events.slope if events else None)
    if series:
        y, error = series.after(taken, excused)
    elif events and bounds:
        crossed = events.crossed(t, solved.y)
        y = events.with_derivatives(t, solved.y, crossed)
        error = events.error(t, solved, bounds, crossed, excused)
    else:
        y = solved.y
        error = stepper.error(*stop_gradient((solved.decayed(now.y), y, solved.error, excused)))
    error = materialise(error, taken) if stepper.unrolled else error
    accepted = active & (error <= stepper.tolerance)
    if lengths.size:
        length = jnp.where(accepted, jnp.where(lands, jnp.inf, taken), 0.0)
        lengths = lengths.at[count].set((-length if implicit else length).astype(lengths.dtype))

    # A step cut short by its target or an event says little about the next one.
    partial = lands | cut_short
    if series:
        step, now = jnp.where(accepted, step, taken / 2), now._replace(rejected=active & ~accepted)
    else:
        grown = stepper.growth(error) * taken
        step = jnp.where(accepted & partial, jnp.maximum(step, grown), grown)
    if bounds:
        step, now = _near_singularities(now, step, taken, active, accepted, partial)
        step = jnp.minimum(step, bounds.longest)
    moved = stepper.moved(now, t, y, target, lands)._replace(error=now.error + error)
    done = lands & jnp.logical_not(target.at_break)
    if stop is not None:
        stops = stop(stepper.shown(now), stepper.shown(moved)) & (lands | (taken > 0))
        done |= stops if moved.jumped is None else stops & ~stepper.within_instant(moved)
    after = select(accepted, moved, now)
    exhausted = count + 1 >= (lengths.size or MAX_STEPS)
    if account := stepper.account:
        # A step that lands is as long as it may be, by either method.
        advance = jnp.where(accepted, jnp.where(lands, step, taken), 0.0)
        waste, costly = (
            account.after_implicit(now.waste, advance, solved.fastest_rate)
            if implicit
            else account.after_explicit(now.waste, advance)
        )
        if stepper.switches:
            after = after._replace(implicit=now.implicit ^ (costly & active))
        else:
            exhausted |= costly
        after = after._replace(waste=jnp.where(active, waste * ~costly, now.waste))
    status = jnp.where(
        ~accepted & ~(taken > shortest / 8),
        int(Status.NOT_FINITE),
        jnp.where(exhausted, int(Status.TOO_MANY_STEPS), 0 if now.jumped is None else after.status),
    )
    after = after._replace(
        step=jnp.where(active, step, now.step),
        steps=now.steps + active,
        status=jnp.where(active, status, now.status).astype(jnp.int32),
    )
    ended = active & ((accepted & done) | (status != 0))
    return _Progress(after, progress.active & ~ended, lengths, count + 1)


def _near_singularities(
    now: ODEState, step: Array, taken: Array, active: Array, accepted: Array, partial: Array
) -> tuple[Array, ODEState]:
    """The next step where it must keep shrinking, as towards the zero of a square root.

    Gustafsson's predictive controller continues the trend, or every other step would be rejected.
    Two rejections in a row show that the error does not fall with the method's order.
    """
    whole = accepted & ~partial
    trend = jnp.where(whole & (step < now.proposed), jnp.maximum(step / now.proposed, 0.5), 1.0)
    proposed = jnp.where(accepted, step * whole, now.proposed)
    step = jnp.where(now.rejected & ~accepted, jnp.minimum(step, taken / 5), trend * step)
    return step, now._replace(proposed=proposed, rejected=active & ~accepted)


def _replay(stepper: Stepper, first: ODEState, chosen: _Progress, checkpoints: int) -> ODEState:
    def repeat(carry: tuple[ODEState, Array]) -> tuple[ODEState, Array]:
        now, index = carry
        target = stepper.target(now)
        length = chosen.lengths[index].astype(now.t.dtype)
        lands, implicit = abs(length) == jnp.inf, length < 0
        t = jnp.where(lands, target.time, now.t + abs(length))
        y = stepper.solve(now, jnp.where(implicit, now.t, t), False).y
        if stepper.switches:
            y = if_any(implicit, lambda: stepper.solve(now, t, True).y, y)
        if stepper.system.has_events:
            events = EventStep(stepper, now)
            y = events.with_derivatives(t, y, events.crossed(t, y))
        return stepper.moved(now, t, y, target, lands), index + 1

    def unfinished(carry: tuple[ODEState, Array]) -> Array:
        return eqxi.unvmap_any(carry[1] < chosen.attempts)

    carry = (first, jnp.int32(0))
    end = eqxi.while_loop(unfinished, repeat, carry, kind="checkpointed", checkpoints=checkpoints)
    return end[0]
