"""The kernels of renewal models: infectiousness by age of infection."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, logsumexp, xlogy
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError
from seasonal_jax.model.parameters import Condition
from seasonal_jax.model.renewal.kernel_algebra import Convolution, Folded, Kernel, Stage, Term
from seasonal_jax.numerics.chebyshev import interpolation, series_at
from seasonal_jax.numerics.control_flow import select
from seasonal_jax.numerics.spectral_elements import LOG_ZERO
from seasonal_jax.numerics.xla.complex_pairs import Pair, polar

# Periodic sums are truncated after this many periods.
_GAMMA_PERIODS, _TABLE_PERIODS = 2048, 128
_TAIL_NODES, _TAIL_FIT = interpolation(18)


def _positive(kernel: Kernel, *names: str) -> list[Condition]:
    kernel.require_numbers(*names)
    return [(getattr(kernel, name) > 0, f"{name} must be above 0") for name in names]


def _ramps(decay: Any, turns: Any) -> tuple[Pair, Pair]:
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


class Exponential(Stage):
    """exp(−rate·x): the survival function of a stage with a constant exit `rate`.

    >>> float(sj.Exponential(4).transform(0))
    0.25
    """

    rate: Any

    def __call__(self, x: ArrayLike) -> Array:
        x = jnp.asarray(x, float)
        return jnp.where(x >= 0, jnp.exp(-self.rate * jnp.where(x >= 0, x, 0.0)), 0.0)

    def laplace(self, s: Any, frequency: Any) -> Pair:
        return self.reciprocal(s, frequency).inverse()

    def reciprocal(self, s: Any, frequency: Any) -> Pair:
        return Pair(s + self.rate, math.tau * frequency)

    def abscissa(self) -> Array:
        return -jnp.asarray(self.rate)

    def folded(self, s: Array, period: Array) -> Folded:
        rate = self.rate + s
        factor = -1 / jnp.expm1(-rate * period)
        return lambda x: (jnp.full_like(x, factor), -rate * x)

    def conditions(self) -> list[Condition]:
        return _positive(self, "rate")


class Window(Stage):
    """1 up to `length`, then 0: a fixed infectious period.

    >>> float(sj.Window(0.5).transform(0))
    0.5
    """

    length: Any

    def __call__(self, x: ArrayLike) -> Array:
        x = jnp.asarray(x, float)
        return jnp.where((x >= 0) & (x <= self.length), 1.0, 0.0)

    def laplace(self, s: Any, frequency: Any) -> Pair:
        return _ramps(s * self.length, frequency * self.length)[0] * self.length

    def folded(self, s: Array, period: Array) -> Folded:
        whole = jnp.floor(self.length / period)
        counts = jnp.stack([whole, whole + 1])
        # The geometric series, summed from its largest term.
        rate = jnp.where(s < 0, -s, s) * period
        sums = counts * _ramps(rate * counts, 0.0)[0].re / _ramps(rate, 0.0)[0].re
        top = jnp.where(s < 0, rate * (counts - 1), 0.0)

        def at(x: Array) -> tuple[Array, Array]:
            early = x / period <= self.length / period - whole
            return jnp.where(early, sums[1], sums[0]), jnp.where(early, top[1], top[0]) - s * x

        return at

    def corners(self) -> Array:
        return jnp.reshape(self.length, 1)

    def knots(self, s: Array, period: Array, tilt: Array) -> Array:
        return jnp.append(self.corners(), lax.stop_gradient(self.length * np.array([0.31, 0.67])))

    def conditions(self) -> list[Condition]:
        return _positive(self, "length")


class Delay(Kernel):
    """A unit mass at `length`: a fixed latency. It must be convolved with another stage."""

    length: Any

    def laplace(self, s: Any, frequency: Any) -> Pair:
        return polar(jnp.exp(-s * self.length), -frequency * self.length)

    def expanded(self) -> list[Term]:
        return [Term(1.0, self.length, ())]

    def conditions(self) -> list[Condition]:
        self.require_numbers("length")
        return [(self.length >= 0, "length cannot be negative")]


def _first_age(rate: Array, period: Array) -> Array:
    """Below this age the gamma density, which may be infinite at 0, is replaced by its mean."""
    return lax.stop_gradient(jnp.minimum(1 / rate, 0.9 * period) * 4.0**-16)


class Gamma(Stage):
    """The gamma density, of mean `shape`/`rate`: a generation-interval distribution.

    >>> float(sj.Gamma(2, 10).transform(10))
    0.25
    """

    shape: Any
    rate: Any

    def __call__(self, x: ArrayLike) -> Array:
        x = jnp.asarray(x, float)
        scaled = self.rate * jnp.where(x >= 0, x, 1.0)
        log = xlogy(self.shape - 1, scaled) - scaled - gammaln(self.shape)
        return jnp.where(x >= 0, self.rate * jnp.exp(log), 0.0)

    def laplace(self, s: Any, frequency: Any) -> Pair:
        slope = math.tau * frequency / (self.rate + s)
        log = jnp.log1p(s / self.rate) + jnp.log1p(slope * slope) / 2
        return polar(jnp.exp(-self.shape * log), -self.shape * jnp.arctan(slope) / math.tau)

    def abscissa(self) -> Array:
        return -jnp.asarray(self.rate)

    def folded(self, s: Array, period: Array) -> Folded:
        """The first period and the mode's are evaluated; the smooth logs of the rest are fitted."""
        shape, rate = self.shape, self.rate
        constant = shape * jnp.log(rate) - gammaln(shape)

        def log_density(age: Array) -> Array:
            return constant + (shape - 1) * jnp.log(age) - (rate + s) * age

        first = _first_age(rate + s, period)
        modal = jnp.maximum(jnp.floor((shape - 1) / (rate + s) / period), 1.0)
        later = np.arange(1.0, _GAMMA_PERIODS)
        logs = log_density(period * ((_TAIL_NODES[:, None] + 1) / 2 + later))
        before, after = (
            _TAIL_FIT @ logsumexp(jnp.where(side, logs, LOG_ZERO), axis=1)
            for side in (later < modal, later > modal)
        )

        def at(x: Array) -> tuple[Array, Array]:
            position, early = 2 * x / period - 1, x < first
            parts = [
                log_density(jnp.where(early, first, x)) - jnp.where(early, jnp.log(shape), 0.0),
                log_density(x + modal * period),
                jnp.where(modal > 1, series_at(before, position), LOG_ZERO),
                series_at(after, position),
            ]
            top = lax.stop_gradient(jnp.maximum(jnp.maximum(*parts[:2]), jnp.maximum(*parts[2:])))
            return sum(jnp.exp(part - top) for part in parts), top  # pyright: ignore

        return at

    def knots(self, s: Array, period: Array, tilt: Array) -> Array:
        shape, rate = self.shape, self.rate + s
        graded = _first_age(rate, period) * 4.0 ** np.arange(17)
        # The square root of a gamma variable has a spread of about 1/2, whatever the shape.
        bulk = (jnp.sqrt(shape) + 0.9 * np.arange(-4.5, 8)) ** 2
        bulk /= jnp.maximum(rate + tilt, rate / 1e3)
        return lax.stop_gradient(jnp.append(graded, bulk))

    def folds_whole(self, s: Array, period: Array) -> Array:
        return (jnp.sqrt(self.shape) + 5.5) ** 2 <= (self.rate + s) * _GAMMA_PERIODS * period

    def conditions(self) -> list[Condition]:
        return _positive(self, "shape", "rate")


