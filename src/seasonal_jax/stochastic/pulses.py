"""Pulses in a stochastic run: each individual is moved with its per-capita probability."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from seasonal_jax.model.compartments.flows import Pulse
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.model.noise.dynamics import event_amounts, event_table
from seasonal_jax.numerics.status import Status, first_failure, status_unless
from seasonal_jax.stochastic.thinning import (
    ChainSettings,
    ChainState,
    run_until,
)


def run_through_pulses(
    dynamics: Dynamics, settings: ChainSettings, chain: ChainState, until: Array
) -> ChainState:
    """`run_until`, for a model that may have pulses."""
    schedule, breakpoints = dynamics.schedule, dynamics.breakpoints
    if schedule is None:
        return run_until(dynamics, settings, chain, until)

    def running(chain: ChainState) -> Array:
        return (chain.t < until) & (chain.status == 0) & ~chain.stopped(dynamics, settings)

    def to_next(chain: ChainState) -> ChainState:
        instant, counts = next_pulses(dynamics, chain.t)
        due = breakpoints.has_passed(until, instant)
        chain = run_until(dynamics, settings, chain, jnp.where(due, instant, until))
        due &= (chain.t >= instant) & (chain.status == 0)
        pulsed = _pulsed(dynamics, settings, chain, counts)
        return jax.tree.map(lambda new, old: lax.select(due, new, old), pulsed, chain)

    return lax.while_loop(running, to_next, chain)


def next_pulses(dynamics: Dynamics, t: Array) -> tuple[Array, Array]:
    """The first instant after t that has pulses, and how often each happens then."""
    schedule, breakpoints = dynamics.schedule, dynamics.breakpoints
    assert schedule is not None
    later = t + breakpoints.slack(t)
    cycles = jnp.floor(later / breakpoints.period - schedule.phases) + 1
    repeated = breakpoints.period * (cycles + schedule.phases)
    once = jnp.where(schedule.times > later, schedule.times, jnp.inf)
    instant = jnp.min(jnp.concatenate([repeated, once]))
    return instant, schedule.counts(*(breakpoints.has_passed(instant, x) for x in (repeated, once)))


def by_source(events: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """The events in rows in which no two share a source, padded with −1."""
    leaving: dict[int, list[int]] = {}
    for event in events:
        leaving.setdefault(int(sources[event]), []).append(int(event))
    rounds = np.full((max(map(len, leaving.values()), default=0), len(leaving)), -1)
    for column, own in enumerate(leaving.values()):
        rounds[: len(own), column] = own
    return rounds


def _pulsed(
    dynamics: Dynamics, settings: ChainSettings, chain: ChainState, counts: Array
) -> ChainState:
    structure, breakpoints = dynamics.structure, dynamics.breakpoints
    sources, targets, is_case, infected, owners = event_table(structure)
    is_pulse = np.array([isinstance(flow, Pulse) for flow in structure.flows])[owners]
    is_offspring = np.array([flow.label in structure.driven for flow in structure.flows])[owners]
    piece = breakpoints.piece_at(chain.t - 3 * breakpoints.slack(chain.t))
    y = ravel_pytree(dynamics.initial)[1](chain.counts / settings.scale)
    amounts = event_amounts(dynamics.pulses_on(piece, counts)(chain.t, y), y, settings.scale)
    key, *keys = jax.random.split(chain.key, 4)

    # With no source, offspring are Poisson, and any other amount is rounded without bias.
    moved, arriving = jnp.zeros_like(amounts), is_pulse & (sources < 0)
    if (own := np.flatnonzero(arriving & is_offspring)).size:
        moved = moved.at[own].set(1.0 * jax.random.poisson(keys[0], amounts[own]))
    if (own := np.flatnonzero(arriving & ~is_offspring)).size:
        moved = moved.at[own].set(jnp.floor(amounts[own] + jax.random.uniform(keys[1], own.shape)))

    # A multinomial draw from each source, as one binomial draw after another.
    def draw(
        left: tuple[Array, Array], row: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        (people, expected), (events, key) = left, row
        amount = jnp.where(events >= 0, amounts[events], 0.0)
        chance = jnp.clip(amount / jnp.where(expected > 0, expected, 1.0), 0.0, 1.0)
        taken = jax.random.binomial(key, people, chance)
        return (people - taken, expected - amount), taken

    rounds, enough = by_source(np.flatnonzero(is_pulse & (sources >= 0)), sources), True
    if rounds.size:
        present = chain.counts[sources[rounds[0]]]
        rows = (jnp.asarray(rounds), jax.random.split(keys[2], len(rounds)))
        (_, expected), taken = lax.scan(draw, (present, present), rows)
        moved = moved.at[rounds[rounds >= 0]].set(taken[rounds >= 0])
        enough = jnp.all(expected >= -1e-9 * present)

    # The last entry takes what comes from, or goes to, no compartment.
    after = jnp.append(chain.counts, 0.0).at[sources].add(-moved).at[targets].add(moved)[:-1]
    return chain._replace(
        counts=after,
        cases=chain.cases + moved @ is_case,
        gone_at=jnp.where(after @ infected > 0, jnp.inf, jnp.minimum(chain.gone_at, chain.t)),
        key=key,
        status=first_failure(
            status_unless(jnp.all(amounts >= 0), Status.NEGATIVE),
            status_unless(enough, Status.OVERDRAWN),
        ),
    )
