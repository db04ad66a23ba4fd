"""One step of a field with events: as much of it as hides nothing."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.implicit_diff import stop_gradient
from seasonal_jax.numerics.ode.events import ResolvedStep, any_of, shortest_step, with_saltation
from seasonal_jax.numerics.ode.stepper import Stepper, StepResult
from seasonal_jax.numerics.ode.system import ODEState

# The error estimate of a step magnifies the rounding of the field about this much.
_ROUNDING_GAIN = 8.0


class EventStep:
    def __init__(self, stepper: Stepper, now: ODEState) -> None:
        self.system, self.tolerance = stepper.system, stepper.tolerance
        self.field, self.relative_error = stepper.traced(now), stepper.error
        self.fixed, self.t, self.y = stop_gradient((self.field, now.t, now.y))
        self.shortest = shortest_step(self.system.breakpoints, self.t)
        self.slope = self.fixed(self.t, self.y)

    def resolve(self, wanted: Array) -> ResolvedStep:
        return self.fixed.resolved_step(
            self.t, self.y, self.slope, wanted, self.shortest, self.system.differentiated
        )

    def crossed(self, t: Array, y: Any) -> list[Array]:
        """Which switching functions have changed sign by the end of the step."""
        before, after = (self.fixed.switches(*x) for x in stop_gradient([(self.t, self.y), (t, y)]))
        return [(a > 0) != (b > 0) for a, b in zip(before, after, strict=True)]

    def with_derivatives(self, t: Array, y: Any, crossed: list[Array]) -> Any:
        """The state at the end, with the derivatives due to the time of any switch."""
        return with_saltation(y, self.field, t, crossed, lax.stop_gradient(t - self.t))

    def error(
        self, t: Array, step: StepResult, bounds: ResolvedStep, crossed: list[Array], excused: Array
    ) -> Array:
        taken, step = stop_gradient((t - self.t, step))

        def beyond_rounding(error: Array, noise: Array) -> Array:
            noise = jnp.where(noise < jnp.inf, noise, 0.0)
            return jnp.maximum(abs(error) - _ROUNDING_GAIN * taken * noise, 0.0)

        errors = jax.tree.map(beyond_rounding, step.error, step.decayed(bounds.rounding))
        error = self.relative_error(step.decayed(self.y), step.y, errors, excused)
        # The bounds take the state to move in a straight line, so a switch in it can come early.
        pairs = zip(crossed, bounds.switches, strict=True)
        overshot = any_of([flag & (abs(x.start) > 4 * x.rounding) for flag, x in pairs])
        short = taken <= 1.5 * self.shortest
        error = jnp.where(overshot & ~short, jnp.maximum(error, 100 * self.tolerance), error)
        if epsilon() < 1e-10:  # in single precision the step across a switch lasts minutes
            error = jnp.where(any_of(crossed) & short & (error < jnp.inf), 0.0, error)
        return error
