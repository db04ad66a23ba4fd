"""Homotopy continuation to the equilibria of the averaged model, with no need of a guess.

The equations are f(y) + κ (seed − y) = 0, with infections multiplied by θ. For a large κ the
solution is the seed. As κ falls to 0 it stays positive and ends at an equilibrium that no missing
infection could invade, stable or not. Other equilibria lie where the curve over θ crosses θ = 1.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.endemic.conservation_laws import ConservationLaws, FlatSystem, flatten
from seasonal_jax.endemic.newton import search_tolerance
from seasonal_jax.model.compartments.disease_free import find_cycle
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.numerics.control_flow import select
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.fallback import with_fallback
from seasonal_jax.numerics.roots.continuation import ARRIVED, PathBounds, along_s, follow_curve
from seasonal_jax.numerics.status import Status, first_failure, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled

# The logarithm of κ over the fastest rate, at both ends of the homotopy.
_LOG_KAPPA_START, _LOG_KAPPA_END = math.log(1e3), math.log(1e-17)
# The logarithm of θ is searched from this down to minus this.
_LOG_THETA_RANGE = math.log(100.0)
_MIN_SEED = 1e-6
# A component that goes like a power of κ beyond this one is 0 in the limit.
_VANISHING_EXPONENT = 0.2

# Unit vectors in the plane of (log κ, log θ).
_KAPPA, _THETA = np.array([1.0, 0.0]), np.array([0.0, 1.0])


class HomotopyPoint(NamedTuple):
    y: Array
    status: Array
    z: Array  # the continuation's point: the logarithms of the state, then s
    direction: Array


@compiled
def _continue(
    model: CompartmentModel,
    laws: ConservationLaws,
    last: HomotopyPoint,
    base: Any,
    axis: Any,
    bounds: PathBounds,
) -> HomotopyPoint:
    """Follow the solution along (log κ, log θ) = base + s · axis."""
    system = FlatSystem(model)
    seed = jnp.maximum(system.initial, _MIN_SEED * laws.population)
    _, leaving = system.gains_and_losses(seed)
    fastest = jnp.maximum(jnp.max(leaving / seed), 1 / model.period)

    def imbalance(x: Array, logs: Array) -> Array:
        kappa, theta = fastest * jnp.exp(logs[0]), jnp.exp(logs[1])
        y = laws.from_logs(x, laws.inert, system.initial)
        gains, losses = system.gains_and_losses(y, theta)
        balance = jnp.log(gains + kappa * seed) - jnp.log(losses + kappa * y)
        return jnp.where(laws.inert, x, balance - laws.violation(y, system.initial))

    def residual(x: Array, s: Array) -> Array:
        return imbalance(x, base + s * axis)

    skip = (last.status != 0) & (last.status != Status.NO_ENDEMIC_STATE)
    end, outcome = follow_curve(residual, last.z, last.direction, bounds, search_tolerance(), skip)
    x, logs = end.z[:-1], base + end.z[-1] * axis
    exponents = -jnp.linalg.solve(end.jacobian, jax.jacfwd(imbalance, 1)(x, logs) @ _KAPPA)
    y = laws.from_logs(x, laws.inert, system.initial)
    y = jnp.where(exponents > _VANISHING_EXPONENT, 0.0, y)
    status = first_failure(
        jnp.where(skip, last.status, 0),
        status_unless(outcome == ARRIVED, Status.NOT_CONVERGED),
        status_unless(laws.is_endemic(y), Status.NO_ENDEMIC_STATE),
    )
    return HomotopyPoint(y, status, end.z, end.tangent)


def _bounds(target: float, low: float = -np.inf, high: float = np.inf) -> PathBounds:
    return PathBounds(*map(np.float64, (target, low, high, np.inf)))


@compiled
def _start(laws: ConservationLaws, y: Array, status: Array, settings: Any) -> HomotopyPoint:
    s, sign, floor = settings  # where s begins, which way it goes, and the least share
    x = jnp.where(laws.inert, 0.0, jnp.log(jnp.maximum(y / laws.population, floor)))
    z = jnp.append(x, s)
    return HomotopyPoint(y, status, z, along_s(z, sign))


def _homotopy_solve(
    model: CompartmentModel, laws: ConservationLaws, status: Array, log_theta: float
) -> HomotopyPoint:
    first = _start(laws, laws.initial, status, np.array([_LOG_KAPPA_START, -1, _MIN_SEED]))
    return _continue(model, laws, first, log_theta * _THETA, _KAPPA, _bounds(_LOG_KAPPA_END))


def near(
    model: CompartmentModel, laws: ConservationLaws, guess: Array, status: Array
) -> HomotopyPoint:
    """The equilibrium that Newton's method reaches from a guess."""
    first = _start(laws, guess, status, np.array([_LOG_KAPPA_END, 0, _MIN_SEED**2]))
    return _continue(model, laws, first, 0 * _KAPPA, _KAPPA, _bounds(_LOG_KAPPA_END))


def next_after(
    model: CompartmentModel, laws: ConservationLaws, last: HomotopyPoint
) -> HomotopyPoint:
    """The next equilibrium on the curve over θ. Past the last, the status is NOT_CONVERGED."""
    bounds = _bounds(0, -_LOG_THETA_RANGE, 2 * _LOG_THETA_RANGE)
    return _continue(model, laws, last, _LOG_KAPPA_END * _KAPPA, _THETA, bounds)


def highest(model: CompartmentModel, laws: ConservationLaws, status: Array) -> HomotopyPoint:
    """The first equilibrium met as θ falls from its largest value."""
    top = _homotopy_solve(model, laws, status, _LOG_THETA_RANGE)
    z = top.z.at[-1].set(_LOG_THETA_RANGE)
    return next_after(model, laws, top._replace(z=z, direction=along_s(z, -1)))


def endemic(model: CompartmentModel, laws: ConservationLaws, status: Array) -> HomotopyPoint:
    """An endemic equilibrium. If none is found, `y` is where the model rests without infection."""
    direct = _homotopy_solve(model, laws, status, 0.0)
    failed = (direct.status != 0) & (status == 0)
    return with_fallback(failed, direct, _highest_or, direct, model, laws, status)


def _highest_or(otherwise: HomotopyPoint, *arguments: Any) -> HomotopyPoint:
    found = highest(*arguments)
    return select(found.status == 0, found, otherwise)


@compiled
def disease_free(
    model: CompartmentModel, laws: ConservationLaws, target: Any
) -> tuple[Array, Array]:
    """The equilibrium without infection that the initial state leads to, and a status."""
    cycle = find_cycle(model.averaged(), target)
    y = flatten(cycle.state)
    return jnp.where(y > epsilon() ** 0.75 * laws.population, y, 0.0), cycle.status
