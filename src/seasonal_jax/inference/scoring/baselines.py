"""Two forecasts that need no model, as equally likely counts. Each is empty without enough data."""

from typing import NamedTuple

import numpy as np

from seasonal_jax.inference.likelihood.parameter_transforms import Floats

RANDOM_WALK, EARLIER_YEARS = "random walk", "earlier years"
# Rows within this share of a year of the same date count: two weeks on either side.
_WINDOW = 2.5 / 52


class PastCounts(NamedTuple):
    """The rows of a series up to the last of a forecast. Counts that were not seen are NaN."""

    begins: Floats
    ends: Floats
    counts: Floats
    accumulates: bool

    def like(self, row: int) -> Floats:
        """The counts as if each row were as long as this one."""
        ratios = (self.ends[row] - self.begins[row]) / (self.ends - self.begins)
        uneven = self.accumulates & (abs(np.log(ratios)) > 0.15)
        return self.counts * np.where(uneven, ratios, 1)


def random_walk(history: PastCounts, row: int) -> Floats:
    """The last count, moved up or down by every past change of log(1 + count) over as many rows."""
    logs = np.log1p(np.maximum(history.like(row)[:row], 0))
    seen = np.flatnonzero(~np.isnan(logs))
    if not len(seen):
        return np.zeros(0)
    lag = row - seen[-1]
    changes = logs[lag:] - logs[:-lag]
    changes = changes[~np.isnan(changes)]
    # The 0 makes the median the last count itself.
    moves = np.concatenate([changes, -changes, [0.0] * bool(len(changes))])
    return np.maximum(np.expm1(logs[seen[-1]] + moves), 0).round(9)


def earlier_years(history: PastCounts, row: int, year: float) -> Floats:
    """The counts of the same weeks, give or take two, in every earlier year."""
    middles = (history.begins + history.ends) / 2
    ago, counts = (middles[row] - middles) / year, history.like(row)
    return counts[(abs(ago - np.rint(ago)) < _WINDOW) & (ago > 0.5) & ~np.isnan(counts)]
