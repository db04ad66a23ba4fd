"""The kernels of renewal models: infectiousness against the time since infection."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, xlogy
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError
from seasonal_jax.model.parameters import Condition
from seasonal_jax.model.renewal.kernel_algebra import Convolution, Folded, Kernel, Stage, Term
from seasonal_jax.model.renewal.periodic_sums import (
    GAMMA_PERIODS,
    TABLE_PERIODS,
    fold_gamma,
    fold_table,
    fold_window,
    gamma_knots,
    ramps,
)
from seasonal_jax.numerics.xla.complex_pairs import Pair, polar


def _positive(kernel: Kernel, *names: str) -> list[Condition]:
    kernel.require_numbers(*names)
    return [(getattr(kernel, name) > 0, f"{name} must be above 0") for name in names]


class Exponential(Stage):
    """exp(−rate·x): the chance of still being in a stage that is left at a constant rate.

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
        return ramps(s * self.length, frequency * self.length)[0] * self.length

    def folded(self, s: Array, period: Array) -> Folded:
        return fold_window(self.length, s, period)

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


class Gamma(Stage):
    """The gamma density, of mean shape/rate: a measured generation time.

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
        return fold_gamma(self.shape, self.rate, s, period)

    def knots(self, s: Array, period: Array, tilt: Array) -> Array:
        return gamma_knots(self.shape, self.rate + s, period, tilt)

    def folds_whole(self, s: Array, period: Array) -> Array:
        return (jnp.sqrt(self.shape) + 5.5) ** 2 <= (self.rate + s) * GAMMA_PERIODS * period

    def conditions(self) -> list[Condition]:
        return _positive(self, "shape", "rate")


class Tabulated(Stage):
    """Linear between the points, and 0 before the first and after the last.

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
        flat, falling = ramps(s * widths, frequency * widths)
        pieces = flat * self.values[1:] + falling * (self.values[:-1] - self.values[1:])
        pieces *= polar(widths * jnp.exp(-s * begins), -frequency * begins)
        return Pair(pieces.re.sum(-1), pieces.im.sum(-1))

    def folded(self, s: Array, period: Array) -> Folded:
        return fold_table(jnp.asarray(self.ages), jnp.asarray(self.values), s, period)

    def corners(self) -> Array:
        return jnp.roll(self.ages, 1)

    def folds_whole(self, s: Array, period: Array) -> Array:
        return self.ages[-1] <= TABLE_PERIODS * period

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
    """One stage after another. The transform is the product of theirs.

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
