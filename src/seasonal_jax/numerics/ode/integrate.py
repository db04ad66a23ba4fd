"""Adaptive integration of a piecewise smooth system, with relative accuracy in every component.

This drives the Diffrax solver step by step. `diffeqsolve` would add host callbacks, and cannot
rescale a state between steps.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.control_flow import select
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.implicit_diff import stop_gradient
from seasonal_jax.numerics.ode.breakpoints import Breakpoints
from seasonal_jax.numerics.ode.dopri8 import DormandPrince
from seasonal_jax.numerics.ode.events import TracedField, shortest_step, with_saltation
from seasonal_jax.numerics.status import Status, nan_if_failed
from seasonal_jax.numerics.xla.barriers import materialise
from seasonal_jax.numerics.xla.reciprocals import with_reciprocals

Field = Callable[[Array, Any], Any]

MAX_STEPS = 200_000
# Beyond this many scalars, unrolled code takes too long to compile.
_MAX_UNROLLED = 16
_CHECKPOINTS, _STEPS_PER_CHECKPOINT = 96, 512
# In a step below this share of the period, an error may be as large as the state's rounding.
_BRIEF = 1e-6
# The error estimate of a step magnifies the rounding of the field about this much.
_ROUNDING_GAIN = 8.0


class System(NamedTuple):
    """y′ = field_on(piece)(t, y), for any tree `y` of arrays."""

    field_on: Callable[[Array], Field]
    breakpoints: Breakpoints
    # Maps (y, scale_exponent) after each step, to keep a state within the range of floats.
    rescale: Callable[[Any, Array], tuple[Any, Array]] | None = None
    # A bound on the fastest rate of decay. At rest the error estimate sees nothing and lets steps
    # grow until the method is unstable, which ruins derivatives; this prevents that.
    fastest_rate: ArrayLike = 0.0
    # No step is longer than this share of a period, so that none jumps over a season.
    longest_step: float = 1 / 8
    # Whether the field may have kinks, jumps or pulses that are not breakpoints: see `events`.
    has_events: bool = False
    knots: Array | None = None  # ascending times that do not repeat, at which steps end


class ODEState(NamedTuple):
    """The state of an integration, which stops once `status` is a failure."""

    t: Array
    y: Any
    step: Array  # the length to try next
    piece: Array
    scale_exponent: Array  # see `rescaling`
    error: Array  # the sum over steps of the largest relative error in a component
    steps: Array
    status: Array


Stop = Callable[[ODEState, ODEState], Array]


def init_state(breakpoints: Breakpoints, t: ArrayLike, y: Any) -> ODEState:
    t = jnp.asarray(t, float)
    y = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), y)
    zero, step = jnp.int32(0), lax.stop_gradient(breakpoints.period) / 64
    return ODEState(t, y, step, breakpoints.piece_at(t), zero, jnp.zeros_like(t), zero, zero)


def checkpoints_between(times: ArrayLike) -> int:
    """How many to give each `integrate_to` of a scan over these times, which keeps them all."""
    return min(max(16 * _CHECKPOINTS // max(jnp.size(times), 1), 8), _CHECKPOINTS)


class _Stepper:
    """Steps towards one time. Unless they are unrolled, `ODEState.y` is one vector."""

    def __init__(self, system: System, y: Any, until: ArrayLike, wide: bool) -> None:
        leaves = jax.tree.leaves(y)
        self.system, self.until = system, until
        self.unrolled = wide and len(leaves) <= _MAX_UNROLLED and not any(x.ndim for x in leaves)
        self.unravel = (lambda y: y) if self.unrolled else ravel_pytree(y)[1]
        self.ravel = (lambda y: y) if self.unrolled else (lambda y: ravel_pytree(y)[0])

    def target(self, now: ODEState) -> tuple[ArrayLike, ArrayLike]:
        """The next time to land on, and whether it is a break."""
        breakpoints = self.system.breakpoints
        if not breakpoints.size:
            return self.until, False
        at_break = breakpoints.end_of(now.piece) <= self.until + breakpoints.slack(self.until)
        return jnp.where(at_break, breakpoints.end_of(now.piece), self.until), at_break

    def traced(self, now: ODEState) -> TracedField:
        field = self.system.field_on(now.piece)
        return TracedField.of(lambda t, y: self.ravel(field(t, self.unravel(y))), now.t, now.y)

    def solve(self, now: ODEState, t: Array) -> tuple[Any, Any]:
        """The state at `t`, and its error."""
        field: Any = self.system.field_on(now.piece)
        field = with_reciprocals(field, now.t, now.y) if self.unrolled else field
        term = diffrax.ODETerm(lambda t, y, _: self.ravel(field(t, self.unravel(y))))
        return DormandPrince(self.unrolled).step(term, now.t, t, now.y, None, None, False)[:2]

    def moved(self, now: ODEState, t: Array, y: Any, onto_break: Array) -> ODEState:
        scale_exponent = now.scale_exponent
        if self.system.rescale is not None:
            y, scale_exponent = self.system.rescale(self.unravel(y), scale_exponent)
            y = self.ravel(y)
        return now._replace(t=t, y=y, piece=now.piece + onto_break, scale_exponent=scale_exponent)

    def shown(self, now: ODEState) -> ODEState:
        return now._replace(y=self.unravel(now.y))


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
    with respect to the times of breaks and of both ends too. Reverse mode has room for
    `_STEPS_PER_CHECKPOINT` steps a checkpoint.
    """
    stepper = _Stepper(system, position.y, until, mode.wide)
    first = position._replace(y=stepper.ravel(position.y))
    if not mode.reverse:
        return stepper.shown(_adapt(stepper, first, tolerance, stop, room=0)[0])

    # The backward pass recomputes steps, with other rounding. Steps chosen anew would not end
    # where the first ones did, and the gradient would be wrong, so they are chosen once.
    def choose(first: ODEState) -> tuple[ODEState, Array, Array]:
        return _adapt(stepper, first, tolerance, stop, _STEPS_PER_CHECKPOINT * checkpoints)

    chosen, lengths, count = stop_gradient(eqx.filter_closure_convert(choose, first))(
        stop_gradient(first)
    )
    end = _replay(stepper, first, lengths, count, checkpoints)
    y = nan_if_failed(end.y, chosen.status == int(Status.TOO_MANY_STEPS))
    return stepper.shown(chosen._replace(t=end.t, y=y, scale_exponent=end.scale_exponent))


