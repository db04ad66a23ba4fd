"""A linear model with noise, whose counts and states are jointly normal with known moments."""

import numpy as np
import pandas as pd
from scipy import stats

import seasonal_jax as sj
from seasonal_jax.model.io.model_file import parse_model

# dI = (arrivals − (gamma − beta) I) dt + sd · arrivals dW: an Ornstein–Uhlenbeck process.
LINEAR = """
period = 365
infected = ["I"]
[parameters]
arrivals = 100
beta = 0.1
gamma = 0.3
[initial]
S = 1e6
I = 300
[infections]
"-> I" = "beta * I"
[importations]
"S -> I" = "arrivals"
[transitions]
"I ->" = "gamma * I"
[noise]
"S -> I" = { sd = 0.15 }
"""
DECAY, ERROR = 0.2, 12.0
EDGES = np.cumsum(np.r_[0, np.tile([2.0, 3.0, 5.0], 20)])
MISSING = [7, 8, 30]


def moments(times, arrivals=100.0, sd=0.15):
    mean = arrivals / DECAY + (300 - arrivals / DECAY) * np.exp(-DECAY * times)
    apart, total = abs(times - times[:, None]), times + times[:, None]
    shared = np.exp(-DECAY * apart) - np.exp(-DECAY * total)
    return mean, (sd * arrivals) ** 2 / (2 * DECAY) * shared


def _counts():
    mean, covariance = moments(EDGES[:-1])
    random = np.random.RandomState(1)
    root = np.linalg.cholesky(covariance + ERROR**2 * np.eye(len(mean)))
    counts = mean + root @ random.normal(size=len(mean))
    counts[MISSING] = np.nan
    return counts


COUNTS = _counts()
SEEN = np.isfinite(COUNTS)
CASES = pd.DataFrame({"start": EDGES[:-1], "end": EDGES[1:], "cases": COUNTS})
SETTINGS = {"observe": "I", "likelihood": "gaussian", "values": {"sd": ERROR}}


def exact_log_likelihood(arrivals, sd):
    mean, covariance = moments(EDGES[:-1][SEEN], arrivals, sd)
    known = stats.multivariate_normal(mean, covariance + ERROR**2 * np.eye(len(mean)))
    return known.logpdf(COUNTS[SEEN])


def conditional(times, arrivals=100.0, sd=0.15):
    """The mean and the standard deviation of I at the times, given all the counts."""
    mean, covariance = moments(np.r_[EDGES[:-1][SEEN], times], arrivals, sd)
    n = SEEN.sum()
    gain = np.linalg.solve(covariance[:n, :n] + ERROR**2 * np.eye(n), covariance[:n, n:]).T
    variances = np.diag(covariance[n:, n:] - gain @ covariance[:n, n:])
    return mean[n:] + gain @ (COUNTS[SEEN] - mean[:n]), np.sqrt(np.maximum(variances, 0))


def linear():
    return parse_model(LINEAR)


def linear_fit():
    """Narrow bounds leave its bands to the noise alone."""
    bounds = {"arrivals": (99.999, 100.001)}
    return sj.fit(linear(), CASES, ["arrivals"], bounds=bounds, starts=1, **SETTINGS)
