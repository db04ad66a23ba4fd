"""Runs in which parameters change on given dates."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.errors import InputError
from seasonal_jax.inference.likelihood.parameter_names import Name, resolve
from seasonal_jax.inference.likelihood.problem import ObservedSeries, Problem, predict
from seasonal_jax.inference.likelihood.specification import Specification
from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.flow_graph import initial_state
from seasonal_jax.model.parameters import as_floats
from seasonal_jax.model.seasons import Cosine, Covariate, Harmonics, Steps, Table
from seasonal_jax.numerics.batching import PLAIN
from seasonal_jax.numerics.estimate import first_failure
from seasonal_jax.outbreak.model_kinds import simulator_of

_MAX_CHANGES = 50
_TOLERANCE = 1e-7
# The field of each kind of season to which its value is proportional.
_SIZES = {Cosine: "mean", Harmonics: "mean", Steps: "levels", Table: "values", Covariate: "values"}


@dataclasses.dataclass(frozen=True)
class Change:
    """From `date` (or a model time) on, parameters take `values`, or are multiplied by `scale`.

    Both are dicts by dotted name, or `name@series`. Scaling a season scales it all year round.
    The compartments stay as they are on that date, and later changes build on earlier ones.

    >>> sj.Change("2025-03-01", scale={"vectors": 0.5})
    Change(date='2025-03-01', scale={'vectors': 0.5}, values={})
    """

    date: Any
    _: dataclasses.KW_ONLY
    scale: Mapping[str, float] = dataclasses.field(default_factory=dict)
    values: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        dicts = isinstance(self.scale, Mapping) and isinstance(self.values, Mapping)
        if not (dicts and (self.scale or self.values)):
            raise InputError('a change needs scale= or values=, a dict such as {"vectors": 0.5}')
        for name, factor in self.scale.items():
            if not (isinstance(factor, int | float | np.number) and 0 <= factor < math.inf):
                raise InputError(f"scale {name} by a number, 0 or more, not {factor!r:.40}")

    def __str__(self) -> str:
        parts = [f"{name} = {_shown(value)}" for name, value in self.values.items()]
        parts += [f"{name} × {factor:g}" for name, factor in self.scale.items()]
        return f"{', '.join(parts)} from {_shown(self.date)}"


def _shown(value: Any) -> str:
    if isinstance(value, eqx.Module):
        return f"a new {type(value).__name__}"
    return f"{value:g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


class Intervention(NamedTuple):
    """A `Change` with its names resolved, and its numbers as arrays."""

    time: Any
    values: list[tuple[Name, Any]]
    scale: list[tuple[Name, Any]]


def stages_of(request: Specification, changes: Sequence[Change]) -> list[Intervention]:
    if len(changes) > _MAX_CHANGES:
        raise InputError(f"a forecast takes up to {_MAX_CHANGES} changes, not {len(changes)}")

    if changes and not simulator_of(request.model).resumable:
        raise InputError("a change needs a model with compartments; forecast this one without it")

    def resolved(given: Mapping[str, Any]) -> list[tuple[Name, Any]]:
        pairs = [(resolve(request, name), as_floats(value)) for name, value in given.items()]
        for name, _ in pairs:
            if not name.of_model or name.target in ("start", "period", "year"):
                raise InputError(f"{name.target} cannot change; change a parameter of the flows")
        return sorted(pairs, key=lambda pair: pair[0].series is not None)

    found = [
        Intervention(
            np.float64(request.time_of(x.date, "the date of a change")),
            resolved(x.values),
            resolved(x.scale),
        )
        for x in changes
    ]
    return sorted(found, key=lambda stage: stage.time)


def models_of(series: ObservedSeries, stages: Sequence[Intervention]) -> list[Model]:
    """The series' model before the first stage and after each, all of one form."""
    # A constant whose amplitude will change is a flat cosine from the beginning.
    models = [series.model]
    for name, _ in (pair for stage in stages for pair in stage.values + stage.scale):
        models = [models[0].replace({name.target: models[0].get(name.target)})]
    for stage in stages:
        model = models[-1]
        for name, value in stage.values:
            if name.series in (None, series.name):
                model = model.replace({name.target: _like(model, name.target, value)})
        for name, factor in stage.scale:
            if name.series in (None, series.name):
                target = _size(model, name.target)
                model = model.replace({target: factor * model.get(target)})
        models.append(model)
    return models


