"""A model linearised where nobody is infected: x′ = F(t) x − V(t) x.

F holds the infections that count as cases. Everything else, other infections included, is in V.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.flows import Flow, State, Transition, inflow, net_change
from seasonal_jax.model.compartments.vector_field import (
    Dynamics,
    FlowsAt,
    subset,
    total,
    without_importations,
)
from seasonal_jax.numerics.ode.rescaling import within_range
from seasonal_jax.numerics.ode.system import Field, System


class Rates(NamedTuple):
    drift: State  # of the uninfected compartments that move
    cases: State  # F x
    others: State  # −V x


class Linear(NamedTuple):
    """The state of `linear_system`."""

    uninfected: State
    infected: State
    cases: Any = None  # the running total, if it starts as a number


def linear_flows(flows_at: FlowsAt, t: Array, y: State, x: State) -> tuple[list[Flow], list[Flow]]:
    """The flows at the disease-free state `y`, and their derivative in the direction `x`."""
    nobody = jax.tree.map(jnp.zeros_like, x)
    return jax.jvp(
        lambda infected: without_importations(flows_at(t, y | infected)), (nobody,), (x,)
    )


def linear_rates(structure: Structure, flows_at: FlowsAt, t: Array, y: State, x: State) -> Rates:
    flows, slopes = linear_flows(flows_at, t, y, x)
    cases = [flow for flow in slopes if structure.is_case(flow)]
    others = [flow for flow in slopes if not structure.is_case(flow)]
    others += [Transition(f"{f.source} ->", f.leaving(y)) for f in cases if f.source in x]
    return Rates(
        net_change(filter(structure.runs_uninfected, flows), y, structure.varying_uninfected),
        {name: inflow(cases, y, name) for name in x},
        net_change(others, y, x),
    )


def matrices(structure: Structure, flows_at: FlowsAt, t: Array, y: State) -> tuple[Array, Array]:
    """F and V, in the order of `ravel_pytree` on the infected compartments."""
    flat, unravel = ravel_pytree(subset(y, structure.infected))

    def column(direction: Array) -> tuple[Array, Array]:
        rates = linear_rates(structure, flows_at, t, y, unravel(direction))
        return ravel_pytree(rates.cases)[0], -ravel_pytree(rates.others)[0]

    return jax.vmap(column, out_axes=1)(jnp.eye(flat.size))


def linear_system(dynamics: Dynamics, y: State, weight: ArrayLike = 1.0) -> System:
    """x′ = (weight · F − V) x, beside the uninfected that move; the others stay as in `y`."""

    def field_of(flows_at: FlowsAt) -> Field:
        def field(t: Array, now: Linear) -> Linear:
            rates = linear_rates(dynamics.structure, flows_at, t, y | now.uninfected, now.infected)
            change = dict(rates.others)
            for name in dynamics.structure.cases:
                change[name] += weight * rates.cases[name]
            drift = subset(rates.drift, now.uninfected)
            cases = total(rates.cases, dynamics.structure.cases)
            return Linear(drift, change, None if now.cases is None else cases)

        return field

    def rescale(now: Linear, scale_exponent: Array) -> tuple[Linear, Array]:
        factor, scale_exponent = within_range(total(now.infected), scale_exponent)
        return now._replace(
            infected=jax.tree.map(lambda x: factor * x, now.infected)
        ), scale_exponent

    return dynamics.system(field_of, rescale)._replace(growing=lambda now: now.infected)
