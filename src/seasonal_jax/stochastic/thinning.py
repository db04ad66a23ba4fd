"""One exact run of the Markov chain in which each flow moves one individual at a time.

Rates vary between events, so events are drawn by thinning (Lewis and Shedler, 1979): candidates
come at a constant bound on the total rate, and each is kept with probability rate / bound. A bound
holds for one state and one short window within a smooth piece, and every candidate checks it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.model.noise.dynamics import event_amounts, event_table
from seasonal_jax.numerics.ode.events import TracedField, shortest_step
from seasonal_jax.numerics.status import Status, first_failure, status_unless

_WINDOW = 1 / 128  # of a period
_MARGIN = 1.05
# Three samples bound a pulse only on windows this many times shorter than a solver's steps.
_FINENESS = 4.0
# Random numbers are drawn for this many candidates at once.
_BLOCK = 32


class ChainSettings(NamedTuple):
    scale: Array  # individuals to one unit of the model's compartments
    stop_at: Array  # if finite, a run stops at this many cases, or when the infection is gone
    max_candidates: Array


class ChainState(NamedTuple):
    t: Array
    piece: Array
    counts: Array  # of every compartment, flattened
    cases: Array  # so far, with the initially infected hosts
    gone_at: Array  # the extinction time; infinite while somebody is infected
    key: Array
    candidates: Array
    status: Array

    def stopped(self, dynamics: Dynamics, settings: ChainSettings) -> Array:
        may_return = any(map(dynamics.structure.is_importation, dynamics.structure.flows))
        extinct = jnp.isfinite(self.gone_at) & (not may_return)
        return jnp.isfinite(settings.stop_at) & (extinct | (self.cases >= settings.stop_at))


def _event_rates(dynamics: Dynamics, scale: Array, piece: Array, t: Array, counts: Array) -> Array:
    y = ravel_pytree(dynamics.initial)[1](counts / scale)
    return event_amounts(dynamics.flows_on(piece)(t, y), y, scale)


def initial_chain(
    dynamics: Dynamics, counts: State, cases: Array, key: Array, status: Array
) -> ChainState:
    vector, piece = ravel_pytree(counts)[0], dynamics.breakpoints.piece_at(dynamics.start)
    gone_at = jnp.where(vector @ event_table(dynamics.structure)[3] > 0, jnp.inf, dynamics.start)
    return ChainState(dynamics.start, piece, vector, cases, gone_at, key, jnp.zeros(()), status)


def run_until(
    dynamics: Dynamics, settings: ChainSettings, chain: ChainState, until: Array
) -> ChainState:
    breakpoints = dynamics.breakpoints
    sources, targets, is_case, infected = map(jnp.asarray, event_table(dynamics.structure)[:4])
    indices = jnp.arange(len(infected))

    def running(chain: ChainState) -> Array:
        return (chain.t < until) & (chain.status == 0) & ~chain.stopped(dynamics, settings)

    def candidate(now: ChainState, draws: Array) -> tuple[ChainState, None]:
        def rates_at(t: Array) -> Array:
            return _event_rates(dynamics, settings.scale, now.piece, t, now.counts)

        next_break = breakpoints.end_of(now.piece) if breakpoints.size else jnp.inf
        end = jnp.minimum(jnp.minimum(now.t + _WINDOW * breakpoints.period, until), next_break)
        if dynamics.has_events_in_time:
            field = TracedField.of(lambda t, _: rates_at(t), now.t, ())
            shortest, longest = shortest_step(breakpoints, now.t), end - now.t
            length = field.resolving_step(now.t, longest, shortest, _FINENESS)
            end = jnp.where(length < longest, now.t + length, end)
        first, middle, last = (rates_at(t).sum() for t in (now.t, (now.t + end) / 2, end))
        highest = jnp.maximum(middle, jnp.maximum(first, last))
        bound = _MARGIN * highest + jnp.abs(first - 2 * middle + last)

        wait = -jnp.log1p(-draws[0]) / bound
        inside = (bound > 0) & (now.t + wait < end)
        t = jnp.where(inside, now.t + wait, end)
        rates = rates_at(t)
        event = jnp.sum(jnp.cumsum(rates) <= draws[1] * bound)
        happens = inside & (event < len(rates))
        change = 1.0 * (indices == targets[event]) - (indices == sources[event])
        counts = now.counts + happens * change

        status = first_failure(
            status_unless(jnp.isfinite(bound + rates.sum()), Status.NOT_FINITE),
            status_unless((rates.min() >= -1e-9 * bound) & (counts.min() >= 0), Status.NEGATIVE),
            status_unless(rates.sum() <= bound, Status.NOT_CONVERGED),
            status_unless(now.candidates < settings.max_candidates, Status.TOO_MANY_STEPS),
        )
        after = ChainState(
            t,
            now.piece + (t >= next_break),
            counts,
            now.cases + (happens & is_case[event]),
            jnp.where(jnp.sum(counts * infected) > 0, jnp.inf, jnp.minimum(now.gone_at, t)),
            now.key,
            now.candidates + 1,
            status,
        )
        active = running(now)
        return jax.tree.map(lambda new, old: lax.select(active, new, old), after, now), None

    def block(chain: ChainState) -> ChainState:
        key, fresh = jax.random.split(chain.key)
        draws = jax.random.uniform(fresh, (_BLOCK, 2))
        return lax.scan(candidate, chain._replace(key=None), draws)[0]._replace(key=key)

    return lax.while_loop(running, block, chain)
