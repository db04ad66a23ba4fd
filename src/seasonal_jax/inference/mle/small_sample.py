"""Corrections to intervals where few rows determine the size of the noise.

Fitted means lie closer to the counts than the true ones do, so maximum likelihood finds too little
noise. Cox and Reid's adjustment, −½ log det of the other parameters' information, measures that.
With process noise, a few seasons fix its size poorly, and every interval rests on it. Their
variances are then taken at the adjusted noise, with Satterthwaite's degrees of freedom.
"""

import numpy as np
import scipy

from seasonal_jax.inference.likelihood.distributions import NOISES
from seasonal_jax.inference.likelihood.parameter_transforms import Floats, Free
from seasonal_jax.inference.mle.derived_quantities import Estimand
from seasonal_jax.inference.mle.objective import Objective
from seasonal_jax.inference.mle.profile_likelihood import Z_95
from seasonal_jax.inference.mle.score_and_information import COARSE, Point, Query
from seasonal_jax.model.noise.terms import NOISE

# In standard errors: a smaller bias costs no coverage, and past a larger one the theory fails.
_LEAST, _MOST = 0.1, 2.0
_STEP = 0.05
# The information that a parameter has at least, so that one that is not identified does not count.
_FLOOR = 0.25
_MIN_FREEDOM, _MAX_INFLATION = 3.0, 1.5


def _is_noise(free: Free) -> bool:
    return free.target.startswith(f"{NOISE}.") if free.of_model else free.target in NOISES


class SmallSample:
    """How the other parameters' information changes with each parameter of the noise."""

    def __init__(self, objective: Objective, optimum: Point, covariance: Floats) -> None:
        problem = objective.problem
        self._others = np.array([not _is_noise(free) for free in problem.space.free])
        self._places, self._variances, self._shifts = np.zeros(0, int), [], np.zeros(0)
        self._widens_all = problem.has_noise
        places = np.flatnonzero(~self._others)
        if not (self._others.any() and places.size):
            return
        moves = _STEP * np.eye(len(self._others))[places]
        points = objective.evaluate([Query(at, COARSE) for at in [optimum.at, *optimum.at - moves]])
        usable = np.array([point.value > -np.inf for point in points])
        if not usable[0]:
            return
        own, floor = np.ix_(self._others, self._others), _FLOOR * np.eye(self._others.sum())
        self._places = places[usable[1:]]
        self._variances = [
            np.linalg.inv(point.information[own] + floor)
            for point in points
            if point.value > -np.inf
        ]
        halves = np.array([np.linalg.slogdet(variance)[1] / 2 for variance in self._variances])
        known = covariance[np.ix_(self._places, self._places)]
        self._spread = np.linalg.solve(np.eye(len(known)) + _FLOOR * known, known)
        self._errors = np.sqrt(np.diag(self._spread))
        shifts = self._spread @ (halves[0] - halves[1:]) / _STEP
        self._shifts = np.clip(shifts, -_MOST * self._errors, _MOST * self._errors)

    def bias(self, estimand: Estimand) -> float:
        """Of a parameter of the noise: the standard errors by which the adjustment moves it."""
        for k in np.flatnonzero(self._places == estimand.index):
            bias = float(self._shifts[k] / self._errors[k])
            return bias if abs(bias) > _LEAST else 0.0
        return 0.0

    def cutoff(self, estimand: Estimand, slope: Floats, sign: int) -> float:
        """The number of standard errors from the estimate to one end of its interval."""
        own = slope[self._others]
        if not (self._widens_all and self._places.size and own.any()):
            return Z_95 + max(sign * self.bias(estimand), 0.0)
        logs = np.log([own @ variance @ own for variance in self._variances])
        rises = (logs[0] - logs[1:]) / _STEP
        freedom = max(2 / max(rises @ self._spread @ rises, 1e-9), _MIN_FREEDOM)
        inflation = np.clip(np.exp(rises @ self._shifts / 2), 1.0, _MAX_INFLATION)
        return float(scipy.special.stdtrit(freedom, 0.975) * inflation)
