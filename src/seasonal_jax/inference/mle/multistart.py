"""Multistart: the search for the global maximum."""

import dataclasses
import itertools

import numpy as np

from seasonal_jax.inference.likelihood.distributions import NOISES
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.likelihood.problem import Problem
from seasonal_jax.inference.mle.budget import BudgetSpentError
from seasonal_jax.inference.mle.objective import BATCH, Objective, Search
from seasonal_jax.inference.mle.score_and_information import (
    COARSE,
    FINE,
    Point,
    Query,
    estimates_dispersion,
)
from seasonal_jax.inference.mle.trust_region import Evaluator, LocalOptimum, Optimiser, maximise
from seasonal_jax.progress import Announce

# Optima whose log-likelihoods differ by less than this are the same.
SAME_OPTIMUM = 0.02
MAX_BATCHES = 4
_MAX_STEPS = 300
# Of the budget; the rest is for refining the best optimum, and for intervals.
_SHARE = 0.7
# The first of the growing windows covers this many periods.
_FIRST_WINDOW = 1.5
# The ridge penalty while the windows grow: how far a start may move for a loss of ½.
# Starts take these in turn; with None, the whole series is fitted at once.
_RIDGE_SCALES = (0.2, 1.0, 0.2, None)


def evaluator(
    tolerance: float = FINE, window: float = 1.0, overdispersed: bool = False
) -> Evaluator:
    def evaluate(at: Floats, needs_metric: bool) -> Search[Point]:
        return (yield Query(at, tolerance, window, overdispersed, needs_metric))

    return evaluate


def _with_ridge(evaluate: Evaluator, anchor: Floats, length: float) -> Evaluator:
    """Part of a series identifies few parameters; a ridge penalty keeps the rest from diverging."""

    def penalised(at: Floats, needs_metric: bool) -> Search[Point]:
        point = yield from evaluate(at, needs_metric)
        return point.penalised((at - anchor) / length, np.eye(len(at)) / length)

    return penalised


def starting_points(problem: Problem, count: int, rng: np.random.Generator) -> list[Floats]:
    """A Latin hypercube around the first guess, and across the whole of any short range."""
    space = problem.space
    (low, high), guess = space.box, space.coordinates(space.guess)
    # Many parameters, each moved as far as a few would be, make a model that is far off.
    reach = np.full(len(guess), min(1.0, 6 / len(guess)))
    for index, free in enumerate(space.free):
        if space.wraps[index]:
            reach[index] = 0.5 / space.unit[index]
        elif free.target in NOISES and not free.of_model:
            reach[index] = 0.0
        elif space.unit[index] and np.isfinite(high[index] - low[index]):
            reach[index] *= 2
        elif free.target == "reporting":
            reach[index] = 4.0
    low, high = np.maximum(low, guess - reach), np.minimum(high, guess + reach)
    strata = rng.permuted(np.tile(np.arange(count), (len(guess), 1)), axis=1).T
    return list(low + (high - low) * (strata + rng.random(strata.shape)) / count)


def _windows(problem: Problem) -> list[float]:
    """Shares of a long series to fit in turn, so that its run never strays far from the data."""
    if problem.has_noise:  # a filter never does
        return []
    periods = max((s.edges[-1] - s.edges[0]) / float(s.model.period) for s in problem.series)
    doublings = int(np.log2(max(periods / _FIRST_WINDOW, 1.0)) + 0.5)
    return [2.0**-k for k in range(min(doublings, 6), 0, -1)]


@dataclasses.dataclass
class Multistart:
    objective: Objective
    optimiser: Optimiser
    best: float = -np.inf
    stopped_by: str | None = None  # the limit that left starts unfinished

    def optima(self, starts: int | None, seed: int, announce: Announce) -> list[LocalOptimum]:
        """Where each start ends, best first. By default, more are tried until two agree.

        If their share of the budget runs out, the best point so far stands for those unfinished.
        """
        problem, rng = self.objective.problem, np.random.default_rng(seed)
        guess, found = self.objective.first_guess.at, list[LocalOptimum]()

        def search(at: Floats, ridge_scale: float | None) -> Search[None]:
            found.append((yield from self.local_search(at, ridge_scale)))

        try:
            with self.objective.budget.limited_to(_SHARE):
                for batch in range(MAX_BATCHES if starts is None else 1):
                    own = [] if batch else [guess]
                    points = own + starting_points(problem, (starts or BATCH) - len(own), rng)
                    searches = list(map(search, points, itertools.cycle(_RIDGE_SCALES)))
                    self.objective.run(searches, announce("fitting", len(searches)))
                    if sum(x.point.value > self.best - SAME_OPTIMUM for x in found) > 1:
                        break
        except BudgetSpentError as spent:
            self.stopped_by, point = str(spent), self.objective.best_so_far()
            if not point.value < self.best + SAME_OPTIMUM or not found:
                found.append(LocalOptimum(point, np.inf, False, problem.space.search_box()))
        return sorted(found, key=lambda optimum: -optimum.point.value)

    def local_search(self, at: Floats, ridge_scale: float | None) -> Search[LocalOptimum]:
        problem, guess = self.objective.problem, self.objective.first_guess.at
        box, overdispersed = problem.space.search_box(), not estimates_dispersion(problem)
        # A start at which the model is invalid is drawn back towards the first guess.
        for _ in range(4):
            if (yield Query(at, COARSE, overdispersed=True)).value > -np.inf:
                break
            at = (at + guess) / 2
        windows = [evaluator(COARSE, window, overdispersed) for window in _windows(problem)]
        stages = [] if ridge_scale is None else [_with_ridge(x, at, ridge_scale) for x in windows]
        for evaluate in stages + [evaluator(COARSE, overdispersed=True)] * overdispersed:
            stage = yield from maximise(evaluate, at, box, 0.1, 40, self.optimiser)
            at = stage.point.at
        whole, optimiser = evaluator(COARSE), self.optimiser
        optimum = yield from maximise(whole, at, box, 1e-4, _MAX_STEPS, optimiser, self._too_slow)
        self.best = max(self.best, optimum.point.value)
        return optimum

    def _too_slow(self, values: list[float]) -> bool:
        """Whether a search is too slow to reach the best optimum found so far."""
        return len(values) > 20 and self.best - values[-1] > 1 + 10 * (values[-1] - values[-20])

    def refine(self, at: Floats, ceiling: Floats) -> LocalOptimum:
        """The maximum near a point, at full accuracy, with canonical amplitudes and peaks."""
        space = self.objective.problem.space
        box = (space.search_box()[0], ceiling)
        least_gain = 1e-4 if self.objective.problem.has_noise else 1e-8
        search = maximise(evaluator(), at, box, least_gain, _MAX_STEPS, self.optimiser)
        (optimum,) = self.objective.run([search])
        (point,) = self.objective.evaluate([Query(space.canonical(optimum.point.at))])
        return optimum._replace(point=point, box=(space.box[0], optimum.box[1]))
