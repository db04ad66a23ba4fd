"""Forecasts, with intervals from parameter uncertainty, process noise and observation noise."""

import itertools
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seasonal_jax.errors import InputError, ModelWarning
from seasonal_jax.inference.bayes.result import Posterior, summary_rows
from seasonal_jax.inference.forecasting.climatology import (
    covariates_of,
    known_names,
    with_climatology,
)
from seasonal_jax.inference.forecasting.future_rows import extended
from seasonal_jax.inference.forecasting.interventions import Change, Scenario, uncertain_sizes
from seasonal_jax.inference.forecasting.quantiles import checked_levels
from seasonal_jax.inference.forecasting.result import (
    AVERTED,
    CHANGED,
    DIFFERENCES,
    Forecast,
    band,
    difference,
    joined,
)
from seasonal_jax.inference.forecasting.runs import UNCHANGED, Runs, run_scenarios
from seasonal_jax.inference.likelihood.importance_sampling import NormalDraws
from seasonal_jax.inference.likelihood.problem import ObservedSeries
from seasonal_jax.inference.mle.result import Fit, details_of, recorded
from seasonal_jax.model.arguments import MAX_SEED, whole_number
from seasonal_jax.progress import stages

MAX_NUMBERS, MAX_DRAWS = 20_000_000, 100_000
_MAX_SCENARIOS = 12


def forecast(
    source: Fit | Posterior,
    until: Any = None,
    changes: Change | Sequence[Change] = (),
    *,
    scenarios: Mapping[str, Change | Sequence[Change]] | None = None,
    quantiles: Sequence[float] | None = None,
    climatology: bool = False,
    known: Sequence[str] = (),
    draws: int = 2000,
    seed: int = 0,
    progress: bool | None = None,
) -> Forecast:
    """Predict the counts of the rows that follow the data, with and without interventions.

    The model is run for many draws of its parameters, and counts are sampled from the observation
    distribution at each run's mean. With process noise, each run sets out from a draw of the
    filtered state, and has noise of its own. The intervals assume that the model is right.

    Args:
        source: A posterior gives its own draws. Those of a fit come from importance sampling.
        until: The date or model time that the last row reaches. By default there are 12 rows.
        changes: Interventions, which make the scenario `"changed"`. A date within the data gives
            a counterfactual.
        scenarios: The changes of each of several scenarios, by name. All share their draws.
        quantiles: Levels to print and to write for a hub, in place of the hubs' usual 23.
        climatology: Replace each covariate after the data by the mean of earlier years.
        known: Covariates whose later values were known in advance, and are used without a warning.
        draws: The number of draws of the parameters; of a posterior, at most as many as it has.
            With process noise, fewer than 2,000 get several paths each.
        seed: The random seed.
        progress: Whether to show a bar on standard error; by default in a terminal or notebook.

    Returns:
        A `Forecast`, with 95% intervals for the means and prediction intervals for the counts.
    """
    details = details_of(recorded(source.fit if isinstance(source, Posterior) else source))
    spec, named = details.spec, _named_scenarios(changes, scenarios)
    levels = None if quantiles is None else checked_levels(quantiles)
    whole_number(draws, "draws", MAX_DRAWS, least=100)
    whole_number(seed, "seed", MAX_SEED, least=0)
    problem, tables = extended(spec, details.problem, until)
    if draws * sum(map(len, tables)) > MAX_NUMBERS:
        raise InputError(f"draws × rows is over the limit of {MAX_NUMBERS:,}; take fewer draws")
    origin, end = (
        max(one.edges[-1] for one in x.series[: len(tables)]) for x in (details.problem, problem)
    )
    exempt = known_names(problem.series[0].model, known)
    if climatology:
        problem = with_climatology(problem, origin, end, exempt)
    uncertain = uncertain_sizes([change for own in named.values() for change in own])
    plans = {name: Scenario.of(spec, own, uncertain) for name, own in named.items()}
    series = problem.series_at(details.estimates)
    for plan in plans.values():
        for one in series:
            plan.check(one, [size.quantiles(0.5) for size in uncertain])
        if plan.dates[plan.interventions[-1].first] >= end:
            raise InputError("a change comes after the last row; forecast until a later time")

    random = np.random.default_rng(seed)
    if isinstance(source, Posterior):
        sampled = np.stack([row.draws.ravel() for row in summary_rows(source) if row.prior], axis=1)
        points = random.permutation(sampled)[:draws]
    else:
        if not (source.converged and np.isfinite(details.covariance).all()):
            raise InputError("this fit did not converge, so it gives no forecast; fit again")
        points = NormalDraws.at(problem.space, details.estimates, details.covariance, draws, random)
    first_change = min((plan.dates[0] for plan in plans.values()), default=np.inf)
    shown = [
        slice(np.sum((x.ends - x.observation["reporting_delay"])[: len(y)] <= first_change), None)
        for x, y in zip(series, spec.tables.values(), strict=False)
    ]
    with stages(progress) as announce:
        runs, cautions = run_scenarios(problem, shown, points, plans, uncertain, random, announce)
    rows, totals, differences, paths = [], [], [], []
    for index, (one, table) in enumerate(zip(series, tables, strict=False)):
        table = table.iloc[shown[index]].assign(series=one.name)
        if not len(table):
            continue
        means = {name: own.means[index] for name, own in runs.items()}
        counts = {name: own.counts(index, one, random) for name, own in runs.items()}
        rows += [table.assign(scenario=x, **band(means[x], counts[x])) for x in runs]
        paths += counts.values()
        if one.observed.accumulates:
            span = table.iloc[:1].assign(end=table["end"].iloc[-1])
            totals += _totals(span, means, counts)
            differences += _differences(span, means)
    cautions += _about_covariates(series[: len(tables)], origin, exempt, climatology)
    cautions += _about_scenarios(runs)
    cautions += [f"in the fit, {x}" if isinstance(source, Fit) else x for x in source.warnings]
    cautions = tuple(dict.fromkeys(cautions))
    for message in cautions:
        warnings.warn(message, ModelWarning, stacklevel=2)
    return Forecast(
        *joined(rows, totals),
        source,
        named.get(CHANGED, ()),
        cautions,
        scenarios=named,
        differences=pd.DataFrame(differences, columns=DIFFERENCES),
        paths=np.hstack(paths),
        levels=levels,
    )


