"""The largest real root of the continued fraction, in real arithmetic.

With g_k = G_k/G_0 and μ the radius over that of the averaged model, the equation is
μ = 1 + 2 Re t_1, where t_k = q g_k / (μ − g_k (1 + t_{k+1})) and q = ε²/4. Unlike the published
form, it never divides by a G_k.

The fraction also gives a function v with (μ − K) v equal to the residual of that equation. By
Collatz and Wielandt, μ is above the radius exactly when v and the residual are both positive, and
a root with a positive v is the radius: no root is larger.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.model.renewal.model import Renewal, as_season
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.implicit_diff import implicit_newton_steps, stop_gradient
from seasonal_jax.numerics.status import Status, status_unless
from seasonal_jax.numerics.xla.complex_pairs import Pair
from seasonal_jax.threshold.core.algorithm import RawSolution
from seasonal_jax.threshold.spectral.euler_lotka import RadiusAlgorithm


class Spectrum(NamedTuple):
    scale: Array  # the radius of the averaged model
    ratios: Pair  # g_1, g_2, ...
    half: Array  # ε/2


class _Trial(NamedTuple):
    step: Array  # Newton's
    residual: Array
    positive: Array
    truncation: Array
    rounding: Array


def spectrum_parts(form: Renewal, s: Any) -> tuple[Array, Array, Callable[[Any], Pair]]:
    """A `Spectrum`'s scale and half, and its ratio as a function of the frequency."""
    contact: Any = as_season(form.contact)
    factor, kernel = form.kernel.split()
    mass = kernel.laplace(s, 0.0).re
    weight = 1 / jnp.where(mass > 0, mass, 1.0)
    scale = contact.mean * factor * mass
    return scale, contact.amplitude / 2, lambda frequency: kernel.laplace(s, frequency) * weight


def spectrum_of(form: Renewal, s: Any, depth: int) -> Spectrum:
    scale, half, ratio = spectrum_parts(form, s)
    # A loop over k, so that under `vmap` each g_k is one contiguous array.
    frequencies = np.arange(1.0, depth + 1) / form.period
    return Spectrum(scale, lax.map(jax.checkpoint(ratio, prevent_cse=False), frequencies), half)


def is_positive(least: Array, tail: Array, mean: Any = 1.0) -> Array:
    """Whether v is, but for rounding and truncation. `tail` is Σ|c_k|² over its last harmonics."""
    shortfall = jnp.minimum(least + epsilon() ** (1 / 3) * mean, 0.0)
    return shortfall * shortfall <= 36 * tail


def errors(mu: Array, tail: Array, sizes: Array) -> tuple[Array, Array]:
    """What truncation and rounding do to the residual. `sizes` is Σ|c_k/g_k|².

    The root moves by these over the residual's slope. That slope is the product of the left and
    right eigenvectors, so it carries the root's condition number.
    """
    return 4 * tail, 16 * epsilon() * (1 + mu) * sizes


class Fraction(RadiusAlgorithm):
    """To any depth `size`, by Newton's method safeguarded with bisection."""

    @property
    def chunk(self) -> int:
        return max(1, 2048 // max(self.size, 4))

    def radius(self, form: Renewal, s: Any, tolerance: Array) -> RawSolution:
        spectrum = spectrum_of(form, s, self.size)

        def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            mu, low, high, _, count, _ = carry
            trial = _evaluate(spectrum, mu)
            above = trial.positive & (trial.residual > 0)
            low, high = jnp.where(above, low, mu), jnp.where(above, mu, high)
            newton = trial.positive & (mu + trial.step >= low) & (mu + trial.step <= high)
            step = jnp.where(newton, trial.step, (low + high) / 2 - mu)
            running = abs(step) > jnp.where(newton, tolerance / 4096, 0.0) + 4 * epsilon()
            return mu + step, low, high, running, count + 1, trial

        one, true = jnp.ones_like(spectrum.scale), jnp.bool_(True)
        blank = _Trial(one, one, true, one, one)
        first = (one, 0 * one, one + 2 * abs(spectrum.half), true, jnp.int32(0), blank)
        mu, *_, trial = lax.while_loop(lambda carry: carry[3] & (carry[4] < 64), improve, first)
        status = status_unless(trial.positive | (spectrum.scale == 0), Status.NOT_CONVERGED)
        truncation = spectrum.scale * (trial.truncation + abs(trial.step))
        value, rounding = spectrum.scale * mu, spectrum.scale * trial.rounding
        return RawSolution(value, truncation, rounding, status, mu)

    def radius_expansion(self, form: Renewal, s: Any, memory: Any, order: int) -> Array:
        spectrum = spectrum_of(form, s, self.size)
        fixed = stop_gradient(spectrum)
        _, left, right, slope = _harmonics(fixed, memory)
        if order > 1:
            mu = implicit_newton_steps(
                lambda mu: mu - _residual(spectrum, mu)[0] / slope, memory, order
            )
            return spectrum.scale * mu
        # From the eigenvectors, which is much cheaper than differentiating the fraction.
        by_ratios = 2 * memory * jnp.sum((left * left * (spectrum.ratios - fixed.ratios)).re)
        by_half = 4 * (right.re[0] + jnp.sum((right[1:] * right[:-1]).re))
        change = by_ratios + by_half * (spectrum.half - fixed.half)
        return spectrum.scale * (memory + change / slope)


def _residual(spectrum: Spectrum, mu: Array) -> tuple[Array, Pair]:
    """Backward recurrence: the residual, and the reciprocal of each denominator."""

    def level(below: Pair, ratio: Pair) -> tuple[Pair, Pair]:
        inverse = (-(ratio * (below + 1)) + mu).inverse()
        return ratio * inverse * spectrum.half**2, inverse

    zero = jnp.zeros_like(mu)
    top, inverses = lax.scan(level, Pair(zero, zero), spectrum.ratios, reverse=True)
    return mu - 1 - 2 * top.re, inverses


def _harmonics(spectrum: Spectrum, mu: Array) -> tuple[Array, Pair, Pair, Array]:
    """The residual; c_k/g_k and the harmonics c_k of v, from k = 1; and the residual's slope."""
    residual, inverses = _residual(spectrum, mu)

    def level(above: Pair, given: tuple[Pair, Pair]) -> tuple[Pair, Pair]:
        left = above * given[1] * spectrum.half
        return left * given[0], left

    one = jnp.ones_like(mu)
    _, left = lax.scan(level, Pair(one, 0 * one), (spectrum.ratios, inverses))
    right = left * spectrum.ratios
    return residual, left, right, 1 + 2 * jnp.sum((left * right).re)


def _evaluate(spectrum: Spectrum, mu: Array) -> _Trial:
    residual, left, right, slope = _harmonics(spectrum, mu)
    depth = len(right.re)
    last = max(1, depth // 12)
    tail = right[depth - last :].norm().sum()
    v = jnp.fft.irfft(jnp.append(1.0, right.joined()), 4 * max(depth, 2), norm="forward")
    truncation, rounding = (x / abs(slope) for x in errors(mu, tail, 1 + left.norm().sum()))
    positive = is_positive(v.min(), last * tail)
    return _Trial(-residual / slope, residual, positive, truncation, rounding)
