"""The next-generation matrix F V⁻¹ of one moment of a run."""

import jax.numpy as jnp
from jax import Array

from seasonal_jax.model.compartments.disease_free import without_infection
from seasonal_jax.model.compartments.flows import Flow, Infection, State
from seasonal_jax.model.compartments.linearisation import matrices
from seasonal_jax.model.noise.dynamics import FACTORS, NoisyDynamics
from seasonal_jax.numerics.perron import log_radius, positive_eigenvalue
from seasonal_jax.numerics.xla.small_matrices import inverse_without_pivots, product

_SMALL = 8


def instantaneous_radius(dynamics: NoisyDynamics, t: Array, state: State) -> Array:
    """The infected count as uninfected, which keeps any total that the flows divide by.

    Infections are then cut to the share of their source that is truly there.
    """
    structure, factors = dynamics.structure, {FACTORS: state.get(FACTORS, {})}
    y = {name: state[name] for name in dynamics.initial}
    whole = without_infection(dynamics, y)
    present = {x: y[x] / jnp.where(whole[x] > 0, whole[x], 1.0) for x in structure.uninfected}

    def flows_at(t: Array, y: State) -> list[Flow]:
        return [
            flow.scaled_by_source(present[flow.source], y)
            if isinstance(flow, Infection) and flow.source in present
            else flow
            for flow in dynamics.flows_at(t, y | factors)  # pyright: ignore[reportArgumentType]
        ]

    cases, others = matrices(structure, flows_at, t, whole)
    if len(cases) <= _SMALL:
        offspring = jnp.maximum(product(cases, inverse_without_pivots(others)), 0.0)
        return jnp.exp(log_radius(offspring))
    return positive_eigenvalue(jnp.maximum(cases @ jnp.linalg.inv(others), 0.0)).value
