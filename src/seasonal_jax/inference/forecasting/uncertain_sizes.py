"""Sizes of interventions that are known only by a distribution, spelt as a prior is."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
import scipy

from seasonal_jax.errors import InputError, error_prefix
from seasonal_jax.inference.bayes.priors import _parse as parse_prior
from seasonal_jax.inference.likelihood.parameter_transforms import Floats

# By NumPyro's names and arguments. SciPy's serve here, since a forecast needs no extra.
_DISTRIBUTIONS = {
    "Normal": lambda mean, sd: scipy.stats.norm(mean, sd),
    "LogNormal": lambda centre, sd: scipy.stats.lognorm(sd, scale=math.exp(centre)),
    "HalfNormal": lambda scale: scipy.stats.halfnorm(scale=scale),
    "Uniform": lambda low, high: scipy.stats.uniform(low, high - low),
    "LogUniform": lambda low, high: scipy.stats.loguniform(low, high),
    "Exponential": lambda rate: scipy.stats.expon(scale=1 / rate),
    "Gamma": lambda shape, rate: scipy.stats.gamma(shape, scale=1 / rate),
    "Beta": lambda a, b: scipy.stats.beta(a, b),
}


def is_distribution(text: str) -> bool:
    """Whether it begins as one does, and is no arithmetic such as exp(-1)."""
    name, bracket, _ = text.partition("(")
    return bool(bracket) and re.sub("[_ -]", "", name.lower()) in map(str.lower, _DISTRIBUTIONS)


class UncertainSize(NamedTuple):
    """Changes that give one name the same distribution share its draws, in every scenario."""

    name: str
    text: str
    low: float  # the distribution is truncated to these
    high: float

    def quantiles(self, levels: Any) -> Floats:
        with error_prefix(f"the size of {self.name}: "):
            kind, arguments = parse_prior(self.text)
            distribution = _DISTRIBUTIONS[kind](*arguments)
            below, within = distribution.cdf([self.low, self.high])
            if within - below < 0.5:
                raise InputError(
                    f"most of {self.text} lies outside {self.low:g} to {self.high:g}; give a "
                    "distribution within that range"
                )
        return distribution.ppf(below + (within - below) * np.asarray(levels))

    def sample(self, random: np.random.Generator, count: int) -> Floats:
        """Stratified, so that few draws cover the tails."""
        return self.quantiles((random.permutation(count) + random.random(count)) / count)
