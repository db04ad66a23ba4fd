"""A shallow continued fraction, unrolled for sweeps. See `continued_fraction` for the equation.

Each t_k is kept as a numerator and a denominator. With no division between levels, XLA compiles a
whole Newton step into one vectorised loop over the points of a batch.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.model.renewal.model import Renewal
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.implicit_diff import stop_gradient
from seasonal_jax.numerics.xla.barriers import fused_pair, materialise
from seasonal_jax.numerics.xla.complex_pairs import Pair
from seasonal_jax.threshold.core.algorithm import RawSolution
from seasonal_jax.threshold.spectral.continued_fraction import (
    Fraction,
    Spectrum,
    errors,
    is_positive,
    spectrum_of,
    spectrum_parts,
)

# The first steps are far from the root, and need only this much of the fraction.
_WARMUP_DEPTHS = (3, 5, 8)
_MAX_STEPS = 5
_HALF_GRID = 8


class UnrolledFraction(Fraction):
    """Newton's method from the averaged model. It has no bracket, so a subdominant root fails."""

    @property
    def chunk(self) -> int:
        return 512

    def radius(self, form: Renewal, s: Any, tolerance: Array) -> RawSolution:
        spectrum = spectrum_of(form, s, self.size)
        last = mu = jnp.ones_like(spectrum.scale)
        for depth in _WARMUP_DEPTHS:
            last, mu = mu, mu + _warmup_step(spectrum, mu, depth)

        def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            mu, last_step, _, _, count = carry
            change, error = _full_step(spectrum, mu)
            step = abs(change)
            # Convergence is quadratic, so the error shrinks faster than the steps have.
            remaining = step * jnp.minimum(1.0, 4 * step / (last_step + epsilon()))
            return mu + change, step, remaining, error, count + 1

        def not_converged(carry: tuple[Array, ...]) -> Array:
            mu, _, remaining, error, count = carry
            running = (remaining > tolerance * mu / 16) & (error < 1e3 * tolerance)
            return (count == 0) | (eqxi.unvmap_any(running) & (count < _MAX_STEPS))

        first = (mu, abs(mu - last), 0 * mu, 0 * mu, jnp.int32(0))
        mu, _, remaining, error, _ = lax.while_loop(not_converged, improve, first)
        error = jnp.where(spectrum.scale == 0, 0.0, spectrum.scale * (error + remaining))
        return RawSolution(spectrum.scale * mu, error, jnp.zeros(()), jnp.int32(0), mu)

    def radius_expansion(self, form: Renewal, s: Any, memory: Any, order: int) -> Array:
        """As in `Fraction`, with the levels unrolled."""
        if order > 1:
            return super().radius_expansion(form, s, memory, order)
        scale, half, ratio = spectrum_parts(form, s)
        ratios = [ratio(k / form.period) for k in range(1, self.size + 1)]
        fixed, fixed_half = materialise(stop_gradient(ratios), memory), stop_gradient(half)
        below, inverses = Pair(0.0, 0.0), []
        for g in reversed(fixed):
            inverses.append(materialise((-(g * (below + 1)) + memory).inverse(), memory))
            below = g * inverses[-1] * fixed_half**2
        above, slope, change = Pair(1.0, 0.0), 1.0, 0.0
        for moved, g in zip(ratios, fixed, strict=True):
            left = materialise(above * inverses.pop() * fixed_half, memory)
            right = left * g
            change += 2 * memory * (left * left * (moved - g)).re
            change += 4 * (right * above).re * (half - fixed_half)
            above, slope = right, slope + 2 * (left * right).re
        return scale * (memory + change / slope)


def _warmup_step(spectrum: Spectrum, mu: Array, depth: int) -> Array:
    g, q = spectrum.ratios[depth - 1], spectrum.half**2
    num, den = g * q, -g + mu
    d_num, d_den = Pair(0.0, 0.0), Pair(1.0, 0.0)
    for k in reversed(range(depth - 1)):
        g = spectrum.ratios[k]
        d_num, d_den = g * d_den * q, d_den * mu + den - g * (d_den + d_num)
        num, den = g * den * q, den * mu - g * (den + num)
    conj, norm = den.conjugate(), den.norm()
    residual = ((mu - 1) * norm - 2 * (num * conj).re) * norm
    return residual / (2 * ((d_num * den - num * d_den) * conj * conj).re - norm * norm)


def _full_step(spectrum: Spectrum, mu: Array) -> tuple[Array, Array]:
    """Newton's step, and the error, which is infinite where the eigenfunction is not positive."""
    half, depth = spectrum.half, len(spectrum.ratios.re)
    num, dens = Pair(0.0, 0.0), [Pair(1.0, 0.0)]
    for k in reversed(range(depth)):
        g, den = spectrum.ratios[k], dens[-1]
        dens.append(den * mu - g * (den + num))
        num = g * den * half**2
    # From here harmonics are multiplied by `norm`, and their products by its square.
    norm, product = dens[-1].norm(), dens.pop().conjugate()
    residual = (mu - 1) * norm - 2 * (num * product).re
    harmonics, overlap, sizes = [], 0.0, norm * norm
    for k in range(depth):
        product *= half
        left = product * dens.pop()
        product, right = product * spectrum.ratios[k], left * spectrum.ratios[k]
        overlap, sizes = overlap + (left * right).re, sizes + left.norm()
        harmonics.append(right)
    slope, tail = norm * norm + 2 * overlap, harmonics[-1].norm()
    positive = is_positive(norm + 2 * _grid_minimum(harmonics), tail, norm)
    error = jnp.where(positive, sum(errors(mu, tail, sizes)), jnp.inf)
    return fused_pair(-residual * norm / slope, error / abs(slope))


def _grid_minimum(harmonics: list[Pair]) -> Array:
    """The least of Re Σ c_k exp(ikθ) on a grid that is symmetric about θ = 0."""

    def series(wave: Callable[[float], float], j: int, terms: list[Array]) -> Any:
        weights = (round(wave(math.pi * j * (k + 1) / _HALF_GRID), 12) for k in range(len(terms)))
        return sum(weight * term for weight, term in zip(weights, terms, strict=True) if weight)

    least: Any = jnp.inf
    for j in range(_HALF_GRID + 1):
        even = series(math.cos, j, [c.re for c in harmonics])
        least = jnp.minimum(least, even - abs(series(math.sin, j, [c.im for c in harmonics])))
    return least
