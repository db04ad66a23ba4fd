"""Integrating a compartment model, with cumulative totals of its flows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.model.compartments.flows import Flow, State, net_change
from seasonal_jax.model.compartments.vector_field import (
    Dynamics,
    FlowsAt,
    subset,
    total,
    with_stability_limit,
)
from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.ode.integrate import integrate_to
from seasonal_jax.numerics.ode.rescaling import above_underflow, log_scale
from seasonal_jax.numerics.ode.system import Field, ODEState, System, init_state, negligible
from seasonal_jax.numerics.status import Status, first_failure, status_unless

# (flows, state) -> a tree of rates to integrate
Integrand = Callable[[list[Flow], State], Any]


class Trajectory(NamedTuple):
    """Each leaf has one row a time."""

    states: State
    integrals: Any  # integrals since the time before, or since `start`
    error: Array  # the relative errors of all steps so far, added up
    status: Array  # one for the whole run
    steps: Array  # in the whole run


def prevalence(dynamics: Dynamics, y: State) -> Array:
    """The infected hosts, vectors left out."""
    structure = dynamics.structure
    return total(y, [name for name in structure.hosts if name in structure.infected])


def run_system(dynamics: Dynamics, integrand: Integrand) -> System:
    """The model's equations for the state (compartments, integrals)."""
    infected = dynamics.structure.infected

    def field_of(flows_at: FlowsAt) -> Field:
        def field(t: Array, now: tuple[State, Any]) -> tuple[State, Any]:
            flows = flows_at(t, now[0])
            return net_change(flows, now[0]), integrand(flows, now[0])

        return field

    def rescale(now: tuple[State, Any], scale_exponent: Array) -> tuple[tuple[State, Any], Array]:
        y, integrals = now
        factor, scale_exponent = above_underflow(total(y, infected), scale_exponent)
        return (y | {name: factor * y[name] for name in infected}, integrals), scale_exponent

    return dynamics.system(field_of, rescale)._replace(growing=lambda now: subset(now[0], infected))


def stays_positive(dynamics: Dynamics, y: State, tolerance: ArrayLike) -> Array:
    """A failure if a compartment is further below 0 than the solver's error explains."""
    holds = jnp.bool_(True)
    for name, size in y.items():
        scale = total(jax.tree.map(abs, y), sorted(dynamics.structure.joined_to([name])))
        holds &= ~jnp.any(size < -(tolerance + 16 * epsilon()) * scale - negligible())
    return status_unless(holds, Status.NEGATIVE)


def trajectory(
    dynamics: Dynamics,
    times: ArrayLike,
    tolerance: ArrayLike,
    mode: Mode,
    integrand: Integrand | None = None,
    initial: State | None = None,
    status: ArrayLike = 0,
    differentiated: bool = True,
) -> Trajectory:
    """The run from `start` at ascending times; any before `start` hold the initial state.

    The default integrand is the incidence. A failed `status` skips the run.
    """
    integrand = integrand or dynamics.incidence
    initial = dynamics.initial if initial is None else initial
    nothing = jax.tree.map(
        jnp.zeros_like, integrand(dynamics.flows_at(dynamics.start, initial), initial)
    )
    system = run_system(dynamics, integrand)
    system = with_stability_limit(system, (initial, nothing)) if differentiated else system

    def reach(position: ODEState, time: Array) -> tuple[ODEState, tuple[State, Any, Array]]:
        until = jnp.where(time >= dynamics.start, time, dynamics.start)
        end = integrate_to(system, position, until, tolerance, mode)
        y, integrals = end.y
        scale = jnp.exp(log_scale(end.scale_exponent))
        true = y | {name: scale * y[name] for name in dynamics.structure.infected}
        status = first_failure(end.status, stays_positive(dynamics, y, tolerance))
        return end._replace(y=(y, nothing), status=status), (true, integrals, end.error)

    first = init_state(dynamics.breakpoints, dynamics.start, (initial, nothing))
    first = first._replace(status=jnp.asarray(status, jnp.int32))
    last, rows = lax.scan(reach, first, jnp.asarray(times, float))
    return Trajectory(*rows, last.status, last.steps)