def _adapt(
    stepper: _Stepper, first: ODEState, tolerance: ArrayLike, stop: Stop | None, room: int
) -> tuple[ODEState, Array, Array]:
    """The end; if there is `room`, what each attempt added to the time; and how many there were.

    An attempt that was rejected adds 0, and one that landed on its target is recorded as infinite.
    """
    system, breakpoints = stepper.system, stepper.system.breakpoints
    tolerance = jnp.maximum(lax.stop_gradient(tolerance), 2 * epsilon())
    longest = lax.stop_gradient(
        1 / jnp.maximum(1 / (system.longest_step * breakpoints.period), system.fastest_rate / 2)
    )
    sizes = (jnp.max(abs(leaf), initial=0.0) for leaf in jax.tree.leaves(first.y))
    state_rounding = epsilon() * lax.stop_gradient(functools.reduce(jnp.maximum, sizes))

    def attempt(carry: tuple[ODEState, Array, Array, Array]) -> tuple[Any, ...]:
        now, active, lengths, count = carry
        target, at_break = stepper.target(now)
        step = jnp.minimum(now.step, longest)
        lands = now.t + 1.01 * step >= target
        t, cut_short, events = now.t + step, False, None
        if system.has_events:
            length = lax.stop_gradient(jnp.where(lands, target - now.t, step) * active)
            events = _EventStep(stepper, now, length)
            t, cut_short = now.t + events.resolved.length, events.resolved.length < length
            lands &= ~cut_short
        t = jnp.where(active, jnp.where(lands, target, t), now.t)
        y, error = stepper.solve(now, t)

        taken = lax.stop_gradient(t - now.t)
        shortest = lax.stop_gradient(breakpoints.slack(t))
        excused = jnp.where(taken <= shortest + _BRIEF * breakpoints.period, state_rounding, 0.0)
        if events:
            y, error = events.checked(t, y, error, excused, tolerance)
        else:
            error = _relative_error(*lax.stop_gradient((now.y, y, error, excused)))
        error = materialise(error, taken) if stepper.unrolled else error
        accepted = active & (error <= tolerance)
        if room:
            length = jnp.where(accepted, jnp.where(lands, jnp.inf, taken), 0.0)
            lengths = lengths.at[count].set(length.astype(lengths.dtype))

        # An estimate can be near 0 by chance, so only a tiny one lets the step grow much.
        spare = jnp.sqrt(jnp.sqrt(jnp.sqrt(tolerance / error)))
        growth = jnp.clip(0.85 * spare, 0.2, jnp.clip(spare / 3, 1.5, 5.0))
        # A step cut short by its target or an event says little about the next one.
        step = jnp.where(
            accepted & (lands | cut_short), jnp.maximum(step, growth * taken), growth * taken
        )
        moved = stepper.moved(now, t, y, lands & at_break)._replace(error=now.error + error)
        done = lands & jnp.logical_not(at_break)
        if stop is not None:
            done |= stop(stepper.shown(now), stepper.shown(moved))
        status = jnp.where(
            ~accepted & ~(taken > shortest / 8),
            int(Status.NOT_FINITE),
            jnp.where(count + 1 >= (room or MAX_STEPS), int(Status.TOO_MANY_STEPS), 0),
        )
        after = select(accepted, moved, now)._replace(
            step=jnp.where(active, step, now.step),
            steps=now.steps + active,
            status=jnp.where(active, status, now.status).astype(jnp.int32),
        )
        return after, active & ~(accepted & done) & (status == 0), lengths, count + 1

    # Each point masks its own updates, so `vmap` need not select over the whole state again.
    kind = float if system.has_events else jnp.float32
    carry = (first, first.status == 0, jnp.zeros(room, kind), jnp.int32(0))
    end, _, lengths, count = lax.while_loop(lambda c: eqxi.unvmap_any(c[1]), attempt, carry)
    return end, lengths, count


