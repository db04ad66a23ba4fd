"""Many paths of a model with process noise, side by side in short steps.

The classical Runge–Kutta method gives the expected amount of each event in a step. Noise then
multiplies it, and with demographic noise whole individuals are drawn with that mean. So the mean
path has fourth order, and the noise is Itô's.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.model.compartments.vector_field import FlowsAt, jacobian_diagonal
from seasonal_jax.model.noise.dynamics import NoisyDynamics
from seasonal_jax.numerics.ode.events import TracedField, shortest_step
from seasonal_jax.numerics.status import Status, first_failure, status_unless
from seasonal_jax.stochastic.pulses import by_source, next_pulses
from seasonal_jax.stochastic.samplers import binomial, unit_gamma

# A step is at most this share of the period, and of the time scale of the fastest compartment.
_LONGEST, _SHARE = 1 / 256, 0.1
_MAX_STEPS = 1_000_000  # in one call


class Particles(NamedTuple):
    """Each array has the paths along its last axis."""

    compartments: Array  # flattened, in the model's own unit
    processes: Array
    counters: Array
    gone_at: Array  # the extinction time; infinite while somebody is infected


class _Leaps(NamedTuple):
    t: Array
    particles: Particles
    steps: Array
    status: Array


class Leaping:
    """`counting` holds what each event adds to each counter, and `scale` the people in a unit."""

    def __init__(self, dynamics: NoisyDynamics, counting: Any, scale: Array) -> None:
        self.dynamics, self.counting, self.scale = dynamics, counting, scale
        index = np.arange(dynamics.flat_initial.size)[:, None]
        self._leaves, self._enters = (
            1.0 * (index == dynamics.sources),
            1.0 * (index == dynamics.targets),
        )
        self._knots = dynamics.system(lambda flows_at: flows_at).knots

    def initial(self, key: Array, compartments: Array, size: int) -> Particles:
        """All in one state, with the processes drawn from their stationary distributions."""
        spreads = jnp.sqrt(self.dynamics.of_processes("initial_variance"))[:, None]
        if self.dynamics.noise.demographic:
            compartments = jnp.round(compartments * self.scale) / self.scale
        return Particles(
            jnp.tile(compartments[:, None], size),
            spreads * jax.random.normal(key, (len(spreads), size)),
            jnp.zeros((len(self.counting), size)),
            jnp.full(
                size,
                jnp.where(compartments @ self.dynamics.infected > 0, jnp.inf, self.dynamics.start),
            ),
        )

    def advance(
        self, particles: Particles, t: Array, until: Array, key: Array, status: Any
    ) -> tuple[Particles, Array]:
        """The particles at `until`, and a status."""
        key, own = jax.random.split(key)
        # The processes' end is drawn first, so that runs with other steps share it.
        decay, variance = self._transition(jnp.maximum(until - t, 0.0))
        z = jax.random.normal(own, particles.processes.shape)
        target = decay * particles.processes + jnp.sqrt(variance) * z

        def running(now: _Leaps) -> Array:
            return (now.t < until) & (now.status == 0)

        def step(now: _Leaps) -> _Leaps:
            return self._step(now, until, target, jax.random.fold_in(key, now.steps))

        first = _Leaps(
            jnp.asarray(t, float), particles, jnp.int32(0), jnp.asarray(status, jnp.int32)
        )
        last = lax.while_loop(running, step, first)
        return last.particles, last.status

    def _transition(self, length: Array) -> tuple[Array, Array]:
        """The decay of each process over a time, and the variance that it gains."""
        rate, diffusion = (
            self.dynamics.of_processes(x)[:, None] for x in ("reversion", "diffusion")
        )
        lasting = -jnp.expm1(-2 * rate * length) / jnp.where(rate > 0, 2 * rate, 1.0)
        return jnp.exp(-rate * length), diffusion * jnp.where(rate > 0, lasting, length)

    def _rates(self, flows_at: FlowsAt, t: Array, y: Array, x: Array, white: Any = None) -> Array:
        def one(y: Array, x: Array) -> Array:
            return self.dynamics.events(flows_at(t, self.dynamics.state(y, x, white)))

        return jax.vmap(one, 1, 1)(y, x)

    def _end(self, now: _Leaps, piece: Array, until: Array) -> Array:
        """Of a step, which passes no break and hides no event."""
        dynamics, breakpoints, t = self.dynamics, self.dynamics.breakpoints, now.t
        y, x = (part.mean(axis=1, keepdims=True) for part in now.particles[:2])

        def rates(t: Array, y: Array) -> Array:
            return self._rates(dynamics.flows_on(piece), t, y, x)[:, 0]

        speeds = abs(jacobian_diagonal(lambda y: (self._enters - self._leaves) @ rates(t, y), y))
        speeds = jnp.concatenate([speeds, dynamics.of_processes("reversion") / 4])
        fastest = jnp.max(jnp.where(jnp.isfinite(speeds), speeds, 0.0))
        longest = jnp.minimum(_LONGEST * breakpoints.period, _SHARE / fastest)
        stop = jnp.minimum(until, breakpoints.end_of(piece)) if breakpoints.size else until
        for times in (breakpoints.dates, self._knots):
            if times is not None:
                stop = jnp.min(
                    times, where=~breakpoints.has_passed(t, times), initial=jnp.inf
                ).clip(max=stop)
        steps = jnp.ceil((stop - t) / longest)
        end = jnp.where(steps > 1, t + (stop - t) / steps, stop)
        if dynamics.has_events_in_time:
            field = TracedField.of(lambda t, _: rates(t, y), t, ())
            length = field.resolving_step(t, end - t, shortest_step(breakpoints, t), 4.0)
            end = jnp.where(length < end - t, t + length, end)
        return end

    def _step(self, now: _Leaps, until: Array, target: Array, key: Array) -> _Leaps:
        dynamics, (y, x, *_), t = self.dynamics, now.particles, now.t
        piece, keys = dynamics.breakpoints.piece_at(t), jax.random.split(key, 4)
        end, flows_at = self._end(now, piece, until), dynamics.flows_on(piece)
        h, processes = end - t, self._bridge(keys[0], x, target, end - t, until - end)

        def expected(white: Any) -> Array:
            def stage(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, None]:
                (rates, total), (node, weight) = carry, row
                there = jnp.maximum(y + node * h * ((self._enters - self._leaves) @ rates), 0.0)
                rates = self._rates(
                    flows_at, t + node * h, there, x + node * (processes - x), white
                )
                return (rates, total + weight * h * rates), None

            none = jnp.zeros((len(dynamics.owners), y.shape[1]))
            rows = jnp.array([0, 0.5, 0.5, 1]), jnp.array([1, 2, 2, 1]) / 6
            return lax.scan(stage, (none, none), rows)[0][1]

        amounts = mean = expected(None)
        noises = zip(dynamics.white.items(), dynamics.exposure(expected, mean.T), strict=True)
        for index, ((name, term), exposed) in enumerate(noises):
            own, variance = jax.random.fold_in(keys[1], index), term.sd**2 / h
            if "->" in name:  # gamma noise keeps a flow positive
                amounts += exposed.T * (unit_gamma(own, variance, y.shape[1]) - 1)
            else:
                amounts += exposed * jnp.sqrt(variance) * jax.random.normal(own, y.shape[1:])
        if dynamics.white:
            # On average the noise comes in the middle of the step, and the flows then respond.
            change = self._enters - self._leaves
            middles = jnp.stack([y + change @ (own - mean / 2) for own in (amounts, mean)])
            after, before = lax.map(
                lambda y: self._rates(flows_at, t + h / 2, y, processes), jnp.maximum(middles, 0.0)
            )
            amounts += h / 2 * (after - before)
        stepped = now.particles._replace(processes=processes)
        moved = self._moved(keys[2], stepped, amounts, end, False)
        if dynamics.schedule is not None:
            instant, counts = next_pulses(dynamics, t)

            def pulsed() -> Particles:
                amounts = self._rates(dynamics.pulses_on(piece, counts), end, *moved[:2])
                return self._moved(keys[3], moved, amounts, end, True)

            moved = lax.cond(dynamics.breakpoints.has_passed(end, instant), pulsed, lambda: moved)
        status = first_failure(
            status_unless(jnp.isfinite(moved.compartments.sum() + mean.sum()), Status.NOT_FINITE),
            status_unless(now.steps < _MAX_STEPS, Status.TOO_MANY_STEPS),
        )
        return _Leaps(end, moved, now.steps + 1, status)

    def _bridge(self, key: Array, x: Array, target: Array, h: Array, rest: Array) -> Array:
        """The processes after h, given that they reach `target` after a further `rest`."""
        (a, near), (b, far) = self._transition(h), self._transition(rest)
        whole = b**2 * near + far
        gain = b * near / jnp.where(whole > 0, whole, 1.0)
        spread = jnp.sqrt(jnp.maximum(near * (1 - gain * b), 0.0))
        return a * x + gain * (target - a * b * x) + spread * jax.random.normal(key, x.shape)

    def _moved(
        self, key: Array, now: Particles, amounts: Array, t: Array, pulse: bool
    ) -> Particles:
        y = now.compartments
        if self.dynamics.noise.demographic:
            counts = jnp.round(y * self.scale)
            drawn = self._individuals(key, counts, jnp.maximum(amounts, 0.0) * self.scale, pulse)
            y, amounts = (
                (counts + (self._enters - self._leaves) @ drawn) / self.scale,
                drawn / self.scale,
            )
        else:
            # Noise may ask for more than a compartment holds and receives.
            asked, present = self._leaves @ amounts, jnp.maximum(y + self._enters @ amounts, 0.0)
            lacking = jnp.where(asked > present, 1 - present / asked, 0.0)
            amounts *= 1 - self._leaves.T @ lacking
            y = jnp.maximum(y + (self._enters - self._leaves) @ amounts, 0.0)
        infected = jnp.any(y[self.dynamics.infected] > 0, axis=0)
        gone_at = jnp.where(infected, jnp.inf, jnp.minimum(now.gone_at, t))
        return Particles(y, now.processes, now.counters + self.counting @ amounts, gone_at)

    def _individuals(self, key: Array, counts: Array, means: Array, pulse: bool) -> Array:
        """Poisson arrivals, and from each source a multinomial draw, as binomial ones in turn."""
        dynamics, keys = self.dynamics, jax.random.split(key, 3)
        active, drawn = dynamics.is_pulse == pulse, jnp.zeros_like(means)
        if (own := np.flatnonzero(active & dynamics.is_fixed_arrival)).size:
            u = jax.random.uniform(keys[0], means[own].shape)
            drawn = drawn.at[own].set(jnp.floor(means[own] + u))
        if (
            own := np.flatnonzero(active & (dynamics.sources < 0) & ~dynamics.is_fixed_arrival)
        ).size:
            drawn = drawn.at[own].set(binomial(keys[1], means[own], jnp.zeros(())))

        def draw(left: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Any, Array]:
            (people, expected), (events, key) = left, row
            amount = jnp.where(events[:, None] >= 0, means[events], 0.0)
            chance = jnp.clip(amount / jnp.where(expected > 0, expected, 1.0), 0.0, 1.0)
            taken = jnp.minimum(binomial(key, people * chance, chance), people)
            return (people - taken, expected - amount), taken

        rounds = by_source(np.flatnonzero(active & (dynamics.sources >= 0)), dynamics.sources)
        if rounds.size:
            present = counts[dynamics.sources[rounds[0]]]
            rows = (jnp.asarray(rounds), jax.random.split(keys[2], len(rounds)))
            taken = lax.scan(draw, (present, present), rows)[1]
            drawn = drawn.at[rounds[rounds >= 0]].set(taken[rounds >= 0])
        return drawn
