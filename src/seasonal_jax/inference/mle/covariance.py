"""The covariance of the estimates, from the Hessian of the log-likelihood."""

import numpy as np

from seasonal_jax.inference.likelihood.parameter_transforms import Box, Floats
from seasonal_jax.inference.mle.objective import Objective
from seasonal_jax.inference.mle.score_and_information import Point, Query

# A direction that the data leave flat gets a standard error of 1000, and not a division by 0.
_FLAT = 1e-6
# Along a direction with less information than this, differences of the gradient are mostly noise.
_WEAK = 0.1
_STEP = 5e-4


def covariance_at(surface: Objective, summit: Point, box: Box) -> Floats:
    """The inverse of minus the Hessian, in the coordinates of the search.

    The Hessian is a central difference of exact gradients, which needs no second program. Across a
    bound, and in nearly flat directions, Fisher's information stands in for it.
    """
    strengths, axes = np.linalg.eigh(summit.information)
    expected = axes / np.maximum(strengths, _FLAT) @ axes.T
    inner = (summit.at - box[0] > _STEP) & (box[1] - summit.at > _STEP)
    strengths, axes = np.linalg.eigh(summit.information * np.outer(inner, inner))
    strong = strengths > _WEAK
    scales, axes = strengths[strong] ** -0.5, axes[:, strong] * inner[:, None]
    if not strong.any():
        return expected
    lengths = np.minimum(_STEP, 0.01 * scales)
    moves = (axes * lengths).T
    points = surface.evaluate([Query(summit.at + move, curved=False) for move in [*moves, *-moves]])
    if any(point.value == -np.inf for point in points):
        return expected
    ahead, behind = np.split(np.array([point.gradient for point in points]), 2)
    basis = axes * scales
    # In this basis Fisher's information is the identity.
    observed = (behind - ahead) @ basis * (scales / (2 * lengths))[:, None]
    ratios, turned = np.linalg.eigh((observed + observed.T) / 2)
    basis = basis @ turned
    return expected + basis * (1 / np.maximum(ratios, 1e-4) - 1) @ basis.T
