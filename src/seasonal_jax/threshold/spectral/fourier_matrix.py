"""The dominant eigenvalue of (f_{j−k} G_k), with its truncation and rounding errors."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.model.renewal.model import Renewal, as_season, factored, has_cosine
from seasonal_jax.numerics.eigen import Eigen, best_eigenvalue, eigenvalue_near
from seasonal_jax.numerics.fourier import both_sides, coefficients, harmonic_rule, toeplitz
from seasonal_jax.numerics.status import Status, status_unless
from seasonal_jax.threshold.core.algorithm import RawSolution
from seasonal_jax.threshold.spectral.euler_lotka import RadiusAlgorithm


def _coefficients_of(form: Renewal, s: Any, seasons: int, ages: int) -> tuple[Array, Array, Array]:
    """The averaged model's radius, and f_k and G_k up to these harmonics, with f_0 = G_0 = 1."""
    scale, shape = factored(form)
    transforms = shape.kernel.laplace(s, np.arange(ages + 1.0) / form.period).joined()
    contact: Any = shape.contact
    if has_cosine(form):
        season = jnp.zeros(seasons + 2).at[:2].set(jnp.stack([1.0, contact.amplitude / 2]))
        season = both_sides(season[:-1])
    else:
        phases, weights = harmonic_rule(contact.knots(), seasons)
        season = coefficients(contact(phases), phases, weights, seasons)
    return scale * transforms[0].real, season, both_sides(transforms / transforms[0].real)


class FourierMatrix(RadiusAlgorithm):
    @property
    def chunk(self) -> int:
        return max(1, 256 // (self.size + 1))

    def radius(self, form: Renewal, s: Any, tolerance: Array) -> RawSolution:
        size = self.size
        far = 2 * size + 64 + as_season(form.contact).knots().size
        scale, season, transforms = _coefficients_of(form, s, far + size, far)
        kept = slice(far - size, far + size + 1)
        extended = toeplitz(season, far, size)
        # The radius also has the largest real part, which tells it from −radius.
        score = jnp.abs if self.given else jnp.real
        eigen, rounding = best_eigenvalue(extended[kept] * transforms[kept], score)
        # What each harmonic that is left out would add, to second order.
        into, out_of = extended @ (transforms[kept] * eigen.right), extended.conj() @ eigen.left
        added = abs(into * out_of * transforms / (eigen.value - transforms)).at[kept].set(0.0)
        truncation = 8 * added.sum() + abs(eigen.value.imag)
        status = status_unless(_is_positive(eigen.right) | (scale == 0), Status.NOT_CONVERGED)
        value = scale * abs(eigen.value)
        return RawSolution(value, scale * truncation, scale * rounding, status, eigen)

    def radius_expansion(self, form: Renewal, s: Any, memory: Eigen, order: int) -> Array:
        scale, season, transforms = _coefficients_of(form, s, 2 * self.size, self.size)
        matrix = toeplitz(season, self.size, self.size) * transforms
        return scale * abs(eigenvalue_near(matrix, memory, order))


def _is_positive(harmonics: Array) -> Array:
    """By Fejér's sum, which is positive for a positive function however few its terms."""
    size = len(harmonics) // 2
    half = harmonics[size:] / harmonics[size] * (1 - np.arange(size + 1) / (size + 1))
    return jnp.fft.irfft(half, 4 * size + 4, norm="forward").min() > -1e-3
