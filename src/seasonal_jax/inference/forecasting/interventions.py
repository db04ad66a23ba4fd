"""Interventions: changes to parameters on given dates."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from seasonal_jax.errors import InputError
from seasonal_jax.inference.likelihood.parameter_names import Name, resolve
from seasonal_jax.inference.likelihood.problem import ObservedSeries, same_form
from seasonal_jax.inference.likelihood.specification import Specification
from seasonal_jax.model.base import Model
from seasonal_jax.model.parameters import as_floats
from seasonal_jax.model.season_transforms import scale_level
from seasonal_jax.model.seasons import roles
from seasonal_jax.outbreak.model_kinds import simulator_of

_MAX_CHANGES = 50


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


def interventions_of(spec: Specification, changes: Sequence[Change]) -> list[Intervention]:
    if len(changes) > _MAX_CHANGES:
        raise InputError(f"a forecast takes up to {_MAX_CHANGES} changes, not {len(changes)}")

    if changes and not simulator_of(spec.model).resumable:
        raise InputError("a change needs a model with compartments; forecast this one without it")

    def resolved(given: Mapping[str, Any]) -> list[tuple[Name, Any]]:
        pairs = [(resolve(spec, name), as_floats(value)) for name, value in given.items()]
        for name, _ in pairs:
            if not name.of_model or name.target in ("start", "period", "year"):
                raise InputError(f"{name.target} cannot change; change a parameter of the flows")
        return sorted(pairs, key=lambda pair: pair[0].series is not None)

    def intervention(change: Change) -> Intervention:
        time = np.float64(spec.time_of(change.date, "the date of a change"))
        return Intervention(time, resolved(change.values), resolved(change.scale))

    return sorted(map(intervention, changes), key=lambda change: change.time)


def models_of(series: ObservedSeries, interventions: Sequence[Intervention]) -> list[Model]:
    """The series' model before the first intervention and after each, all of one form."""
    # A constant whose amplitude will change is a flat cosine from the beginning.
    models = [series.model]
    for name, _ in (pair for change in interventions for pair in change.values + change.scale):
        models = [models[0].replace({name.target: models[0].get(name.target)})]
    for change in interventions:
        model = models[-1]
        for name, value in change.values:
            if name.series in (None, series.name):
                model = model.replace({name.target: _checked_form(model, name.target, value)})
        for name, factor in change.scale:
            if name.series in (None, series.name):
                model = model.replace({name.target: _scaled(model, name.target, factor)})
        models.append(model)
    return models


def _scaled(model: Model, target: str, factor: Any) -> Any:
    old = model.get(target)
    new = factor * old if eqx.is_array(old) else scale_level(old, factor)
    if new is None:
        raise InputError(f"cannot scale {target}, a {type(old).__name__}; scale a number in it")
    return new


def _checked_form(model: Model, target: str, value: Any) -> Any:
    old = model.get(target)
    if not same_form(value, old):
        levels = [field for field, role in roles(old).items() if role in ("level", "log")]
        example = f", scale it, or change {target}.{levels[0]}" if levels else ""
        raise InputError(
            f"a change cannot alter the kind or size of {target}; give one like it{example}"
        )
    return value
