"""Equilibria of a model whose seasons are held at their means."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.endemic import homotopy
from seasonal_jax.endemic.conservation_laws import (
    ConservationLaws,
    FlatSystem,
    flatten,
    prepare,
    raise_if_failed,
)
from seasonal_jax.endemic.newton import NewtonStep, checked_guess, search_tolerance
from seasonal_jax.errors import InputError
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.flows import Transition, inflow, net_change
from seasonal_jax.model.compartments.model import (
    CompartmentModel,
    require_compartments,
    require_no_pulses,
)
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.estimate import Result, epsilon, tolerance
from seasonal_jax.numerics.implicit_diff import stop_gradient, with_forward_derivatives_of
from seasonal_jax.numerics.status import Status, first_failure, nan_if_failed, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled

_MAX_EQUILIBRIA = 16
_USE_CYCLE = "the state never rests, so use `endemic_cycle`"
_REASONS = {
    Status.NOT_CONVERGED: "Newton's method did not converge; check that deaths balance births, or "
    "pass a `guess` or a larger rtol"
}


class Equilibrium(Result):
    """An equilibrium of the averaged model, with its local stability.

    Attributes:
        state: Each compartment. An accumulator, which only counts, is infinite.
        stable: Whether no eigenvalue has a positive real part.
        slowest_decay: Minus the largest real part of an eigenvalue, neutral ones aside. With births
            it is often just the death rate, at which the total population settles.
        damped_period: Of the least damped oscillation; infinite if there is none.
        damping_rate: Of the same oscillation; infinite if there is none.
        age_at_infection: Its mean, A; NaN in a model without births.
        r0_from_age: The estimate 1 + lifespan / A of the basic reproduction number.
        neutral: The number of conserved totals and accumulators.
        error: The largest relative error of a compartment.
        status: A `Status` code.
    """

    state: dict[str, Array]
    stable: Array
    slowest_decay: Array
    damped_period: Array
    damping_rate: Array
    age_at_infection: Array
    r0_from_age: Array
    neutral: Array
    error: Array
    status: Array
    _eigenvalues: Array

    @property
    def eigenvalues(self) -> Array:
        """Of the Jacobian, by descending real part; then a 0 for each `neutral` direction."""
        return self._eigenvalues


def equilibrium(
    model: CompartmentModel,
    *,
    guess: Mapping[str, Any] | None = None,
    rtol: ArrayLike | None = None,
) -> Equilibrium:
    """The endemic equilibrium, stable or not, with every season held at its mean.

    Args:
        model: A compartment model. Conserved totals keep their initial values.
        guess: Sizes of compartments, to pick the nearest of several `equilibria`.
        rtol: The relative tolerance, 1e-8 by default.

    Returns:
        The state, its eigenvalues, and the mean age at infection.

    >>> rest = sj.equilibrium(sj.load("sir-births"))
    >>> round(float(rest.state["S"]), 7), round(float(rest.damped_period), 6), bool(rest.stable)
    (0.1003022, 2.431329, True)
    """
    require_compartments(model, "equilibrium")
    require_no_pulses(model, "an equilibrium", _USE_CYCLE)
    target, fixed = tolerance(rtol), stop_gradient(model)
    laws, status = prepare(fixed)
    if guess is None:
        found = homotopy.endemic(fixed, laws, status)
    else:
        found = homotopy.near(fixed, laws, checked_guess(fixed, guess, laws.initial), status)
    result = _result(model, laws, found.y, found.status, target)
    raise_if_failed(result, "the endemic equilibrium", model, _REASONS)
    return result


def equilibria(model: CompartmentModel, *, rtol: ArrayLike | None = None) -> list[Equilibrium]:
    """The equilibria with every season held at its mean, by ascending prevalence.

    Their number varies, so under `jit`, `grad` or `vmap` use `equilibrium`, with a `guess`.

    Args:
        model: A compartment model.
        rtol: The relative tolerance, 1e-8 by default.

    Returns:
        The disease-free equilibrium, unless importations leave none. Then those on the branch that
        joins it to high transmission, where a backward bifurcation puts them.

    >>> [bool(rest.stable) for rest in sj.equilibria(sj.load("sir-births"))]
    [False, True]
    """
    require_compartments(model, "equilibria")
    require_no_pulses(model, "an equilibrium", _USE_CYCLE)
    target = tolerance(rtol)
    laws, status = prepare(model)
    if is_traced((status, target)):
        raise InputError(
            "equilibria returns a list of unknown length, so it cannot be traced or swept; "
            "use `equilibrium`, with a `guess` to pick one"
        )
    first = homotopy.endemic(model, laws, status)
    if int(first.status) not in (Status.OK, Status.NO_ENDEMIC_STATE):
        raise_if_failed(first, "the equilibria", model, _REASONS)

    states = [] if first.status else [first.y]
    found = homotopy.highest(model, laws, status)
    for _ in range(_MAX_EQUILIBRIA):
        if found.status:
            break
        gaps = (jnp.max(abs(found.y - y) / laws.scale(found.y)) for y in states)
        if not any(gap < 100 * search_tolerance() for gap in gaps):
            states.append(found.y)
        found = homotopy.next_after(model, laws, found)
    states.sort(key=lambda y: float(laws.prevalence(y)))
    results = [_result(model, laws, y, 0, target) for y in states]
    for result in results:
        raise_if_failed(result, "the equilibria", model, _REASONS)

    free, status = homotopy.disease_free(model, laws, target)
    without = _result(model, laws, free, status, target)
    return [without, *results] if without.ok else results


def _result(
    model: CompartmentModel, laws: ConservationLaws, y: Array, status: ArrayLike, target: ArrayLike
) -> Equilibrium:
    """The equilibrium that a search left near `y`, with its compartments in the model's order."""
    result = _describe(model, laws, y, jnp.asarray(status, jnp.int32), target)
    return dataclasses.replace(result, state=Structure.of(model).layout.totals(result.state))


