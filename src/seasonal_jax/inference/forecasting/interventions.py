"""Interventions: changes to parameters, and pulses, on given dates."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from seasonal_jax.errors import InputError, error_prefix, suggest
from seasonal_jax.inference.forecasting.uncertain_sizes import UncertainSize
from seasonal_jax.inference.likelihood.parameter_names import Name, resolve
from seasonal_jax.inference.likelihood.piecewise import PiecewiseModel, Transfer
from seasonal_jax.inference.likelihood.series import ObservedSeries
from seasonal_jax.inference.likelihood.specification import Specification, require_series
from seasonal_jax.inference.likelihood.stacking import same_form
from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.flow_graph import Structure, initial_state
from seasonal_jax.model.compartments.flows import parse_arrow, write_arrow
from seasonal_jax.model.compartments.layout import FlowEnd
from seasonal_jax.model.parameters import as_floats
from seasonal_jax.model.season_transforms import scale_level
from seasonal_jax.model.seasons import roles
from seasonal_jax.outbreak.model_kinds import simulator_of

_MAX_CHANGES = 50


@dataclasses.dataclass(frozen=True, repr=False)
class Change:
    """From `date` (or a model time) on, parameters take `values`, or are multiplied by `scale`.

    Both are dicts by dotted name, or `name@series`. Scaling a season scales it all year round.
    Later changes build on earlier ones, and each lasts `until` a date, if it has one.

    A `pulse` moves people on the date: `{"S -> R": 0.6}` moves that share of S, and `{"-> I": 10}`
    adds that number. Any of these sizes may be uncertain, and spelt as a prior: `"beta(6, 4)"`.

    >>> sj.Change("2025-03-01", scale={"vectors": 0.5})
    Change(date='2025-03-01', scale={'vectors': 0.5}, values={})
    >>> print(sj.Change("2025-03-01", scale={"vectors": "uniform(0.3, 0.7)"}, until="2025-06-01"))
    vectors × uniform(0.3, 0.7) from 2025-03-01 until 2025-06-01
    """

    date: Any
    _: dataclasses.KW_ONLY
    scale: Mapping[str, float | str] = dataclasses.field(default_factory=dict)
    values: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    pulse: Mapping[str, float | str] = dataclasses.field(default_factory=dict)
    until: Any = None

    def __post_init__(self) -> None:
        parts = (self.scale, self.values, self.pulse)
        if not (all(isinstance(part, Mapping) for part in parts) and any(parts)):
            raise InputError(
                'a change needs scale= or values=, a dict such as {"vectors": 0.5}, or pulse='
            )
        if self.until is not None and not (self.scale or self.values):
            raise InputError("a pulse happens at an instant, so leave out its end")
        for name, factor in self.scale.items():
            if not _within(factor, math.inf):
                raise InputError(f"scale {name} by a number, 0 or more, not {factor!r:.40}")
        for arrow, size in self.pulse.items():
            if not _within(size, most := _largest_pulse(arrow)):
                wanted = "a share of its source, from 0 to 1" if most == 1 else "0 or more"
                raise InputError(f"the pulse {arrow} must be {wanted}, not {size!r:.40}")
        for size in uncertain_sizes([self]):
            size.quantiles(0.5)  # refuses a misspelt one

    def __repr__(self) -> str:
        later = {"pulse": self.pulse or None, "until": self.until}
        rest = "".join(f", {key}={x!r}" for key, x in later.items() if x is not None)
        return f"Change(date={self.date!r}, scale={self.scale!r}, values={self.values!r}{rest})"

    def __str__(self) -> str:
        lasting = [f"{name} = {_shown(value)}" for name, value in self.values.items()]
        lasting += [f"{name} × {_shown(factor)}" for name, factor in self.scale.items()]
        end = "" if self.until is None else f" until {_shown(self.until)}"
        parts = [f"pulse {x} of {_shown(y)} at {_shown(self.date)}" for x, y in self.pulse.items()]
        parts += [f"{', '.join(lasting)} from {_shown(self.date)}{end}"] * bool(lasting)
        return ", ".join(parts)


def _within(size: Any, most: float) -> bool:
    is_number = isinstance(size, int | float | np.number)
    return isinstance(size, str) or bool(is_number and 0 <= size <= most and math.isfinite(size))


def _largest_pulse(arrow: str) -> float:
    return 1.0 if parse_arrow(str(arrow).partition("@")[0])[0] else math.inf


def _shown(value: Any) -> str:
    if isinstance(value, eqx.Module):
        return f"a new {type(value).__name__}"
    return f"{value:g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


def _sizes(change: Change) -> list[dict[str, Any]]:
    """Its values, factors and pulses, as arrays or as `UncertainSize`s."""

    def size(name: str, given: Any, low: float, high: float) -> Any:
        return UncertainSize(name, given, low, high) if isinstance(given, str) else as_floats(given)

    return [
        {name: size(name, x, -math.inf, math.inf) for name, x in change.values.items()},
        {name: size(name, x, 0, math.inf) for name, x in change.scale.items()},
        {name: size(name, x, 0, _largest_pulse(name)) for name, x in change.pulse.items()},
    ]


def uncertain_sizes(changes: Sequence[Change]) -> list[UncertainSize]:
    sizes = (x for change in changes for part in _sizes(change) for x in part.values())
    return list(dict.fromkeys(x for x in sizes if isinstance(x, UncertainSize)))


class Intervention(NamedTuple):
    """A `Change` with its names resolved. A size that is an `int` is a place among the draws."""

    values: list[tuple[Name, Any]]
    scale: list[tuple[Name, Any]]
    pulses: list[tuple[str, str | None, Any]]  # an arrow, its series if it has one, and its size
    first: int  # its date's place among those of the scenario
    last: int  # that of its end, which is past them all if it has none


class Scenario(NamedTuple):
    """New dates or sizes cause no new trace, as long as the dates keep their order."""

    dates: Any  # ascending
    interventions: list[Intervention]

    @classmethod
    def of(
        cls, spec: Specification, changes: Sequence[Change], uncertain: Sequence[UncertainSize]
    ) -> "Scenario":
        if len(changes) > _MAX_CHANGES:
            raise InputError(f"a forecast takes up to {_MAX_CHANGES} changes, not {len(changes)}")
        if changes and not simulator_of(spec.model).resumable:
            raise InputError(
                "a change needs a model with compartments; forecast this one without it"
            )
        spans = [span_of(spec, change) for change in changes]
        dates = np.array(sorted({time for span in spans for time in span} - {math.inf}), float)

        def placed(size: Any) -> Any:
            return uncertain.index(size) if isinstance(size, UncertainSize) else size

        def intervention(change: Change, span: tuple[float, float]) -> Intervention:
            values, scale, pulses = ({k: placed(x) for k, x in y.items()} for y in _sizes(change))
            pulses = [(*_resolved_arrow(spec, text), size) for text, size in pulses.items()]
            first, last = np.searchsorted(dates, span).tolist()
            return Intervention(_named(spec, values), _named(spec, scale), pulses, first, last)

        found = map(intervention, changes, spans)
        return cls(dates, sorted(found, key=lambda change: change.first))

    def postponed(self) -> "Scenario":
        """The same changes, which never come: no intervention, by the same compiled program."""
        return self._replace(dates=np.full(len(self.dates), np.inf))

    def split_at(self, dates: Any) -> "Scenario":
        """The same changes among more dates, which must include its own."""
        places = np.searchsorted(dates, np.append(self.dates, np.inf)).tolist()
        moved = [x._replace(first=places[x.first], last=places[x.last]) for x in self.interventions]
        return Scenario(dates, moved)

    def applied_to(self, series: ObservedSeries, draws: Any) -> PiecewiseModel:
        """The series' model before the first date and after each, at these uncertain sizes."""

        def size(given: Any) -> Any:
            return draws[given] if isinstance(given, int) else given

        def changed(model: Model, change: Intervention) -> Model:
            for pairs, new in ((change.values, _checked_form), (change.scale, _scaled)):
                for name, given in pairs:
                    if name.series in (None, series.name):
                        model = model.replace({name.target: new(model, name.target, size(given))})
            return model

        # A constant whose amplitude will change is a flat cosine from the beginning.
        models = [series.model]
        for name, _ in (pair for x in self.interventions for pair in x.values + x.scale):
            models = [models[0].replace({name.target: models[0].get(name.target)})]
        for date in range(len(self.dates)):
            # A factor of 0 cannot be undone, so after an end the others are applied anew.
            anew = any(change.last == date for change in self.interventions)
            model = models[0 if anew else -1]
            for change in self.interventions:
                if change.first == date or (anew and change.first < date < change.last):
                    model = changed(model, change)
            models.append(model)
        transfers = [
            Transfer(change.first, arrow, size(given) * (whose in (None, series.name)))
            for change in self.interventions
            for arrow, whose, given in change.pulses
        ]
        return PiecewiseModel(models, self.dates, transfers)

    def check(self, series: ObservedSeries, draws: Any) -> None:
        """Refuse what the model cannot take."""
        piecewise = self.applied_to(series, draws)
        jax.eval_shape(lambda: piecewise.carried_over(0, initial_state(piecewise.models[0])))


