"""Saved fits of simulated counts, and the closed forms and a saved posterior of the simpler one.

The three files are frozen: every release must load them as they are.
"""

from pathlib import Path

import numpy as np
from scipy import stats

GROWTH = Path(__file__).parent / "inference" / "fit-format-1-growth.json"
TOWNS = Path(__file__).parent / "inference" / "fit-format-1.json"
DRAWS = Path(__file__).parent / "inference" / "posterior-format-1.nc"
GAMMA = 0.2


def cases_until(t, beta, introduced):
    """Of I′ = (beta − GAMMA) I."""
    return beta * introduced * np.expm1((beta - GAMMA) * t) / (beta - GAMMA)


def on_a_grid(fit, log_prior, betas=(0.2005, 0.45)):
    """beta, introduced and their posterior weights. The prior is a density in their logs."""
    middles = np.geomspace(*betas, 1201)[1::2], np.geomspace(0.7, 40, 300)
    beta, introduced = (side.ravel() for side in np.meshgrid(*middles))
    logs = log_prior(beta, introduced)
    for start, end, cases in fit.table[["start", "end", "cases"]].to_numpy():
        mean = cases_until(end, beta, introduced) - cases_until(start, beta, introduced)
        logs = logs + stats.poisson.logpmf(cases, mean)
    weights = np.exp(logs - logs.max())
    return beta, introduced, weights / weights.sum()


def shares_below(points, values, weights):
    return np.array([weights[values <= point].sum() for point in points])
