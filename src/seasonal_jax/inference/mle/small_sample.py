"""A correction to the interval of a dispersion or an sd that few rows determine.

Fitted means lie closer to the counts than the true ones do, so maximum likelihood finds too little
noise. Cox and Reid's adjustment, −½ log det of the other parameters' information, measures that.
"""

import numpy as np

from seasonal_jax.inference.likelihood.distributions import NOISES
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.mle.objective import Objective
from seasonal_jax.inference.mle.score_and_information import COARSE, Point, Query

# In standard errors: a smaller bias costs no coverage, and past a larger one the theory fails.
_LEAST, _MOST = 0.1, 2.0
_STEP = 0.05


def noise_biases(objective: Objective, optimum: Point, covariance: Floats) -> dict[str, float]:
    """By name, the signed number of standard errors by which the adjustment moves an estimate."""
    space, biases = objective.problem.space, {}
    of_noise = np.array([not free.of_model and free.target in NOISES for free in space.free])
    others, places = np.ix_(~of_noise, ~of_noise), np.flatnonzero(of_noise)
    if of_noise.all() or not places.size:
        return {}
    queries = [Query(optimum.at - _STEP * (np.arange(len(of_noise)) == x), COARSE) for x in places]
    here, *points = objective.evaluate([Query(optimum.at, COARSE), *queries])

    def adjustment(point: Point) -> float:
        # A parameter that the data do not identify takes no degree of freedom.
        return -np.linalg.slogdet(point.information[others] + np.eye((~of_noise).sum()) / 4)[1] / 2

    for index, point in zip(places, points, strict=True):
        if min(here.value, point.value) > -np.inf:
            slope = (adjustment(here) - adjustment(point)) / _STEP
            bias = float(np.clip(slope * np.sqrt(covariance[index, index]), -_MOST, _MOST))
            biases |= {space.names[index]: bias} if abs(bias) > _LEAST else {}
    return biases
