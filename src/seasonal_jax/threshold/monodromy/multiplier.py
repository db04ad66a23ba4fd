"""The log of the dominant Floquet multiplier of x′ = (F(t) e^(−z) − V(t)) x.

`by_power_iteration` integrates one solution, and is fast where the infected compartments mix within
a few periods. `by_monodromy_matrix` is right for any model. Both keep the solution positive and
accurate relative to its own size, so the sum of their local errors bounds the result's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.compartments.linearisation import Linear, linear_system
from seasonal_jax.model.compartments.vector_field import Dynamics, fastest_rate, subset
from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.control_flow import select
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.ode.integrate import integrate_to
from seasonal_jax.numerics.ode.rescaling import log_scale
from seasonal_jax.numerics.ode.system import ODEState, init_state
from seasonal_jax.numerics.perron import perron
from seasonal_jax.numerics.roots.secant import Evaluation
from seasonal_jax.numerics.status import Status, first_failure, status_unless

_LOOSEST = 3e-4
# From this many infected compartments on, a system is large: groups or patches.
LARGE = 17
# In a large system each column of the monodromy matrix starts with this much everywhere, which is
# taken out afterwards. From exactly 0, the far end of a chain of patches grows like t^200.
_BACKGROUND = 1e-7
# Steps grow in number as the eighth root of their tolerance shrinks.
_EXPONENT = 7 / 8
# The errors of a burn-in decay, and the Collatz–Wielandt bounds show any that do not.
_BURN_IN_SLACK = 8.0


class FloquetVectors(NamedTuple):
    """What is known of the dominant solution at time `t`."""

    t: Array
    right: Array
    left: Array
    gain: Array  # the error of one period, over the tolerance of a step to the power _EXPONENT

    @classmethod
    def unknown(cls, dynamics: Dynamics) -> "FloquetVectors":
        ones = jnp.ones(dynamics.structure.infected_size)
        return cls(dynamics.start, ones / ones.size, ones, jnp.asarray(3.0, float))


class Linearised(NamedTuple):
    """A model on its disease-free cycle, which has `state` at `start`."""

    dynamics: Dynamics
    state: State
    mode: Mode
    fastest_rate: Array | None = None
    moving: tuple[str, ...] | None = None  # the uninfected to integrate; by default all that vary

    def frozen_if_unforced(self) -> tuple["Linearised", Array]:
        """With a steady state held fixed, and whether it is indeed steady."""
        if self.dynamics.forces_uninfected or not self.moves:
            return self, jnp.bool_(True)
        return self._replace(moving=()), self.dynamics.rests_at(self.state)

    @property
    def moves(self) -> tuple[str, ...]:
        return self.dynamics.structure.varying_uninfected if self.moving is None else self.moving

    def _at(self, x: Array) -> Linear:
        unravel = ravel_pytree(self.dynamics.nobody_infected())[1]
        return Linear(subset(self.state, self.moves), unravel(x))

    def with_stability_limit(self, z: Array) -> "Linearised":
        """With steps short enough for derivatives."""
        system = linear_system(self.dynamics, self.state, jnp.exp(-z))
        x = jnp.zeros(self.dynamics.structure.infected_size)
        return self._replace(
            fastest_rate=fastest_rate(system.field_on, system.breakpoints, self._at(x))
        )

    def propagate(
        self, z: Array, t: Array, x: Array, periods: Array | float, tolerance: Array, status: Array
    ) -> ODEState:
        """The solution from `x` at `t`, as a vector. If the cycle moves, `t` must be `start`."""
        breakpoints = self.dynamics.breakpoints
        system = linear_system(self.dynamics, self.state, jnp.exp(-z))
        system = system._replace(fastest_rate=self.fastest_rate)
        first = init_state(breakpoints, t, self._at(x))._replace(status=status)
        end = integrate_to(system, first, t + periods * breakpoints.period, tolerance, self.mode)
        error = end.error + end.steps * epsilon()
        return end._replace(y=ravel_pytree(end.y.infected)[0], error=error)

    def monodromy(self, z: Array, tolerance: Array, status: Array) -> tuple[Array, Array, ODEState]:
        """The monodromy matrix at `start` over a common factor, its log, and each column's end."""
        columns = jax.vmap(
            lambda x: self.propagate(z, self.dynamics.start, x, 1.0, tolerance, status)
        )
        size = self.dynamics.structure.infected_size
        background = _background(size)
        ends = columns(jnp.eye(size) + background)
        scales = log_scale(ends.scale_exponent)
        common = lax.stop_gradient(jnp.max(scales + jnp.log(ends.y.sum(axis=1))))
        common = jnp.where(common == -jnp.inf, 0.0, common)
        matrix = ends.y.T * jnp.exp(scales - common)
        if background:
            # Without cases an upper bound will do, and is safer for a chain of equal stages.
            share = jnp.isfinite(z) * background / (1 + size * background)
            matrix -= share * matrix.sum(axis=1, keepdims=True)
        return matrix, common, ends


