"""The final size of a compartment model."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.validation import diagnose, validity
from seasonal_jax.model.compartments.vector_field import Dynamics, with_stability_limit
from seasonal_jax.numerics.batching import Mode, sized_to_batch
from seasonal_jax.numerics.estimate import Estimate, Status, estimate, first_failure
from seasonal_jax.numerics.implicit_diff import stop_gradient, with_derivatives_of
from seasonal_jax.numerics.ode.integrate import integrate_to
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.ode.replenishment import diagnose_replenishment, replenishment
from seasonal_jax.outbreak.ode.stopping_rule import (
    counting_system,
    initial_counting_state,
    run_to_end,
)
from seasonal_jax.outbreak.outbreak_end import NO_HOSTS, OutbreakEnd, RunEnd, agreeing_runs


def diagnose_ending(model: CompartmentModel, status: Status) -> None:
    if status == Status.REPLENISHED:
        diagnose_replenishment(model)
    if status == Status.INVALID_MODEL:
        diagnose(model)
        raise InputError(model.where + NO_HOSTS)


def _agreeing_runs(model: CompartmentModel, rtol: Array, status: Array, mode: Mode) -> OutbreakEnd:
    dynamics = Dynamics(model)

    def run(step_tolerance: Array, status: Array) -> RunEnd:
        return run_to_end(dynamics, rtol, step_tolerance, status, mode)

    return agreeing_runs(run, dynamics.population(), rtol, status)


def outbreak_end(model: CompartmentModel, tolerance: ArrayLike) -> OutbreakEnd:
    """When the outbreak ends, and its size, without derivatives."""
    model, rtol = stop_gradient((model, jnp.asarray(tolerance, float)))
    status = first_failure(validity(model), replenishment(Dynamics(model)))
    return sized_to_batch(_agreeing_runs, model, rtol, status)


def _size_at_horizon(
    model: CompartmentModel, found: tuple[OutbreakEnd, Array], mode: Mode
) -> Array:
    (ending, duration), dynamics = found, Dynamics(model)
    first = initial_counting_state(dynamics)._replace(status=ending.status)
    system = with_stability_limit(counting_system(dynamics), first.y)
    end = integrate_to(system, first, dynamics.start + duration, ending.step_tolerance, mode)
    return end.y[1] / dynamics.population() * jnp.where(end.status == 0, 1.0, jnp.nan)


@compiled
def final_size_of_compartments(model: CompartmentModel, rtol: Array) -> Estimate:
    ending = outbreak_end(model, rtol)
    size = with_derivatives_of(
        ending.size, _size_at_horizon, model, (ending, ending.horizon - model.start)
    )
    return estimate("final size", size, ending.error, ending.status)
