"""How a count scatters round its mean. Log-densities are complete, constants included."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betaln, gammaln

from seasonal_jax.errors import InputError, suggest


class Family(NamedTuple):
    noise: str | None  # the name of its second parameter
    log_density: Callable[[Array, Array, Array], Array]  # (count, mean, noise)
    variance: Callable[[Any, Any], Any]  # (mean, noise), in NumPy or JAX
    # About the information that one count holds on the log of `noise`; it only scales steps.
    noise_information: Callable[[Array, Array], Array] = lambda mean, _: jnp.zeros_like(mean)


def _times_log(count: Array, x: Array) -> Array:
    """count · log x, which is 0 with a finite gradient where both are 0."""
    return count * jnp.log(jnp.where(count == 0, 1.0, x))


def _negative_binomial(count: Array, mean: Array, dispersion: Array) -> Array:
    # A difference of gammaln would lose its digits as the dispersion grows.
    ways = -betaln(dispersion, count + 1) - jnp.log(dispersion + count)
    odds = mean / dispersion
    return ways + _times_log(count, odds) - (dispersion + count) * jnp.log1p(odds)


def _poisson(count: Array, mean: Array, _: Array) -> Array:
    return _times_log(count, mean) - mean - gammaln(count + 1)


def _gaussian(count: Array, mean: Array, sd: Array) -> Array:
    return -0.5 * ((count - mean) / sd) ** 2 - jnp.log(sd * np.sqrt(2 * np.pi))


def _binomial(count: Array, mean: Array, tested: Array) -> Array:
    ways = gammaln(tested + 1) - gammaln(count + 1) - gammaln(tested - count + 1)
    return ways + _times_log(count, mean / tested) + _times_log(tested - count, 1 - mean / tested)


NEGATIVE_BINOMIAL, POISSON, GAUSSIAN = "negative-binomial", "poisson", "gaussian"
BINOMIAL = "binomial"  # of serosurveys alone

FAMILIES = {
    NEGATIVE_BINOMIAL: Family(
        "dispersion",
        _negative_binomial,
        lambda mean, dispersion: mean + mean**2 / dispersion,
        lambda mean, dispersion: 0.5 * (mean / (mean + dispersion)) ** 2,
    ),
    POISSON: Family(None, _poisson, lambda mean, _: mean),
    GAUSSIAN: Family(
        "sd", _gaussian, lambda mean, sd: sd**2 + 0 * mean, lambda mean, _: jnp.full_like(mean, 2)
    ),
    BINOMIAL: Family("tested", _binomial, lambda mean, tested: mean * (1 - mean / tested)),
}
NOISES = {family.noise for family in FAMILIES.values() if family.noise}


def quantiles(family: str, shares: Any, mean: Any, noise: Any) -> Any:
    """The counts below which these shares of them fall. The arguments broadcast, in NumPy."""
    from scipy import stats

    if family == GAUSSIAN:
        return stats.norm.ppf(shares, mean, noise)
    if family == POISSON:
        return stats.poisson.ppf(shares, mean)
    return stats.nbinom.ppf(shares, noise, noise / (noise + mean))


def family_named(name: str) -> str:
    choices = (NEGATIVE_BINOMIAL, POISSON, GAUSSIAN)
    spelt = str(name).lower().replace("_", "-").replace(" ", "-")
    if spelt not in choices:
        raise InputError(f"no likelihood {name!r}; {suggest(spelt, choices)}")
    return spelt
