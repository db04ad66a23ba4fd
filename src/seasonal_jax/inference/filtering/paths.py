"""Sample paths that set out from the filtered state."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from seasonal_jax.inference.filtering.moment_equations import MomentEquations, Moments
from seasonal_jax.inference.filtering.moment_filter import run_filter
from seasonal_jax.inference.filtering.timeline import Epidemics, ReportRows, Timeline
from seasonal_jax.inference.likelihood.piecewise import PiecewiseModel
from seasonal_jax.inference.likelihood.series import ObservedSeries
from seasonal_jax.inference.likelihood.stacking import map_series, stacked
from seasonal_jax.model.noise.dynamics import NoisyDynamics
from seasonal_jax.numerics.batching import PLAIN
from seasonal_jax.numerics.control_flow import if_any
from seasonal_jax.numerics.ode.solver_choice import using
from seasonal_jax.numerics.status import first_failure
from seasonal_jax.stochastic.tau_leaping import Leaping, Particles


class FilteredState(NamedTuple):
    """Where the paths of one draw of the parameters begin. The first three are by epidemic."""

    time: Array
    moments: Moments
    status: Array
    means: list[Array]  # of each row of each series, given the rows before it
    cv2s: list[Array]
    log_likelihood: Array


def filtered_state(
    series: Sequence[ObservedSeries], until: ArrayLike, tolerance: ArrayLike
) -> FilteredState:
    """At the last count, or at `until` if that is earlier; the likelihood is then meaningless."""

    def run(model: Any, timeline: Timeline) -> tuple[Any, ...]:
        equations = MomentEquations(NoisyDynamics(model), timeline)
        found = run_filter(equations, timeline, tolerance, PLAIN, until)
        return found.end.t, found.end.y, found.end.status, found.updates

    epidemics = Epidemics(series)
    with using(series[0].solver):
        time, moments, status, updates = epidemics.map(run)
    means, cv2s, noises = map(epidemics.by_series, updates)
    terms = map_series(lambda one, *x: one.log_densities(*x).sum(), series, means, noises)
    return FilteredState(time, moments, status, means, cv2s, jnp.stack(terms).sum())


def sampled_means(
    series: Sequence[ObservedSeries],
    changed: Sequence[PiecewiseModel],
    state: FilteredState,
    key: Array,
    count: int,
) -> tuple[list[Array], Array]:
    """The mean count of each row on `count` paths, one a row; and a status.

    The series may lack their early rows, if the state's `means` and `cv2s` do too.
    """
    epidemics, keys = Epidemics(series), jax.random.split(key, 2)
    changed = changed or [PiecewiseModel([one.model], jnp.zeros(0)) for one in series]

    def run(models: PiecewiseModel, timeline: Timeline, *own: Any) -> tuple[Array, ...]:
        (begin, moments, status, key), dynamics = own, NoisyDynamics(models.models[0])
        equations, keys = MomentEquations(dynamics, timeline), jax.random.split(key, 3)
        drawn = drawn_states(keys[0], moments.mean, moments.covariance, equations.is_process, count)
        compartments, processes, counters = (part.T for part in equations.parts(drawn))
        if dynamics.noise.demographic:
            u = jax.random.uniform(keys[1], compartments.shape)
            compartments = jnp.floor(compartments * timeline.population + u) / timeline.population
        first = Particles(compartments, processes, counters, jnp.full(count, jnp.inf))
        past = dynamics.breakpoints.has_passed(begin, timeline.reports.time)
        return past, *_paths(models, timeline, first, begin, past, keys[2], status)

    own_keys = jax.random.split(keys[0], len(epidemics.leads))
    *rows, status = epidemics.map(run, changed, *state[:3], own_keys)

    # A series may end before the others, and its next rows then lie behind the filter.
    def completed(_: ObservedSeries, index: Array, past: Array, means: Array, *own: Array) -> Array:
        z = jax.random.normal(jax.random.fold_in(keys[1], index), means.T.shape)
        return jnp.where(past, _lognormal(own[0], own[1], z), means.T)

    each = (list(np.arange(len(series))), *map(epidemics.by_series, rows), state.means, state.cv2s)
    return map_series(completed, series, *each), first_failure(*status)


def _lognormal(mean: Array, cv2: Array, z: Array) -> Array:
    variance = jnp.log1p(cv2)
    return jnp.maximum(mean, 0.0) * jnp.exp(jnp.sqrt(variance) * z - variance / 2)


def drawn_states(key: Array, mean: Array, covariance: Array, signed: Any, count: int) -> Array:
    """One a row, with these means and variances: normal where `signed`, and else lognormal."""
    spread = jnp.sqrt(jnp.maximum(jnp.diag(covariance), 0.0))
    unit = jnp.where(spread > 0, spread, 1.0)
    variances, axes = jnp.linalg.eigh(covariance / unit / unit[:, None])
    # The symmetric root is continuous in the covariance, so one key gives like draws.
    root = axes * jnp.sqrt(jnp.maximum(variances, 0.0)) @ axes.T
    z = jax.random.normal(key, (count, len(mean))) @ root
    cv2 = jnp.minimum(spread / jnp.where(mean > 0, mean, 1.0), 1e100) ** 2
    return jnp.where(signed, mean + spread * z, _lognormal(mean, cv2, z))


def report_means(
    timeline: Timeline, dynamics: NoisyDynamics, report: ReportRows, particles: Particles
) -> tuple[Array, Particles]:
    """The report's mean count for each particle, and the particles with its counter emptied."""
    means = jax.vmap(lambda *x: timeline.mean(dynamics, report, *x), 1)(*particles[:3])
    own = jnp.arange(len(particles.counters)) == report.output
    return means, particles._replace(counters=jnp.where(own[:, None], 0.0, particles.counters))


