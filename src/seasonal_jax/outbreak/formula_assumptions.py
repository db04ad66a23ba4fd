"""The assumptions of the classical results on the final size, tested on a model's flows.

The flow graph decides some. The rest are tested at many times, in states that an outbreak could
reach, so a flow whose rate is 0 does not count against a model.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from seasonal_jax.model.compartments.disease_free import without_infection
from seasonal_jax.model.compartments.flow_graph import Structure, reachable
from seasonal_jax.model.compartments.flows import Flow, Importation, State, inflow, net_change
from seasonal_jax.model.compartments.linearisation import linear_flows, matrices
from seasonal_jax.model.compartments.next_generation import mean_matrices
from seasonal_jax.model.compartments.validation import probe_state, probe_times
from seasonal_jax.model.compartments.vector_field import (
    Dynamics,
    subset,
    total,
    without_importations,
)
from seasonal_jax.model.parameters import Condition
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.perron import closure

# The shares of the susceptible hosts that are left in the states tested.
_LEFT = np.array([0.999, 0.9, 0.7, 0.5, 0.3, 0.1, 0.01, 1e-4])


def susceptible(structure: Structure) -> str | None:
    """The one class of hosts that all cases come from, if there is one."""
    first, *others = {flow.source for flow in structure.flows if structure.is_case(flow)}
    single = first in structure.uninfected and np.prod(structure.shapes[str(first)]) == 1
    return first if single and not others else None


def _at_least(a: Array, b: Array) -> Array:
    return jnp.all(a >= b - 1e3 * epsilon() * (abs(a) + abs(b)))


def _same(a: Array, b: Array) -> Array:
    return _at_least(a, b) & _at_least(b, a)


def _others(structure: Structure) -> list[str]:
    return [name for name in structure.uninfected if name not in structure.hosts]


def _first_state(dynamics: Dynamics) -> State:
    """The hosts before the outbreak, with some of everything else so that every flow runs."""
    return without_infection(dynamics) | subset(probe_state(dynamics), _others(dynamics.structure))


def _every_strain_is_seeded(dynamics: Dynamics) -> Array:
    """Otherwise R0 might be that of a strain which takes no part in the outbreak."""
    structure, y = dynamics.structure, _first_state(dynamics)
    cases, others = (matrix != 0 for matrix in mean_matrices(dynamics, y))
    leads, is_case = closure(1.0 * (cases | others)), cases.any(axis=1)
    seeds = ravel_pytree(subset(dynamics.initial, structure.infected))[0] > 0
    return jnp.all(~is_case | jnp.any(leads & seeds, axis=1))


def _later_state(dynamics: Dynamics, t: Array, left: Array, ongoing: bool) -> State:
    """A state with a share `left` of the susceptible hosts, and the rest where infection leads.

    Nobody is infected in it, unless it is `ongoing`.
    """
    structure, y = dynamics.structure, _first_state(dynamics)
    source = str(susceptible(structure))
    after = reachable(structure.cases, [(f.source, f.target) for f in structure.flows]) - {source}
    names = [n for n in structure.shapes if n in after and (ongoing or n in structure.uninfected)]
    running = dynamics.flows_at(t, probe_state(dynamics, infected=1.0))
    leaks = [jnp.any(f.rate > 0) for f in running if f.source in after and f.target is None]
    leak = jnp.any(jnp.array(leaks, bool))
    generator = np.random.default_rng(0)
    weights = {name: generator.uniform(0.5, 1.5, structure.shapes[name]) for name in names}
    each = (1 - left) * y[source].sum() / (sum(w.sum() for w in weights.values()) + leak)
    moved = {name: y[name] + each * weights[name] for name in names}
    if ongoing:
        others = probe_state(dynamics, infected=1e3)
        moved |= {name: others[name] for name in structure.infected if name not in moved}
    return y | moved | {source: left * y[source]}


def _everywhere(
    dynamics: Dynamics, test: Callable[[Array, Array], list[Condition]]
) -> list[Condition]:
    """The conditions of `test(t, left)`, over the times and shares tested."""
    messages: list[str] = []

    def holds(t: Array, left: Any) -> Array:
        found = test(t, left)
        messages[:] = [message for _, message in found]
        return jnp.stack([jnp.asarray(flag) for flag, _ in found])

    times = jnp.append(probe_times(dynamics), dynamics.breakpoints.quadrature(7)[0])
    flags = lax.map(lambda t: jax.vmap(holds, (None, 0))(t, _LEFT).all(axis=0), times)
    return list(zip(flags.all(axis=0), messages, strict=True))


def _vectors_recover(dynamics: Dynamics, t: Array, infection: Flow) -> Array:
    """Whether the source of an infection that is no case returns to its cycle after an outbreak."""
    structure, y, source = dynamics.structure, _first_state(dynamics), str(infection.source)
    names = [name for name in structure.shapes if name in structure.joined_to([source])]
    infected = [name for name in names if name in structure.infected]
    pool = total(y, [source]) / 2 / sum(y[name].size for name in infected)
    hit = y | {source: y[source] / 2} | {name: y[name] + pool for name in infected}
    before, after = dynamics.flows_at(t, y), dynamics.flows_at(t, hit)

    def crossing(flows: list[Flow], inwards: bool) -> Array:
        outer = [f for f in flows if (f.source if inwards else f.target) is None]
        return abs(total(net_change(outer, y, names)))

    same_births = _same(crossing(before, True), crossing(after, True))
    same_deaths = _same(crossing(before, False), crossing(after, False))
    renewed = jnp.any(inflow([f for f in before if f.source is None], y, source) > 0)
    full = dynamics.flows_at(t, probe_state(dynamics, infected=1.0))
    drained = [
        jnp.any(jnp.array([jnp.any(f.rate > 0) for f in full if f.source == name], bool))
        for name in names
        if name != source and name in structure.uninfected
    ]
    mortal = crossing(before, False) > 0
    return same_births & (same_deaths | renewed | mortal) & jnp.all(jnp.array(drained, bool))


def one_class_of_hosts(dynamics: Dynamics) -> list[Condition]:
    """The bounds assume that, with a share s of the hosts left, R0 is at least s times R0."""
    structure, y = dynamics.structure, _first_state(dynamics)
    source = susceptible(structure)
    if source is None:
        return [(False, "the cases do not all come from one class of susceptible hosts")]

    def test(t: Array, left: Array) -> list[Condition]:
        found = []
        for flow in dynamics.flows_at(t, probe_state(dynamics, infected=1.0)):
            hosts = {flow.source, flow.target} & set(structure.hosts)
            births = hosts and flow.source is None and flow.target in structure.uninfected
            if isinstance(flow, Importation):
                found.append((jnp.all(flow.rate == 0), f"{flow.label} brings cases from elsewhere"))
            elif (births or source in hosts) and not structure.is_case(flow):
                message = f"{flow.label} changes the hosts other than by a case"
                found.append((jnp.all(flow.rate == 0), message))
            elif (
                not hosts
                and flow.source in structure.uninfected
                and flow.target in structure.infected
            ):
                message = f"{flow.label} changes {flow.source} for good"
                found.append((_vectors_recover(dynamics, t, flow), message))

        later = _later_state(dynamics, t, left, ongoing=False)
        (cases, others), (cases_later, others_later) = (
            matrices(structure, dynamics.flows_at, t, state) for state in (y, later)
        )
        vectors = _others(structure)
        drift, drift_later = (
            ravel_pytree(net_change(dynamics.flows_at(t, state), y, vectors))[0]
            for state in (y, later)
        )
        return [
            *found,
            (_at_least(cases_later, left * cases), f"new cases fall faster than {source} does"),
            (
                _at_least(others, others_later),
                f"the course of an infection changes as {source} falls",
            ),
            (_same(drift, drift_later), f"the vectors change as {source} falls"),
        ]

    unseeded = "the initially infected do not lead to every kind of case"
    return [*_everywhere(dynamics, test), (_every_strain_is_seeded(dynamics), unseeded)]


def constant_mass_action(dynamics: Dynamics) -> list[Condition]:
    """The formula's further assumptions: cases ∝ S × infected, and all else constant and linear."""
    structure, y = dynamics.structure, _first_state(dynamics)
    source = susceptible(structure)
    if source is None:
        return []
    first = matrices(structure, dynamics.flows_at, dynamics.start, y)

    def test(t: Array, left: Array) -> list[Condition]:
        now = matrices(structure, dynamics.flows_at, t, y)
        steady = _same(now[0], first[0]) & _same(now[1], first[1])
        found = [(steady, "the model has seasons; `averaged()` removes them")]
        later = _later_state(dynamics, t, left, ongoing=True)
        slopes = linear_flows(dynamics.flows_at, t, y, subset(later, structure.infected))[1]
        for flow, slope in zip(
            without_importations(dynamics.flows_at(t, later)), slopes, strict=True
        ):
            if structure.is_case(flow):
                message = f"{flow.label} is not proportional to {source} and to the infected"
                found.append((_same(flow.rate, left * slope.rate), message))
            elif not structure.runs_uninfected(flow):
                message = f"{flow.label} is not proportional to the infected alone"
                found.append((_same(flow.rate, slope.rate), message))
        for name, change in net_change(dynamics.flows_at(t, later), y, _others(structure)).items():
            found.append((jnp.all(change == 0), f"{name}, which is no host, changes"))
        cases = first[0]
        alike = _same(cases * cases.sum(), jnp.outer(cases.sum(axis=1), cases.sum(axis=0)))
        return [*found, (alike, "the kind of a new case depends on who infected it")]

    return _everywhere(dynamics, test)
