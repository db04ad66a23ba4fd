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

from seasonal_jax.inference.filtering.moment_filter import one_step_predictions
from seasonal_jax.inference.likelihood.parameter_transforms import Floats, Space
from seasonal_jax.inference.likelihood.piecewise import PiecewiseModel
from seasonal_jax.inference.likelihood.series import ObservedSeries, changed_observation
from seasonal_jax.inference.likelihood.stacking import map_series, stacked
from seasonal_jax.model.noise.terms import noise_of
from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.ode.solver_choice import using
from seasonal_jax.numerics.status import Status, first_failure, nan_if_failed, status_unless
from seasonal_jax.outbreak.model_kinds import simulator_of
from seasonal_jax.outbreak.simulator import Observations


class Prediction(NamedTuple):
    means: list[Array]  # of each row of each series
    steps: Array
    status: Array
    noises: list[Any]  # of each series; with process noise, of each row's predictive distribution


class Problem(eqx.Module):
    """New values or counts cause no new trace; new names, kinds or numbers of rows do."""

    series: tuple[ObservedSeries, ...]
    space: Space
    # For each series, those whose first rows decide when its run begins; none if `start` does.
    start_determined_by: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    # Whether the series differ in their models, and are not views of one run.
    separate_models: bool = eqx.field(static=True)

    @property
    def has_noise(self) -> bool:
        return noise_of(self.series[0].model) is not None

    def series_at(self, values: Any) -> tuple[ObservedSeries, ...]:
        """The series with these values of the free parameters, in the order of `space.names`."""
        changed = []
        for index, series in enumerate(self.series):
            own = [(f, values[i]) for i, f in enumerate(self.space.free) if index in f.series]
            observed = {f.target: x for f, x in own if not f.of_model}
            observation = changed_observation(series.observation, series.model, observed)
            changed.append((observation, {f.target: x for f, x in own if f.of_model}))
        least = jnp.minimum if is_traced((self, values)) else np.minimum
        opening = [
            series.edges[0] - observation["reporting_delay"]
            for series, (observation, _) in zip(self.series, changed, strict=True)
        ]
        for (_, changes), group in zip(changed, self.start_determined_by, strict=True):
            if group:
                changes["start"] = functools.reduce(least, [opening[i] for i in group])
        found: list[ObservedSeries] = []
        for one, (own, changes) in zip(self.series, changed, strict=True):
            first = one.same_run_as
            model = one.model.replace(changes) if first is None else found[first].model
            found.append(dataclasses.replace(one, model=model, observation=own))
        return tuple(found)

    def log_likelihood(self, values: Array, tolerance: ArrayLike, mode: Mode) -> Array:
        """NaN, with NaN derivatives, where the run fails or a value is out of bounds."""
        series = self.series_at(values)
        means, _, status, noises = predict(series, tolerance, mode)
        inside = jnp.all((values >= self.space.low) & (values <= self.space.high))
        status = first_failure(status, status_unless(inside, Status.INVALID_MODEL))
        return nan_if_failed(total_log_density(series, means, noises), status)


def total_log_density(
    series: Sequence[ObservedSeries], means: Sequence[Array], noises: Sequence[Any]
) -> Array:
    terms = map_series(lambda one, *x: one.log_densities(*x).sum(), series, means, noises)
    return jnp.stack(terms).sum()


def split_means(
    series: Sequence[ObservedSeries], means: Floats
) -> list[tuple[ObservedSeries, Floats]]:
    """Each series with its own part of the means of all rows."""
    ends = np.cumsum([len(one.counts) for one in series])
    return list(zip(series, np.split(means, ends[:-1]), strict=True))


def predict(
    series: Sequence[ObservedSeries],
    tolerance: ArrayLike,
    mode: Mode,
    horizons: Any = None,
    changed: Sequence[PiecewiseModel] = (),
) -> Prediction:
    """The mean count of each row; with process noise, given the rows before it.

    Without noise, each series may have its run cut short at one of `horizons`, or its model
    `changed`.
    """
    if noise_of(series[0].model):
        with using(series[0].solver):
            return Prediction(*one_step_predictions(series, tolerance, mode))
    observed = list(dict.fromkeys(one.observed for one in series))
    longest = max(len(one.edges) for one in series)

    def times_of(index: int, one: ObservedSeries) -> Array:
        edges = jnp.pad(one.edges, (0, longest - len(one.edges)), "edge")
        edges = edges if horizons is None else jnp.minimum(edges, horizons[index])
        return edges - one.observation["reporting_delay"]

    def observe(model: Any, times: Array) -> Observations:
        simulator = model if changed else simulator_of(model)
        with using(series[0].solver):
            return simulator.observe(observed, times, tolerance, mode)

    # All runs go through one copy of the solver, which is what takes time to compile.
    leads = [i if changed or x.same_run_as is None else x.same_run_as for i, x in enumerate(series)]
    distinct = sorted(set(leads))
    runs = [(changed[i] if changed else series[i].model, times_of(i, series[i])) for i in distinct]
    if len(runs) == 1:
        found = jax.tree.map(lambda leaf: leaf[None], observe(*runs[0]))
    else:
        arrays, static = stacked(runs)
        found = jax.lax.map(lambda one: observe(*eqx.combine(one, static)), arrays)

    def means_of(one: ObservedSeries, values: Array) -> Array:
        rows = values[observed.index(one.observed)][one.first_edge + one.observed.accumulates]
        return one.means(rows)

    means = [
        means_of(x, found.values[distinct.index(i)]) for i, x in zip(leads, series, strict=True)
    ]
    return Prediction(
        means, found.steps.max(), first_failure(*found.status), [one.noise for one in series]
    )
