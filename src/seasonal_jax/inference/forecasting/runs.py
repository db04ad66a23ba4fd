"""Runs of each scenario at the same draws of the parameters, and counts sampled from them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from seasonal_jax.errors import ComputationError, error_prefix
from seasonal_jax.inference.forecasting.importance_sampling import NormalDraws
from seasonal_jax.inference.forecasting.interventions import Scenario
from seasonal_jax.inference.forecasting.uncertain_sizes import UncertainSize
from seasonal_jax.inference.likelihood.distributions import FAMILIES
from seasonal_jax.inference.likelihood.map_draws import in_blocks
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.likelihood.problem import (
    ObservedSeries,
    Problem,
    predict,
    total_log_density,
)
from seasonal_jax.numerics.batching import PLAIN
from seasonal_jax.numerics.status import Status, nan_if_failed
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.model_kinds import simulator_of
from seasonal_jax.progress import Announce

UNCHANGED = "unchanged"
_TOLERANCE = 1e-7
# Sampling a count costs no run, so each run gets as many counts as make this many in all.
_COUNTS = 8000
_DECIDED = (Status.OK, Status.INVALID_MODEL)


class Runs(NamedTuple):
    """Each array has one row a draw. The numbers are NaN where its run failed."""

    means: list[Any]  # of each series
    noises: list[Any]
    log_likelihood: Any
    status: Any

    def counts(self, index: int, one: ObservedSeries, rows: Any, random: Any) -> Floats:
        """Sample paths of some rows of a series. Path k comes from draw k modulo their number."""
        means, noise = self.means[index][:, rows], self.noises[index][:, None]
        copies = (-(-_COUNTS // len(means)), 1)
        counts = FAMILIES[one.family].sample(random, np.tile(means, copies), np.tile(noise, copies))
        return np.asarray(counts, float)


@compiled
def _run_block(problem: Problem, points: Any, scenario: Scenario) -> Runs:
    free = len(problem.space.free)

    def at(point: Array) -> Runs:
        series = problem.series_at(point[:free])
        changed = [scenario.applied_to(x, point[free:]) for x in series if len(scenario.dates)]
        means, _, status, noises = predict(series, _TOLERANCE, PLAIN, changed=changed)
        numbers = means, [one.noise for one in series], total_log_density(series, means, noises)
        return Runs._make([*nan_if_failed(numbers, status), status])

    return lax.map(at, points)


def run_scenarios(
    problem: Problem,
    draws: NormalDraws | Floats,
    scenarios: Mapping[str, Scenario],
    uncertain: Sequence[UncertainSize],
    random: np.random.Generator,
    announce: Announce,
) -> tuple[dict[str, Runs], list[str]]:
    """The runs without a change and of each scenario, all equally likely; and warnings."""
    plain = next(iter(scenarios.values()), Scenario(np.zeros(0), [])).postponed()
    medians, cautions = [size.quantiles(0.5) for size in uncertain], []

    def run(points: Floats, scenario: Scenario, sizes: Any = medians) -> Runs:
        points = np.hstack([points, np.broadcast_to(sizes, (len(points), len(uncertain)))])
        return in_blocks(lambda x: _run_block(problem, x, scenario), points, announce, "running")

    if isinstance(draws, NormalDraws):
        tried = run(draws.values, plain)
        chosen, cautions = draws.resampled(tried.log_likelihood, random)
        # An invalid model has no likelihood, but a run that failed may fit the data well.
        lost = np.isfinite(draws.log_ratios) & ~np.isin(tried.status, _DECIDED)
        cautions += _about_failures(lost)
        points = draws.values[chosen]
        runs = {UNCHANGED: jax.tree.map(lambda leaf: leaf[chosen], tried)}
    else:
        points, runs = draws, {UNCHANGED: run(draws, plain)}
    sizes = np.reshape([x.sample(random, len(points)) for x in uncertain], (-1, len(points))).T
    runs |= {name: run(points, scenario, sizes) for name, scenario in scenarios.items()}
    usable = np.all([np.isfinite(x.noises[0]) for x in runs.values()], axis=0)
    if usable.mean() < 0.5:
        for one in problem.series_at(np.median(points, axis=0)):
            for scenario in scenarios.values():
                for model in scenario.applied_to(one, medians).models[1:]:
                    with error_prefix("after the change, "):
                        simulator_of(model).diagnose()
        raise ComputationError(
            f"{np.sum(~usable)} of {len(usable)} runs failed; forecast over a shorter time, or "
            "under a milder change"
        )
    cautions += _about_failures(~usable)
    return {name: jax.tree.map(lambda leaf: leaf[usable], x) for name, x in runs.items()}, cautions


def _about_failures(failed: Any) -> Iterator[str]:
    if failed.any():
        yield f"{failed.sum()} of {len(failed)} runs failed, and the intervals leave them out"
