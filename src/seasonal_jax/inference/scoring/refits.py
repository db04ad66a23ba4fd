"""The fits of a backtest, each of which starts from the one before."""

import dataclasses
from typing import NamedTuple

import numpy as np

from seasonal_jax.errors import ComputationError
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.likelihood.problem import Problem
from seasonal_jax.inference.likelihood.specification import Specification
from seasonal_jax.inference.mle.budget import BudgetSpentError
from seasonal_jax.inference.mle.intervals import covariance_at
from seasonal_jax.inference.mle.multistart import Multistart
from seasonal_jax.inference.mle.objective import Objective
from seasonal_jax.inference.mle.refusals import check_rows, explain_failure
from seasonal_jax.inference.mle.trust_region import Optimiser
from seasonal_jax.progress import silent

# An optimum of few rows need not lead to the best of many, so the search is made anew whenever the
# counts have become this many times as many.
_GROWTH = 1.5


class Refit(NamedTuple):
    estimates: Floats
    covariance: Floats  # in the coordinates of the problem's space
    log_likelihood: float
    converged: bool


@dataclasses.dataclass
class Refitter:
    """Give it the origins in order, so that no fit starts from a later one."""

    starts: int | None
    seed: int
    optimiser: Optimiser
    last: Refit | None = None
    searched: int = 0  # the number of counts at the last multistart

    def fit(self, spec: Specification, problem: Problem) -> Refit:
        check_rows(spec, problem)
        try:
            return self._fit(spec, problem)
        except BudgetSpentError as spent:
            raise ComputationError(f"the fit had not ended at {spent}") from None

    def _fit(self, spec: Specification, problem: Problem) -> Refit:
        space, counts = problem.space, sum(np.isfinite(x.counts).sum() for x in problem.series)
        search = Multistart(Objective(problem), self.optimiser)
        optima = []
        if self.last is not None:
            at = space.coordinates(np.clip(self.last.estimates, space.low, space.high))
            optima = search.objective.run([search.local_search(at, None)])
        if counts >= _GROWTH * self.searched or optima[0].point.value == -np.inf:
            optima += search.optima(self.starts, self.seed, silent)
            self.searched = counts
        best = max(optima, key=lambda optimum: optimum.point.value)
        if best.point.value == -np.inf:
            explain_failure(spec, search.objective)
        best = search.refine(best.point.at, best.box[1])
        covariance = covariance_at(search.objective, best.point, best.box)
        self.last = Refit(space.values(best.point.at), covariance, best.point.value, best.converged)
        return self.last
