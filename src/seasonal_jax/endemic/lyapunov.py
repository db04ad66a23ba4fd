"""A run of many periods, with a small perturbation carried beside it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.endemic.conservation_laws import ConservationLaws, FlatSystem
from seasonal_jax.endemic.newton import search_tolerance
from seasonal_jax.endemic.shooting import MAX_PERIODS, system_of
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.vector_field import with_stability_limit
from seasonal_jax.numerics.batching import PLAIN
from seasonal_jax.numerics.estimate import Status, epsilon, first_failure, status_unless
from seasonal_jax.numerics.ode.integrate import ODEState, init_state, integrate_to
from seasonal_jax.numerics.ode.rescaling import above_underflow, log_scale
from seasonal_jax.numerics.xla.compiler_options import compiled

# The perturbation has this many periods of the transient to find the direction of fastest growth.
_ALIGNING = 32
_BATCHES = 8
# A run that comes back within this relative distance is close enough to try for a cycle.
_NEAR = 0.02


class LongRun(NamedTuple):
    states: Array  # one row a period
    lyapunov: Array
    error: Array
    status: Array


@compiled
def long_run(
    model: CompartmentModel, frame: ConservationLaws, transient: Any, samples: int, status: Array
) -> LongRun:
    flat = FlatSystem(model)
    infected = frame.infected & ~frame.idle

    def rescale(y: Array, scale_exponent: Array) -> tuple[Array, Array]:
        factor, scale_exponent = above_underflow(jnp.sum(infected * y), scale_exponent)
        return jnp.where(infected, factor * y, y), scale_exponent

    system = system_of(flat)._replace(rescale=rescale)

    def one_period(position: ODEState, y: Array) -> tuple[Array, ODEState]:
        # Every period starts at the same time, so that the clock loses no digits.
        first = init_state(system.breakpoints, flat.dynamics.start, y)._replace(
            step=position.step, scale_exponent=position.scale_exponent, status=position.status
        )
        steady = with_stability_limit(system, lax.stop_gradient(y))
        end = integrate_to(steady, first, first.t + model.period, 0.01 * search_tolerance(), PLAIN)
        return end.y, end

    def size_of(y: Array) -> Array:
        """Relative, except for what is empty or dying out beside the rest."""
        floor = epsilon() ** 0.75 * jnp.where(infected, frame.prevalence(y), 1.0) * frame.typical
        return jnp.where(frame.idle, frame.typical, abs(y) + floor + jnp.finfo(y.dtype).tiny)

    def watch(carry: tuple[ODEState, Array], _: None) -> tuple[tuple[ODEState, Array], tuple]:
        position, direction = carry
        scale = size_of(position.y)
        basis = frame.basis_for(scale)
        direction = basis @ (~frame.neutral * (basis.T @ direction)) * (position.y != 0)
        direction /= jnp.linalg.norm(direction)
        y, moved, end = jax.jvp(
            lambda y: one_period(position, y), (position.y,), (scale * direction,), has_aux=True
        )
        moved = jnp.where(frame.idle, 0.0, moved / size_of(y))
        depth = log_scale(end.scale_exponent)
        true = jnp.where(infected, y * jnp.exp(depth), y)
        level = jnp.log(frame.prevalence(y)) + depth
        return (end, moved), (true, jnp.log(jnp.linalg.norm(moved)), level)

    first = init_state(system.breakpoints, flat.dynamics.start, flat.initial)._replace(
        status=status
    )
    settled = lax.fori_loop(
        0, transient - _ALIGNING, lambda _, now: one_period(now, now.y)[1], first
    )
    direction = jnp.asarray(np.random.default_rng(0).normal(size=flat.initial.size))
    (last, _), rows = lax.scan(watch, (settled, direction), length=_ALIGNING + samples)
    states, growth, levels = (row[_ALIGNING:] for row in rows)

    batches = growth[: samples // _BATCHES * _BATCHES].reshape(_BATCHES, -1).mean(axis=1)
    error = batches.std(ddof=1) / _BATCHES**0.5
    gone = (jnp.max(levels) < 2 * np.log(epsilon())) & jnp.all(
        (levels[1:] < levels[:-1]) | jnp.isneginf(levels[1:])
    )
    negative = jnp.any(states < -search_tolerance() * frame.typical)
    status = first_failure(
        last.status,
        status_unless(~gone, Status.NO_ENDEMIC_STATE),
        status_unless(~negative, Status.NEGATIVE),
    )
    return LongRun(states, growth.mean() / model.period, error / model.period, status)


@compiled
def nearly_repeats(frame: ConservationLaws, run: LongRun) -> tuple[Array, Array, Array]:
    """The last state, a number of periods that may close it into a cycle, and a status."""
    # A strain that another has excluded is absent from the cycle, though never from the run.
    shares = run.states / frame.typical
    beside = jnp.where(frame.infected, frame.prevalence(run.states)[:, None], 1.0)
    present = jnp.any(shares > epsilon() * beside, axis=0) | frame.idle
    logs = jnp.where(present & ~frame.idle, jnp.log(shares), 0.0)
    half = len(logs) // 2
    lags = np.arange(1, min(MAX_PERIODS, half) + 1)
    gaps = jnp.max(abs(logs[-half:] - logs[np.arange(-half, 0) - lags[:, None]]), axis=(1, 2))
    # A multiple of the true length does no harm: the search reports the least that closes.
    best = jnp.argmax(gaps <= 4 * jnp.nanmin(gaps) + 100 * search_tolerance())
    status = first_failure(run.status, status_unless(gaps[best] < _NEAR, Status.NO_CYCLE))
    return present * run.states[-1], (best + 1).astype(jnp.int32), status
