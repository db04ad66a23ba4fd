"""The search for the highest maximum, from several starts."""

import dataclasses
import itertools

import numpy as np

from seasonal_jax.inference.likelihood.distributions import NOISES
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.likelihood.problem import Problem
from seasonal_jax.inference.mle.objective import BATCH, Objective, Search
from seasonal_jax.inference.mle.score_and_information import (
    FINE,
    ROUGH,
    Point,
    Query,
    estimates_scatter,
)
from seasonal_jax.inference.mle.trust_region import Ask, LocalOptimum, maximise
from seasonal_jax.progress import Announce

# Optima whose log-likelihoods differ by less than this are the same.
SAME = 0.02
MAX_BATCHES = 4
_MAX_STEPS = 300
# The first of the growing windows covers this many periods.
_FIRST_WINDOW = 1.5
# How far a start may drift, in the search's coordinates, for a loss of ½ while its windows grow.
# Starts take these in turn; with None, the whole series is fitted at once.
_TETHERS = (0.2, 1.0, 0.2, None)


def asking(tolerance: float = FINE, window: float = 1.0, lenient: bool = False) -> Ask:
    def ask(at: Floats, curved: bool) -> Search[Point]:
        return (yield Query(at, tolerance, window, lenient, curved))

    return ask


def _tethered(ask: Ask, anchor: Floats, length: float) -> Ask:
    """Part of a series fixes few parameters; a weak pull keeps the others from running away."""

    def pulled(at: Floats, curved: bool) -> Search[Point]:
        point = yield from ask(at, curved)
        return point.penalised((at - anchor) / length, np.eye(len(at)) / length)

    return pulled


def starting_points(problem: Problem, count: int, rng: np.random.Generator) -> list[Floats]:
    """A Latin hypercube round the first guess, and across the whole of any short range."""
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
    periods = max((s.edges[-1] - s.edges[0]) / float(s.model.period) for s in problem.series)
    doublings = int(np.log2(max(periods / _FIRST_WINDOW, 1.0)) + 0.5)
    return [2.0**-k for k in range(min(doublings, 6), 0, -1)]


@dataclasses.dataclass
class Searcher:
    surface: Objective
    optimiser: str
    best: float = -np.inf

    def summits(self, starts: int | None, seed: int, announce: Announce) -> list[LocalOptimum]:
        """Where each start ends, best first. By default, more are tried until two agree."""
        problem, rng = self.surface.problem, np.random.default_rng(seed)
        guess = self.surface.first_guess.at
        found: list[LocalOptimum] = []
        for batch in range(MAX_BATCHES if starts is None else 1):
            own = [] if batch else [guess]
            points = own + starting_points(problem, (starts or BATCH) - len(own), rng)
            searches = list(map(self.ascend, points, itertools.cycle(_TETHERS)))
            found += self.surface.run(searches, announce("fitting", len(searches)))
            found.sort(key=lambda summit: -summit.point.value)
            if sum(summit.point.value > self.best - SAME for summit in found) > 1:
                break
        return found

    def ascend(self, at: Floats, tether: float | None) -> Search[LocalOptimum]:
        problem, guess = self.surface.problem, self.surface.first_guess.at
        box, lenient = problem.space.search_box(), not estimates_scatter(problem)
        # A start at which the model is invalid is drawn back towards the first guess.
        for _ in range(4):
            if (yield Query(at, ROUGH, lenient=True)).value > -np.inf:
                break
            at = (at + guess) / 2
        windows = [asking(ROUGH, window, lenient) for window in _windows(problem)]
        stages = [] if tether is None else [_tethered(ask, at, tether) for ask in windows]
        for ask in stages + [asking(ROUGH, lenient=True)] * lenient:
            stage = yield from maximise(ask, at, box, 0.1, 40, self.optimiser)
            at = stage.point.at
        summit = yield from maximise(
            asking(ROUGH), at, box, 1e-4, _MAX_STEPS, self.optimiser, self._hopeless
        )
        self.best = max(self.best, summit.point.value)
        return summit

    def _hopeless(self, values: list[float]) -> bool:
        """Whether a climb is too slow to catch up with the best that has ended."""
        return len(values) > 20 and self.best - values[-1] > 1 + 10 * (values[-1] - values[-20])

    def polish(self, at: Floats, ceiling: Floats) -> LocalOptimum:
        """The maximum near a point, at full accuracy, with its amplitudes and peaks folded."""
        space = self.surface.problem.space
        box = (space.search_box()[0], ceiling)
        search = maximise(asking(), at, box, 1e-8, _MAX_STEPS, self.optimiser)
        (summit,) = self.surface.run([search])
        (point,) = self.surface.evaluate([Query(space.folded(summit.point.at))])
        return summit._replace(point=point, box=(space.box[0], summit.box[1]))