def _size(model: Model, target: str) -> str:
    old = model.get(target)
    if not eqx.is_array(old) and type(old) not in _SIZES:
        raise InputError(f"cannot scale {target}, a {type(old).__name__}; scale a number in it")
    return target if eqx.is_array(old) else f"{target}.{_SIZES[type(old)]}"


def _like(model: Model, target: str, value: Any) -> Any:
    def form(node: Any) -> Any:
        return jax.tree.structure(node), [np.shape(leaf) for leaf in jax.tree.leaves(node)]

    old = model.get(target)
    if form(value) != form(old):
        example = "" if eqx.is_array(old) else f", scale it, or change {_size(model, target)}"
        raise InputError(
            f"a change cannot alter the kind or size of {target}; give one like it{example}"
        )
    return value


def staged_means(
    problem: Problem, values: Array, stages: Sequence[Intervention]
) -> tuple[tuple[ObservedSeries, ...], list[Array], Array]:
    """The series at these values, the mean count of each of their rows, and a status."""
    series = problem.series_at(values)
    if not stages:
        means, _, status = predict(series, _TOLERANCE, PLAIN)
        return series, means, status
    observed = list(dict.fromkeys(one.observed for one in series))
    longest = max(len(one.edges) for one in series)
    accumulates = np.array([what.accumulates for what in observed])[:, None]
    dates = jnp.array([stage.time for stage in stages], float)
    _, static = eqx.partition(models_of(series[0], stages)[0], eqx.is_array)

    def stacked(trees: Sequence[Any]) -> Any:
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *eqx.filter(trees, eqx.is_array))

    def read(arguments: tuple[Any, Array]) -> tuple[Array, Array]:
        models, times = arguments
        first = eqx.combine(jax.tree.map(lambda leaf: leaf[0], models), static)
        last = jnp.maximum(times[-1], first.start)
        limits = jnp.hstack([first.start, jnp.clip(dates, first.start, last), last])

        # Each stage runs through all the times, standing still before and after its own.
        def resume(state: Any, stage: Any) -> tuple[Any, Any]:
            model, begin, end = stage
            model = eqx.combine(model, static).replace({"start": begin})
            found = simulator_of(model).observe(
                observed, jnp.clip(times, begin, end), _TOLERANCE, PLAIN, state
            )
            return jax.tree.map(lambda rows: rows[-1], found.states), (found.values, found.status)

        each = (models, limits[:-1], limits[1:])
        _, (readings, statuses) = lax.scan(resume, initial_state(first), each)
        return jnp.where(
            accumulates, readings.sum(axis=0), _own(readings, limits, times)
        ), first_failure(*statuses)

    runs = [
        (
            stacked(models_of(one, stages)),
            jnp.pad(one.edges, (0, longest - len(one.edges)), "edge")
            - one.observation["reporting_delay"],
        )
        for one in series
    ]
    readings, statuses = lax.map(read, stacked(runs))
    means = [
        one.means(own[observed.index(one.observed), one.first_edge + one.observed.accumulates])
        for one, own in zip(series, readings, strict=True)
    ]
    return series, means, first_failure(*statuses)


def _own(readings: Array, limits: Array, times: Array) -> Array:
    """Of each stage's readings, those at the times that fall in it."""
    stage = jnp.sum(times > limits[1:-1, None], axis=0)
    return jnp.take_along_axis(readings, stage[None, None], axis=0)[0]
