"""Importance sampling of a fit's parameters, with a normal proposal at the estimates."""

from typing import Any, NamedTuple

import numpy as np

from seasonal_jax.errors import ComputationError
from seasonal_jax.inference.likelihood.parameter_transforms import Floats, Space

# A prior of this standard deviation in the optimiser's coordinates bounds unidentified directions.
_PRIOR_SPREAD = 2.0
# Weights can narrow the draws but never widen them.
_WIDENING = 1.15
_MIN_ESS, _LOW_ESS = 20, 100


class NormalDraws(NamedTuple):
    values: Floats  # one row a draw
    log_ratios: Floats  # of the prior to the proposal density

    @classmethod
    def at(
        cls,
        space: Space,
        estimates: Floats,
        covariance: Floats,
        count: int,
        random: np.random.Generator,
    ) -> "NormalDraws":
        low, high = space.box
        # Between narrow bounds the prior is as narrow, or hardly a draw would lie within them.
        units = np.minimum((high - low) / _PRIOR_SPREAD, 1.0)
        variances, axes = np.linalg.eigh(covariance / np.outer(units, units))
        variances = np.maximum(variances, 0)
        spreads = _WIDENING * _PRIOR_SPREAD * np.sqrt(variances / (variances + _PRIOR_SPREAD**2))
        z = random.standard_normal((count, len(spreads)))
        moves = (z * spreads) @ axes.T
        points = space.coordinates(estimates) + units * moves
        ratios = 0.5 * (z**2 - (moves / _PRIOR_SPREAD) ** 2).sum(axis=1)
        # Past a bound that the estimate sits on, a draw stays on it; past another it has no weight.
        reached = np.clip(points, low, high)
        held = (estimates <= space.low) | (estimates >= space.high)
        ratios[((reached != points) & ~held).any(axis=1)] = -np.inf
        return cls(space.values(reached), ratios)

    def resampled(
        self, log_likelihoods: Floats, random: np.random.Generator, with_noise: bool = False
    ) -> tuple[Any, list[str]]:
        """The indices of equally likely draws, and any warning about them.

        Beside process noise, which has many paths for each, fewer distinct draws will do.
        """
        logs = log_likelihoods + self.log_ratios
        usable, count = np.isfinite(logs), len(logs)
        if usable.sum() < _MIN_ESS:
            raise ComputationError(
                "the model could not be simulated for nearly all parameter samples near the "
                "estimates; forecast over a shorter time, or from a posterior"
            )
        weights = np.where(usable, np.exp(logs - logs[usable].max()), 0)
        # Truncated importance sampling: no one draw may carry the forecast.
        weights = np.minimum(weights, weights.mean() * np.sqrt(count))
        ess, cautions = weights.sum() ** 2 / (weights**2).sum(), []
        if ess < (_MIN_ESS if with_noise else _LOW_ESS):
            fault = "imprecise"
            if ess < _MIN_ESS:
                weights, fault = usable.astype(float), "from unweighted draws and may be far out"
            cautions.append(
                f"the effective sample size (ESS) of {count} draws is only {ess:.0f}, so the "
                f"intervals are {fault}; take more draws, or forecast from a posterior"
            )
        totals = np.cumsum(weights)
        marks = totals[-1] * (np.arange(count) + random.random()) / count
        return np.searchsorted(totals, marks), cautions
