"""Adaptive integration of a piecewise smooth system, with relative accuracy in every component.

This drives a solver step by step. `diffeqsolve` would add host callbacks, and can neither rescale a
state between steps nor change its method.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.checkpointing import Carry, Loop, Tape, run_reversibly
from seasonal_jax.numerics.control_flow import if_any, select
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.implicit_diff import stop_gradient
from seasonal_jax.numerics.ode.event_step import EventStep
from seasonal_jax.numerics.ode.stepper import Stepper
from seasonal_jax.numerics.ode.system import ODEState, System
from seasonal_jax.numerics.status import Status, nan_if_failed
from seasonal_jax.numerics.xla.barriers import guarded_while_loop, materialise

MAX_STEPS = 200_000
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
    attempts: Array  # shared by a batch, unless its points take turns with two methods
    tape: Tape | None = None


class _Attempt(NamedTuple):
    """What it takes to repeat one, beside the state before it."""

    counters: tuple[Array, Array, Array]  # the piece, the dates passed and the scale's exponent
    length: Array  # infinite if it landed on its target, and NaN if it was rejected
    implicit: Array | None


def _differentiated(now: ODEState) -> tuple[Array, Any, Any]:
    return now.t, now.y, now.jumped


def _attempt_from(stepper: Stepper, now: ODEState, length: Array) -> _Attempt:
    counters = (now.piece, now.dates_passed, now.scale_exponent)
    return _Attempt(counters, length, now.implicit if stepper.switches else None)


def integrate_to(
    system: System,
    position: ODEState,
    until: ArrayLike,
    tolerance: ArrayLike,
    mode: Mode,
    stop: Stop | None = None,
) -> ODEState:
    """Integrate forward to `until`, or until `stop(before, after)` holds for an accepted step.

    `tolerance` bounds the relative error of each step. Derivatives are those of the steps taken,
    with respect to the times of breaks and of both ends too, and are NaN if the run fails.
    """
    if mode.reverse and not system.differentiated:
        system = system._replace(fastest_rate=0.0)
    stepper = Stepper(system, position.y, until, tolerance, mode.wide)
    first = stepper.first(position)
    begun = _Progress(first, first.status == 0, jnp.int32(0))
    sizes = (jnp.max(abs(leaf), initial=0.0) for leaf in jax.tree.leaves(first.y))
    state_rounding = epsilon() * lax.stop_gradient(functools.reduce(jnp.maximum, sizes))
    adapt = functools.partial(_adapt, stepper, stop, state_rounding)
    end = _reversible(stepper, adapt, begun) if mode.reverse else adapt(begun).now
    if system.differentiated:
        end = end._replace(y=nan_if_failed(end.y, end.status != first.status))
    return stepper.shown(end)


def _adapt(
    stepper: Stepper, stop: Stop | None, state_rounding: Array, progress: _Progress
) -> _Progress:
    def going(progress: _Progress) -> Array:
        return progress.active & (progress.tape is None or progress.attempts < progress.tape.limit)

    # Each point masks its own updates, so `vmap` need not select over the whole state again.
    def run(progress: _Progress, implicit: bool) -> _Progress:
        def own(progress: _Progress) -> Array:
            turn = progress.now.implicit == implicit if stepper.switches else True
            return going(progress) & turn

        def attempt(progress: _Progress) -> _Progress:
            return _attempt(stepper, progress, own(progress), implicit, stop, state_rounding)

        loop = guarded_while_loop if implicit else lax.while_loop
        return loop(lambda progress: eqxi.unvmap_any(own(progress)), attempt, progress)

    def both(before: _Progress) -> _Progress:
        after = run(run(before, False), True)
        stalled = going(after) & ~before.now.implicit
        stalled &= after.now.t - before.now.t < _STALLED * stepper.system.breakpoints.period
        status = jnp.where(stalled, int(Status.TOO_MANY_STEPS), after.now.status)
        return after._replace(now=after.now._replace(status=status), active=after.active & ~stalled)

    if not stepper.switches:
        return run(progress, False)
    return lax.while_loop(lambda progress: eqxi.unvmap_any(going(progress)), both, progress)


def _attempt(
    stepper: Stepper,
    progress: _Progress,
    active: Array,
    implicit: bool,
    stop: Stop | None,
    state_rounding: Array,
) -> _Progress:
    now, _, count, tape = progress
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
    if tape is not None:
        length = jnp.where(accepted, jnp.where(lands, jnp.inf, taken), jnp.nan)
        tape = tape.written(count, _differentiated(now), _attempt_from(stepper, now, length))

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
    exhausted = count + 1 >= MAX_STEPS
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
    return _Progress(
        after, progress.active & ~ended, count + (active if stepper.switches else 1), tape
    )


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


def _reversible(
    stepper: Stepper, adapt: Callable[[_Progress], _Progress], begun: _Progress
) -> ODEState:
    """Where `adapt(begun)` ends, for reverse mode."""

    def packed(progress: _Progress) -> Carry:
        now = progress.now
        rest = now._replace(t=None, y=None, jumped=None, status=None, scale_exponent=None)
        return Carry(_differentiated(now), rest, progress.active, now.status, now.scale_exponent)

    def unpacked(carry: Carry) -> ODEState:
        (t, y, jumped), rest, _, status, scale = carry
        return rest._replace(t=t, y=y, jumped=jumped, status=status, scale_exponent=scale)

    def resume(carry: Carry, count: Array, tape: Tape | None) -> tuple[Carry, Array, Tape | None]:
        after = adapt(_Progress(unpacked(carry), carry.active, count, tape))
        return packed(after), after.attempts, after.tape

    def repeat(state: tuple[Array, Any, Any], attempt: _Attempt) -> Any:
        names = ("t", "y", "jumped", "piece", "dates_passed", "scale_exponent")
        now = begun.now._replace(**dict(zip(names, (*state, *attempt.counters), strict=True)))
        target, lands = stepper.target(now), attempt.length == jnp.inf
        t = jnp.where(lands, target.time, now.t + jnp.nan_to_num(attempt.length, posinf=0.0))
        if attempt.implicit is None:
            y = stepper.solve(now, t, False).y
        else:
            y = stepper.solve(now, jnp.where(attempt.implicit, now.t, t), False).y
            y = if_any(attempt.implicit, lambda: stepper.solve(now, t, True).y, y)
        if stepper.system.has_events:
            events = EventStep(stepper, now)
            y = events.with_derivatives(t, y, events.crossed(t, y))
        after = _differentiated(stepper.moved(now, t, y, target, lands))
        return select(jnp.isnan(attempt.length), state, after)

    loop = Loop(resume, _attempt_from(stepper, begun.now, begun.now.t), repeat)
    return unpacked(run_reversibly(loop, packed(begun)))
