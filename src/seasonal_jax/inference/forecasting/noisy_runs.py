"""Runs with process noise: a filter for each draw of the parameters, and many paths from it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.inference.filtering.paths import FilteredState, filtered_state, sampled_means
from seasonal_jax.inference.forecasting.interventions import Scenario
from seasonal_jax.inference.likelihood.map_draws import in_blocks
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.likelihood.problem import ObservedSeries, Problem
from seasonal_jax.numerics.status import first_failure, nan_if_failed
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.progress import Announce

# Paths are cheap beside a filter, so each draw gets as many as make this many in all.
_PATHS = 2000
_TOLERANCE = 1e-4


@compiled
def _filter_block(problem: Problem, points: Any, until: Any, rows: list[Any]) -> FilteredState:
    def at(point: Array) -> FilteredState:
        state = filtered_state(problem.series_at(point), until, _TOLERANCE)
        means, cv2s = (
            [x[own] for x, own in zip(each, rows, strict=True)]
            for each in (state.means, state.cv2s)
        )
        return state._replace(means=means, cv2s=cv2s)

    return lax.map(at, points)


@compiled
def _path_block(
    problem: Problem, tails: list[ObservedSeries], scenario: Scenario, draws: Any, count: int
) -> tuple[list[Array], list[Array]]:
    free = len(problem.space.free)

    def at(draw: tuple[Array, FilteredState, Array]) -> tuple[list[Array], list[Array]]:
        point, state, key = draw
        series = [
            dataclasses.replace(tail, model=one.model, observation=one.observation)
            for tail, one in zip(tails, problem.series_at(point[:free]), strict=True)
        ]
        changed = [scenario.applied_to(x, point[free:]) for x in series if len(scenario.dates)]
        means, status = sampled_means(series, changed, state, jax.random.key(key), count)
        return nan_if_failed((means, [jnp.full(count, x.noise) for x in series]), status)

    return lax.map(at, draws)


def _only(one: ObservedSeries, rows: Any) -> ObservedSeries:
    first, last = one.first_edge[rows[0]], one.first_edge[rows[-1]] + 1
    kept = {"first_edge": one.first_edge[rows] - first, "counts": one.counts[rows]}
    return dataclasses.replace(one, edges=one.edges[first : last + 1], **kept)


class NoisyRunner:
    """Every scenario sets out at the first change, if that is before the last count.

    All have the same random numbers, so that their differences are paired.
    """

    def __init__(
        self, problem: Problem, rows: Sequence[slice], begin: float, seed: int, announce: Announce
    ) -> None:
        self.problem, self.seed, self.announce = problem, seed, announce
        each = [np.arange(len(one.counts)) for one in problem.series]
        self.chosen = [own[part] for own, part in zip(each, rows, strict=False)]
        # A filter needs every series, so one with no row to show keeps its last.
        self.rows = [x if len(x) else own[-1:] for x, own in zip(self.chosen, each, strict=False)]
        self.rows += each[len(rows) :]
        counted = [one.ends[np.isfinite(one.counts)] for one in problem.series]
        self.begin = begin if begin < np.max(np.hstack(counted)) else np.inf
        self.tried: Any = None
        self.states: Any = None

    def _states(self, points: Floats, until: float) -> FilteredState:
        def block(points: Floats) -> FilteredState:
            return _filter_block(self.problem, points, np.float64(until), self.rows)

        return in_blocks(
            block, points[:, : len(self.problem.space.free)], self.announce, "filtering"
        )

    def likelihoods(self, points: Floats, _: Scenario) -> tuple[Floats, Any]:
        self.tried = self._states(points, np.inf)
        status = np.asarray(first_failure(*self.tried.status.T))
        return np.where(status == 0, self.tried.log_likelihood, np.nan), status

    def run(self, points: Floats, scenario: Scenario, chosen: Any = None) -> tuple[Any, Any]:
        """The fields of `Runs`. Every call must have the same draws of the free parameters."""
        if self.states is None:
            reused = chosen is not None and self.begin == np.inf
            self.states = (
                jax.tree.map(lambda x: x[chosen], self.tried)
                if reused
                else self._states(points, self.begin)
            )
        tails = list(map(_only, self.problem.series, self.rows))
        count = -(-_PATHS // len(points))

        def block(places: Any) -> Any:
            own = jax.tree.map(lambda x: x[places[:, 0]], (points, self.states))
            draws = (*own, (self.seed << 20) + places[:, 0])
            return _path_block(self.problem, tails, scenario, draws, count)

        found = in_blocks(block, np.arange(len(points))[:, None], self.announce, "running")
        means, noises = jax.tree.map(np.concatenate, found)
        return [x[:, : len(own)] for x, own in zip(means, self.chosen, strict=False)], noises
