"""The rectangle rule of Bacaër (2007), §3.1."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.model.base import Model
from seasonal_jax.model.renewal.kernel_algebra import INVERSION_TERMS, Convolution, Term, taper
from seasonal_jax.model.renewal.model import Renewal, factored
from seasonal_jax.numerics.eigen import Eigen, eigenvalue_near
from seasonal_jax.numerics.estimate import Estimate, epsilon
from seasonal_jax.numerics.perron import positive_eigenvalue
from seasonal_jax.threshold.core.algorithm import RawSolution
from seasonal_jax.threshold.core.method import Method, Quantity, size_field
from seasonal_jax.threshold.model_kinds import threshold_solver
from seasonal_jax.threshold.spectral.euler_lotka import RadiusAlgorithm

_SIZES = (64, 256, 1024)


class Discretisation(Method):
    """The rectangle rule on the kernel summed over periods, at `points` phases from 0.

    It converges slowly and unevenly where the kernel or the season jumps, so its error is measured
    against the default method. With no size it tries up to 1,024 points.

    >>> round(float(sj.r0(sj.load("chikungunya"), method=sj.Discretisation(points=25))), 3)
    3.399
    """

    name = "discretisation"
    points: int | None = size_field("points", 1, 2048)

    def obstacle(self, model: Model) -> str | None:
        return threshold_solver(model).separable_obstacle(cosine=False)

    def solve(self, model: Model, question: Quantity, tolerance: ArrayLike) -> Estimate:
        chain = Rectangles.chain(self.points, _SIZES)
        return threshold_solver(model).solve_renewal_form(
            lambda _: chain, question, tolerance, True
        )


def _folded(term: Term, s: Any, period: Array, points: int) -> Array:
    """Σ_k g(x + k·period) exp(−s(x + k·period)) at x = period/points, ..., period."""
    delay = 0.0 if term.delay is None else term.delay
    if len(term.stages) == 1:
        ages = period - (delay - period * np.arange(1, points + 1) / points) % period
        factor, exponent = term.stages[0].folded(jnp.asarray(s), period)(ages)
        return term.factor * factor * jnp.exp(exponent - s * delay)
    # A convolution has no closed form, but its Fourier series has.
    terms = points * -(-INVERSION_TERMS // points)
    turns = np.arange(float(terms)) / period
    waves = Convolution(term.stages).laplace(s, turns).joined() * taper(terms)
    waves *= jnp.exp(-(s + 2j * np.pi * turns) * delay)
    values = jnp.fft.ifft(waves.reshape(-1, points).sum(axis=0), norm="forward").real
    return term.factor * jnp.roll(jnp.where(values > 0, values, 0.0), -1) / period


class Rectangles(RadiusAlgorithm):
    def _matrix(self, form: Renewal, s: Any) -> tuple[Array, Array]:
        """The averaged model's radius, and the matrix over that."""
        scale, shape = factored(form)
        mass, grid = shape.kernel.laplace(s, 0.0).re, jnp.arange(self.size)
        kernel = sum(_folded(term, s, form.period, self.size) for term in shape.kernel.expanded())
        weights = jnp.asarray(kernel) * (form.period / self.size / mass)
        contact = shape.contact(grid / self.size)
        return scale * mass, contact[:, None] * weights[(grid[:, None] - grid - 1) % self.size]

    def radius(self, form: Renewal, s: Any, tolerance: Array) -> RawSolution:
        scale, matrix = self._matrix(form, s)
        eigen = positive_eigenvalue(matrix)
        value = scale * eigen.value
        return RawSolution(value, jnp.zeros(()), 64 * epsilon() * value, jnp.int32(0), eigen)

    def radius_expansion(self, form: Renewal, s: Any, memory: Eigen, order: int) -> Array:
        scale, matrix = self._matrix(form, s)
        return scale * eigenvalue_near(matrix, memory, order)