def span_of(spec: Specification, change: Change) -> tuple[float, float]:
    """In model time."""
    begin = spec.time_of(change.date, "the date of a change")
    end = math.inf if change.until is None else spec.time_of(change.until, "the end of a change")
    if not begin < end:
        raise InputError(f"a change must end after it begins, unlike {change}")
    return begin, end


def _named(spec: Specification, given: Mapping[str, Any]) -> list[tuple[Name, Any]]:
    pairs = [(resolve(spec, name), value) for name, value in given.items()]
    for name, _ in pairs:
        if not name.of_model or name.target in ("start", "period", "year"):
            raise InputError(f"{name.target} cannot change; change a parameter of the flows")
    return sorted(pairs, key=lambda pair: pair[0].series is not None)


def _resolved_arrow(spec: Specification, text: str) -> tuple[str, str | None]:
    arrow, at, series = (part.strip() for part in text.partition("@"))
    model: Any = spec.model
    layout, ends = Structure.of(model).layout, parse_arrow(arrow)
    with error_prefix(f"the pulse {text}: "):
        if at:
            require_series(series, spec.tables)
        for end in filter(None, ends):
            if (name := FlowEnd.of(end, layout.shapes, layout.axes).name) not in layout.shapes:
                raise InputError(f"no compartment {name!r}; {suggest(name, layout.shapes)}")
    return write_arrow(*ends), series or None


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
