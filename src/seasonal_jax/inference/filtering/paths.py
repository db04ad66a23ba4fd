"""Sample paths that set out from the filtered state."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from seasonal_jax.inference.filtering.moment_equations import MomentEquations
from seasonal_jax.inference.filtering.moment_filter import run_filter
from seasonal_jax.inference.filtering.timeline import Epidemics, Reports, Timeline
from seasonal_jax.inference.likelihood.piecewise import PiecewiseModel, stacked
from seasonal_jax.inference.likelihood.series import ObservedSeries
from seasonal_jax.model.noise.dynamics import NoisyDynamics
from seasonal_jax.numerics.batching import PLAIN
from seasonal_jax.numerics.ode.solver_choice import using
from seasonal_jax.numerics.status import first_failure
from seasonal_jax.stochastic.tau_leaping import Leaping, Particles


def sampled_means(
    series: Sequence[ObservedSeries],
    changed: Sequence[PiecewiseModel],
    begin: Any,
    key: Array,
    tolerance: ArrayLike,
) -> tuple[list[Array], Array, Array]:
    """The mean count of each row on one path, the log-likelihood, and a status.

    The filter takes the rows that are reported by `begin`, and gives their one-step predictions.
    """
    epidemics = Epidemics(series)
    changed = changed or [PiecewiseModel([one.model], jnp.zeros(0)) for one in series]

    def run(models: PiecewiseModel, timeline: Timeline, key: Array) -> tuple[Array, ...]:
        equations, keys = (
            MomentEquations(NoisyDynamics(models.models[0]), timeline),
            jax.random.split(key, 3),
        )
        found = run_filter(equations, timeline, tolerance, PLAIN, begin)
        state = drawn_states(
            keys[0], found.end.y.mean, found.end.y.covariance, equations.is_process, 1
        )
        compartments, processes, counters = (part.T for part in equations.parts(state))
        if equations.dynamics.noise.demographic:
            u = jax.random.uniform(keys[1], compartments.shape)
            compartments = jnp.floor(compartments * timeline.population + u) / timeline.population
        first = Particles(compartments, processes, counters, jnp.full(1, jnp.inf))
        past = equations.dynamics.breakpoints.has_passed(begin, timeline.reports.time)
        means, status = _path(models, timeline, first, found.end.t, past, keys[2], found.end.status)
        return jnp.where(past, found.means, means), found.noises, past, status

    with using(series[0].solver):
        *rows, status = epidemics.map(run, changed, jax.random.split(key, len(epidemics.leads)))
    means, noises, past = map(epidemics.by_series, rows)
    terms = [
        jnp.sum(one.log_densities(mean, noise), where=used)
        for one, mean, noise, used in zip(series, means, noises, past, strict=True)
    ]
    return means, jnp.stack(terms).sum(), first_failure(*status)


def drawn_states(key: Array, mean: Array, covariance: Array, signed: Any, count: int) -> Array:
    """One a row, with these means and variances: normal where `signed`, and else lognormal."""
    spread = jnp.sqrt(jnp.maximum(jnp.diag(covariance), 0.0))
    unit = jnp.where(spread > 0, spread, 1.0)
    variances, axes = jnp.linalg.eigh(covariance / unit / unit[:, None])
    # The symmetric root is continuous in the covariance, so one key gives like draws.
    root = axes * jnp.sqrt(jnp.maximum(variances, 0.0)) @ axes.T
    z = jax.random.normal(key, (count, len(mean))) @ root
    logs = jnp.log1p(jnp.minimum(spread / jnp.where(mean > 0, mean, 1.0), 1e100) ** 2)
    positive = jnp.maximum(mean, 0.0) * jnp.exp(jnp.sqrt(logs) * z - logs / 2)
    return jnp.where(signed, mean + spread * z, positive)


def report_means(
    timeline: Timeline, dynamics: NoisyDynamics, report: Reports, particles: Particles
) -> tuple[Array, Particles]:
    """The report's mean count for each particle, and the particles with its counter emptied."""
    means = jax.vmap(lambda *x: timeline.mean(dynamics, report, *x), 1)(*particles[:3])
    own = jnp.arange(len(particles.counters)) == report.output
    return means, particles._replace(counters=jnp.where(own[:, None], 0.0, particles.counters))


def _path(
    changed: PiecewiseModel,
    timeline: Timeline,
    first: Particles,
    begin: Array,
    past: Array,
    key: Array,
    status: Array,
) -> tuple[Array, Array]:
    arrays, static = stacked(changed.models)
    times, places = timeline.reports.time, jnp.arange(len(past))
    limits = jnp.hstack(
        [
            begin,
            jnp.clip(changed.dates, begin, jnp.maximum(times[-1], begin)),
            jnp.maximum(times[-1], begin),
        ]
    )
    # A report at the instant of a change belongs to the piece after it.
    pieces = jnp.where(past, -1, jnp.sum(times >= changed.dates[:, None], axis=0))

    def through(carry: tuple[Particles, Array], piece: Any) -> tuple[Any, Array]:
        index, model, opening, closing = piece
        dynamics = NoisyDynamics(eqx.combine(model, static))
        leaping = Leaping(dynamics, timeline.counting(dynamics), timeline.population)

        def step(carry: Any, row: tuple[Reports, Array, Array]) -> tuple[Any, Array]:
            (particles, t, status), (report, place, owner) = carry, row
            until = jnp.clip(report.time, opening, closing)

            def reach() -> tuple[Any, Array]:
                moved, found = leaping.advance(
                    particles, t, until, jax.random.fold_in(key, place), status
                )
                means, emptied = report_means(timeline, dynamics, report, moved)
                moved = moved._replace(
                    counters=jnp.where(owner == index, emptied.counters, moved.counters)
                )
                return (moved, until, found), jnp.where(owner == index, means[0], 0.0)

            return lax.cond(owner >= index, reach, lambda: (carry, jnp.zeros(())))

        rows = (timeline.reports, places, pieces)
        (particles, _, status), means = lax.scan(step, (carry[0], opening, carry[1]), rows)
        after = changed.carried_over(index, dynamics.unravel(particles.compartments[:, 0]))
        return (particles._replace(compartments=ravel_pytree(after)[0][:, None]), status), means

    each = (jnp.arange(len(changed.models)), arrays, limits[:-1], limits[1:])
    (_, status), means = lax.scan(through, (first, status), each)
    return means.sum(axis=0), status