def _properties(system: FlatSystem, laws: ConservationLaws, y: Array) -> tuple[Any, ...]:
    return y, jax.jacfwd(system.averaged_field)(y), *_age_at_infection(system, laws, y)


def _surrogate(model: CompartmentModel, found: Any) -> tuple[Any, ...]:
    """`_properties`, for their derivatives in the model."""
    (laws, y, jacobian), system = found, FlatSystem(model)
    y = NewtonStep(laws, y, jacobian).root(system.averaged_field, y, system.initial)
    return _properties(system, laws, y)


def _refined(
    system: FlatSystem, laws: ConservationLaws, y: Array, target: Array
) -> tuple[Array, Array]:
    def newton_step(y: Array, _: None) -> tuple[Array, Array]:
        newton = NewtonStep(laws, y, jax.jacfwd(system.averaged_field)(y))
        step = newton.step(y, system.averaged_field(y), system.initial)
        # Another rule shows the error of averaging a formula in t.
        other = newton.step(y, system.averaged_field(y, system.coarser_rule), system.initial)
        error = jnp.max((abs(step) + abs(other - step)) / newton.scale) + newton.rounding()
        return jnp.where(y > 0, y + step, y), error

    refined, errors = lax.scan(newton_step, y, length=3)
    # Without infection a closed model rests anywhere on a line, and Newton's method is singular.
    gains, losses = system.gains_and_losses(y)
    at_rest = jnp.all(laws.accumulator | (abs(gains - losses) <= 1e3 * epsilon() * gains))
    as_found = at_rest & ~laws.is_endemic(y) & ~(errors[-1] <= target)
    return jnp.where(as_found, y, refined), jnp.where(as_found, 1e3 * epsilon(), errors[-1])


@compiled
def _describe(
    model: CompartmentModel, laws: ConservationLaws, y: Array, status: Array, target: Any
) -> Equilibrium:
    system = FlatSystem(stop_gradient(model))
    y, error = _refined(system, laws, y, target)
    converged = (error <= target) & (y >= 0).all()
    status = first_failure(status, status_unless(converged, Status.NOT_CONVERGED))
    scale, properties = laws.scale(y), _properties(system, laws, y)
    found = (laws, *properties[:2])
    y, jacobian, age, r0 = with_forward_derivatives_of(properties, _surrogate, model, found)
    values = laws.spectrum(laws.scaled(jacobian, scale), scale, jnp.real, 0.0)

    # Rounding splits a repeated real eigenvalue into a barely complex pair.
    oscillating = abs(values.imag) > epsilon() ** 0.3 * abs(values)
    leading = values[jnp.argmax(oscillating)]
    frequency = jnp.where(oscillating.any(), abs(leading.imag), 1.0)
    period = jnp.where(oscillating.any(), 2 * jnp.pi / frequency, jnp.inf)
    damping = jnp.where(oscillating.any(), -leading.real, jnp.inf)
    stable = (status == 0) & (values[0].real <= 16 * epsilon() * jnp.max(abs(values)))
    state = system.unravel(jnp.where(laws.accumulator & laws.is_endemic(y), jnp.inf, y))
    numbers = (state, -values[0].real, period, damping, age, r0, error, values)
    state, decay, period, damping, age, r0, error, values = nan_if_failed(numbers, status)
    count = laws.neutral.sum()
    return Equilibrium(state, stable, decay, period, damping, age, r0, count, error, status, values)


def _age_at_infection(system: FlatSystem, laws: ConservationLaws, y: Array) -> tuple[Array, Array]:
    """The mean age A, and R0 as 1 + lifespan / A. Both are NaN in a model without births.

    A newborn host is followed through the uninfected compartments at their per-capita rates, with
    deaths left out. A is its mean time to infection, given that it is ever infected: in SIR, one
    over the force of infection. The lifespan is one over the death rate of uninfected hosts.
    """
    structure, state = system.structure, system.unravel(y)
    names = tuple(name for name in structure.hosts if name not in structure.infected)
    counted = system.mask(names) & ~laws.accumulator
    flows = system.averaged_flows(state)
    moves = [flow for flow in flows if flow.source in names and flow.target]

    def cohort_change(cohort: Array) -> Array:
        shares = system.unravel(jnp.where(y > 0, cohort / jnp.where(y > 0, y, 1.0), 0.0))
        own = (flow.scaled_by_source(shares[flow.source], state) for flow in moves)
        return flatten(net_change(own, state))

    rates = jax.jacfwd(cohort_change)(y)
    hazards = jnp.where(counted, laws.infected @ rates, 0.0)
    arrivals = [flow for flow in flows if flow.source is None and isinstance(flow, Transition)]
    births = counted * flatten({name: inflow(arrivals, state, name) for name in state})
    # A tiny death rate keeps finite the time spent where infection never comes.
    leak = epsilon() * jnp.max(hazards)
    generator = jnp.where(counted[:, None] & counted[None, :], -rates, 0.0)
    inverse = jnp.linalg.inv(generator + jnp.diag(jnp.where(counted, leak, 1.0)))
    infection_chance = hazards @ inverse
    age = (infection_chance @ (inverse @ births)) / (infection_chance @ births)

    deaths = flatten(net_change([flow for flow in flows if flow.target is None], state))
    lifespan = jnp.sum(counted * y) / abs(jnp.sum(counted * deaths))
    return age, 1 + lifespan / age
