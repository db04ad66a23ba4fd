"""The periodic solutions of a compartment model's linear system, and of its adjoint.

    x′ = (F(t)/λ − V(t) − s) x,    −v′ = (F(t)/λ − V(t) − s)ᵀ v

with (λ, s) = (R0, 0) or (1, r). The monodromy matrix gives both at `start`. One run integrates x
over the period, and the gradient of that run with respect to its state at each time is v.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from seasonal_jax.model.compartments.disease_free import find_cycle
from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.compartments.linearisation import Linear, linear_rates
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.vector_field import (
    Dynamics,
    FlowsAt,
    fastest_rate,
    subset,
)
from seasonal_jax.numerics.batching import PLAIN, Mode
from seasonal_jax.numerics.control_flow import coarse_and_fine
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.ode.integrate import integrate_to
from seasonal_jax.numerics.ode.system import Field, ODEState, System, init_state
from seasonal_jax.numerics.perron import perron
from seasonal_jax.numerics.status import Status, first_failure, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.threshold.monodromy.multiplier import Linearised

# The solution is rescaled at least this often in a period.
_RESCALINGS = 32


class PeriodicSolutions(NamedTuple):
    """One row a time. New cases have mean 1, and so has their total value."""

    incidence: Array
    prevalence: State
    case_value: Array
    values: State


def _system(dynamics: Dynamics, y: State, z: Array, rate: Array) -> System:
    """The state's `cases` are cumulative, by compartment."""

    def field_of(flows_at: FlowsAt, rate: Any = rate) -> Field:
        def field(t: Array, now: Linear) -> Linear:
            rates = linear_rates(dynamics.structure, flows_at, t, y | now.uninfected, now.infected)
            cases = jax.tree.map(lambda new: jnp.exp(-z) * new, rates.cases)
            change = jax.tree.map(
                lambda a, b, x: a + b - rate * x, cases, rates.others, now.infected
            )
            return Linear(rates.drift, change, cases)

        return field

    return dynamics.system(field_of, jump_of=lambda pulses: field_of(pulses, 0.0))


def _curves(
    dynamics: Dynamics,
    y: State,
    times: Array,
    z: Array,
    rate: Array,
    tolerance: Array,
    refinement: Array,
    status: Array,
) -> tuple[PeriodicSolutions, Array, Array]:
    """The curves, how far they are from closing after a period, and a status."""
    period, nobody = dynamics.breakpoints.period, dynamics.nobody_infected()
    unravel = ravel_pytree(nobody)[1]
    matrix, _, ends = Linearised(dynamics, y, PLAIN).monodromy(z, tolerance, status)
    _, right, left = perron(jnp.maximum(matrix, 0.0))
    stops = jnp.append(
        (times - dynamics.start) % period, period * jnp.linspace(0, 1, _RESCALINGS + 1)
    )
    order = jnp.argsort(stops)
    first = Linear(subset(y, dynamics.structure.varying_uninfected), unravel(right), nobody)
    # The adjoint has transients of its own, which only a bound on the steps resolves.
    field_on = _system(dynamics, y, z, rate).field_on
    fastest = refinement * fastest_rate(field_on, dynamics.breakpoints, first)

    def around(perturbations: Array, z: Array) -> tuple[Array, Any]:
        system = _system(dynamics, y, z, rate)._replace(fastest_rate=fastest)

        def reach(position: ODEState, stop: tuple[Array, Array]) -> tuple[ODEState, Any]:
            until, perturbation = dynamics.start + stop[0], stop[1]
            # A total that started from 0 where contact vanishes could have no relative accuracy.
            offset = lax.stop_gradient(position.y.infected)
            position = position._replace(y=position.y._replace(cases=offset))
            end = integrate_to(system, position, until, tolerance, Mode(reverse=True))
            x = ravel_pytree(end.y.infected)[0]
            size = lax.stop_gradient(x.sum())
            now = Linear(end.y.uninfected, unravel(x / size + perturbation), nobody)
            cases = (ravel_pytree(end.y.cases)[0] - ravel_pytree(offset)[0]) / size
            return end._replace(y=now), (now.uninfected, x / size, jnp.log(size), cases)

        position = init_state(dynamics.breakpoints, dynamics.start, first)._replace(
            status=ends.status.max()
        )
        last, rows = lax.scan(reach, position, (stops[order], perturbations))
        return jnp.log(left @ ravel_pytree(last.y.infected)[0]), (rows, last.status)

    perturbations = jnp.zeros((stops.size, right.size))
    (v, along_z), ((uninfected, x, growth, cases), status) = jax.grad(around, (0, 1), has_aux=True)(
        perturbations, z
    )

    defect = abs(growth.sum())
    logs = jnp.cumsum(growth)
    size = jnp.exp(logs - logs.max())[:, None]
    yearly = jnp.sum(size * cases, axis=0)
    size *= period / yearly.sum()
    x, v = x * size, v / size * period / -along_z
    wanted = jnp.argsort(order)[: times.size]
    uninfected, x, v = jax.tree.map(lambda rows: rows[wanted], (uninfected, x, v))

    def incidence(t: Array, uninfected: State, x: Array) -> Array:
        rates = linear_rates(dynamics.structure, dynamics.flows_at, t, y | uninfected, unravel(x))
        return jnp.exp(-z) * ravel_pytree(rates.cases)[0].sum()

    by_name = jax.vmap(unravel)
    new = jax.vmap(incidence)(times, uninfected, x)
    return PeriodicSolutions(new, by_name(x), v @ yearly / yearly.sum(), by_name(v)), defect, status


@compiled
def compartment_eigenfunctions(
    model: CompartmentModel, times: Array, z: Array, rate: Array, tolerance: Array, status: Array
) -> tuple[PeriodicSolutions, PeriodicSolutions, Array]:
    """The curves at λ = exp(z) and s = rate, the relative error of each, and a status.

    `tolerance` is that of a step. Everything is done twice, the second time with shorter steps.
    """
    dynamics = Dynamics(model)
    cycle = find_cycle(model, jnp.maximum(tolerance, 1e5 * epsilon()), status)
    status = first_failure(cycle.status, status_unless(jnp.isfinite(z + rate), Status.NOT_FINITE))

    def at_level(level: Array) -> tuple[PeriodicSolutions, Array, Array]:
        tight, refinement = tolerance / 30**level, 4 * 2**level
        return _curves(dynamics, cycle.state, times, z, rate, tight, refinement, status)

    (rough, _, rough_status), (curves, defect, fine_status) = coarse_and_fine(at_level, 0.0, 1.0)

    def error(coarse: Array, fine: Array) -> Array:
        floor = jnp.finfo(fine.dtype).tiny / epsilon()
        return jnp.max(abs(coarse - fine) / (abs(fine) + floor)) + defect + cycle.error

    return curves, jax.tree.map(error, rough, curves), jnp.maximum(rough_status, fine_status)
