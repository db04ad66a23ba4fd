"""One step towards a time, by any of the methods, and its relative error."""

import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from seasonal_jax.numerics.control_flow import select
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.ode.diffrax_solvers import diffrax_step, error_order, is_implicit
from seasonal_jax.numerics.ode.dopri8 import DormandPrince
from seasonal_jax.numerics.ode.events import TracedField, any_of, shortest_step
from seasonal_jax.numerics.ode.integrating_factor import Decay
from seasonal_jax.numerics.ode.radau import radau_step
from seasonal_jax.numerics.ode.solver_choice import Explicit, chosen_solver
from seasonal_jax.numerics.ode.stiffness import MAX_IMPLICIT, Account
from seasonal_jax.numerics.ode.system import Field, ODEState, System, negligible
from seasonal_jax.numerics.ode.taylor import TaylorStep
from seasonal_jax.numerics.status import Status, status_unless
from seasonal_jax.numerics.xla.reciprocals import with_reciprocals

# Beyond this many scalars, unrolled code takes too long to compile.
_MAX_UNROLLED = 16
_JUMP_ROUNDING, _FEW_KNOTS = 64, 512


class Target(NamedTuple):
    """The next time to land on."""

    time: Any
    at_break: Any
    at_date: Any  # whether that break happens once


class StepResult(NamedTuple):
    y: Any
    error: Any
    decay: Any  # of each component, as far as an integrating factor took it out; or None
    fastest_rate: Any = None  # known to the implicit method alone

    def decayed(self, tree: Any) -> Any:
        return tree if self.decay is None else jax.tree.map(jnp.multiply, self.decay, tree)


