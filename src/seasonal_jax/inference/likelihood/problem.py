"""A model, its observations and its free parameters, as one tree of arrays."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.inference.likelihood.distributions import BINOMIAL, FAMILIES
from seasonal_jax.inference.likelihood.parameter_transforms import Floats, Space
from seasonal_jax.model.base import Model
from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.estimate import (
    Status,
    first_failure,
    is_traced,
    nan_if_failed,
    status_unless,
)
from seasonal_jax.outbreak.model_kinds import simulator_of
from seasonal_jax.outbreak.simulator import Observed


class ObservedSeries(eqx.Module):
    """Rows of counts, with the model and the observation parameters that explain them."""

    name: str = eqx.field(static=True)
    observed: Observed = eqx.field(static=True)
    family: str = eqx.field(static=True)
    model: Model
    observation: dict[str, Any]  # those of `naming.OBSERVATION` that its family uses
    edges: Floats  # the ascending times at which rows begin or end
    first_edge: Any  # for each row, where it begins among `edges`
    counts: Floats  # NaN where missing

    @property
    def is_survey(self) -> bool:
        return self.family == BINOMIAL

    @property
    def begins(self) -> Floats:
        return self.edges[self.first_edge]

    @property
    def ends(self) -> Floats:
        return self.edges[self.first_edge + 1]

    @property
    def noise(self) -> Any:
        return self.observation.get(str(FAMILIES[self.family].noise), np.float64(1))

    def means(self, readings: Any) -> Any:
        """The mean count of rows in which the model gives these readings."""
        if self.is_survey:
            return readings * self.noise
        given = self.observation
        return readings * (given["reporting"] * given["population"]) + given["background"]

    def log_densities(self, means: Array, noise: Array) -> Array:
        """One for each row, and 0 where the count is missing."""
        seen = ~jnp.isnan(self.counts)
        counts, means = jnp.where(seen, self.counts, 0.0), jnp.where(seen, means, 0.5)
        return jnp.where(seen, FAMILIES[self.family].log_density(counts, means, noise), 0.0)


class Prediction(NamedTuple):
    means: list[Array]  # of each row of each series
    steps: Array
    status: Array


class Problem(eqx.Module):
    """New values or counts cause no new trace; new names, kinds or numbers of rows do."""

    series: tuple[ObservedSeries, ...]
    space: Space
    # For each series, those whose first rows decide when its run begins; none if `start` does.
    openers: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    # Whether the series differ in their models, and are not views of one run.
    apart: bool = eqx.field(static=True)

    def series_at(self, values: Any) -> tuple[ObservedSeries, ...]:
        """The series with these values of the free parameters, in the order of `space.names`."""
        changed = []
        for index, series in enumerate(self.series):
            own = [(f, values[i]) for i, f in enumerate(self.space.free) if index in f.series]
            observation = series.observation | {f.target: x for f, x in own if not f.of_model}
            changed.append((observation, {f.target: x for f, x in own if f.of_model}))
        least = jnp.minimum if is_traced((self, values)) else np.minimum
        opening = [
            series.edges[0] - observation["reporting_delay"]
            for series, (observation, _) in zip(self.series, changed, strict=True)
        ]
        for (_, changes), openers in zip(changed, self.openers, strict=True):
            if openers:
                changes["start"] = functools.reduce(least, [opening[i] for i in openers])
        return tuple(
            dataclasses.replace(series, model=series.model.replace(changes), observation=own)
            for series, (own, changes) in zip(self.series, changed, strict=True)
        )

    def log_likelihood(self, values: Array, tolerance: ArrayLike, mode: Mode) -> Array:
        """NaN, with NaN derivatives, where the run fails or a value is out of bounds."""
        series = self.series_at(values)
        means, _, status = predict(series, tolerance, mode)
        inside = jnp.all((values >= self.space.low) & (values <= self.space.high))
        status = first_failure(status, status_unless(inside, Status.INVALID_MODEL))
        terms = [s.log_densities(m, s.noise).sum() for s, m in zip(series, means, strict=True)]
        return nan_if_failed(jnp.stack(terms).sum(), status)


def predict(
    series: Sequence[ObservedSeries], tolerance: ArrayLike, mode: Mode, horizons: Any = None
) -> Prediction:
    """The mean count of each row. Each run can be cut short at its own of `horizons`."""
    observed = list(dict.fromkeys(one.observed for one in series))
    longest = max(len(one.edges) for one in series)

    def times_of(index: int, one: ObservedSeries) -> Array:
        edges = jnp.pad(one.edges, (0, longest - len(one.edges)), "edge")
        edges = edges if horizons is None else jnp.minimum(edges, horizons[index])
        return edges - one.observation["reporting_delay"]

    def read(model: Model, times: Array) -> Any:
        return simulator_of(model).observe(observed, times, tolerance, mode)

    # All runs go through one copy of the solver, which is what takes time to compile.
    runs = [(one.model, times_of(index, one)) for index, one in enumerate(series)]
    if len(runs) == 1:
        readings = jax.tree.map(lambda leaf: leaf[None], read(*runs[0]))
    else:
        arrays, static = eqx.partition(runs, eqx.is_array)
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *arrays)
        readings = jax.lax.map(lambda one: read(*eqx.combine(one, static[0])), stacked)

    def means_of(one: ObservedSeries, values: Array) -> Array:
        rows = values[observed.index(one.observed)][one.first_edge + one.observed.accumulates]
        return one.means(rows)

    means = [means_of(one, readings.values[index]) for index, one in enumerate(series)]
    return Prediction(means, readings.steps.max(), first_failure(*readings.status))
