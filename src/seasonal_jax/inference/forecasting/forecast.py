"""Forecasts, with intervals from parameter uncertainty and observation noise."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from seasonal_jax.errors import ComputationError, InputError, ModelWarning, error_prefix
from seasonal_jax.inference.bayes.result import Posterior, summary_rows
from seasonal_jax.inference.forecasting.importance_sampling import NormalDraws
from seasonal_jax.inference.forecasting.interventions import (
    Change,
    Intervention,
    interventions_of,
    models_of,
)
from seasonal_jax.inference.forecasting.result import (
    AVERTED,
    CHANGED,
    UNCHANGED,
    Forecast,
    band,
    joined,
)
from seasonal_jax.inference.likelihood.distributions import FAMILIES
from seasonal_jax.inference.likelihood.map_draws import in_blocks
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.likelihood.piecewise import PiecewiseModel
from seasonal_jax.inference.likelihood.problem import (
    ObservedSeries,
    Problem,
    predict,
    total_log_density,
)
from seasonal_jax.inference.likelihood.specification import Specification
from seasonal_jax.inference.mle.result import Fit, details_of, recorded
from seasonal_jax.model.arguments import MAX_SEED, whole_number
from seasonal_jax.model.seasons import Covariate
from seasonal_jax.numerics.batching import PLAIN
from seasonal_jax.numerics.status import Status, nan_if_failed
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.model_kinds import simulator_of
from seasonal_jax.progress import Announce, stages

_MAX_NUMBERS = 20_000_000
_DEFAULT_ROWS, _MAX_NEW_ROWS = 12, 2000
_TOLERANCE = 1e-7
# Sampling a count costs no run, so each run gets as many counts as make this many in all.
_COUNTS = 8000
_DECIDED = (Status.OK, Status.INVALID_MODEL)


def forecast(
    source: Fit | Posterior,
    until: Any = None,
    changes: Change | Sequence[Change] = (),
    *,
    draws: int = 2000,
    seed: int = 0,
    progress: bool | None = None,
) -> Forecast:
    """Predict the counts of the rows that follow the data, with and without `changes`.

    The model is run for many draws of its parameters, and counts are sampled from the observation
    distribution at each run's mean. The intervals assume that the model is right.

    Args:
        source: A posterior gives its own draws. Those of a fit come from importance sampling.
        until: The date or model time that the last row reaches. By default there are 12 rows.
        changes: Interventions. A date within the data gives a counterfactual.
        draws: The number of runs; of a posterior, at most as many as it has draws.
        seed: The random seed.
        progress: Whether to show a bar on standard error; by default in a terminal or notebook.

    Returns:
        A `Forecast`, with 95% intervals for the means and prediction intervals for the counts.
    """
    fit = recorded(source.fit if isinstance(source, Posterior) else source)
    changes = tuple(changes) if isinstance(changes, Sequence) else (changes,)
    if not all(isinstance(change, Change) for change in changes):
        raise InputError('changes must be like [sj.Change("2025-03-01", scale={"vectors": 0.5})]')
    whole_number(draws, "draws", 100_000, least=100)
    whole_number(seed, "seed", MAX_SEED, least=0)
    details = details_of(fit)
    problem, tables = _extended(details.spec, details.problem, until)
    if draws * sum(map(len, tables)) > _MAX_NUMBERS:
        raise InputError(f"draws × rows is over the limit of {_MAX_NUMBERS:,}; take fewer draws")
    interventions = interventions_of(details.spec, changes)
    series = problem.series_at(details.estimates)
    for one in series:
        models_of(one, interventions)  # refuses what the model cannot take
    end = max(one.edges[-1] for one in series[: len(tables)])
    if interventions and interventions[-1].time >= end:
        raise InputError("a change comes after the last row; forecast until a later time")

    random = np.random.default_rng(seed)
    with stages(progress) as announce:
        runs, cautions = _scenarios(source, problem, interventions, draws, random, announce)
    rows, totals = [], []
    for index, (one, table) in enumerate(zip(series, tables, strict=False)):
        shown = np.arange(len(table)) >= len(details.spec.tables[one.name])
        if interventions:
            shown |= one.ends - one.observation["reporting_delay"] > interventions[0].time
        if shown.any():
            own = {name: (x.means[index][:, shown], x.noises[index]) for name, x in runs.items()}
            own_rows, own_totals = _bands(one, table.loc[shown], own, random)
            rows, totals = rows + own_rows, totals + own_totals
    cautions += _about_inputs(series[: len(tables)], runs)
    cautions += [f"in the fit, {x}" if isinstance(source, Fit) else x for x in source.warnings]
    cautions = tuple(dict.fromkeys(cautions))
    for message in cautions:
        warnings.warn(message, ModelWarning, stacklevel=2)
    return Forecast(*joined(rows, totals), source, changes, cautions)


class _Runs(NamedTuple):
    """Each array has one row a draw. The numbers are NaN where its run failed."""

    means: list[Any]  # of each series
    noises: list[Any]
    log_likelihood: Any
    status: Any


@compiled
def _run_block(problem: Problem, points: Any, interventions: Sequence[Intervention]) -> _Runs:
    def at(values: Array) -> _Runs:
        series, dates = problem.series_at(values), jnp.array([x.time for x in interventions], float)
        changed = [PiecewiseModel(models_of(x, interventions), dates) for x in series if len(dates)]
        means, _, status = predict(series, _TOLERANCE, PLAIN, changed=changed)
        numbers = means, [one.noise for one in series], total_log_density(series, means)
        return _Runs._make([*nan_if_failed(numbers, status), status])

    return lax.map(at, points)


def _scenarios(
    source: Fit | Posterior,
    problem: Problem,
    interventions: list[Intervention],
    draws: int,
    random: np.random.Generator,
    announce: Announce,
) -> tuple[dict[str, _Runs], list[str]]:
    """The runs of each scenario, at the same equally likely parameters; and warnings about them."""

    def run(points: Floats, changes: list[Intervention]) -> _Runs:
        return in_blocks(lambda x: _run_block(problem, x, changes), points, announce, "running")

    # Changes that never come, so that both scenarios share one program.
    never, cautions = [change._replace(time=np.float64(np.inf)) for change in interventions], []
    if isinstance(source, Posterior):
        sampled = np.stack([row.draws.ravel() for row in summary_rows(source) if row.prior], axis=1)
        points = random.permutation(sampled)[:draws]
        runs = {UNCHANGED: run(points, never)}
    else:
        normal = NormalDraws.around(source, draws, random)
        tried = run(normal.values, never)
        chosen, cautions = normal.resampled(tried.log_likelihood, random)
        # An invalid model has no likelihood, but a run that failed may fit the data well.
        lost = np.isfinite(normal.log_ratios) & ~np.isin(tried.status, _DECIDED)
        cautions += _about_failures(lost)
        points = normal.values[chosen]
        runs = {UNCHANGED: jax.tree.map(lambda leaf: leaf[chosen], tried)}
    if interventions:
        runs[CHANGED] = run(points, interventions)
    usable = np.all([np.isfinite(x.noises[0]) for x in runs.values()], axis=0)
    if usable.mean() < 0.5:
        for one in problem.series_at(np.median(points, axis=0)):
            for model in models_of(one, interventions)[1:]:
                with error_prefix("after the change, "):
                    simulator_of(model).diagnose()
        raise ComputationError(
            f"{np.sum(~usable)} of {len(usable)} runs failed; forecast over a shorter time, or "
            "under a milder change"
        )
    cautions += _about_failures(~usable)
    return jax.tree.map(lambda leaf: leaf[usable], runs), cautions


def _about_failures(failed: Any) -> Iterator[str]:
    if failed.any():
        yield f"{failed.sum()} of {len(failed)} runs failed, and the intervals leave them out"


def _bands(
    one: ObservedSeries,
    table: pd.DataFrame,
    runs: dict[str, tuple[Floats, Floats]],
    random: np.random.Generator,
) -> tuple[list[pd.DataFrame], list[pd.DataFrame]]:
    """The rows of each scenario, and their totals."""
    rows, totals, sample = [], [], FAMILIES[one.family].sample
    span = pd.DataFrame({"start": table["start"].array[:1], "end": table["end"].array[-1:]})
    for scenario in (name for name in (UNCHANGED, CHANGED) if name in runs):
        (means, noise), labels = runs[scenario], {"series": one.name, "scenario": scenario}
        copies = (-(-_COUNTS // len(means)), 1)
        counts = sample(random, np.tile(means, copies), np.tile(noise[:, None], copies))
        rows.append(table.assign(**labels, **band(means, counts)))
        totals.append(span.assign(**labels, **band(means.sum(axis=1), counts.sum(axis=1))))
    if CHANGED in runs:
        averted = (runs[UNCHANGED][0] - runs[CHANGED][0]).sum(axis=1)
        totals.append(span.assign(series=one.name, scenario=AVERTED, **band(averted)))
    return rows, totals if one.observed.accumulates else []


def _about_inputs(series: Sequence[ObservedSeries], runs: dict[str, _Runs]) -> Iterator[str]:
    for one in series:
        for name, child in one.model.children().items():
            if isinstance(child, Covariate) and child.times[-1] < one.edges[-1]:
                yield f"{name} is known for less time than the forecast, and keeps its last value"
    if CHANGED in runs:
        pairs = zip(runs[UNCHANGED].means, runs[CHANGED].means, strict=True)
        if all(np.allclose(before, after, rtol=1e-5, atol=0) for before, after in pairs):
            yield (
                "the change makes no difference: it alters parameters from its date on, and never "
                "the compartments or their initial sizes"
            )


def _extended(
    spec: Specification, problem: Problem, until: Any
) -> tuple[Problem, list[pd.DataFrame]]:
    """The problem with further rows, whose counts are missing, and the table of each series."""
    horizon = None if until is None else spec.time_of(until, "until")
    series, tables = list(problem.series), []
    for index, table in enumerate(spec.tables.values()):
        edges, times = _edges(spec, table, horizon)
        ahead = pd.DataFrame({"start": edges[:-1], "end": edges[1:], "cases": np.nan})
        tables.append(pd.concat([table, ahead], ignore_index=True))
        one, count = series[index], len(ahead)
        series[index] = dataclasses.replace(
            one,
            edges=np.append(one.edges, times[1:]),
            first_edge=np.append(one.first_edge, len(one.edges) - 1 + np.arange(count)),
            counts=np.append(one.counts, np.full(count, np.nan)),
        )
    added = sum(map(len, tables)) - sum(map(len, spec.tables.values()))
    if not added:
        end = spec.label(min(one.edges[-1] for one in series if not one.is_survey))
        raise InputError(f"the data run until {end}; forecast until a later time")
    if added > _MAX_NEW_ROWS:
        raise InputError(f"a forecast takes up to {_MAX_NEW_ROWS:,} new rows; end it sooner")
    return dataclasses.replace(problem, series=tuple(series)), tables


def _edges(spec: Specification, table: pd.DataFrame, horizon: float | None) -> tuple[Any, Any]:
    """From the end of the last row, in rows as long as the last few, as dates and as times."""
    recent, clock = table.tail(5), spec.clock
    start, end = recent["start"].to_numpy(), recent["end"].to_numpy()
    steps = np.arange((_DEFAULT_ROWS if horizon is None else _MAX_NEW_ROWS + 1) + 1)
    if clock is not None:
        # Calendar months and years differ in length.
        months = [side.astype("datetime64[M]") for side in (start, end)]
        if (months[0] == start).all() and (months[1] == end).all():
            start, end = months
    edges = end[-1] + np.sort(end - start)[len(recent) // 2] * steps
    if clock is not None:
        edges = edges.astype("datetime64[us]")
    times = edges if clock is None else clock.times(edges)
    if horizon is None:
        return edges, times
    rows = np.sum(times[:-1] < horizon - 1e-6 * (times[1] - times[0]))
    return edges[: rows + 1], times[: rows + 1]
