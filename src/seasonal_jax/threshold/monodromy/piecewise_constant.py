"""The gradient of the log Floquet multiplier where A(t) is constant between breaks.

The monodromy matrix is then a product of matrix exponentials, which costs far less to differentiate
than the solver's steps. Each is taken of A + cI ≥ 0, so no digits cancel.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.model.compartments.linearisation import matrices
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.model.seasons import Campaign, Steps, seasons_in
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.perron import log_radius, positive_eigenvalue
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


def _scaled_and_squared(matrix: Array, shift: Array, squarings: Array) -> Array:
    identity = jnp.eye(len(matrix))
    scaled = (matrix + shift * identity) * 0.5**squarings

    def horner(total: Array, k: Array) -> tuple[Array, None]:
        return identity + product(scaled, total) * (1 / k), None

    def square(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, count = carry
        return jnp.where(count < squarings, _normalised(product(power, power)), power), count + 1

    power = lax.scan(horner, identity, jnp.arange(_ORDER, 0.0, -1))[0]
    return lax.while_loop(
        lambda x: eqxi.unvmap_any(x[1] < squarings), square, (power, jnp.int32(0))
    )[0]


def _exponential_near(matrix: Array) -> Callable[[Array], Array]:
    """exp over a constant, for this matrix or its transpose; NaN if it needs too many squarings."""
    identity, shift = jnp.eye(len(matrix)), jnp.max(-jnp.diagonal(matrix))
    # Unlike a norm, the radius does not depend on the units of the compartments.
    radius = jnp.exp(log_radius(abs(matrix + shift * identity) + identity, squarings=4))
    squarings = jnp.maximum(jnp.ceil(jnp.log2(4 * (radius + abs(shift)))), _MIN_SQUARINGS)
    squarings = jnp.where(squarings <= _MAX_SQUARINGS, squarings, jnp.nan)
    return functools.partial(_scaled_and_squared, shift=shift, squarings=squarings)


def _through_exponential(matrix: Array, cotangent: Array) -> Array:
    """The adjoint of a power series' derivative is its derivative at the transpose."""
    return jax.jvp(_exponential_near(matrix), (matrix.T,), (cotangent,))[1]


def product_slopes(setting: Setting, varied: Any, z: Array) -> tuple[Any, Array, Array]:
    """As `adjoint_slopes`."""

    def exponents(varied: Any, z: Array) -> Array:
        dynamics, y = setting(varied)
        breakpoints = dynamics.breakpoints

        def of(piece: Array) -> Array:
            begin, end = breakpoints.end_of(piece - 1), breakpoints.end_of(piece)
            cases, others = matrices(dynamics.structure, dynamics.flows_on(piece), begin, y)
            return (end - begin) * (jnp.exp(-z) * cases - others)

        return jax.vmap(of)(jnp.arange(1, breakpoints.size + 1, dtype=jnp.int32))

    def log_multiplier(steps: Array) -> Array:
        """Up to a constant, and to first order."""
        first = jnp.eye(steps.shape[-1])
        whole = lax.scan(lambda x, step: (_normalised(product(step, x)), None), first, steps)[0]
        _, left, right = positive_eigenvalue(lax.stop_gradient(whole / jnp.trace(whole)))
        return jnp.log(jnp.sum(left[:, None] * whole * right))

    each, pullback = jax.vjp(exponents, varied, z)
    weights = jax.grad(log_multiplier)(lax.map(lambda x: _exponential_near(x)(x), each))
    return *pullback(lax.map(lambda x: _through_exponential(*x), (each, weights))), jnp.ones(())
