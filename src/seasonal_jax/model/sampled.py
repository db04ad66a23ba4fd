"""F(t) and V(t) of a compartment model, at chosen times on its disease-free cycle."""

import jax
from jax import Array

from seasonal_jax.model.checks import validity
from seasonal_jax.model.compartments import CompartmentModel
from seasonal_jax.model.disease_free import cycle_at, find_cycle
from seasonal_jax.model.dynamics import Dynamics
from seasonal_jax.model.linear import matrices
from seasonal_jax.numerics.estimate import epsilon, first_failure


def sampled_matrices(model: CompartmentModel, times: Array) -> tuple[Array, Array, Array]:
    """F and V, with one leading row a time, and a status."""
    dynamics = Dynamics(model)
    cycle = find_cycle(model, epsilon() ** 0.65, validity(model))
    states, status = cycle_at(dynamics, cycle.state, times, epsilon() ** 0.8)
    at = jax.vmap(lambda t, y: matrices(dynamics.structure, dynamics.flows_at, t, y))
    return *at(times, states), first_failure(cycle.status, status)
