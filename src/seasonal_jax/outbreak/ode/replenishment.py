"""Whether a model's supply of cases is finite, so that it can have a final size."""

import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.errors import InputError
from seasonal_jax.model.compartments.flow_graph import Structure, reachable
from seasonal_jax.model.compartments.flows import Flow, Pulse, Transition
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.validation import event_times, probe_state, probe_times
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.model.parameters import Condition, all_hold
from seasonal_jax.numerics.perron import closure
from seasonal_jax.numerics.status import Status, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.outbreak_end import USE_UNTIL

_REMEDY = f"so there is no final size; {USE_UNTIL}"


def _edges(structure: Structure) -> list[tuple[str | None, str | None]]:
    return [(flow.source, flow.target) for flow in structure.flows]


def counts_infections(structure: Structure) -> bool:
    """Whether the arrows let one host be a case twice."""
    later = reachable(structure.cases, _edges(structure))
    return any(flow.source in later for flow in structure.flows if structure.is_case(flow))


def _suspects(structure: Structure) -> list[tuple[int, int]]:
    """Pairs of a flow that could bring new susceptible hosts, and the case flow that it feeds."""
    edges, pairs = _edges(structure), []
    for second, case in enumerate(structure.flows):
        if not structure.is_case(case) or case.source is None:
            continue
        after = reachable([str(case.target)], edges)
        for first, flow in enumerate(structure.flows):
            if isinstance(flow, Transition | Pulse) and flow.target in structure.uninfected:
                feeds = case.source in reachable([str(flow.target)], edges)
                if feeds and (flow.source is None or flow.source in after):
                    pairs.append((first, second))
    # The flow that ends in the susceptible hosts is the one to name.
    return sorted(pairs, key=lambda p: structure.flows[p[0]].target != structure.flows[p[1]].source)


def _conditions(dynamics: Dynamics) -> list[Condition]:
    structure, flows = dynamics.structure, dynamics.structure.flows
    suspects = _suspects(structure)
    imported = [index for index, flow in enumerate(flows) if structure.is_importation(flow)]
    if not suspects and not imported:
        return []
    y = probe_state(dynamics, infected=1.0)

    def running(t: Array) -> Array:
        return jnp.stack([jnp.any(flow.rate != 0) for flow in dynamics.amounts_at(t, y)])

    times = probe_times(dynamics)
    if dynamics.has_events_in_time and any(dynamics.depends_on_t):
        times = jnp.append(times, event_times(dynamics))
    active = lax.map(running, times).any(axis=0)
    place = {name: index for index, name in enumerate([*structure.shapes, None])}
    ends = tuple(
        jnp.array([place[name] for name in side]) for side in zip(*_edges(structure), strict=True)
    )
    links = jnp.zeros((len(place),) * 2).at[ends].add(active).at[-1].set(0.0)
    leads = closure(links)

    def replenishes(flow: Flow, case: Flow) -> Array:
        feeds = leads[place[flow.target], place[case.source]]
        return (
            feeds if flow.source is None else feeds & leads[place[case.target], place[flow.source]]
        )

    return [(~active[i], f"{flows[i].label} keeps bringing cases, {_REMEDY}") for i in imported] + [
        (
            ~(active[i] & active[j] & replenishes(flows[i], flows[j])),
            f"{flows[i].label} replenishes the susceptible hosts, {_REMEDY}",
        )
        for i, j in suspects
    ]


def replenishment(dynamics: Dynamics) -> Array:
    """A status: a failure if births, lost immunity or importations go on feeding the cases."""
    return status_unless(all_hold(_conditions(dynamics)), Status.REPLENISHED)


@compiled
def _evaluated(model: CompartmentModel) -> list[Condition]:
    return _conditions(Dynamics(model))


def diagnose_replenishment(model: CompartmentModel) -> None:
    for holds, message in _evaluated(model):
        if not holds:
            raise InputError(model.where + message)