class Tabulated(Stage):
    """Linear interpolation of `values` at `ages`, and 0 before the first and after the last.

    >>> float(sj.Tabulated([0, 1, 3], [0, 2, 0]).transform(0))
    3.0
    """

    ages: Any
    values: Any

    def __call__(self, x: ArrayLike) -> Array:
        return jnp.interp(jnp.asarray(x, float), self.ages, self.values, left=0.0, right=0.0)

    def laplace(self, s: Any, frequency: Any) -> Pair:
        s, frequency = jnp.asarray(s)[..., None], jnp.asarray(frequency)[..., None]
        begins, widths = self.ages[:-1], jnp.diff(self.ages)
        flat, falling = _ramps(s * widths, frequency * widths)
        pieces = flat * self.values[1:] + falling * (self.values[:-1] - self.values[1:])
        pieces *= polar(widths * jnp.exp(-s * begins), -frequency * begins)
        return Pair(pieces.re.sum(-1), pieces.im.sum(-1))

    def folded(self, s: Array, period: Array) -> Folded:
        """Between the ages modulo the period, the sum is linear times exp(−s·x)."""
        ages, values = jnp.asarray(self.ages), jnp.asarray(self.values)
        cuts = lax.stop_gradient(jnp.sort(ages % period))
        middles = lax.stop_gradient((jnp.append(0.0, cuts) + jnp.append(cuts, period)) / 2)
        offsets = period * np.arange(_TABLE_PERIODS)
        shifted = middles[:, None] + offsets
        inside = (shifted >= ages[0]) & (shifted <= ages[-1])
        index = jnp.clip(jnp.searchsorted(ages, shifted) - 1, 0, ages.size - 2)
        slopes = (jnp.diff(values) / jnp.diff(ages))[index]
        heights = values[index] + slopes * (shifted - ages[index])
        logs = jnp.where(inside, -s * offsets, LOG_ZERO)
        largest = lax.stop_gradient(logs.max(axis=1))
        weights = inside * jnp.exp(logs - largest[:, None])
        height, slope = jnp.sum(weights * heights, axis=1), jnp.sum(weights * slopes, axis=1)

        def at(x: Array) -> tuple[Array, Array]:
            piece = jnp.searchsorted(cuts, x, method="scan_unrolled")
            return height[piece] + slope[piece] * (x - middles[piece]), largest[piece] - s * x

        return at

    def corners(self) -> Array:
        return jnp.roll(self.ages, 1)

    def folds_whole(self, s: Array, period: Array) -> Array:
        return self.ages[-1] <= _TABLE_PERIODS * period

    def conditions(self) -> list[Condition]:
        self.require_numbers("ages", "values", axes=1)
        ages, values = self.ages, self.values
        return [
            (ages.size >= 2, "ages needs at least two points"),
            (ages.size == values.size, f"values has {values.size} for {ages.size} ages"),
            ((ages >= 0).all(), "ages cannot be negative"),
            ((ages[1:] > ages[:-1]).all(), "ages are out of order; each must exceed the last"),
            ((values >= 0).all(), "values cannot be negative"),
        ]


def convolve(*stages: Kernel) -> Kernel:
    """The convolution of kernels: one stage after another.

    Args:
        *stages: One kernel or more.

    Returns:
        A kernel whose Laplace transform is the product of theirs.

    >>> float(sj.convolve(sj.Delay(0.1), 3 * sj.Exponential(4)).transform(0))
    0.75
    """
    if not stages:
        raise InputError("convolve needs a stage, as in convolve(Delay(0.1), Exponential(50))")
    return Convolution(stages)


# As model files name them.
KERNELS: dict[str, type[Kernel]] = {
    kind.__name__.lower(): kind for kind in (Exponential, Window, Delay, Gamma, Tabulated)
}
