"""The arithmetic behind the kernels: safe transforms, and sums over whole periods."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, logsumexp

from seasonal_jax.model.renewal.kernel_algebra import Folded
from seasonal_jax.numerics.chebyshev import interpolation, series_at
from seasonal_jax.numerics.control_flow import select
from seasonal_jax.numerics.spectral_elements import NOTHING
from seasonal_jax.numerics.xla.complex_pairs import Pair, polar

# Sums stop after this many periods.
GAMMA_PERIODS = 2048
TABLE_PERIODS = 128
_TAIL_NODES, _TAIL_FIT = interpolation(18)


def ramps(decay: Any, turns: Any) -> tuple[Pair, Pair]:
    """∫ exp(−w·x) dx and ∫ (1 − x) exp(−w·x) dx over [0, 1], for w = decay + 2πi·turns."""
    w = Pair(decay, math.tau * turns)
    small = w.norm() < 0.15**2
    near = select(small, -w, Pair(0.0, 0.0))
    series = near * (1 / math.factorial(11)) + 1 / math.factorial(10)
    for k in range(9, 1, -1):
        series = series * near + 1 / math.factorial(k)
    inverse = select(small, Pair(1.0, 0.0), w).inverse()
    flat = (-polar(jnp.exp(-decay), -turns) + 1) * inverse
    return select(small, series * near + 1, flat), select(small, series, (-flat + 1) * inverse)


def fold_window(length: Array, s: Array, period: Array) -> Folded:
    whole = jnp.floor(length / period)
    counts = jnp.stack([whole, whole + 1])
    # The geometric series, summed from its largest term.
    rate = jnp.where(s < 0, -s, s) * period
    sums = counts * ramps(rate * counts, 0.0)[0].re / ramps(rate, 0.0)[0].re
    largest = jnp.where(s < 0, rate * (counts - 1), 0.0)

    def at(x: Array) -> tuple[Array, Array]:
        early = x / period <= length / period - whole
        return jnp.where(early, sums[1], sums[0]), jnp.where(early, largest[1], largest[0]) - s * x

    return at


def fold_table(ages: Array, values: Array, s: Array, period: Array) -> Folded:
    """Between folded ages the sum is a line, times exp(−s·x)."""
    cuts = lax.stop_gradient(jnp.sort(ages % period))
    middles = lax.stop_gradient((jnp.append(0.0, cuts) + jnp.append(cuts, period)) / 2)
    offsets = period * np.arange(TABLE_PERIODS)
    unfolded = middles[:, None] + offsets
    inside = (unfolded >= ages[0]) & (unfolded <= ages[-1])
    index = jnp.clip(jnp.searchsorted(ages, unfolded) - 1, 0, ages.size - 2)
    slopes = (jnp.diff(values) / jnp.diff(ages))[index]
    heights = values[index] + slopes * (unfolded - ages[index])
    logs = jnp.where(inside, -s * offsets, NOTHING)
    largest = lax.stop_gradient(logs.max(axis=1))
    weights = inside * jnp.exp(logs - largest[:, None])
    height, slope = jnp.sum(weights * heights, axis=1), jnp.sum(weights * slopes, axis=1)

    def at(x: Array) -> tuple[Array, Array]:
        piece = jnp.searchsorted(cuts, x, method="scan_unrolled")
        return height[piece] + slope[piece] * (x - middles[piece]), largest[piece] - s * x

    return at


def _first_age(rate: Array, period: Array) -> Array:
    """Below this age the gamma density, which may be infinite at 0, is replaced by its mean."""
    return lax.stop_gradient(jnp.minimum(1 / rate, 0.9 * period) * 4.0**-16)


def gamma_knots(shape: Array, rate: Array, period: Array, tilt: Array) -> Array:
    graded = _first_age(rate, period) * 4.0 ** np.arange(17)
    # The square root of a gamma variable has a spread of about 1/2, whatever the shape.
    bulk = (jnp.sqrt(shape) + 0.9 * np.arange(-4.5, 8)) ** 2 / jnp.maximum(rate + tilt, rate / 1e3)
    return lax.stop_gradient(jnp.append(graded, bulk))


def fold_gamma(shape: Array, rate: Array, s: Array, period: Array) -> Folded:
    """The first period and the mode's are evaluated; the smooth logs of the rest are fitted."""
    constant = shape * jnp.log(rate) - gammaln(shape)

    def log_density(age: Array) -> Array:
        return constant + (shape - 1) * jnp.log(age) - (rate + s) * age

    first = _first_age(rate + s, period)
    modal = jnp.maximum(jnp.floor((shape - 1) / (rate + s) / period), 1.0)
    later = np.arange(1.0, GAMMA_PERIODS)
    logs = log_density(period * ((_TAIL_NODES[:, None] + 1) / 2 + later))
    before, after = (
        _TAIL_FIT @ logsumexp(jnp.where(side, logs, NOTHING), axis=1)
        for side in (later < modal, later > modal)
    )

    def at(x: Array) -> tuple[Array, Array]:
        position = 2 * x / period - 1
        parts = [
            log_density(jnp.where(x < first, first, x)) - jnp.where(x < first, jnp.log(shape), 0.0),
            log_density(x + modal * period),
            jnp.where(modal > 1, series_at(before, position), NOTHING),
            series_at(after, position),
        ]
        largest = lax.stop_gradient(jnp.maximum(jnp.maximum(*parts[:2]), jnp.maximum(*parts[2:])))
        return sum(jnp.exp(part - largest) for part in parts), largest  # pyright: ignore

    return at
