"""The mean age at infection at an equilibrium, and the R0 that it suggests."""

import jax
import jax.numpy as jnp
from jax import Array

from seasonal_jax.endemic.conservation_laws import ConservationLaws, FlatSystem, flatten
from seasonal_jax.model.compartments.flows import Flow, Transition, inflow, net_change
from seasonal_jax.numerics.estimate import epsilon


def age_and_r0(flat: FlatSystem, frame: ConservationLaws, y: Array) -> tuple[Array, Array]:
    """A, and 1 + lifespan / A. Both are NaN unless hosts are born into a compartment.

    A newborn host is followed through the uninfected compartments at their per-capita rates, with
    deaths left out. A is its mean time to infection, given that it is ever infected: in SIR, one
    over the force of infection. The lifespan is one over the death rate of uninfected hosts.
    """
    structure, state = flat.structure, flat.unravel(y)
    names = tuple(name for name in structure.hosts if name not in structure.infected)
    counted = flat.among(names) & ~frame.accumulates
    flows = flat.mean_flows(state)
    moves = [flow for flow in flows if flow.source in names and flow.target]

    def transport(cohort: Array) -> Array:
        shares = flat.unravel(jnp.where(y > 0, cohort / jnp.where(y > 0, y, 1.0), 0.0))

        def theirs(flow: Flow) -> Flow:
            share = shares[flow.source]
            spare = flow.rate.ndim - share.ndim if flow.is_pairwise(state) else 0
            return type(flow)(flow.arrow, flow.rate * share.reshape(share.shape + (1,) * spare))

        return flatten(net_change(map(theirs, moves), state))

    rates = jax.jacfwd(transport)(y)
    risks = jnp.where(counted, frame.infected @ rates, 0.0)
    arrivals = [flow for flow in flows if flow.source is None and isinstance(flow, Transition)]
    births = counted * flatten({name: inflow(arrivals, state, name) for name in state})
    # A trace of death keeps finite the time spent where infection never comes.
    trace = epsilon() * jnp.max(risks)
    within = jnp.where(counted[:, None] & counted[None, :], -rates, 0.0)
    inverse = jnp.linalg.inv(within + jnp.diag(jnp.where(counted, trace, 1.0)))
    reaching = risks @ inverse
    age = (reaching @ (inverse @ births)) / (reaching @ births)

    deaths = flatten(net_change([flow for flow in flows if flow.target is None], state))
    lifespan = jnp.sum(counted * y) / abs(jnp.sum(counted * deaths))
    return age, 1 + lifespan / age
