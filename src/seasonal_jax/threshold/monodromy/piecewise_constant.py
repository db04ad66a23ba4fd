"""The gradient of the log Floquet multiplier where A(t) is constant between breaks.

The monodromy matrix is then a product of matrix exponentials, which costs far less to differentiate
than the solver's steps. Each is taken of A + cI ≥ 0, so no digits cancel.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.model.compartments.linearisation import matrices
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.model.seasons import Campaign, Steps, seasons_in
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.perron import log_radius
from seasonal_jax.numerics.xla.small_matrices import product
from seasonal_jax.threshold.monodromy.adjoint_quadrature import Setting
from seasonal_jax.threshold.monodromy.multiplier import LARGE

# The series is summed where the radius is at most 1/4. Each squaring doubles the rounding error.
_ORDER, _MIN_SQUARINGS, _MAX_SQUARINGS = 9, 6, 30


def is_piecewise_constant(dynamics: Dynamics) -> bool:
    """Whether a small A(t) is known to be so, at a steady state, in float64."""
    steps = all(type(season) in (Steps, Campaign) for season in seasons_in(dynamics.model))
    small = dynamics.structure.infected_size < LARGE and epsilon() < 1e-10
    steady = not dynamics.forces_uninfected and dynamics.is_analytic()
    return steps and small and steady and dynamics.breakpoints.size > 0


def _normalised(matrix: Array) -> Array:
    return matrix * lax.stop_gradient(1 / abs(matrix).sum())


def _exponential(matrix: Array) -> Array:
    """exp(matrix) over a constant; NaN if it needs too many squarings."""
    identity, fixed = jnp.eye(len(matrix)), lax.stop_gradient(matrix)
    shift = jnp.max(-jnp.diagonal(fixed))
    # Unlike a norm, the radius does not depend on the units of the compartments.
    radius = jnp.exp(log_radius(abs(fixed + shift * identity) + identity, squarings=4))
    squarings = jnp.maximum(jnp.ceil(jnp.log2(4 * (radius + abs(shift)))), _MIN_SQUARINGS)
    scaled = (matrix + shift * identity) * 0.5**squarings

    def horner(total: Array, k: Array) -> tuple[Array, None]:
        return identity + product(scaled, total) * (1 / k), None

    def square(power: Array, count: Array) -> tuple[Array, None]:
        squared = product(power, power)
        return jnp.where(count < squarings, _normalised(squared), power), None

    power = lax.scan(horner, identity, jnp.arange(_ORDER, 0.0, -1))[0]
    power = lax.scan(square, power, jnp.arange(_MAX_SQUARINGS))[0]
    return power * jnp.where(squarings <= _MAX_SQUARINGS, 1.0, jnp.nan)


def product_slopes(setting: Setting, varied: Any, z: Array) -> tuple[Any, Array, Array]:
    """As `adjoint_slopes`."""

    def log_multiplier(varied: Any, z: Array) -> Array:
        """Up to a constant."""
        dynamics, y = setting(varied)
        breakpoints = dynamics.breakpoints

        def through(monodromy: Array, piece: Array) -> tuple[Array, None]:
            begin, end = breakpoints.end_of(piece - 1), breakpoints.end_of(piece)
            cases, others = matrices(dynamics.structure, dynamics.flows_on(piece), begin, y)
            step = _exponential((end - begin) * (jnp.exp(-z) * cases - others))
            return _normalised(product(step, monodromy)), None

        pieces = jnp.arange(1, breakpoints.size + 1, dtype=jnp.int32)
        return log_radius(lax.scan(through, jnp.eye(dynamics.structure.infected_size), pieces)[0])

    return *jax.grad(log_multiplier, (0, 1))(varied, z), jnp.ones(())
