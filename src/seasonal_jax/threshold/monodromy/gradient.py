"""Derivatives of the log multiplier, and of its root, from the equations that they satisfy.

First derivatives take the two dominant vectors and one adjoint run, whatever the number of
parameters. Second derivatives go through the whole monodromy matrix.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.control_flow import if_any, select
from seasonal_jax.numerics.implicit_diff import (
    implicit_newton_steps,
    stop_gradient,
    with_derivatives_of,
)
from seasonal_jax.numerics.krylov import better_perron_vector
from seasonal_jax.numerics.perron import log_radius
from seasonal_jax.threshold.monodromy.adjoint_quadrature import adjoint_slopes, is_smooth
from seasonal_jax.threshold.monodromy.matrix_free import MATRIX_FREE, converges_slowly
from seasonal_jax.threshold.monodromy.multiplier import (
    FloquetVectors,
    Linearised,
    by_monodromy_matrix,
)
from seasonal_jax.threshold.monodromy.piecewise_constant import (
    is_piecewise_constant,
    product_slopes,
)

_MAX_ADJOINT_PASSES = 400
# Derivatives are held to this multiple of the value's tolerance.
_SLACK = 10
# Up to this many infected, a wide batch takes its left vector from the monodromy matrix.
_FEW = 8


class MultiplierRoot(NamedTuple):
    z: Array
    modes: FloquetVectors
    tolerance: Array
    status: Array


def with_derivatives(value: Array, arguments: Any, solved: MultiplierRoot, root: bool) -> Array:
    """`value` is the log multiplier at `solved.z`, or with `root` the z at which that is 0.

    `arguments` are the model and its disease-free state.
    """
    surrogate, jacobian = (functools.partial(f, root=root) for f in (_by_matrix, _first_order))
    return with_derivatives_of(value, surrogate, arguments, solved, jacobian)


def _system(arguments: Any, z: Array, mode: Mode, frozen: bool = False) -> Linearised:
    model, state = arguments
    steady = Linearised(Dynamics(stop_gradient(model)), stop_gradient(state), mode)
    steady = steady.frozen_if_unforced()[0] if frozen else steady
    steady = steady.with_stability_limit(stop_gradient(z))
    return steady._replace(dynamics=Dynamics(model, steady.dynamics.structure), state=state)


def _by_matrix(arguments: Any, solved: MultiplierRoot, mode: Mode, root: bool) -> Array:
    def log_multiplier(arguments: Any, z: Array) -> Array:
        system = _system(arguments, solved.z, mode)
        matrix, common, _ = system.monodromy(z, solved.tolerance / 10, solved.status)
        return log_radius(matrix) + common

    if not root:
        return log_multiplier(arguments, solved.z)
    slope = jax.jacfwd(lambda z: log_multiplier(stop_gradient(arguments), z))(solved.z)
    return implicit_newton_steps(lambda z: z - log_multiplier(arguments, z) / slope, solved.z)


def _first_order(varied: Any, fixed: Any, solved: MultiplierRoot, mode: Mode, root: bool) -> Any:
    structure = Structure.of(eqx.combine(varied, fixed)[0])

    def setting(varied: Any) -> tuple[Dynamics, State]:
        model, state = eqx.combine(varied, fixed)
        return Dynamics(model, structure), state

    system = Linearised(*setting(varied), mode)
    # Only `_through_steps` can find the left vector of places that mix slowly, with no matrix.
    if is_smooth(system.dynamics) and structure.infected_size < MATRIX_FREE:
        given = (solved.z, solved.modes, 3 * _SLACK * solved.tolerance, solved.status, mode)
        slopes, along_z, factor = adjoint_slopes(setting, varied, *given)
    elif is_piecewise_constant(system.dynamics):
        slopes, along_z, factor = product_slopes(setting, varied, solved.z)
    else:
        solved = solved._replace(modes=_with_left_vector(system, solved))
        slopes, along_z, factor = _through_steps(varied, fixed, solved, mode)
    factor *= jnp.where(system.frozen_if_unforced()[1], 1.0, jnp.nan)
    factor *= -1 / (factor * along_z) if root else 1.0
    return jax.tree.map(lambda slope: factor * slope, slopes)


def _with_left_vector(system: Linearised, solved: MultiplierRoot) -> FloquetVectors:
    """A small matrix costs far less than the adjoint pass that would find that vector."""
    if not system.mode.wide or solved.modes.right.size > _FEW:
        return solved.modes
    given = (solved.z, _SLACK**2 * solved.tolerance, solved.modes, solved.status)
    found = by_monodromy_matrix(system.frozen_if_unforced()[0], *given)
    # Where mixing is slow the search has used the matrix itself, and more accurately.
    unknown = jnp.all(solved.modes.left == 1)
    return select(unknown & (found.status == 0), found.memory, solved.modes)


def _through_steps(
    varied: Any, fixed: Any, solved: MultiplierRoot, mode: Mode
) -> tuple[Any, Array, Array]:
    """As `adjoint_slopes`, for any model: reverse mode through the solver."""
    right, wanted = solved.modes.right, _SLACK * solved.tolerance

    def one_period(varied: Any, z: Array, x: Array) -> Array:
        system = _system(eqx.combine(varied, fixed), z, mode._replace(reverse=True), frozen=True)
        t = system.dynamics.start if system.moves else solved.modes.t
        return system.propagate(z, t, x, 1.0, wanted, solved.status).y

    end, pullback = jax.vjp(one_period, varied, solved.z, right)

    def accelerated(left: Array) -> Array:
        return better_perron_vector(
            lambda v: pullback(v / end.sum())[2], left / left.sum(), wanted / 1000
        )

    # Each adjoint pass through a period is also a step of power iteration on the left vector.
    def improve(carry: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
        left, _, last_change, count = carry
        *slopes, pulled = pullback(left / jnp.sum(left * end))
        change = jnp.sum(abs(pulled - left / jnp.sum(left * right)) * right)
        if right.size >= MATRIX_FREE:
            slow = (change > wanted) & converges_slowly(change, last_change, count)
            pulled = if_any(slow, lambda: accelerated(pulled), pulled)
        return pulled, tuple(slopes), change, count + 1

    def unconverged(carry: tuple[Array, Any, Array, Array]) -> Array:
        return (carry[2] > wanted) & (carry[3] < _MAX_ADJOINT_PASSES) & (solved.status == 0)

    nothing = jax.tree.map(jnp.zeros_like, (varied, solved.z))
    first = (solved.modes.left, nothing, jnp.full_like(solved.z, jnp.inf), jnp.int32(0))
    _, (slopes, along_z), change, _ = lax.while_loop(unconverged, improve, first)
    return slopes, along_z, jnp.where(change <= wanted, 1.0, jnp.nan)