class _EventStep:
    """One step of a field with events: as much of `length` as passes no knot and hides nothing."""

    def __init__(self, stepper: _Stepper, now: ODEState, length: Array) -> None:
        system, self.field = stepper.system, stepper.traced(now)
        self.fixed, self.t, self.y = stop_gradient((self.field, now.t, now.y))
        self.shortest = shortest_step(system.breakpoints, self.t)
        if system.knots is not None:
            knots = jnp.append(lax.stop_gradient(system.knots), jnp.inf)
            gap = knots[jnp.searchsorted(knots, self.t + self.shortest)] - self.t
            length = jnp.where(gap < length - self.shortest, gap, length)
        rate = self.fixed(self.t, self.y)
        self.resolved = self.fixed.resolved_step(self.t, self.y, rate, length, self.shortest)

    def checked(
        self, t: Array, y: Any, error: Any, excused: Array, tolerance: Array
    ) -> tuple[Any, Array]:
        """The state at the end, with the derivatives of any switch, and the relative error."""
        (end, reached, error), (_, rounding, before, blur) = (
            stop_gradient((t, y, error)),
            self.resolved,
        )
        taken = end - self.t

        def beyond_rounding(error: Array, noise: Array) -> Array:
            noise = jnp.where(noise < jnp.inf, noise, 0.0)
            return jnp.maximum(abs(error) - _ROUNDING_GAIN * taken * noise, 0.0)

        error = _relative_error(
            self.y, reached, jax.tree.map(beyond_rounding, error, rounding), excused
        )
        crossed = (before > 0) != (self.fixed.switches(end, reached) > 0)
        # The bounds take the state to move in a straight line, so a switch in it can come early.
        overshot = jnp.any(crossed & (abs(before) > 4 * blur))
        short = taken <= 1.5 * self.shortest
        error = jnp.where(overshot & ~short, jnp.maximum(error, 100 * tolerance), error)
        if epsilon() < 1e-10:  # in single precision the step across a switch lasts minutes
            error = jnp.where(crossed.any() & short & (error < jnp.inf), 0.0, error)
        return with_saltation(y, self.field, t, crossed, taken), error


def _replay(
    stepper: _Stepper, first: ODEState, lengths: Array, count: Array, checkpoints: int
) -> ODEState:
    def repeat(carry: tuple[ODEState, Array]) -> tuple[ODEState, Array]:
        now, index = carry
        (target, at_break), length = stepper.target(now), lengths[index].astype(now.t.dtype)
        t = jnp.where(length < jnp.inf, now.t + length, target)
        y = stepper.solve(now, t)[0]
        if stepper.system.has_events:
            field = stepper.traced(now)
            before, after = (
                stop_gradient(field).switches(*stop_gradient(x)) for x in ((now.t, now.y), (t, y))
            )
            y = with_saltation(y, field, t, (before > 0) != (after > 0), t - now.t)
        return stepper.moved(now, t, y, (length == jnp.inf) & at_break), index + 1

    def unfinished(carry: tuple[ODEState, Array]) -> Array:
        return eqxi.unvmap_any(carry[1] < count)

    carry = (first, jnp.int32(0))
    end = eqxi.while_loop(unfinished, repeat, carry, kind="checkpointed", checkpoints=checkpoints)
    return end[0]


def _relative_error(before: Any, after: Any, error: Any, excused: Array) -> Array:
    """The largest relative error in a component; infinite if one is not finite.

    No step is short enough to give relative accuracy to a component that starts from nothing, as at
    the end of a chain. So an error below `excused` is left out, if the step doubles the component.
    """

    def largest(before: Array, after: Array, error: Array) -> Array:
        before, after = jnp.abs(before), jnp.abs(after)
        floor = jnp.finfo(after.dtype).tiny / epsilon()
        inverse = 1 / (jnp.maximum(before, after) + floor)
        # The method's estimate is too low, and even changes sign, where a step multiplies a
        # component by about 5. Dividing by the square of this share makes up for it.
        share = jnp.where(before > 0, jnp.maximum(before * inverse, 1 / 8), 1.0)
        error = jnp.maximum(jnp.abs(error) - jnp.where(after > 2 * before, excused, 0.0), 0.0)
        relative = error * inverse / share**2
        return jnp.max(jnp.where(relative + after < jnp.inf, relative, jnp.inf), initial=0.0)

    errors = jax.tree.leaves(jax.tree.map(largest, before, after, error))
    return functools.reduce(jnp.maximum, errors)