def _background(size: int) -> float:
    return _BACKGROUND if size >= LARGE else 0.0


def step_tolerance(wanted: Array, modes: FloquetVectors) -> Array:
    return jnp.clip((wanted / (1.2 * modes.gain)) ** (1 / _EXPONENT), 2 * epsilon(), _LOOSEST)


def error_gain(error: Array, tolerance: Array) -> Array:
    return jnp.maximum(error / tolerance**_EXPONENT, 1.0)


def by_power_iteration(
    system: Linearised, z: Array, wanted: Array, modes: FloquetVectors, status: Array
) -> Evaluation:
    """The least and greatest growth of a component bound the multiplier (Collatz–Wielandt)."""
    system, steady = system.frozen_if_unforced()
    size, moves = modes.right.size, bool(system.moves)
    status = first_failure(status, status_unless(steady, Status.NOT_CONVERGED))
    tolerance, most_periods = step_tolerance(wanted, modes), 6 + size // 4
    burn_in = 1.0 if moves else jnp.where(tolerance < 1e-7, 0.33, 0.25)

    def extend(
        carry: tuple[Evaluation, Array, Array, Array],
    ) -> tuple[Evaluation, Array, Array, Array]:
        last, last_width, count, going = carry
        t, x = last.memory.t, last.memory.right
        idle = first_failure(last.status, status_unless(going, Status.NOT_CONVERGED))
        loose = jnp.minimum(_BURN_IN_SLACK * tolerance, _LOOSEST)
        periods, used = select(count == 0, (burn_in, loose), (1.0, tolerance))
        end = system.propagate(z, t, x, periods, used, idle)
        right = end.y / end.y.sum()
        value = jnp.log(end.y.sum()) + log_scale(end.scale_exponent)
        width = jnp.max(jnp.where(right > 0, jnp.maximum(right / x, x / right), jnp.inf)) - 1

        enough = wanted / 4
        done = (count > 0) & (width <= jnp.maximum(enough, end.error / 2))
        in_reach = width * jnp.minimum(width / last_width, 1.0) ** (most_periods - count) <= enough
        converging = done | (count < 2) | (in_reach & (count < most_periods))
        status = first_failure(end.status, status_unless(converging, Status.NOT_CONVERGED))
        memory = FloquetVectors(
            t if moves else end.t, right, modes.left, error_gain(end.error, tolerance)
        )
        evaluation = Evaluation(value, end.error + width, memory, status)
        return evaluation, width, count + 1, ~done & (status == 0)

    zero = jnp.zeros_like(z)
    first = (
        Evaluation(zero, zero, modes, status),
        zero + jnp.inf,
        jnp.int32(size == 1),
        status == 0,
    )
    return lax.while_loop(lambda carry: carry[3], extend, first)[0]


def by_monodromy_matrix(
    system: Linearised, z: Array, wanted: Array, modes: FloquetVectors, status: Array
) -> Evaluation:
    tolerance = step_tolerance(wanted, modes)
    matrix, common, ends = system.monodromy(z, tolerance, status)
    radius, right, left = perron(jnp.maximum(matrix, 0.0))
    error = ends.error.max()
    if background := _background(right.size):
        error *= jnp.where(jnp.isfinite(z), 1 + 2 * background / (left @ right), 1.0)
    status = first_failure(ends.status.max(), status_unless(radius >= 0, Status.NOT_FINITE))
    memory = FloquetVectors(system.dynamics.start, right, left, error_gain(error, tolerance))
    return Evaluation(jnp.log(radius) + common, error, memory, status)
