"""Finding the equilibria of the averaged model from nothing but its flows.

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
from seasonal_jax.model.compartments.flows import Infection
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.numerics.control_flow import if_any
from seasonal_jax.numerics.estimate import Status, epsilon, first_failure, status_unless
from seasonal_jax.numerics.roots.continuation import ARRIVED, ContinuationRange, follow, towards
from seasonal_jax.numerics.xla.compiler_options import compiled

# The logarithm of κ over the fastest rate, at both ends of its descent.
_FLOODED, _DRY = math.log(1e3), math.log(1e-17)
# The logarithm of θ is searched from this down to minus this.
_WIDEST = math.log(100.0)
_LEAST_SEED = 1e-6
# A component that goes like a power of κ beyond this one is 0 in the limit.
_VANISHING = 0.2

_FLOOD, _INFECTION = np.array([1.0, 0.0]), np.array([0.0, 1.0])


class HomotopySolution(NamedTuple):
    y: Array
    status: Array
    z: Array  # where the search stands
    heading: Array


@compiled
def _leg(
    model: CompartmentModel,
    frame: ConservationLaws,
    last: HomotopySolution,
    base: Any,
    axis: Any,
    route: ContinuationRange,
) -> HomotopySolution:
    """Follow the solution along (log κ, log θ) = base + s · axis."""
    flat = FlatSystem(model)
    seed = jnp.maximum(flat.initial, _LEAST_SEED * frame.typical)
    _, leaving = flat.gains_and_losses(flat.mean_flows(flat.unravel(seed)), flat.unravel(seed))
    fastest = jnp.maximum(jnp.max(leaving / seed), 1 / model.period)

    def imbalance(x: Array, logs: Array) -> Array:
        flood, factor = fastest * jnp.exp(logs[0]), jnp.exp(logs[1])
        y = frame.from_logs(x, frame.idle, flat.initial)
        flows = [
            Infection(flow.arrow, factor * flow.rate) if isinstance(flow, Infection) else flow
            for flow in flat.mean_flows(flat.unravel(y))
        ]
        gains, losses = flat.gains_and_losses(flows, flat.unravel(y))
        balance = jnp.log(gains + flood * seed) - jnp.log(losses + flood * y)
        return jnp.where(frame.idle, x, balance - frame.excess(y, flat.initial))

    def residual(x: Array, s: Array) -> Array:
        return imbalance(x, base + s * axis)

    skip = (last.status != 0) & (last.status != Status.NO_ENDEMIC_STATE)
    end, outcome = follow(residual, last.z, last.heading, route, search_tolerance(), skip=skip)
    x, logs = end.z[:-1], base + end.z[-1] * axis
    powers = -jnp.linalg.solve(end.jacobian, jax.jacfwd(imbalance, 1)(x, logs) @ _FLOOD)
    y = frame.from_logs(x, frame.idle, flat.initial)
    y = jnp.where(powers > _VANISHING, 0.0, y)
    status = first_failure(
        jnp.where(skip, last.status, 0),
        status_unless(outcome == ARRIVED, Status.NOT_CONVERGED),
        status_unless(frame.is_endemic(y), Status.NO_ENDEMIC_STATE),
    )
    return HomotopySolution(y, status, end.z, end.tangent)


def _route(target: float, low: float = -np.inf, high: float = np.inf) -> ContinuationRange:
    return ContinuationRange(*map(np.float64, (target, low, high, np.inf)))


@compiled
def _at(
    frame: ConservationLaws, y: Array, status: Array, s: Any, sign: Any, least: Any
) -> HomotopySolution:
    x = jnp.where(frame.idle, 0.0, jnp.log(jnp.maximum(y / frame.typical, least)))
    z = jnp.append(x, s)
    return HomotopySolution(y, status, z, towards(z, sign))


def _dried(
    model: CompartmentModel, frame: ConservationLaws, y: Array, status: Array, boost: float
) -> HomotopySolution:
    first = _at(frame, y, status, *map(np.float64, (_FLOODED, -1, _LEAST_SEED)))
    return _leg(model, frame, first, boost * _INFECTION, _FLOOD, _route(_DRY))


def near(
    model: CompartmentModel, frame: ConservationLaws, guess: Array, status: Array
) -> HomotopySolution:
    """The equilibrium that Newton's method reaches from a guess."""
    first = _at(frame, guess, status, *map(np.float64, (_DRY, 0, _LEAST_SEED**2)))
    return _leg(model, frame, first, 0 * _FLOOD, _FLOOD, _route(_DRY))


def next_along(
    model: CompartmentModel, frame: ConservationLaws, last: HomotopySolution
) -> HomotopySolution:
    """The next equilibrium on the curve over θ. Past the last, the status is NOT_CONVERGED."""
    return _leg(model, frame, last, _DRY * _FLOOD, _INFECTION, _route(0, -_WIDEST, 2 * _WIDEST))


def highest(
    model: CompartmentModel, frame: ConservationLaws, initial: Array, status: Array
) -> HomotopySolution:
    """The first equilibrium met on the way down from far more infection than the model has."""
    top = _dried(model, frame, initial, status, _WIDEST)
    z = top.z.at[-1].set(_WIDEST)
    return next_along(model, frame, top._replace(z=z, heading=towards(z, -1)))


def endemic(
    model: CompartmentModel, frame: ConservationLaws, initial: Array, status: Array
) -> HomotopySolution:
    """An endemic equilibrium. If none is found, `y` is where the model rests without infection."""
    direct = _dried(model, frame, initial, status, 0.0)

    def from_above() -> HomotopySolution:
        other = highest(model, frame, initial, status)
        return if_any(other.status == 0, lambda: other, direct)

    return if_any((direct.status != 0) & (status == 0), from_above, direct)


@compiled
def disease_free(
    model: CompartmentModel, frame: ConservationLaws, target: Any
) -> tuple[Array, Array]:
    """The equilibrium without infection that the initial state leads to, and a status."""
    cycle = find_cycle(model.averaged(), target)
    y = flatten(cycle.state)
    return jnp.where(y > epsilon() ** 0.75 * frame.typical, y, 0.0), cycle.status