def _paths(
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
    last = jnp.maximum(times[-1], begin)
    limits = jnp.hstack([begin, jnp.clip(changed.dates, begin, last), last])
    # A report at the instant of a change belongs to the piece after it.
    pieces = jnp.where(past, -1, jnp.sum(times >= changed.dates[:, None], axis=0))

    def through(carry: tuple[Particles, Array], piece: Any) -> tuple[Any, Array]:
        index, model, opening, closing = piece
        dynamics = NoisyDynamics(eqx.combine(model, static))
        leaping = Leaping(dynamics, timeline.counting(dynamics), timeline.population)

        def step(carry: Any, row: tuple[ReportRows, Array, Array]) -> tuple[Any, Array]:
            (particles, t, status), (report, place, owner) = carry, row
            until = jnp.clip(report.time, opening, closing)

            def reach() -> tuple[Any, Array]:
                own = jax.random.fold_in(key, place + len(places) * (owner - index))
                moved, found = leaping.advance(particles, t, until, own, status)
                means, emptied = report_means(timeline, dynamics, report, moved)
                moved = moved._replace(
                    counters=jnp.where(owner == index, emptied.counters, moved.counters)
                )
                return (moved, until, found), jnp.where(owner == index, means, 0.0)

            return if_any(owner >= index, reach, (carry, jnp.zeros_like(particles.gone_at)))

        rows = (timeline.reports, places, pieces)
        (particles, _, status), means = lax.scan(step, (carry[0], opening, carry[1]), rows)

        def carried(flat: Array) -> Array:
            return ravel_pytree(changed.carried_over(index, dynamics.unravel(flat)))[0]

        after = jax.vmap(carried, 1, 1)(particles.compartments)
        return (particles._replace(compartments=after), status), means

    each = (jnp.arange(len(changed.models)), arrays, limits[:-1], limits[1:])
    (_, status), means = lax.scan(through, (first, status), each)
    return means.sum(axis=0), status
