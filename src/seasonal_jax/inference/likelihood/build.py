"""Building the `Problem` that a `Specification` defines."""

import contextlib
import dataclasses
import math
from typing import Any

import jax
import numpy as np

from seasonal_jax.errors import InputError
from seasonal_jax.inference.filtering.moment_filter import check_size
from seasonal_jax.inference.likelihood.custom_distribution import is_custom
from seasonal_jax.inference.likelihood.distributions import (
    BINOMIAL,
    FAMILIES,
    GAUSSIAN,
    LOGNORMAL,
    NOISES,
)
from seasonal_jax.inference.likelihood.parameter_names import (
    OBSERVATION,
    Name,
    model_range,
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
from seasonal_jax.inference.likelihood.series import SEASONAL, changed_observation, reporting_of
from seasonal_jax.inference.likelihood.specification import (
    Serosurvey,
    Specification,
    require_series,
)
from seasonal_jax.inference.likelihood.stacking import same_form
from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.explicit_first import solver_for_derivatives
from seasonal_jax.model.groups.dotted_names import head_of
from seasonal_jax.model.noise.terms import noise_of
from seasonal_jax.model.seasons import Covariate, Season
from seasonal_jax.numerics.control_flow import is_traced, is_transformed
from seasonal_jax.numerics.ode.solver_choice import Explicit
from seasonal_jax.outbreak.model_kinds import simulator_of
from seasonal_jax.outbreak.simulator import Observed

MAX_FREE = 500


def build_problem(spec: Specification, solver: Any = None) -> Problem:
    values = {resolve(spec, name): value for name, value in spec.values.items()}
    if spec.start is not None:
        values[Name("start", True, None)] = spec.start
    for name in values:
        if name.target == "start":
            values[name] = spec.time_of(values[name], "start")
    # A value for one series comes after, and so overrides, one for all.
    values = dict(sorted(values.items(), key=lambda item: item[0].series is not None))
    observables: dict[str | None, Observed] = {}
    series = [_series(spec, name, values, observables) for name in spec.tables]
    names = _free_names(spec, series, values)
    if len(names) > MAX_FREE:
        raise InputError(f"a fit takes up to {MAX_FREE} free parameters, not {len(names)}")

    named = [*names, *values]
    separate_models = len(series) > 1 and any(name.of_model and name.series for name in named)
    groups = [(i,) if separate_models else tuple(range(len(series))) for i in range(len(series))]
    series = _with_common_form(series, named)
    if solver is None and all(solver_for_derivatives(one.model) for one in series):
        solver = Explicit.ALWAYS
    series = [dataclasses.replace(one, solver=solver) for one in series]
    if not separate_models and not any(x.series and x.target == "reporting_delay" for x in named):
        series = _sharing_runs(series)
    owners = [one.name for one in series]
    for survey in spec.serosurveys:
        owner = _owner(spec, survey, separate_models)
        series.append(_survey(spec, survey, series[owners.index(owner)].model))
        groups.append(groups[owners.index(owner)])
        owners.append(owner)

    series = [
        dataclasses.replace(x, epidemic=own[0]) for x, own in zip(series, groups, strict=True)
    ]
    if noise_of(spec.model) and not is_traced(spec.model):
        check_size(spec.model)

    free = [_free(spec, name, series, owners) for name in names]
    bounds = {resolve(spec, name): pair for name, pair in spec.bounds.items()}
    for name in bounds:
        if not any(map(name.covers, names)):
            spelt = name.spelt(spec.model)
            raise InputError(f"{spelt} has bounds but is not free; free it, or drop its bounds")
    domains = [
        _range(spec, name, [series[i] for i in one.series], values, bounds)
        for name, one in zip(names, free, strict=True)
    ]
    starts = [name for name in named if name.target == "start"]
    start_determined_by = [
        () if any(name.series in (None, owner) for name in starts) else group
        for owner, group in zip(owners, groups, strict=True)
    ]
    return Problem(tuple(series), Space(free, domains), tuple(start_determined_by), separate_models)


def _series(
    spec: Specification, name: str, values: dict[Name, Any], observables: dict[str | None, Observed]
) -> ObservedSeries:
    """`observables` keeps what earlier series have looked up, which takes a trace."""
    own = {key: value for key, value in values.items() if key.series in (None, name)}
    model = spec.model.replace({key.target: x for key, x in own.items() if key.of_model})
    table, family, clock = spec.tables[name], spec.likelihood[name], spec.clock
    begins, ends = (
        table[side].to_numpy(float, copy=True) if clock is None else clock.times(table[side])
        for side in ("start", "end")
    )
    counts = table["cases"].to_numpy(float)
    defaults = {key: domain.guess for key, domain in OBSERVATION.items()}
    defaults["sd"] = float(np.nanstd(counts)) or 1.0
    if family == LOGNORMAL:
        defaults["sd"] = 0.5
        if (counts <= 0).any():
            raise InputError(
                f"the lognormal likelihood needs counts above 0, and the row of "
                f"{spec.label(begins[np.argmax(counts <= 0)])} has none; use negative-binomial"
            )
    elif is_custom(family):
        defaults["sd"] = 1.0
        if noise_of(model) and not FAMILIES[family].noise:
            raise InputError(
                "with process noise, a likelihood needs an sd or a dispersion; add one"
            )
    used = [key for key in OBSERVATION if key not in NOISES or key == FAMILIES[family].noise]
    given = {key.target: _checked(key.target, x) for key, x in own.items() if not key.of_model}
    observation = {key: np.float64(defaults[key]) for key in used}
    stated = {key: x for key, x in given.items() if head_of(key) in used}
    observation = changed_observation(observation, model, stated)
    # Rows that meet only to rounding share an edge.
    meets_next = begins[1:] - ends[:-1] < 1e-9 * (ends - begins)[:-1]
    ends[:-1] = np.where(meets_next, begins[1:], ends[:-1])
    edges = np.union1d(begins, ends)
    if (text := spec.observe[name]) not in observables:
        observables[text] = simulator_of(model, "fit").observable(text)
    observed = observables[text]
    if not is_traced(model):
        spelt = Name("population", False, None).spelt(model)
        _check_units(model, counts, given.get("population"), spelt, family)
    first_edge = edges.searchsorted(begins)
    series = ObservedSeries(name, observed, family, model, observation, edges, first_edge, counts)
    for key in SEASONAL if not is_traced(model) else ():
        rows = np.asarray(series.by_row(key))
        if rows.ndim > 1 or not np.all((rows >= 0) & (rows <= OBSERVATION[key].high)):
            wanted = "from 0 to 1" if key == "reporting" else "0 or more"
            raise InputError(f"{key} must be one number in each row, {wanted}; change its values")
    return series


def _check_units(
    model: Model, counts: Any, population: float | None, spelt: str, family: str
) -> None:
    """A model in shares needs a population to explain counts, and one in people must have none."""
    # That context traces all of JAX's own functions again, so it is entered only where needed.
    with jax.ensure_compile_time_eval() if is_transformed(()) else contextlib.nullcontext():
        hosts = float(simulator_of(model).hosts()[0])
    if population is not None and hosts > 1.01:
        raise InputError(f"the model already has {hosts:g} hosts, so leave out {spelt}")
    if population is None and abs(hosts - 1) < 0.01 and (family != GAUSSIAN or (counts > 9).any()):
        raise InputError(
            "the model's compartments are shares that add up to 1, but the data are counts; give "
            f'the number of people, as in --set {spelt}=1e6 (values={{"{spelt}": 1e6}})'
        )


def _checked(target: str, value: Any) -> Any:
    if target not in OBSERVATION or (target in SEASONAL and isinstance(value, Season | Covariate)):
        return value
    number = np.asarray(value)
    may_be_zero = OBSERVATION[target].guess == 0
    if not number.shape and number.dtype.kind in "fiu":
        most = 1 if target == "reporting" else np.finfo(float).max
        if 0 < number <= most or (number == 0 and may_be_zero):
            return np.float64(number)
    wanted = "0 or more" if may_be_zero else "above 0" + " and at most 1" * (target == "reporting")
    raise InputError(f"{target} must be a number, {wanted}, not {value!r:.40}")


def _free_names(
    spec: Specification, series: list[ObservedSeries], values: dict[Name, Any]
) -> list[Name]:
    """One name for each number to estimate."""
    several, models = len(series) > 1, {one.name: one.model for one in series}
    asked = [resolve(spec, text) for text in spec.free]
    for name in (resolve(spec, text) for text in spec.separate):
        if not several:
            raise InputError(f"{name.target} is separate, but there is one series; make it free")
        asked += [name._replace(series=one) for one in ([name.series] if name.series else models)]
    for name in [*asked, *values]:
        users = [one for one in series if name.series in (None, one.name)]
        if not name.of_model and not any(head_of(name.target) in x.observation for x in users):
            raise InputError(f"the {users[0].family} likelihood has no {name.target}; leave it out")
        fixes_dates = name.target == "year" or (name.target, spec.model.year) == ("period", None)
        if fixes_dates and spec.clock and (name in asked or name.series):
            raise InputError(f"{name.target} turns dates into times, so it must be one fixed value")
    for one in series:
        noise = Name(str(FAMILIES[one.family].noise), False, one.name)
        if noise.target in one.observation and not any(x.covers(noise) for x in [*asked, *values]):
            asked.append(noise if several else noise._replace(series=None))
    names = []
    for name in asked:
        one = next(one for one in series if name.series in (None, one.name))
        if name.of_model or head_of(name.target) in SEASONAL:
            model = one.model if name.of_model else reporting_of(one.observation, one.model)
            targets = numbers_under(model, name.target)
        else:
            targets = [name.target]
        names += [Name(x, name.of_model, name.series if several else None) for x in targets]
    # Named as free and as separate, it is separate.
    own = {name._replace(series=None) for name in names if name.series}
    return [name for name in dict.fromkeys(names) if name not in own]


def _with_common_form(series: list[ObservedSeries], names: list[Name]) -> list[ObservedSeries]:
    """The series with models of one form: a constant becomes a flat cosine where one is free."""
    targets = dict.fromkeys(name.target for name in names if name.of_model)
    models = [one.model.replace({name: one.model.get(name) for name in targets}) for one in series]
    if not all(same_form(model, models[0]) for model in models):
        raise InputError("a parameter must be the same kind and size of season in every series")
    return [dataclasses.replace(one, model=m) for one, m in zip(series, models, strict=True)]


def _sharing_runs(series: list[ObservedSeries]) -> list[ObservedSeries]:
    """Views of one model over the same rows, such as its age groups, need one run."""
    leads: dict[bytes, int] = {}
    firsts = [
        leads.setdefault(x.begins.tobytes() + x.ends.tobytes(), i) for i, x in enumerate(series)
    ]
    return [
        dataclasses.replace(one, same_run_as=first if first < index else None)
        for index, (one, first) in enumerate(zip(series, firsts, strict=True))
    ]


def _owner(spec: Specification, survey: Serosurvey, separate_models: bool) -> str:
    if survey.series is None and separate_models:
        raise InputError("each series has its own run, so name the series of each serosurvey")
    owner = survey.series or next(iter(spec.tables))
    require_series(owner, spec.tables, "serosurvey: ")
    return owner


def _survey(spec: Specification, survey: Serosurvey, model: Model) -> ObservedSeries:
    time = spec.time_of(survey.date, "the date of a serosurvey")
    return ObservedSeries(
        f"serosurvey of {spec.label(time)}",
        simulator_of(model).observable(survey.compartments, share=True),
        BINOMIAL,
        model,
        {"tested": np.float64(survey.tested), "reporting_delay": np.float64(0)},
        np.array([time, time]),
        np.array([0]),
        np.array([survey.positive], float),
    )


def _free(spec: Specification, name: Name, series: list[ObservedSeries], owners: list[str]) -> Free:
    users = [
        index
        for index, one in enumerate(series)
        if name.series in (None, owners[index])
        and (name.of_model or (head_of(name.target) in one.observation and not one.is_survey))
    ]
    return Free(name.spelt(spec.model), name.target, tuple(users), name.of_model)


def _range(
    spec: Specification,
    name: Name,
    users: list[ObservedSeries],
    values: dict[Name, Any],
    bounds: Any,
) -> ParameterRange:
    first, spelt = users[0], name.spelt(spec.model)
    if name.target == "start":
        domain, hard = _start_range(users, any(key.covers(name) for key in values)), False
    elif name.of_model:
        domain, hard = model_range(first.model, name.target)
    elif name.target not in OBSERVATION:
        domain, hard = model_range(reporting_of(first.observation, first.model), name.target)
        if name.target.startswith("reporting.") and domain.low == 0:
            domain = domain._replace(high=min(domain.high, 1.0))
    else:
        domain, hard = OBSERVATION[name.target], True
        domain = domain._replace(guess=min(float(first.observation[name.target]), domain.high))
        if name.target == "reporting_delay":
            domain = domain._replace(unit=float(np.median(first.ends - first.begins)))
        if name.target == "background":
            least = float(np.nanquantile(first.counts, 0.1))
            typical = least if least > 0 else float(np.nanmean(abs(first.counts))) / 100 or 1.0
            domain = domain._replace(guess=domain.guess or typical / 2, shift=typical / 10)
    # The most specific bounds are the last.
    for key in sorted(bounds, key=lambda key: (key.series is not None, len(key.target)))[::-1]:
        if key.covers(name):
            low, high = (_bound(spec, name, spelt, end) for end in bounds[key])
            return bounded(domain, spelt, low, high, hard)
    return domain


def _bound(spec: Specification, name: Name, spelt: str, end: Any) -> float | None:
    if end is None:
        return None
    if name.target == "start":
        return spec.time_of(end, "a bound of start")
    if not isinstance(end, int | float | np.number) or math.isnan(end):
        raise InputError(f"a bound of {spelt} must be a number or None, not {end!r:.40}")
    return float(end)


def _start_range(users: list[ObservedSeries], given: bool) -> ParameterRange:
    """From a period before the first row until just before the first case must have happened."""
    rows = [one for one in users if not one.is_survey]
    opening = min(one.edges[0] - one.observation["reporting_delay"] for one in rows)

    def first_case_by(one: ObservedSeries) -> float:
        times = one.begins + 0.99 * one.observed.accumulates * (one.ends - one.begins)
        return times[np.argmax(one.counts > 0)] - one.observation["reporting_delay"]

    latest = min(map(first_case_by, rows))
    guess, period = float(rows[0].model.start if given else opening), float(rows[0].model.period)
    unit = min(period, max(one.edges[-1] - opening for one in rows)) / 16
    return ParameterRange(min(guess, latest), min(guess, opening) - period, latest, unit=unit)
