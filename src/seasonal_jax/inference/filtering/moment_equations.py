"""The mean m and covariance P between reports: m′ = f(m), P′ = J P + P Jᵀ + Q.

The state is the compartments, then the noise processes, then a counter for each observed flow.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.inference.filtering.timeline import Timeline
from seasonal_jax.model.compartments.vector_field import FlowsAt, fastest_rate
from seasonal_jax.model.noise.dynamics import NoisyDynamics
from seasonal_jax.numerics.ode.system import Field, System, negligible

# A standard deviation below this share of its mean needs no relative accuracy.
_CERTAIN = 1e-3
# Up to this many multiplications, a sum of products is faster than a call to a library.
_SMALL = 4096


class Moments(NamedTuple):
    mean: Array
    covariance: Array
    transition: Any = None  # for a smoother, the mean's Jacobian by that at the last report


def _product(a: Array, b: Array) -> Array:
    return a @ b if a.size * b.shape[1] > _SMALL else jnp.sum(a[:, :, None] * b, axis=1)


class MomentEquations:
    def __init__(self, dynamics: NoisyDynamics, timeline: Timeline) -> None:
        self.dynamics, self.population = dynamics, timeline.population
        compartments, processes = dynamics.flat_initial.size, len(dynamics.processes)
        self._cuts = [compartments, compartments + processes]
        index = np.arange(compartments + processes)[:, None]
        moved = 1.0 * (index == dynamics.targets) - (index == dynamics.sources)
        self._change = jnp.concatenate([moved, timeline.counting(dynamics)])  # by one of each event
        self.size = len(self._change)
        self.is_process = (np.arange(self.size) >= compartments) & (
            np.arange(self.size) < len(index)
        )
        self.counter = np.arange(self.size) - len(index)  # negative for the others
        self._reversion, self._diffusion = map(self._of_processes, ("reversion", "diffusion"))
        rate = fastest_rate(dynamics.field_on, dynamics.breakpoints, dynamics.initial)
        self._fastest = jnp.maximum(rate, jax.lax.stop_gradient(self._reversion.max()))

    def _of_processes(self, name: str) -> Array:
        before, after = self._cuts
        return jnp.pad(self.dynamics.of_processes(name), (before, self.size - after))

    def parts(self, state: Array) -> list[Array]:
        """The compartments, the processes and the counters."""
        return jnp.split(state, self._cuts, axis=-1)

    def initial(self) -> Moments:
        mean = jnp.pad(self.dynamics.flat_initial, (0, self.size - self._cuts[0]))
        return Moments(mean, jnp.diag(self._of_processes("initial_variance")))

    def system(self, noisy: Array) -> System:
        """Unless `noisy`, Q is 0."""

        def field_of(flows_at: FlowsAt) -> Field:
            return lambda t, now: self._field(flows_at, t, now, noisy)

        def jump_of(pulses_at: FlowsAt) -> Field:
            return lambda t, now: self._jump(pulses_at, t, now, noisy)

        system = self.dynamics.system(field_of, None, jump_of)
        # Bounds on each step cost more than the step, and rows keep steps short of rounding.
        return system._replace(
            fastest_rate=self._fastest,
            signed_scale=self._scale,
            has_events=self.dynamics.has_switches,
        )

    def _rates(self, flows_at: FlowsAt, t: Array, state: Array, white: Any = None) -> Array:
        flat, processes, _ = self.parts(state)
        return self.dynamics.events(flows_at(t, self.dynamics.state(flat, processes, white)))

    def _linearised(self, flows_at: FlowsAt, t: Array, mean: Array) -> tuple[Array, Any]:
        """The events' rates, and the function that multiplies a matrix by their part of J."""
        rates, slopes = jax.linearize(lambda state: self._rates(flows_at, t, state), mean)
        return rates, lambda matrix: _product(self._change, jax.vmap(slopes, 1, 1)(matrix))

    def _demographic(self, variances: Array) -> Any:
        if not self.dynamics.noise.demographic:
            return 0.0
        return _product(self._change * (variances / self.population), self._change.T)

    def _field(self, flows_at: FlowsAt, t: Array, now: Moments, noisy: Array) -> Moments:
        dynamics, (rates, of_events) = self.dynamics, self._linearised(flows_at, t, now.mean)

        def jacobian_times(matrix: Array) -> Array:
            return of_events(matrix) - self._reversion[:, None] * matrix

        gained = jnp.diag(self._diffusion) + self._demographic(rates)
        exposed = dynamics.exposure(lambda x: self._rates(flows_at, t, now.mean, x), rates)
        for term, part in zip(dynamics.white.values(), exposed, strict=True):
            shock = term.sd * jnp.sum(self._change * part, axis=1)
            gained += shock[:, None] * shock
        spread = jacobian_times(now.covariance)
        return Moments(
            jnp.sum(self._change * rates, axis=1) - self._reversion * now.mean,
            spread + spread.T + noisy * gained,
            None if now.transition is None else jacobian_times(now.transition),
        )

    def _jump(self, pulses_at: FlowsAt, t: Array, now: Moments, noisy: Array) -> Moments:
        dynamics, (amounts, jacobian_times) = (
            self.dynamics,
            self._linearised(pulses_at, t, now.mean),
        )
        # Each individual of a source moves with one probability.
        present = now.mean[dynamics.sources]
        shares = jnp.where(
            dynamics.sources < 0, 0.0, amounts / jnp.where(present > 0, present, 1.0)
        )
        gained = self._demographic(amounts * (1 - shares) * ~dynamics.is_fixed_arrival)
        spread = jacobian_times(now.covariance)
        return Moments(
            self._change @ amounts,
            spread + spread.T + jacobian_times(spread.T) + noisy * gained,
            None if now.transition is None else jacobian_times(now.transition),
        )

    def _scale(self, now: Moments) -> Moments:
        spread = jnp.sqrt(abs(jnp.diag(now.covariance))) + _CERTAIN * abs(now.mean)
        # The transition follows equations that the covariance's steps resolve.
        transition = None if now.transition is None else jnp.full_like(now.transition, 1e100)
        return Moments(
            jnp.asarray(1.0 * self.is_process), spread[:, None] * spread + negligible(), transition
        )
