"""The arguments that define a likelihood, validated and put in one form."""

import dataclasses
import functools
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from seasonal_jax.clock import Clock
from seasonal_jax.errors import InputError, suggest
from seasonal_jax.inference.likelihood.by_group import observing_groups
from seasonal_jax.inference.likelihood.custom_distribution import custom_family
from seasonal_jax.inference.likelihood.distributions import family_named
from seasonal_jax.model.base import Model
from seasonal_jax.model.groups.axes import split_outside_brackets
from seasonal_jax.model.io.noise_table import noise_key, with_guessed_noise
from seasonal_jax.model.noise.terms import DEMOGRAPHIC, NOISE

if TYPE_CHECKING:
    import pandas as pd

ONLY_SERIES = "cases"
MAX_SERIES, MAX_ROWS = 64, 100_000


@dataclasses.dataclass(frozen=True)
class Serosurvey:
    """A seroprevalence survey: `positive` of `tested` hosts, sampled at random on a `date`.

    The date may be a model time. The positive are the hosts who are no longer susceptible, or else
    those in `compartments`, such as `"I + R"`. Where each series has its own run, name a `series`.
    """

    date: Any
    positive: int
    tested: int
    _: dataclasses.KW_ONLY
    compartments: str | None = None
    series: str | None = None

    def __post_init__(self) -> None:
        numbers = (self.positive, self.tested)
        whole = all(isinstance(n, int | float | np.number) and n % 1 == 0 for n in numbers)
        if not (whole and 0 <= self.positive <= self.tested and self.tested > 0):
            raise InputError(
                "a serosurvey needs whole numbers, with no more positive than tested, "
                f"not {self.positive!r} of {self.tested!r}"
            )


@dataclasses.dataclass(frozen=True)
class Specification:
    """The arguments of `fit` from which `build_problem` makes the `Problem`."""

    model: Model
    tables: dict[str, "pd.DataFrame"]  # each with start, end and cases
    free: tuple[str, ...]
    separate: tuple[str, ...]
    values: dict[str, Any]
    bounds: dict[str, tuple[Any, Any]]
    observe: dict[str, str | None]  # by series
    likelihood: dict[str, str]  # by series
    start: Any
    serosurveys: tuple[Serosurvey, ...]

    @classmethod
    def of(
        cls,
        model: Model,
        cases: Any,
        free: Any,
        separate: Any,
        values: Any,
        bounds: Any,
        observe: Any,
        likelihood: Any,
        start: Any,
        serosurveys: Any,
        noise: Any = (),
    ) -> "Specification":
        if not isinstance(model, Model):
            raise InputError(f'model must be a model, such as sj.load("sir"), not {model!r:.40}')
        tables = _tables(cases)
        surveys = tuple(serosurveys) if isinstance(serosurveys, Iterable) else (serosurveys,)
        if not all(isinstance(survey, Serosurvey) for survey in surveys):
            raise InputError('serosurveys must be like [sj.Serosurvey("2025-06-01", 66, 100)]')
        for name, given in (("values", values), ("bounds", bounds)):
            if not isinstance(given, Mapping | None):
                raise InputError(f"{name} must be a dict by parameter name, not {given!r:.40}")
        for name, pair in (bounds or {}).items():
            if isinstance(pair, str) or np.shape(np.array(pair, object)) != (2,):
                raise InputError(f"the bounds of {name} must be (low, high); None means no bound")
        families = _by_series(likelihood, tables, "likelihood")
        if noisy := [noise_key(name) for name in _names(noise, "noise")]:
            model = with_guessed_noise(model, noisy)
        freed = [f"{NOISE}.{name}" for name in noisy if name != DEMOGRAPHIC]
        return cls(
            model,
            tables,
            tuple(dict.fromkeys([*_names(free), *freed])),
            _names(separate),
            dict(values or {}),
            {name: (low, high) for name, (low, high) in (bounds or {}).items()},
            observing_groups(model, _by_series(observe, tables, "observe")),
            {name: _family(own) for name, own in families.items()},
            start,
            surveys,
        )

    @functools.cached_property
    def clock(self) -> Clock | None:
        """None where the rows are in the model's own time."""
        year = first_year(self.tables.values())
        if year is None:
            return None
        stated = self.values.get("year", self.model.year)
        return Clock(year, float(stated or self.values.get("period", self.model.period)))

    def time_of(self, moment: Any, what: str) -> float:
        """The model time of a date, or a number as it is."""
        if isinstance(moment, int | float | np.number) and np.isfinite(moment):
            return float(moment)
        clock = self.clock
        if clock is not None and re.match(r"\d{4}-\d\d-\d\d", str(moment)):
            try:
                return float(clock.times(moment))
            except ValueError:
                pass
        wanted = "a number, as the rows' times are" if clock is None else "a date like 2024-08-12"
        raise InputError(f"{what} must be {wanted}, not {moment!r:.40}")

    def label(self, time: float) -> str:
        """A model time as the user would write it."""
        clock = self.clock
        return f"t = {time:g}" if clock is None else str(clock.dates(time).astype("datetime64[D]"))


def first_year(tables: Iterable["pd.DataFrame"]) -> int | None:
    """The year at whose start the model's time is 0, if the rows are dated."""
    dated = [table["start"].iloc[0] for table in tables if table["start"].dtype.kind == "M"]
    return min(dated).year if dated else None


def require_series(name: str, known: Collection[str], prefix: str = "") -> None:
    if name not in known:
        raise InputError(f"{prefix}no series {name!r}; {suggest(str(name), known)}")


def _tables(cases: Any) -> dict[str, "pd.DataFrame"]:
    from seasonal_jax.data.cases import read_cases

    if isinstance(cases, Sequence) and not isinstance(cases, str | os.PathLike):
        raise InputError("cases must be a table from read_cases, or a dict of them by series name")
    given = cases if isinstance(cases, Mapping) else {ONLY_SERIES: cases}
    if not 0 < len(given) <= MAX_SERIES:
        raise InputError(f"a fit takes 1 to {MAX_SERIES} series, not {len(given)}")
    tables = {str(name): read_cases(table) for name, table in given.items()}
    if len({table["start"].dtype.kind == "M" for table in tables.values()}) > 1:
        raise InputError("some series have dates and others model times; give all the same kind")
    if sum(map(len, tables.values())) > MAX_ROWS:
        raise InputError(f"a fit takes up to {MAX_ROWS:,} rows; keep fewer, or add them up by week")
    return tables


def _family(given: Any) -> str:
    return custom_family(given) if callable(given) else family_named(given or "negative-binomial")


def _names(given: Any, what: str = "free") -> tuple[str, ...]:
    items = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not all(isinstance(item, str) for item in items):
        if what == "noise":
            raise InputError(f'noise takes names, such as ["beta", "S -> E"], not {given!r:.60}')
        raise InputError(f'free parameters are names, such as ["beta.mean"], not {given!r:.60}')
    return tuple(dict.fromkeys(filter(None, split_outside_brackets(",".join(items), ","))))


def _by_series(given: Any, tables: Mapping[str, Any], what: str) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(tables, given)
    for name in given:
        require_series(name, tables, f"{what}: ")
    return {name: given.get(name) for name in tables}