class Stepper:
    """Steps towards one time. Unless they are unrolled, `ODEState.y` is one vector."""

    def __init__(
        self, system: System, y: Any, until: ArrayLike, tolerance: ArrayLike, wide: bool
    ) -> None:
        leaves, choice = jax.tree.leaves(y), chosen_solver()
        self.system, self.until = system, until
        self.tolerance = jnp.maximum(lax.stop_gradient(tolerance), 2 * epsilon())
        self.solver = None if isinstance(choice, Explicit) else choice
        size, period = sum(map(jnp.size, leaves)), lax.stop_gradient(system.breakpoints.period)
        self.switches = choice is None and size <= MAX_IMPLICIT
        counts = self.switches or (choice is Explicit.UNTIL_STIFF and size <= MAX_IMPLICIT)
        self.account = Account(size, period, self.switches) if counts else None
        scalars = len(leaves) <= _MAX_UNROLLED and not any(x.ndim for x in leaves)
        self.unrolled = wide and scalars and self.solver is None
        self.unravel = (lambda y: y) if self.unrolled else ravel_pytree(y)[1]
        self.ravel = (lambda y: y) if self.unrolled else (lambda y: ravel_pytree(y)[0])

    def longest(self, implicit: bool) -> Array:
        system = self.system
        longest = system.longest_step * system.breakpoints.period
        if system.fastest_rate is not None and not (implicit or is_implicit(self.solver)):
            longest = 1 / jnp.maximum(1 / longest, system.fastest_rate / 2)
        return lax.stop_gradient(longest)

    def growth(self, error: Array) -> Array:
        """The next step over the last. An estimate can be near 0 by chance, so it grows warily."""
        if self.solver is None:
            spare = jnp.sqrt(jnp.sqrt(jnp.sqrt(self.tolerance / error)))
        else:
            spare = (self.tolerance / error) ** (1 / error_order(self.solver))
        return jnp.clip(0.85 * spare, 0.2, jnp.clip(spare / 3, 1.5, 5.0))

    def target(self, now: ODEState) -> Target:
        breakpoints, time, at_date = self.system.breakpoints, None, False
        if breakpoints.size:
            time = breakpoints.end_of(now.piece)
        if breakpoints.dates is not None:
            date = jnp.append(breakpoints.dates, jnp.inf)[now.dates_passed]
            # Dates come first among the breaks of one instant, while seasons are as before it.
            at_date = True if time is None else date <= time + breakpoints.slack(time)
            time = date if time is None else jnp.where(at_date, date, time)
        if time is None:
            return Target(self.until, False, False)
        at_break = breakpoints.has_passed(self.until, time)
        return Target(jnp.where(at_break, time, self.until), at_break, at_break & at_date)

    def before_knot(self, t: Array, wanted: Array) -> Array:
        """As much of a step as passes no knot."""
        if self.system.knots is None:
            return wanted
        t, knots = lax.stop_gradient((t, jnp.append(self.system.knots, jnp.inf)))
        shortest = shortest_step(self.system.breakpoints, t)
        method = "compare_all" if knots.size <= _FEW_KNOTS else "scan"
        gap = knots[jnp.searchsorted(knots, t + shortest, method=method)] - t
        return jnp.where(gap < wanted - shortest, gap, wanted)

    def field(self, now: ODEState) -> Field:
        field = self.system.field_on(now.piece)
        return lambda t, y: self.ravel(field(t, self.unravel(y)))

    def taylor_step(self, now: ODEState) -> TaylorStep | None:
        """For a wide batch of a smooth system that is not differentiated, in float64."""
        system = self.system
        if not self.unrolled or system.differentiated or system.shortens_steps:
            return None
        if system.signed_scale is not None or epsilon() > 1e-10:
            return None
        return TaylorStep.of(self.field(now), now.t, now.y, self.longest(False), system.growing)

    def traced(self, now: ODEState) -> TracedField:
        return TracedField.of(self.field(now), now.t, now.y)

    def solve(self, now: ODEState, t: Array, implicit: bool, slope: Any = None) -> StepResult:
        """The step to `t`. Given the `slope` at its start, fast decay is taken out of it."""
        field, h = self.field(now), t - now.t
        if self.unrolled and not implicit:
            field = with_reciprocals(field, now.t, now.y)
        # Derivatives need not decay with the state, and would be wrong after so long a step.
        if self.system.differentiated or (slope is None and not implicit):
            return self._step(field, now, t, implicit)
        slope = field(now.t, now.y) if slope is None else slope
        decay = Decay.of(now.y, slope, h, self.system.breakpoints.period)
        z = self._step(
            decay.removed_from(field, now.t), now._replace(t=jnp.zeros_like(h)), h, implicit
        )
        z = z._replace(decay=decay.over(h))
        if implicit:
            z = z._replace(fastest_rate=jnp.maximum(z.fastest_rate, -decay.rate))
        return z._replace(y=z.decayed(z.y), error=z.decayed(z.error))

    def _step(self, field: Field, now: ODEState, t: Array, implicit: bool) -> StepResult:
        if implicit:
            flat, unravel = ravel_pytree(now.y)
            y, error, rate = radau_step(
                lambda t, y: ravel_pytree(field(t, unravel(y)))[0], now.t, flat, t - now.t
            )
            if self.system.fastest_rate is not None:
                rate = jnp.maximum(rate, 2 * self.system.fastest_rate)
            return StepResult(unravel(y), unravel(error), None, lax.stop_gradient(rate))
        if self.solver is not None:
            step = diffrax_step(self.solver, field, now.t, now.y, t - now.t, self.tolerance)
            return StepResult(*step, None)
        term = diffrax.ODETerm(lambda t, y, _: field(jnp.asarray(t), y))
        solver = DormandPrince(self.unrolled, self.system.has_events)
        step = solver.step(term, now.t, t, now.y, None, None, False)
        return StepResult(*step[:2], None)

    def signed_scale(self, y: Any) -> Any:
        assert self.system.signed_scale is not None
        return self.ravel(self.system.signed_scale(self.unravel(lax.stop_gradient(y))))

    def error(self, before: Any, after: Any, error: Any, excused: Array) -> Array:
        """`relative_error`, with any components of either sign held to their scale."""
        if self.system.signed_scale is not None:
            scale = self.signed_scale(after)
            before, after = (
                jax.tree.map(lambda x, s: abs(x) + s, y, scale) for y in (before, after)
            )
        return relative_error(before, after, error, excused)

    def first(self, position: ODEState) -> ODEState:
        y = self.ravel(position.y)
        jumped = None if self.system.jump is None else jax.tree.map(jnp.zeros_like, y)
        return position._replace(y=y, jumped=jumped)

    def moved(self, now: ODEState, t: Array, y: Any, target: Target, lands: Array) -> ODEState:
        if self.system.has_events or self.switches:
            # Left to linger at the edge of underflow, a fast component would keep steps short.
            y = jax.tree.map(_without_remnant, now.y, y)
        onto_break, onto_date = lands & target.at_break, lands & target.at_date
        after = now._replace(t=t, y=y, piece=now.piece + (onto_break & ~onto_date))
        if self.system.breakpoints.dates is not None:
            after = after._replace(dates_passed=now.dates_passed + onto_date)
        if self.system.jump is None:
            return self._rescaled(after)

        jump = self.system.jump(now.piece, jnp.where(onto_date, now.dates_passed, -1))
        before = jax.tree.map(jnp.subtract, y, now.jumped)
        change = self.ravel(jump(t, self.unravel(before)))
        y, jumped = (
            jax.tree.map(lambda a, b: jnp.where(onto_break, a + b, a), x, change)
            for x in (y, now.jumped)
        )
        if self.system.signed_scale is not None:  # these cannot be overdrawn
            before = jax.tree.map(
                lambda x, s: jnp.where(s > 0, -1.0, x), before, self.signed_scale(y)
            )
        within, overdrawn = self.within_instant(after), _overdrawn(before, y)
        done = self._rescaled(after._replace(y=jax.tree.map(_not_below_zero, before, y)))
        done = done._replace(
            jumped=jax.tree.map(jnp.zeros_like, jumped),
            status=status_unless(~overdrawn, Status.OVERDRAWN),
        )
        return select(within, after._replace(y=y, jumped=jumped), done)

    def within_instant(self, now: ODEState) -> Array:
        """Whether another break is due at this very time."""
        target = self.target(now)
        return target.at_break & (target.time <= now.t + self.system.breakpoints.slack(now.t))

    def _rescaled(self, now: ODEState) -> ODEState:
        if self.system.rescale is None:
            return now
        y, scale_exponent = self.system.rescale(self.unravel(now.y), now.scale_exponent)
        return now._replace(y=self.ravel(y), scale_exponent=scale_exponent)

    def shown(self, now: ODEState) -> ODEState:
        return now._replace(y=self.unravel(now.y), jumped=None)


