"""From a request to the problem that is solved."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.inference.likelihood.distributions import BINOMIAL, FAMILIES, GAUSSIAN, NOISES
from seasonal_jax.inference.likelihood.parameter_names import (
    OBSERVATION,
    Name,
    model_axis,
    numbers_under,
    resolve,
)
from seasonal_jax.inference.likelihood.parameter_transforms import (
    Free,
    ParameterRange,
    Space,
    bounded,
)
from seasonal_jax.inference.likelihood.problem import ObservedSeries, Problem
from seasonal_jax.inference.likelihood.specification import Serosurvey, Specification
from seasonal_jax.model.base import Model
from seasonal_jax.numerics.estimate import is_traced
from seasonal_jax.outbreak.model_kinds import simulator_of

MAX_FREE = 500


def build_problem(request: Specification) -> Problem:
    values = {resolve(request, name): value for name, value in request.values.items()}
    if request.start is not None:
        values[Name("start", True, None)] = request.start
    for name in values:
        if name.target == "start":
            values[name] = request.time_of(values[name], "start")
    # A value for one series comes after, and so overrides, one for all.
    values = dict(sorted(values.items(), key=lambda item: item[0].series is not None))
    series = [_series(request, name, values) for name in request.tables]
    names = _free_names(request, series, values)
    if len(names) > MAX_FREE:
        raise InputError(f"a fit takes up to {MAX_FREE} free parameters, not {len(names)}")

    apart = len(series) > 1 and any(name.of_model and name.series for name in [*names, *values])
    groups = [(i,) if apart else tuple(range(len(series))) for i in range(len(series))]
    series = _alike(series, names, values)
    owners = [one.name for one in series]
    for survey in request.serosurveys:
        owner = _owner(request, survey, apart)
        series.append(_survey(request, survey, series[owners.index(owner)].model))
        groups.append(groups[owners.index(owner)])
        owners.append(owner)

    free = [_free(request, name, series, owners) for name in names]
    bounds = {resolve(request, name): pair for name, pair in request.bounds.items()}
    for name in bounds:
        if not any(map(name.covers, names)):
            spelt = name.spelt(request.model)
            raise InputError(f"{spelt} has bounds but is not free; free it, or drop its bounds")
    axes = [
        _axis(request, name, [series[i] for i in one.series], values, bounds)
        for name, one in zip(names, free, strict=True)
    ]
    starts = [name for name in [*names, *values] if name.target == "start"]
    openers = [
        () if any(name.series in (None, owner) for name in starts) else group
        for owner, group in zip(owners, groups, strict=True)
    ]
    return Problem(tuple(series), Space(free, axes), tuple(openers), apart)


def _series(request: Specification, name: str, values: dict[Name, Any]) -> ObservedSeries:
    own = {key: value for key, value in values.items() if key.series in (None, name)}
    model = request.model.replace({key.target: x for key, x in own.items() if key.of_model})
    table, family, clock = request.tables[name], request.likelihood[name], request.clock
    begins, ends = (
        table[side].to_numpy(float, copy=True) if clock is None else clock.times(table[side])
        for side in ("start", "end")
    )
    counts = table["cases"].to_numpy(float)
    defaults = {key: axis.guess for key, axis in OBSERVATION.items()}
    defaults["sd"] = float(np.nanstd(counts)) or 1.0
    used = [key for key in OBSERVATION if key not in NOISES or key == FAMILIES[family].noise]
    given = {key.target: _checked(key.target, x) for key, x in own.items() if not key.of_model}
    observation = {key: np.float64(given.get(key, defaults[key])) for key in used}
    # Rows that meet only to rounding share an edge.
    ends[:-1] = np.where(
        begins[1:] - ends[:-1] < 1e-9 * (ends - begins)[:-1], begins[1:], ends[:-1]
    )
    edges = np.union1d(begins, ends)
    observed = simulator_of(model, "fit").observable(request.observe[name])
    if not is_traced(model):
        spelt = Name("population", False, None).spelt(model)
        _check_units(model, counts, given.get("population"), spelt, family)
    return ObservedSeries(
        name, observed, family, model, observation, edges, edges.searchsorted(begins), counts
    )


def _check_units(
    model: Model, counts: Any, population: float | None, spelt: str, family: str
) -> None:
    """A model in shares needs a population to explain counts, and one in people must have none."""
    with jax.ensure_compile_time_eval():
        hosts = float(simulator_of(model).hosts()[0])
    if population is not None and hosts > 1.01:
        raise InputError(f"the model already has {hosts:g} hosts, so leave out {spelt}")
    if population is None and abs(hosts - 1) < 0.01 and (family != GAUSSIAN or (counts > 9).any()):
        raise InputError(
            "the model's compartments are shares that add up to 1, but the data are counts; give "
            f'the number of people, as in --set {spelt}=1e6 (values={{"{spelt}": 1e6}})'
        )


def _checked(target: str, value: Any) -> float:
    number = np.asarray(value)
    may_be_zero = OBSERVATION[target].guess == 0
    if not number.shape and number.dtype.kind in "fiu":
        most = 1 if target == "reporting" else np.finfo(float).max
        if 0 < number <= most or (number == 0 and may_be_zero):
            return float(number)
    wanted = "0 or more" if may_be_zero else "above 0" + " and at most 1" * (target == "reporting")
    raise InputError(f"{target} must be a number, {wanted}, not {value!r:.40}")


def _free_names(
    request: Specification, series: list[ObservedSeries], values: dict[Name, Any]
) -> list[Name]:
    """One name for each number to estimate."""
    several, models = len(series) > 1, {one.name: one.model for one in series}
    asked = [resolve(request, text) for text in request.free]
    for name in (resolve(request, text) for text in request.separate):
        if not several:
            raise InputError(f"{name.target} is separate, but there is one series; make it free")
        asked += [name._replace(series=one) for one in ([name.series] if name.series else models)]
    for name in [*asked, *values]:
        users = [one for one in series if name.series in (None, one.name)]
        if not name.of_model and not any(name.target in one.observation for one in users):
            raise InputError(f"the {users[0].family} likelihood has no {name.target}; leave it out")
        fixes_dates = name.target == "year" or (name.target, request.model.year) == ("period", None)
        if fixes_dates and request.clock and (name in asked or name.series):
            raise InputError(f"{name.target} turns dates into times, so it must be one fixed value")
    for one in series:
        noise = Name(str(FAMILIES[one.family].noise), False, one.name)
        if noise.target in one.observation and not any(x.covers(noise) for x in [*asked, *values]):
            asked.append(noise if several else noise._replace(series=None))
    names = [
        name._replace(target=target, series=name.series if several else None)
        for name in asked
        for target in (
            numbers_under(models[name.series or series[0].name], name.target)
            if name.of_model
            else [name.target]
        )
    ]
    # Named as free and as separate, it is separate.
    own = {name._replace(series=None) for name in names if name.series}
    return [name for name in dict.fromkeys(names) if name not in own]


def _alike(
    series: list[ObservedSeries], names: list[Name], values: dict[Name, Any]
) -> list[ObservedSeries]:
    """The series with models of one form: a constant becomes a flat cosine where one is free."""
    targets = [name.target for name in [*names, *values] if name.of_model]
    models = [one.model.replace({name: one.model.get(name) for name in targets}) for one in series]
    forms = [(jax.tree.structure(m), [np.shape(x) for x in jax.tree.leaves(m)]) for m in models]
    if any(form != forms[0] for form in forms):
        raise InputError("a parameter must be the same kind and size of season in every series")
    return [dataclasses.replace(one, model=m) for one, m in zip(series, models, strict=True)]


def _owner(request: Specification, survey: Serosurvey, apart: bool) -> str:
    if survey.series is None and apart:
        raise InputError("each series has its own run, so name the series of each serosurvey")
    owner = survey.series or next(iter(request.tables))
    if owner not in request.tables:
        raise InputError(f"serosurvey: no series {owner!r}; {suggest(owner, request.tables)}")
    return owner


def _survey(request: Specification, survey: Serosurvey, model: Model) -> ObservedSeries:
    time = request.time_of(survey.date, "the date of a serosurvey")
    return ObservedSeries(
        f"serosurvey of {request.label(time)}",
        simulator_of(model).observable(survey.compartments, share=True),
        BINOMIAL,
        model,
        {"tested": np.float64(survey.tested), "reporting_delay": np.float64(0)},
        np.array([time, time]),
        np.array([0]),
        np.array([survey.positive], float),
    )


def _free(
    request: Specification, name: Name, series: list[ObservedSeries], owners: list[str]
) -> Free:
    users = [
        index
        for index, one in enumerate(series)
        if name.series in (None, owners[index])
        and (name.of_model or (name.target in one.observation and not one.is_survey))
    ]
    return Free(name.spelt(request.model), name.target, tuple(users), name.of_model)


def _axis(
    request: Specification,
    name: Name,
    users: list[ObservedSeries],
    values: dict[Name, Any],
    bounds: Any,
) -> ParameterRange:
    first, spelt = users[0], name.spelt(request.model)
    if name.target == "start":
        axis, firm = _start_axis(users, any(key.covers(name) for key in values)), False
    elif name.of_model:
        axis, firm = model_axis(first.model, name.target)
    else:
        axis, firm = OBSERVATION[name.target], True
        axis = axis._replace(guess=min(float(first.observation[name.target]), axis.high))
        if name.target == "reporting_delay":
            axis = axis._replace(unit=float(np.median(first.ends - first.begins)))
        if name.target == "background":
            least = float(np.nanquantile(first.counts, 0.1))
            typical = least if least > 0 else float(np.nanmean(abs(first.counts))) / 100 or 1.0
            axis = axis._replace(guess=axis.guess or typical / 2, shift=typical / 10)
    # The most specific bounds are the last.
    for key in sorted(bounds, key=lambda key: (key.series is not None, len(key.target)))[::-1]:
        if key.covers(name):
            low, high = (_bound(request, name, spelt, end) for end in bounds[key])
            return bounded(axis, spelt, low, high, firm)
    return axis


def _bound(request: Specification, name: Name, spelt: str, end: Any) -> float | None:
    if end is None:
        return None
    if name.target == "start":
        return request.time_of(end, "a bound of start")
    if not isinstance(end, int | float | np.number) or math.isnan(end):
        raise InputError(f"a bound of {spelt} must be a number or None, not {end!r:.40}")
    return float(end)


def _start_axis(users: list[ObservedSeries], given: bool) -> ParameterRange:
    """From a period before the first row until just before the first case must have happened."""
    rows = [one for one in users if not one.is_survey]
    opening = min(one.edges[0] - one.observation["reporting_delay"] for one in rows)
    latest = min(
        (one.begins + 0.99 * one.observed.accumulates * (one.ends - one.begins))[
            np.argmax(one.counts > 0)
        ]
        - one.observation["reporting_delay"]
        for one in rows
    )
    guess, period = float(rows[0].model.start if given else opening), float(rows[0].model.period)
    unit = min(period, max(one.edges[-1] - opening for one in rows)) / 16
    return ParameterRange(min(guess, latest), min(guess, opening) - period, latest, unit=unit)
