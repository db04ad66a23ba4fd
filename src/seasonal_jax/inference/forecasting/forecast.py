"""Counts beyond the data, with bands from the parameters' uncertainty and the counts' scatter."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from seasonal_jax.errors import ComputationError, InputError, ModelWarning, error_prefix
from seasonal_jax.inference.bayes.result import Posterior
from seasonal_jax.inference.forecasting.horizon import extended
from seasonal_jax.inference.forecasting.importance_sampling import NormalDraws
from seasonal_jax.inference.forecasting.interventions import (
    Change,
    Intervention,
    models_of,
    staged_means,
    stages_of,
)
from seasonal_jax.inference.forecasting.result import AVERTED, CHANGED, UNCHANGED, Forecast, band
from seasonal_jax.inference.likelihood.distributions import GAUSSIAN, POISSON
from seasonal_jax.inference.likelihood.map_draws import in_blocks
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.likelihood.problem import ObservedSeries, Problem
from seasonal_jax.inference.mle.result import Fit
from seasonal_jax.inference.storage.save_fit import recorded
from seasonal_jax.model.arguments import MAX_SEED, whole_number
from seasonal_jax.model.seasons import Covariate
from seasonal_jax.numerics.estimate import Status, nan_if_failed
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.model_kinds import simulator_of
from seasonal_jax.progress import Announce, stages

_MAX_NUMBERS = 20_000_000
# The scatter of counts costs no run, so each run gets as many counts as make this many in all.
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
    """The counts of the rows that follow the data, as they are and under `changes`.

    The model is run for many draws of its parameters, and a count is drawn round each run's mean
    as the likelihood says. The bands take the model to be right.

    Args:
        source: A posterior gives its own draws. A fit gives draws round its estimates, weighted by
            their likelihood.
        until: The date or model time that the last row reaches. By default there are 12 rows.
        changes: A date may lie within the data, to ask what would have happened.
        draws: How many runs; of a posterior, at most as many as it has draws.
        seed: The same seed gives the same bands.
        progress: Whether to show a bar on standard error; by default in a terminal or notebook.
    """
    fit = recorded(source.fit if isinstance(source, Posterior) else source)
    changes = tuple(changes) if isinstance(changes, Sequence) else (changes,)
    if not all(isinstance(change, Change) for change in changes):
        raise InputError('changes must be like [sj.Change("2025-03-01", scale={"vectors": 0.5})]')
    whole_number(draws, "draws", 100_000, least=100)
    whole_number(seed, "seed", MAX_SEED, least=0)
    problem, tables = extended(fit._request, fit._problem, until)
    if draws * sum(map(len, tables)) > _MAX_NUMBERS:
        raise InputError(f"draws × rows is over the limit of {_MAX_NUMBERS:,}; take fewer draws")
    staged, series = stages_of(fit._request, changes), problem.series_at(fit._values)
    for one in series:
        models_of(one, staged)  # refuses what the model cannot take
    if staged and staged[-1].time >= max(one.edges[-1] for one in series[: len(tables)]):
        raise InputError("a change comes after the last row; forecast until a later time")

    random = np.random.default_rng(seed)
    with stages(progress) as announce:
        runs, doubts = _scenarios(source, problem, staged, draws, random, announce)
    rows, totals = [], []
    for index, (one, table) in enumerate(zip(series, tables, strict=False)):
        shown = np.arange(len(table)) >= len(fit._request.tables[one.name])
        if staged:
            shown |= one.ends - one.observation["reporting_delay"] > staged[0].time
        if shown.any():
            own = {
                name: (run.means[index][:, shown], run.noises[index]) for name, run in runs.items()
            }
            frames = _bands(one, table.loc[shown], own, random)
            rows, totals = rows + frames[0], totals + frames[1]
    doubts += _about_inputs(series[: len(tables)], runs)
    doubts += (
        source.warnings
        if isinstance(source, Posterior)
        else [f"in the fit, {x}" for x in fit.warnings]
    )
    doubts = tuple(dict.fromkeys(doubts))
    for message in doubts:
        warnings.warn(message, ModelWarning, stacklevel=2)
    return Forecast._of(source, changes, rows, totals, doubts)


class _Runs(NamedTuple):
    """Each array has one row a draw. The numbers are NaN where its run failed."""

    means: list[Any]  # of each series
    noises: list[Any]
    log_likelihood: Any
    status: Any


@compiled
def _run_block(problem: Problem, points: Any, staged: Sequence[Intervention]) -> _Runs:
    def at(values: Array) -> _Runs:
        series, means, status = staged_means(problem, values, staged)
        terms = [s.log_densities(m, s.noise).sum() for s, m in zip(series, means, strict=True)]
        numbers = means, [one.noise for one in series], jnp.stack(terms).sum()
        return _Runs._make([*nan_if_failed(numbers, status), status])

    return lax.map(at, points)


def _run(
    problem: Problem, points: Floats, staged: Sequence[Intervention], announce: Announce
) -> _Runs:
    return in_blocks(lambda block: _run_block(problem, block, staged), points, announce, "running")


def _scenarios(
    source: Fit | Posterior,
    problem: Problem,
    staged: list[Intervention],
    draws: int,
    random: np.random.Generator,
    announce: Announce,
) -> tuple[dict[str, _Runs], list[str]]:
    """The runs of each scenario, at the same equally likely parameters; and doubts about them."""
    # Changes that never come, so that both scenarios share one program.
    never, doubts = [stage._replace(time=np.float64(np.inf)) for stage in staged], []
    if isinstance(source, Posterior):
        points = random.permutation(source._values)[:draws]
        runs = {UNCHANGED: _run(problem, points, never, announce)}
    else:
        normal = NormalDraws.round(source, draws, random)
        tried = _run(problem, normal.values, never, announce)
        chosen, doubts = normal.resampled(tried.log_likelihood, random)
        # An invalid model has no likelihood, but a run that failed may fit the data well.
        lost = np.isfinite(normal.log_ratios) & ~np.isin(tried.status, _DECIDED)
        doubts += _about_failures(lost)
        points = normal.values[chosen]
        runs = {UNCHANGED: jax.tree.map(lambda leaf: leaf[chosen], tried)}
    if staged:
        runs[CHANGED] = _run(problem, points, staged, announce)
    usable = np.all([np.isfinite(run.noises[0]) for run in runs.values()], axis=0)
    if usable.mean() < 0.5:
        for one in problem.series_at(np.median(points, axis=0)):
            for model in models_of(one, staged)[1:]:
                with error_prefix("after the change, "):
                    simulator_of(model).diagnose()
        raise ComputationError(
            f"{np.sum(~usable)} of {len(usable)} runs failed; forecast over a shorter time, or "
            "under a milder change"
        )
    doubts += _about_failures(~usable)
    return jax.tree.map(lambda leaf: leaf[usable], runs), doubts


def _about_failures(failed: Any) -> Iterator[str]:
    if failed.any():
        yield f"{failed.sum()} of {len(failed)} runs failed, and the bands leave them out"


def _scattered(family: str, means: Floats, noise: Floats, random: np.random.Generator) -> Floats:
    if family == GAUSSIAN:
        return random.normal(means, noise)
    rates = np.maximum(means, 0)
    rates = rates if family == POISSON else random.gamma(noise, rates / noise)
    # NumPy's Poisson overflows long after its scatter has ceased to matter.
    return np.where(rates < 1e15, random.poisson(np.minimum(rates, 1e15)), rates)


def _bands(
    one: ObservedSeries,
    table: pd.DataFrame,
    runs: dict[str, tuple[Floats, Floats]],
    random: np.random.Generator,
) -> tuple[list[pd.DataFrame], list[pd.DataFrame]]:
    """The rows of each scenario, and their totals."""
    rows, totals = [], []
    span = pd.DataFrame(
        {"start": table["start"].iloc[:1].array, "end": table["end"].iloc[-1:].array}
    )
    for scenario in (name for name in (UNCHANGED, CHANGED) if name in runs):
        (means, noise), labels = runs[scenario], {"series": one.name, "scenario": scenario}
        copies = (-(-_COUNTS // len(means)), 1)
        counts = _scattered(
            one.family, np.tile(means, copies), np.tile(noise[:, None], copies), random
        )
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
