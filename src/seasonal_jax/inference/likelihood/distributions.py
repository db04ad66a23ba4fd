"""The observation distributions. Log-densities include their constants."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.special import gammaln

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.numerics.special import log_beta


class Family(NamedTuple):
    """A distribution of counts, by its mean and at most one other parameter, its `noise`."""

    noise: str | None  # that parameter's name
    log_density: Callable[[Array, Array, Array], Array]  # (count, mean, noise)
    variance: Callable[[Any, Any], Any]  # (mean, noise), in NumPy or JAX
    quantile: Callable[[Any, Any, Any], Any]  # (probability, mean, noise), in NumPy
    sample: Callable[[np.random.Generator, Any, Any], Any]  # (generator, mean, noise)
    # Roughly the Fisher information of one count about log(noise); it only scales steps.
    noise_information: Callable[[Array, Array], Array] = lambda mean, _: jnp.zeros_like(mean)
    # (mean, its squared coefficient of variation, noise) -> the noise at which the `predictive`
    # family, by default this one, has the variance of a count whose mean is so uncertain.
    widened: Callable[[Array, Array, Array], Array] = lambda _, __, noise: noise
    predictive: str | None = None


def _times_log(count: Array, x: Array) -> Array:
    """count · log x, which is 0 with a finite gradient where both are 0."""
    return count * jnp.log(jnp.where(count == 0, 1.0, x))


def _negative_binomial(count: Array, mean: Array, dispersion: Array) -> Array:
    # A difference of gammaln would lose its digits as the dispersion grows.
    ways = -log_beta(dispersion, count + 1) - jnp.log(dispersion + count)
    odds = mean / dispersion
    return ways + _times_log(count, odds) - (dispersion + count) * jnp.log1p(odds)


def _poisson(count: Array, mean: Array, _: Array) -> Array:
    return _times_log(count, mean) - mean - gammaln(count + 1)


def _gaussian(count: Array, mean: Array, sd: Array) -> Array:
    return -0.5 * ((count - mean) / sd) ** 2 - jnp.log(sd * np.sqrt(2 * np.pi))


def _lognormal(count: Array, median: Array, sd: Array) -> Array:
    return _gaussian(jnp.log(count), jnp.log(median), sd) - jnp.log(count)


def _binomial(count: Array, mean: Array, tested: Array) -> Array:
    ways = gammaln(tested + 1) - gammaln(count + 1) - gammaln(tested - count + 1)
    return ways + _times_log(count, mean / tested) + _times_log(tested - count, 1 - mean / tested)


def _poisson_sample(random: np.random.Generator, rates: Any) -> Any:
    # NumPy's sampler overflows at rates where the Poisson variance has long been negligible.
    return np.where(rates < 1e15, random.poisson(np.clip(rates, 0, 1e15)), rates)


NEGATIVE_BINOMIAL, POISSON, GAUSSIAN = "negative-binomial", "poisson", "gaussian"
LOGNORMAL = "lognormal"
BINOMIAL = "binomial"  # of serosurveys alone

# `scipy.stats` is slow to import, and SciPy defers that until it is first used.
FAMILIES = {
    NEGATIVE_BINOMIAL: Family(
        "dispersion",
        _negative_binomial,
        lambda mean, k: mean + mean**2 / k,
        lambda p, mean, k: scipy.stats.nbinom.ppf(p, k, k / (k + mean)),
        lambda random, mean, k: _poisson_sample(random, random.gamma(k, np.maximum(mean, 0) / k)),
        lambda mean, k: 0.5 * (mean / (mean + k)) ** 2,
        lambda _, cv2, k: 1 / (cv2 + (1 + cv2) / k),
    ),
    POISSON: Family(
        None,
        _poisson,
        lambda mean, _: mean,
        lambda p, mean, _: scipy.stats.poisson.ppf(p, mean),
        lambda random, mean, _: _poisson_sample(random, mean),
        widened=lambda _, cv2, __: 1 / (cv2 + 1e-14),
        predictive=NEGATIVE_BINOMIAL,
    ),
    GAUSSIAN: Family(
        "sd",
        _gaussian,
        lambda mean, sd: sd**2 + 0 * mean,
        lambda p, mean, sd: scipy.stats.norm.ppf(p, mean, sd),
        lambda random, mean, sd: random.normal(mean, sd),
        lambda mean, _: jnp.full_like(mean, 2),
        lambda mean, cv2, sd: jnp.sqrt(sd**2 + cv2 * mean * mean),
    ),
    # The model gives the median, and the variance is that of the log, carried back to first order.
    LOGNORMAL: Family(
        "sd",
        _lognormal,
        lambda median, sd: (median * sd) ** 2,
        lambda p, median, sd: median * np.exp(sd * scipy.stats.norm.ppf(p)),
        lambda random, median, sd: median * random.lognormal(0 * median, sd),
        lambda median, _: jnp.full_like(median, 2),
        lambda _, cv2, sd: jnp.sqrt(sd**2 + cv2),
    ),
    BINOMIAL: Family(
        "tested",
        _binomial,
        lambda mean, n: mean * (1 - mean / n),
        lambda p, mean, n: scipy.stats.binom.ppf(p, n, mean / n),
        lambda random, mean, n: random.binomial(np.asarray(n, int), mean / n),
        widened=lambda mean, cv2, n: n / (1 + cv2 * mean * (n - 1) / (n - mean)),
    ),
}
NOISES = {family.noise for family in FAMILIES.values() if family.noise}


def family_named(name: str) -> str:
    choices = (NEGATIVE_BINOMIAL, POISSON, GAUSSIAN, LOGNORMAL)
    spelt = str(name).lower().replace("_", "-").replace(" ", "-")
    if spelt not in choices:
        raise InputError(f"no likelihood {name!r}; {suggest(spelt, choices)}")
    return spelt
