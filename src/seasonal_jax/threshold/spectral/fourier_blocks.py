"""The Fourier matrix of any compartment model: x′ = (F(t) − V(t)) x, a block for each harmonic."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.next_generation import sampled_matrices
from seasonal_jax.model.evaluate_seasons import breakpoints_of
from seasonal_jax.model.parameters import Parameterised
from seasonal_jax.numerics.eigen import best_eigenvalue, eigenvalue_near
from seasonal_jax.numerics.estimate import Estimate
from seasonal_jax.numerics.fourier import coefficients, harmonic_rule, toeplitz
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.threshold.core.algorithm import Algorithm, RawSolution, Solution, ThresholdProblem
from seasonal_jax.threshold.core.fallback import solve_in_turn
from seasonal_jax.threshold.core.method import Quantity

_SIZES = (8, 24, 64)
# The rows of a matrix that the method chooses by itself, and of any matrix.
_USUAL_ROWS, _MAX_ROWS = 600, 2100


class Spectra(Parameterised):
    """The Fourier coefficients of F and V, as real and imaginary parts along the first axis."""

    cases: Any
    others: Any
    period: Any


def _sizes(model: CompartmentModel, harmonics: int | None) -> list[int]:
    if harmonics is not None:
        return [harmonics]
    infected = Structure.of(model).infected_size
    return [size for size in _SIZES if (2 * size + 1) * infected <= _USUAL_ROWS] or [_SIZES[0]]


def too_large(model: CompartmentModel, harmonics: int | None) -> str | None:
    rows = (2 * _sizes(model, harmonics)[0] + 1) * Structure.of(model).infected_size
    if rows > _MAX_ROWS:
        return f"its matrix would have {rows:,} rows, and the limit is {_MAX_ROWS:,}"
    return None


def by_blocks(
    model: CompartmentModel,
    quantity: Quantity,
    tolerance: ArrayLike,
    harmonics: int | None,
    reference: Solution,
) -> Estimate:
    """The error is measured against `reference`, from Floquet's method.

    In a system that falls into parts, nothing about one eigenvalue shows that it is the largest.
    """
    sizes = _sizes(model, harmonics)
    series, status = _series(model, 2 * sizes[-1])
    problem = ThresholdProblem(series, tolerance, reference)
    algorithms = tuple(FourierBlocks(size, harmonics is not None) for size in sizes)
    return solve_in_turn(algorithms, quantity, problem, status)


@compiled
def _series(model: CompartmentModel, highest: int) -> tuple[Spectra, Array]:
    phases, weights = harmonic_rule(breakpoints_of(model).phases, highest)
    cases, others, status = sampled_matrices(model, model.period * phases)
    found = coefficients(jnp.stack([cases, others], axis=1), phases, weights, highest)
    parts = jnp.stack([found.real, found.imag])
    return Spectra(parts[:, :, 0], parts[:, :, 1], model.period), status


class FourierBlocks(Algorithm):
    def _matrix(self, quantity: Quantity, series: Spectra) -> Array:
        """F (V + d/dt)⁻¹ for R0, and F − V − d/dt for the growth rate."""

        def assembled(parts: Array) -> Array:
            blocks = toeplitz(parts[0] + 1j * parts[1], self.size, self.size)
            return blocks.transpose(0, 2, 1, 3).reshape(len(turns), len(turns))

        turns = np.repeat(np.arange(-self.size, self.size + 1), series.cases.shape[-1])
        leaving = assembled(series.others) + jnp.diag(1j * math.tau * turns / series.period)
        if quantity is Quantity.R0:
            return jnp.linalg.solve(leaving, assembled(series.cases))
        return assembled(series.cases) - leaving

    def solve(self, quantity: Quantity, form: Spectra, tolerance: Array) -> RawSolution:
        def score(values: Array) -> Array:
            if quantity is Quantity.R0:
                return abs(values) + 1e-6 * values.real
            # Each exponent recurs at every multiple of iω, and the far copies are spoilt.
            return values.real - 1e6 * jnp.maximum(abs(values.imag) - 0.1 / form.period, 0.0)

        eigen, rounding = best_eigenvalue(self._matrix(quantity, form), score)
        value = abs(eigen.value) if quantity is Quantity.R0 else eigen.value.real
        return RawSolution(value, jnp.zeros(()), rounding, jnp.int32(0), eigen)

    def local_expansion(
        self, quantity: Quantity, form: Spectra, found: RawSolution, order: int
    ) -> Array:
        value = eigenvalue_near(self._matrix(quantity, form), found.memory, order)
        return abs(value) if quantity is Quantity.R0 else value.real
