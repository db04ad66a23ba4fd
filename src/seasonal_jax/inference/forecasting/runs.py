"""Runs of each scenario at the same draws of the parameters, and counts sampled from them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from seasonal_jax.errors import ComputationError, error_prefix
from seasonal_jax.inference.forecasting.interventions import Scenario
from seasonal_jax.inference.forecasting.noisy_runs import NoisyRunner
from seasonal_jax.inference.forecasting.uncertain_sizes import UncertainSize
from seasonal_jax.inference.likelihood.distributions import FAMILIES
from seasonal_jax.inference.likelihood.importance_sampling import NormalDraws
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
    """Each array has one row a run. The numbers are NaN where it failed."""

    means: list[Any]  # of the chosen rows of each series
    noises: list[Any]

    def counts(self, index: int, one: ObservedSeries, random: Any) -> Floats:
        """Sample paths of a series. Path k comes from run k modulo their number."""
        means, noise = self.means[index], self.noises[index][:, None]
        copies = (-(-_COUNTS // len(means)), 1)
        counts = FAMILIES[one.family].sample(random, np.tile(means, copies), np.tile(noise, copies))
        return np.asarray(counts, float)


@compiled
def _run_block(problem: Problem, points: Any, scenario: Scenario) -> tuple[Runs, Array, Array]:
    free = len(problem.space.free)

    def at(point: Array) -> tuple[Runs, Array, Array]:
        series = problem.series_at(point[:free])
        changed = [scenario.applied_to(x, point[free:]) for x in series if len(scenario.dates)]
        means, _, status, noises = predict(series, _TOLERANCE, PLAIN, changed=changed)
        numbers = Runs(means, noises), total_log_density(series, means, noises)
        return *nan_if_failed(numbers, status), status

    return lax.map(at, points)


class _Deterministic:
    """One run from the start for each draw."""

    def __init__(self, problem: Problem, rows: Sequence[slice], announce: Announce) -> None:
        self.problem, self.rows, self.announce = problem, rows, announce
        self.tried: Any = None

    def _all(self, points: Floats, scenario: Scenario) -> tuple[Runs, Floats, Any]:
        def block(points: Floats) -> tuple[Runs, Any, Any]:
            runs, *rest = jax.device_get(_run_block(self.problem, points, scenario))
            means = [x[:, rows] for x, rows in zip(runs.means, self.rows, strict=False)]
            return Runs(means, runs.noises), *rest

        return in_blocks(block, points, self.announce, "running")

    def likelihoods(self, points: Floats, plain: Scenario) -> tuple[Floats, Any]:
        self.tried, *found = self._all(points, plain)
        return found[0], found[1]

    def run(self, points: Floats, scenario: Scenario, chosen: Any = None) -> Runs:
        """`chosen` are the places of the points among those of `likelihoods`, if it ran them."""
        if chosen is None:
            return self._all(points, scenario)[0]
        return jax.tree.map(lambda leaf: leaf[chosen], self.tried)


def run_scenarios(
    problem: Problem,
    rows: Sequence[slice],
    draws: NormalDraws | Floats,
    scenarios: Mapping[str, Scenario],
    uncertain: Sequence[UncertainSize],
    random: np.random.Generator,
    announce: Announce,
) -> tuple[dict[str, Runs], list[str]]:
    """The runs without a change and of each scenario, all equally likely; and warnings."""
    plain = next(iter(scenarios.values()), Scenario(np.zeros(0), [])).postponed()
    medians, cautions = [size.quantiles(0.5) for size in uncertain], []
    runner: Any = _Deterministic(problem, rows, announce)
    if problem.has_noise:
        # Paths have the same noise only if they take the same steps.
        dates = np.unique([date for x in scenarios.values() for date in x.dates])
        scenarios = {name: x.split_at(dates) for name, x in scenarios.items()}
        plain, first_change = Scenario(dates, []), dates.min(initial=np.inf)
        runner = NoisyRunner(problem, rows, first_change, int(random.integers(2**31)), announce)

    def with_sizes(points: Floats, sizes: Any = medians) -> Floats:
        return np.hstack([points, np.broadcast_to(sizes, (len(points), len(uncertain)))])

    points, chosen = draws, None
    if isinstance(draws, NormalDraws):
        log_likelihoods, status = runner.likelihoods(with_sizes(draws.values), plain)
        chosen, cautions = draws.resampled(log_likelihoods, random, problem.has_noise)
        # An invalid model has no likelihood, but a run that failed may fit the data well.
        cautions += _about_failures(np.isfinite(draws.log_ratios) & ~np.isin(status, _DECIDED))
        points = draws.values[chosen]
    points = np.asarray(points)
    runs = {UNCHANGED: Runs(*runner.run(with_sizes(points), plain, chosen))}
    sizes = np.reshape([x.sample(random, len(points)) for x in uncertain], (-1, len(points))).T
    for name, scenario in scenarios.items():
        runs[name] = Runs(*runner.run(with_sizes(points, sizes), scenario))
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
