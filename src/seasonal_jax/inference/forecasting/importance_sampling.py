"""Draws of a fit's parameters without a sampler: normal ones, weighted by their likelihood."""

from typing import Any, NamedTuple

import numpy as np

from seasonal_jax.errors import ComputationError, InputError
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.mle.result import Fit

# A prior of this standard deviation in the search's coordinates holds what the data leave free.
_PRIOR_SPREAD = 2.0
# Weights can narrow the draws but never widen them.
_WIDENING = 1.15
_LEAST_EFFECTIVE, _FEW_EFFECTIVE = 20, 100


class NormalDraws(NamedTuple):
    values: Floats  # one row a draw
    log_ratios: Floats  # of the prior to the density that they were drawn from

    @classmethod
    def round(cls, fit: Fit, count: int, random: np.random.Generator) -> "NormalDraws":
        if not (fit.converged and np.isfinite(fit._covariance).all()):
            raise InputError("this fit did not converge, so it gives no forecast; fit again")
        space = fit._problem.space
        variances, axes = np.linalg.eigh(fit._covariance)
        variances = np.maximum(variances, 0)
        spreads = _WIDENING * _PRIOR_SPREAD * np.sqrt(variances / (variances + _PRIOR_SPREAD**2))
        z = random.standard_normal((count, len(spreads)))
        moves = (z * spreads) @ axes.T
        points, (low, high) = space.coordinates(fit._values) + moves, space.box
        ratios = 0.5 * (z**2 - (moves / _PRIOR_SPREAD) ** 2).sum(axis=1)
        # Past a bound that the estimate sits on, a draw stays on it; past another it is void.
        reached = np.clip(points, low, high)
        held = (fit._values <= space.low) | (fit._values >= space.high)
        ratios[((reached != points) & ~held).any(axis=1)] = -np.inf
        return cls(space.values(reached), ratios)

    def resampled(
        self, log_likelihoods: Floats, random: np.random.Generator
    ) -> tuple[Any, list[str]]:
        """The indices of equally likely draws, and any doubt about them."""
        logs = log_likelihoods + self.log_ratios
        usable, count = np.isfinite(logs), len(logs)
        if usable.sum() < _LEAST_EFFECTIVE:
            raise ComputationError(
                "the model fails at nearly all draws round the estimates; forecast over a shorter "
                "time, or from a posterior"
            )
        weights = np.where(usable, np.exp(logs - logs[usable].max()), 0)
        # Truncated importance sampling: no one draw may carry the forecast.
        weights = np.minimum(weights, weights.mean() * np.sqrt(count))
        effective, doubts = weights.sum() ** 2 / (weights**2).sum(), []
        if effective < _FEW_EFFECTIVE:
            fault = "rough"
            if effective < _LEAST_EFFECTIVE:
                weights, fault = usable.astype(float), "from unweighted draws and may be far out"
            doubts.append(
                f"only {effective:.0f} of {count} draws round the estimates are effective, so the "
                f"bands are {fault}; take more draws, or forecast from a posterior"
            )
        totals = np.cumsum(weights)
        marks = totals[-1] * (np.arange(count) + random.random()) / count
        return np.searchsorted(totals, marks), doubts
