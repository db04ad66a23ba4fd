"""The reports of all series of one epidemic, in the order of their times."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.inference.likelihood.series import ObservedSeries
from seasonal_jax.inference.likelihood.stacking import map_series, stacked
from seasonal_jax.model.noise.dynamics import NoisyDynamics
from seasonal_jax.outbreak.ode.observables import observed_level, observed_rate
from seasonal_jax.outbreak.simulator import Observed

# From this many epidemics on, running them side by side saves time.
_BATCH = 6


class ReportRows(NamedTuple):
    """One entry for each edge of each series. Where no row is reported, `cases` is NaN."""

    time: Array
    cases: Array
    output: Array  # its place among the counters and then the levels; a counter is emptied
    family: Array  # its place in `Timeline.families`
    slope: Array
    intercept: Array
    noise: Array


class Timeline(eqx.Module):
    reports: ReportRows
    counted: Array  # for each counter, its place in `flows`
    population: Array  # individuals to one unit of the compartments
    flows: tuple[Observed, ...] = eqx.field(static=True)
    levels: tuple[Observed, ...] = eqx.field(static=True)
    families: tuple[str, ...] = eqx.field(static=True)

    def counting(self, dynamics: NoisyDynamics) -> Array:
        """What one of each event adds to each counter."""

        def added(events: Array) -> Array:
            flows, y = dynamics.flows_from(events), dynamics.initial
            return jnp.array([observed_rate(dynamics.structure, x, flows, y) for x in self.flows])

        if not self.flows:
            return jnp.zeros((0, len(dynamics.owners)))
        return jax.jacrev(added)(jnp.zeros(len(dynamics.owners)))[self.counted]

    def mean(
        self,
        dynamics: NoisyDynamics,
        report: ReportRows,
        flat: Array,
        processes: Array,
        counters: Array,
    ) -> Array:
        """The mean of a report's count in a known state."""
        levels = jnp.array(
            [observed_level(dynamics, x, dynamics.unravel(flat)) for x in self.levels]
        )
        shares = np.array([False] * len(counters) + [x.kind == "share" for x in self.levels])
        outputs = jnp.concatenate([counters, levels])
        outputs *= jnp.where(shares, 1.0, dynamics.reporting_factor(processes))
        own = np.arange(len(outputs)) == report.output
        return report.slope * jnp.sum(jnp.where(own, outputs, 0.0)) + report.intercept


class Epidemics:
    """A timeline for each separate run, all of one shape, and the way back to each series' rows."""

    def __init__(self, series: Sequence[ObservedSeries]) -> None:
        self.series = series
        self.leads = sorted({one.epidemic for one in series})
        groups = [[i for i, one in enumerate(series) if one.epidemic == x] for x in self.leads]
        observed = dict.fromkeys(one.observed for one in series)
        self._flows = tuple(what for what in observed if what.accumulates)
        self._levels = tuple(what for what in observed if not what.accumulates)
        self._families = tuple(dict.fromkeys(one.family for one in series))
        self._counters = max(sum(series[i].observed.accumulates for i in own) for own in groups)
        self._length = max(sum(len(series[i].edges) for i in own) for own in groups)
        self._places: dict[int, Array] = {}
        self._reports = map_series(_reports, series)
        self.timelines = list(map(self._timeline, groups))

    def _timeline(self, group: list[int]) -> Timeline:
        parts, counted, places, used = [], [], {}, 0
        for index in group:
            one = self.series[index]
            if one.observed.accumulates:
                output = len(counted)
                counted.append(self._flows.index(one.observed))
            else:
                output = self._counters + self._levels.index(one.observed)
            kind = (np.full(len(one.edges), x) for x in (output, self._families.index(one.family)))
            time, count, *observation = self._reports[index]
            parts.append(ReportRows._make([time, count, *kind, *observation]))
            places[index] = used + one.first_edge + one.observed.accumulates
            used += len(one.edges)
        reports: ReportRows = jax.tree.map(lambda *own: jnp.concatenate(own), *parts)
        if group[1:]:
            order = jnp.argsort(reports.time, stable=True)
            reports, rank = jax.tree.map(lambda x: x[order], reports), jnp.argsort(order)
            places = {index: rank[own] for index, own in places.items()}
        self._places |= places
        if padding := self._length - used:
            reports = jax.tree.map(lambda x: jnp.pad(x, (0, padding), "edge"), reports)
            reports = reports._replace(cases=reports.cases.at[used:].set(jnp.nan))
        counted = jnp.asarray(counted + [0] * (self._counters - len(counted)), int)
        population = jnp.asarray(self.series[group[0]].observation["population"])
        static = self._flows, self._levels, self._families
        return Timeline(reports, counted, population, *static)

    def map(
        self, function: Callable[..., Any], models: Any = None, *rows: Any, batched: bool = True
    ) -> Any:
        """`function(model, timeline, *row)` for each, stacked, through one copy of its program."""
        models = [one.model for one in self.series] if models is None else models
        runs = [(models[i], own) for i, own in zip(self.leads, self.timelines, strict=True)]
        if len(runs) == 1:
            first = jax.tree.map(lambda x: x[0], rows)
            return jax.tree.map(lambda x: x[None], function(*runs[0], *first))
        arrays, static = stacked(runs)

        def one(given: Any) -> Any:
            return function(*eqx.combine(given[0], static), *given[1])

        together = batched and len(runs) >= _BATCH
        return jax.vmap(one)((arrays, rows)) if together else lax.map(one, (arrays, rows))

    def by_series(self, values: Any) -> list[Array]:
        """From a value for each report of each epidemic, those of each series' rows."""
        return [
            values[self.leads.index(one.epidemic)][self._places[index]]
            for index, one in enumerate(self.series)
        ]


def _reports(one: ObservedSeries) -> tuple[Array, ...]:
    """The fields of `ReportRows`, but for the output and the family."""
    size, ends = len(one.edges), one.first_edge + one.observed.accumulates

    def at_edges(rows: Any, otherwise: float) -> Array:
        if not jnp.ndim(rows):
            return jnp.full(size, rows)
        return jnp.full(size, otherwise).at[ends].set(rows)

    slope, intercept = one.slope_and_intercept
    return (
        jnp.asarray(one.edges - one.observation["reporting_delay"]),
        at_edges(one.counts, np.nan),
        at_edges(slope, 0.0),
        at_edges(intercept, 0.0),
        jnp.full(size, one.noise),
    )
