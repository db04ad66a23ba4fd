"""Backtests: forecasts from past origins, scored beside baselines."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seasonal_jax.errors import ComputationError, InputError, ModelWarning, error_prefix, suggest
from seasonal_jax.inference.forecasting.climatology import covariates_of, known_names
from seasonal_jax.inference.forecasting.forecast import MAX_DRAWS, MAX_NUMBERS
from seasonal_jax.inference.forecasting.quantiles import HUB_LEVELS, quantiles_of
from seasonal_jax.inference.forecasting.runs import UNCHANGED, run_scenarios
from seasonal_jax.inference.likelihood.build import build_problem
from seasonal_jax.inference.likelihood.by_group import read_groups
from seasonal_jax.inference.likelihood.importance_sampling import NormalDraws
from seasonal_jax.inference.likelihood.problem import Problem
from seasonal_jax.inference.likelihood.specification import Specification
from seasonal_jax.inference.mle.diagnostics import about_coverage
from seasonal_jax.inference.mle.trust_region import check_optimiser
from seasonal_jax.inference.scoring import baselines
from seasonal_jax.inference.scoring.origins import (
    Origin,
    as_seen,
    origins_between,
    problem_at,
    reaching,
    stopping_at,
)
from seasonal_jax.inference.scoring.refits import Refit, Refitter
from seasonal_jax.inference.scoring.result import MODEL, Backtest
from seasonal_jax.inference.scoring.rules import scores_of
from seasonal_jax.model.arguments import MAX_SEED, whole_number
from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.explicit_first import users_solver
from seasonal_jax.model.noise.terms import noise_of
from seasonal_jax.progress import silent, stages

_MAX_ROWS, _MAX_STARTS = 2000, 1000
# The keywords of `fit` that define the likelihood, and those that steer the search.
_LIKELIHOOD = {"separate": (), "serosurveys": (), "noise": ()} | dict.fromkeys(
    ["values", "bounds", "observe", "likelihood", "start"]
)
_SEARCH = {"series": None, "starts": None, "optimiser": "lbfgs", "solver": None}


def backtest(
    model: Model,
    cases: Any,
    free: Sequence[str] = (),
    *,
    origins: tuple[Any, Any],
    horizon: int,
    every: int = 1,
    refit: int = 1,
    known: Sequence[str] = (),
    delay: float = 0,
    draws: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> Backtest:
    """Refit and forecast from each of many past origins, and score that beside two baselines.

    Each forecast has only the rows that end by its origin. Later values of a covariate are replaced
    by the mean of earlier years. The baselines are a random walk, and the same weeks of earlier
    years.

    Args:
        model: As for `fit`.
        cases: As for `fit`. A table from `read_cases(..., as_of=COLUMN)` gives each forecast the
            values as they stood at its origin, and the latest ones to score it.
        free: As for `fit`.
        origins: The first and last date or model time. An origin is the first day not seen.
        horizon: The number of rows to forecast from each.
        every: The number of rows from one origin to the next.
        refit: Refit at every so many origins. Those between use new counts, at the last estimates.
        known: Covariates whose later values were known in advance, and are not replaced.
        delay: With revised counts, the days (or model time) from an origin until its forecast is
            made. What is published by then counts as seen, if its row ends by the origin.
        draws: The number of draws of the parameters for each forecast: 1,000, or with process noise
            100, of 20 paths each.
        seed: The random seed.
        progress: Whether to show a bar on standard error; by default in a terminal or notebook.
        **options: Other keywords of `fit`, but for those about intervals.

    Returns:
        A `Backtest`, with every forecast and the mean scores by horizon.
    """
    for name in options.keys() - {*_LIKELIHOOD, *_SEARCH}:
        advice = suggest(name, [*_LIKELIHOOD, *_SEARCH])
        raise InputError(f"a backtest has no option {name!r}; {advice}")
    series, starts, optimiser, solver = (options.pop(key, x) for key, x in _SEARCH.items())
    cases = cases if series is None else read_groups(model, cases, series)
    spec = Specification.of(model, cases, free, **_LIKELIHOOD | options)
    for name, count in {"horizon": horizon, "every": every, "refit": refit}.items():
        whole_number(count, name, _MAX_ROWS)
    draws = (100 if noise_of(spec.model) else 1000) if draws is None else draws
    whole_number(draws, "draws", MAX_DRAWS, least=100)
    whole_number(seed, "seed", MAX_SEED, least=0)
    whole_number(1 if starts is None else starts, "starts", _MAX_STARTS)
    check_optimiser(optimiser)
    revised = any("revisions" in table.attrs for table in spec.tables.values())
    if not (isinstance(delay, int | float | np.number) and 0 <= delay < np.inf):
        raise InputError(f"delay must be a number, 0 or more, not {delay!r:.40}")
    if delay and not revised:
        raise InputError("delay is for counts that are revised; read them with --as-of (as_of=)")
    chosen = origins_between(spec, origins, every)
    spec, solver = reaching(spec, chosen[-1], horizon), users_solver(model, solver)
    if draws * sum(map(len, spec.tables.values())) > MAX_NUMBERS:
        raise InputError(f"draws × rows is over the limit of {MAX_NUMBERS:,}; take fewer draws")
    driven = model.replace({x: y for x, y in spec.values.items() if x in model.children()})
    exempt, refitter = known_names(driven, known), Refitter(starts, seed, optimiser)
    rows, estimates, cautions = [], [], {}
    with stages(progress) as announce:
        finished = announce("forecasting", len(chosen))
        for number, origin in enumerate(chosen):
            label, fitted = spec.label(origin.time), refitter.last
            with error_prefix(f"at the origin {label}: "):
                seen = as_seen(spec, origin, delay)
                problem = problem_at(seen, origin, exempt, solver)
                try:
                    if fitted is None or number % refit == 0:
                        fitted = refitter.fit(seen, stopping_at(problem, origin.time))
                        estimates.append(_estimates(origin, problem, fitted))
                    random = np.random.default_rng([seed, origin.row])
                    found, own = _forecasts(spec, problem, origin, fitted, horizon, draws, random)
                except ComputationError as error:
                    found, own = [], [f"there is no forecast, and so no score, because {error}"]
            rows, cautions[label] = rows + found, own
            finished()
    if not rows:
        raise ComputationError(next(_summary(cautions)))
    whole = (
        build_problem(as_seen(spec, chosen[-1], delay)).series if any(covariates_of(driven)) else ()
    )
    uncovered = [text for one in whole for text in about_coverage(spec, one)]
    messages = tuple(dict.fromkeys([*_summary(cautions), *uncovered]))
    for message in messages:
        warnings.warn(message, ModelWarning, stacklevel=2)
    notes = tuple(_notes(driven, exempt))
    counts = {name: table.copy() for name, table in spec.tables.items()}
    return Backtest(pd.DataFrame(rows), pd.DataFrame(estimates), counts, messages, notes)


def _estimates(origin: Origin, problem: Problem, fitted: Refit) -> dict[str, Any]:
    about = {"log_likelihood": fitted.log_likelihood, "converged": fitted.converged}
    named = zip(problem.space.names, fitted.estimates, strict=True)
    return {"origin": origin.moment, **about, **dict(named)}


def _forecasts(
    spec: Specification,
    problem: Problem,
    origin: Origin,
    fitted: Refit,
    horizon: int,
    draws: int,
    random: np.random.Generator,
) -> tuple[list[dict[Any, Any]], list[str]]:
    """The model's and the baselines' forecasts from one origin, with their scores; and warnings."""
    firsts = [origin.first_unseen(spec, table) for table in spec.tables.values()]
    pairs = list(zip(problem.series, firsts, strict=False))
    ahead = stopping_at(problem, max(one.ends[first + horizon - 1] for one, first in pairs))
    points = NormalDraws.at(problem.space, fitted.estimates, fitted.covariance, draws, random)
    shown = [slice(first, first + horizon) for first in firsts]
    runs, cautions = run_scenarios(ahead, shown, points, {}, [], random, silent)
    if not fitted.converged:
        cautions.append("the fit did not converge, and the forecast is from its best point")
    rows = []
    for index, (one, first) in enumerate(pairs):
        paths = runs[UNCHANGED].counts(index, one, random)
        history = baselines.PastCounts(one.begins, one.ends, one.counts, one.observed.accumulates)
        year = float(one.model.period if one.model.year is None else one.model.year)
        table = spec.tables[one.name].iloc[first : first + horizon]
        for step, (start, end, observed) in enumerate(table.itertuples(index=False)):
            place = {"series": one.name, "origin": origin.moment, "horizon": step + 1}
            place |= {"start": start, "end": end, "observed": observed}
            methods = {
                MODEL: paths[:, step],
                baselines.RANDOM_WALK: baselines.random_walk(history, first + step),
                baselines.EARLIER_YEARS: baselines.earlier_years(history, first + step, year),
            }
            for method, samples in methods.items():
                if len(samples):
                    rows.append({"method": method, **place, **_scored(observed, samples)})
    return rows, cautions


def _scored(observed: float, samples: Any) -> dict[Any, float]:
    scores = {key: x[0] for key, x in scores_of(np.array([observed]), samples[:, None]).items()}
    return scores | dict(zip(HUB_LEVELS, quantiles_of(samples, HUB_LEVELS), strict=True))


def _summary(cautions: Mapping[str, list[str]]) -> Iterator[str]:
    """One warning for all that differ only in their numbers."""
    kinds: dict[str, list[tuple[str, str]]] = {}
    for label, own in cautions.items():
        for text in own:
            kinds.setdefault(re.sub(r"\d+", "", text), []).append((label, text))
    for found in kinds.values():
        count, (label, text) = len(dict(found)), found[0]
        yield f"at {count} of {len(cautions)} origins (first {label}), {text}"


def _notes(model: Model, known: set[str]) -> Iterator[str]:
    for name in dict(covariates_of(model)):
        if name in known:
            yield f"{name} is taken as known in advance, so forecasts use its later values"
        else:
            yield f"after each origin, {name} is replaced by the mean of earlier years"
