"""Proper scoring rules, for which lower is better, and the coverage of intervals."""

from typing import Any

import numpy as np

from seasonal_jax.inference.forecasting.quantiles import HUB_LEVELS, quantiles_of
from seasonal_jax.inference.likelihood.parameter_transforms import Floats

SCORES = ["wis", "wis_log", "crps", "coverage_50", "coverage_95"]


def weighted_interval_score(observed: Any, quantiles: Floats, levels: Any = HUB_LEVELS) -> Floats:
    """Twice the mean pinball loss. The levels, along the last axis, are symmetric about ½."""
    errors = np.asarray(observed)[..., None] - quantiles
    return 2 * np.mean(errors * (np.asarray(levels) - (errors < 0)), axis=-1)


def crps(observed: Any, samples: Floats) -> Floats:
    """E|X − y| − ½ E|X − X′|, for the distribution of the samples along the first axis."""
    count = len(samples)
    weights = (2 * np.arange(count) + 1 - count) / count**2
    return abs(samples - observed).mean(axis=0) - weights @ np.sort(samples, axis=0)


def scores_of(observed: Floats, samples: Floats) -> dict[str, Floats]:
    """Each of `SCORES`, for each column of the samples. They are NaN where nothing was observed."""
    quantiles = quantiles_of(samples, HUB_LEVELS)
    # A gaussian count may be negative.
    logs = [np.log1p(np.maximum(x, 0)) for x in (observed, quantiles)]

    def covered(low: float, high: float) -> Floats:
        ends = [quantiles[:, HUB_LEVELS.index(level)] for level in (low, high)]
        return np.where(np.isnan(observed), np.nan, (ends[0] <= observed) & (observed <= ends[1]))

    found = [weighted_interval_score(observed, quantiles), weighted_interval_score(*logs)]
    found += [crps(observed, samples), covered(0.25, 0.75), covered(0.025, 0.975)]
    return dict(zip(SCORES, found, strict=True))