def _overdrawn(before: Any, after: Any) -> Array:
    def falls(before: Array, after: Array) -> Array:
        return (after < before) & (before >= 0) & (after < -_JUMP_ROUNDING * epsilon() * before)

    return any_of(jax.tree.leaves(jax.tree.map(falls, before, after)))


def _not_below_zero(before: Array, after: Array) -> Array:
    """Shares that add up to 1 leave a rounding error, of either sign."""
    rounded = (after < 0) & (after >= -_JUMP_ROUNDING * epsilon() * before)
    return after - lax.stop_gradient(jnp.where(rounded, after, 0.0))


def _without_remnant(before: Array, after: Array) -> Array:
    return jnp.where((abs(after) < negligible()) & (after < before), 0.0, after)


def relative_error(before: Any, after: Any, error: Any, excused: Array) -> Array:
    """The largest relative error in a component; infinite if one is not finite.

    No step is short enough to give relative accuracy to a component that starts from nothing, as at
    the end of a chain. So an error below `excused` is left out, if the step doubles the component.
    """

    def largest(before: Array, after: Array, error: Array) -> Array:
        before, after = jnp.abs(before), jnp.abs(after)
        inverse = 1 / (jnp.maximum(before, after) + negligible())
        # The method's estimate is too low, and even changes sign, where a step multiplies a
        # component by about 5. Dividing by the square of this share makes up for it.
        share = jnp.where(before > 0, jnp.maximum(before * inverse, 1 / 8), 1.0)
        error = jnp.maximum(jnp.abs(error) - jnp.where(after > 2 * before, excused, 0.0), 0.0)
        relative = error * inverse / share**2
        return jnp.max(jnp.where(relative + after < jnp.inf, relative, jnp.inf), initial=0.0)

    errors = jax.tree.leaves(jax.tree.map(largest, before, after, error))
    return functools.reduce(jnp.maximum, errors)
