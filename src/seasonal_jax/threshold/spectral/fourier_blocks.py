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
from seasonal_jax.threshold.core.algorithm import (
    Algorithm,
    RawSolution,
    Solution,
    ThresholdProblem,
    solve_in_turn,
)
from seasonal_jax.threshold.core.method import Quantity

_SIZES = (8, 24, 64)
# The most rows of a matrix whose size is chosen automatically, and of any matrix.
_MAX_AUTO_ROWS, _MAX_ROWS = 600, 2100


class RateSeries(Parameterised):
    """The Fourier coefficients of F and V, as real and imaginary parts along the first axis."""

    infections: Any
    transitions: Any
    period: Any


def _sizes(model: CompartmentModel, harmonics: int | None) -> tuple[int, ...]:
    if harmonics is not None:
        return (harmonics,)
    infected = Structure.of(model).infected_size
    return tuple(n for n in _SIZES if (2 * n + 1) * infected <= _MAX_AUTO_ROWS) or _SIZES[:1]


def too_large(model: CompartmentModel, harmonics: int | None) -> str | None:
    rows = (2 * _sizes(model, harmonics)[0] + 1) * Structure.of(model).infected_size
    if rows > _MAX_ROWS:
        return f"its matrix would have {rows:,} rows, and the limit is {_MAX_ROWS:,}"
    return None


def solve_fourier_blocks(
    model: CompartmentModel,
    quantity: Quantity,
    tolerance: ArrayLike,
    harmonics: int | None,
    reference: Solution,
) -> Estimate:
    """The error is measured against `reference`, from Floquet's method.

    In a reducible system, nothing about one eigenvalue shows that it is the largest.
    """
    sizes = _sizes(model, harmonics)
    series, status = _coefficients_of(model, 2 * sizes[-1])
    problem = ThresholdProblem(series, tolerance, reference)
    algorithms = FourierBlocks.chain(harmonics, sizes)
    return solve_in_turn(algorithms, quantity, problem, status)


@compiled
def _coefficients_of(model: CompartmentModel, highest: int) -> tuple[RateSeries, Array]:
    phases, weights = harmonic_rule(breakpoints_of(model).phases, highest)
    infections, transitions, status = sampled_matrices(model, model.period * phases)
    found = coefficients(jnp.stack([infections, transitions], axis=1), phases, weights, highest)
    parts = jnp.stack([found.real, found.imag])
    return RateSeries(parts[:, :, 0], parts[:, :, 1], model.period), status


class FourierBlocks(Algorithm):
    def _matrix(self, quantity: Quantity, series: RateSeries) -> Array:
        """F (V + d/dt)⁻¹ for R0, and F − V − d/dt for the growth rate."""

        def assembled(parts: Array) -> Array:
            blocks = toeplitz(parts[0] + 1j * parts[1], self.size, self.size)
            return blocks.transpose(0, 2, 1, 3).reshape(len(harmonic), len(harmonic))

        harmonic = np.repeat(np.arange(-self.size, self.size + 1), series.infections.shape[-1])
        removal = assembled(series.transitions) + jnp.diag(1j * math.tau * harmonic / series.period)
        if quantity is Quantity.R0:
            return jnp.linalg.solve(removal, assembled(series.infections))
        return assembled(series.infections) - removal

    def solve(self, quantity: Quantity, form: RateSeries, tolerance: Array) -> RawSolution:
        def score(values: Array) -> Array:
            if quantity is Quantity.R0:
                return abs(values) + 1e-6 * values.real
            # Each exponent recurs at every multiple of iω, and truncation spoils the far copies.
            return values.real - 1e6 * jnp.maximum(abs(values.imag) - 0.1 / form.period, 0.0)

        eigen, rounding = best_eigenvalue(self._matrix(quantity, form), score)
        value = abs(eigen.value) if quantity is Quantity.R0 else eigen.value.real
        return RawSolution(value, jnp.zeros(()), rounding, jnp.int32(0), eigen)

    def local_expansion(
        self, quantity: Quantity, form: RateSeries, found: RawSolution, order: int
    ) -> Array:
        value = eigenvalue_near(self._matrix(quantity, form), found.memory, order)
        return abs(value) if quantity is Quantity.R0 else value.real
