"""Binomial, Poisson and gamma draws in a fixed number of operations.

Those of `jax.random` loop until every draw is accepted, so a batch waits for its slowest.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

# Below this mean the distribution is inverted exactly, but for a tail of 1e-7 past these terms.
_SMALL_MEAN, _TERMS = 8.0, 27
# Each try is accepted with a probability above 0.95.
_GAMMA_TRIES = 3


def binomial(key: Array, mean: Array, chance: Any) -> Array:
    """By the mean and the chance of each trial. A chance of 0 gives Poisson's distribution."""
    flipped = chance > 0.5
    trials = mean / jnp.where(flipped, chance, 1.0)
    mean, chance = jnp.where(flipped, trials - mean, mean), jnp.minimum(chance, 1 - chance)
    u = jax.random.uniform(key, mean.shape, minval=1e-16)
    hazard = jnp.where(chance > 1e-12, -jnp.log1p(-chance) / jnp.maximum(chance, 1e-12), 1.0)
    mass, inverse = jnp.exp(-mean * hazard), 1 / (1 - chance)
    left, exact = u, jnp.zeros_like(u)
    for k in range(_TERMS):
        left -= mass
        exact += left > 0
        mass *= jnp.maximum(mean - k * chance, 0.0) * inverse * (1 / (k + 1))
    # The Cornish–Fisher expansion, with the variance that rounding adds taken off.
    z, skew = jnp.sqrt(2) * jax.lax.erf_inv(2 * u - 1), (1 - 2 * chance) / 6
    spread = jnp.sqrt(jnp.maximum(mean * (1 - chance) - 1 / 12 - 2 * skew**2, 0.0))
    large = jnp.maximum(jnp.round(mean + spread * z + skew * (z**2 - 1)), 0.0)
    drawn = jnp.where(mean < _SMALL_MEAN, exact, large)
    return jnp.where(flipped, jnp.maximum(jnp.round(trials) - drawn, 0.0), drawn)


def unit_gamma(key: Array, variance: Array, size: int) -> Array:
    """With the mean 1, by Marsaglia and Tsang's method."""
    shape, (first, second) = 1 / jnp.maximum(variance, 1e-30), jax.random.split(key)
    z = jax.random.normal(first, (_GAMMA_TRIES, size))
    logs = jnp.log(jax.random.uniform(second, (_GAMMA_TRIES + 1, size), minval=1e-300))
    d = shape + 2 / 3
    cubes = jnp.maximum(1 + z / jnp.sqrt(9 * d), 1e-30) ** 3
    accepted = logs[1:] < z**2 / 2 + d * (1 - cubes + jnp.log(cubes))
    drawn = jnp.ones(size)
    for cube, flag in zip(cubes, accepted | (shape > 1e8), strict=True):
        drawn = jnp.where(flag, cube, drawn)
    return d * drawn * jnp.exp(logs[0] / shape) / shape
