"""A bootstrap particle filter, whose likelihood needs no Gaussian approximation."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.inference.filtering.paths import report_means
from seasonal_jax.inference.filtering.timeline import Epidemics, ReportRows, Timeline
from seasonal_jax.inference.likelihood.distributions import FAMILIES
from seasonal_jax.inference.likelihood.series import ObservedSeries
from seasonal_jax.model.compartments.validation import validity
from seasonal_jax.model.noise.dynamics import NoisyDynamics
from seasonal_jax.numerics.status import first_failure
from seasonal_jax.stochastic.tau_leaping import Leaping

# A count that no particle can explain costs this much, as in pomp, and the filter goes on.
LEAST_LOG_DENSITY = math.log(1e-18)


def filter_particles(
    series: Sequence[ObservedSeries], key: Array, size: int
) -> tuple[list[Array], list[Array], Array]:
    """Each row's log-likelihood given those before and its effective sample size; a status."""
    epidemics = Epidemics(series)
    keys = jax.random.split(key, len(epidemics.leads))
    terms, sizes, status = epidemics.map(
        functools.partial(_run, size=size), None, keys, batched=False
    )
    return epidemics.by_series(terms), epidemics.by_series(sizes), first_failure(*status)


def _run(model: Any, timeline: Timeline, key: Array, size: int) -> tuple[Array, Array, Array]:
    dynamics, (key, first_key) = NoisyDynamics(model), jax.random.split(key)
    leaping = Leaping(dynamics, timeline.counting(dynamics), timeline.population)
    densities = [FAMILIES[name].log_density for name in timeline.families]

    def step(carry: Any, row: tuple[ReportRows, Array]) -> tuple[Any, tuple[Array, Array]]:
        (particles, t, status), (report, key) = carry, row
        keys, until = jax.random.split(key), jnp.maximum(report.time, t)
        particles, status = leaping.advance(particles, t, until, keys[0], status)
        means, particles = report_means(timeline, dynamics, report, particles)
        logs = lax.switch(
            report.family, densities, report.cases, jnp.maximum(means, 0.0), report.noise
        )
        logs = jnp.where(jnp.isnan(report.cases), 0.0, jnp.where(jnp.isnan(logs), -jnp.inf, logs))
        best = logs.max()
        # Even where all particles are far out, the nearest are the ones to keep.
        weights = jnp.where(jnp.isfinite(best), jnp.exp(logs - best), 1.0)
        totals = jnp.cumsum(weights)
        marks = totals[-1] * (jnp.arange(size) + jax.random.uniform(keys[1])) / size
        chosen = jnp.searchsorted(totals, marks).clip(max=size - 1)
        particles = jax.tree.map(lambda part: part[..., chosen], particles)
        term = jnp.maximum(best + jnp.log(totals[-1] / size), LEAST_LOG_DENSITY)
        effective = jnp.where(jnp.isfinite(best), totals[-1] ** 2 / jnp.sum(weights**2), 0.0)
        return (particles, until, status), (term, effective)

    particles = leaping.initial(first_key, dynamics.flat_initial, size)
    first = (particles, dynamics.start, jnp.asarray(validity(model, periodic=False), jnp.int32))
    rows = (timeline.reports, jax.random.split(key, len(timeline.reports.time)))
    (_, _, status), (terms, sizes) = lax.scan(step, first, rows)
    return terms, sizes, status