def _named_scenarios(changes: Any, scenarios: Any) -> dict[str, tuple[Change, ...]]:
    def listed(given: Any) -> tuple[Change, ...]:
        found = tuple(given) if isinstance(given, Sequence) else (given,)
        if not all(isinstance(change, Change) for change in found):
            raise InputError(
                'changes must be like [sj.Change("2025-03-01", scale={"vectors": 0.5})]'
            )
        return found

    if not isinstance(scenarios, Mapping | None):
        raise InputError('scenarios must be a dict by name, like {"early": [sj.Change(...)]}')
    named = {CHANGED: own} if (own := listed(changes)) else {}
    for name, given in (scenarios or {}).items():
        if not (isinstance(name, str) and name.strip()) or name in (UNCHANGED, AVERTED, *named):
            raise InputError(f"a scenario cannot be called {name!r:.40}; give it another name")
        named[name] = listed(given)
        if not named[name]:
            raise InputError(f"the scenario {name!r} has no change; {UNCHANGED!r} is always given")
    if len(named) > _MAX_SCENARIOS:
        raise InputError(f"a forecast takes up to {_MAX_SCENARIOS} scenarios, not {len(named)}")
    return named


def _totals(
    span: pd.DataFrame, means: Mapping[str, Any], counts: Mapping[str, Any]
) -> Iterator[pd.DataFrame]:
    for name, own in means.items():
        yield span.assign(scenario=name, **band(own.sum(axis=1), counts[name].sum(axis=1)))
    if CHANGED in means:
        averted = (means[UNCHANGED] - means[CHANGED]).sum(axis=1)
        yield span.assign(scenario=AVERTED, **band(averted))


def _differences(span: pd.DataFrame, means: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    place = {key: span[key].iloc[0] for key in ("series", "start", "end")}
    for versus, name in itertools.combinations(means, 2):
        found = difference(means[name].sum(axis=1), means[versus].sum(axis=1))
        yield {"scenario": name, "versus": versus, **place, **found}


def _about_covariates(
    series: Sequence[ObservedSeries], origin: float, known: Collection[str], replaced: bool
) -> Iterator[str]:
    remedy = "--climatology (climatology=True) takes the mean of earlier years"
    for one in series:
        for name, covariate in covariates_of(one.model):
            if covariate.times[-1] < one.edges[-1]:
                yield (
                    f"{name} is known for less time than the forecast, and keeps its last value; "
                    + remedy
                )
            if covariate.times[-1] > origin and name not in known and not replaced:
                yield (
                    f"the forecast uses values of {name} from after the data; {remedy}, and "
                    f'--known {name} (known=["{name}"]) says that they were known in advance'
                )


def _about_scenarios(runs: Mapping[str, Runs]) -> Iterator[str]:
    for name in list(runs)[1:]:
        pairs = zip(runs[UNCHANGED].means, runs[name].means, strict=True)
        if all(np.allclose(before, after, rtol=1e-5, atol=0) for before, after in pairs):
            subject = "the change" if name == CHANGED else f"the scenario {name!r}"
            yield (
                f"{subject} makes no difference: it alters parameters from its date on, never "
                "initial sizes, and only a pulse alters the compartments"
            )
