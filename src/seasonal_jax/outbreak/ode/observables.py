"""What a series observes of a compartment model: flows or compartments, in all groups or one."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.errors import InputError, error_prefix, suggest
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.flows import Flow, Move, State, parse_arrow, write_arrow
from seasonal_jax.model.compartments.layout import FlowEnd
from seasonal_jax.model.compartments.vector_field import Dynamics, total
from seasonal_jax.model.groups.axes import split_labels, split_outside_brackets
from seasonal_jax.outbreak.simulator import Observed


def _end(structure: Structure, text: str) -> FlowEnd:
    return FlowEnd.of(text, structure.shapes, structure.layout.axes)


def _bare(structure: Structure, text: str) -> str:
    """A flow or a compartment without its labels."""
    if "->" not in text:
        return _end(structure, text).name
    return write_arrow(*(end and _end(structure, end).name for end in parse_arrow(text)))


def parse_observed(structure: Structure, text: str | None, share: bool) -> Observed:
    if text is None or (text == "cases" and text not in structure.shapes):
        return Observed("share" if share else "cases")
    flows = [flow for flow in structure.flows if not isinstance(flow, Move)]
    arrows = [write_arrow(flow.source, flow.target) for flow in flows]
    known = list(structure.shapes) if share else [*dict.fromkeys(arrows), *structure.shapes]
    parts = split_outside_brackets(str(text).replace("→", "->"), "+")
    names = tuple(write_arrow(*parse_arrow(part)) if "->" in part else part for part in parts)
    of_cases = [split_labels(x)[0] == "cases" and "cases" not in structure.shapes for x in names]
    for name, is_case in zip(names, of_cases, strict=True):
        with error_prefix(f"cannot observe {name!r}: "):
            bare = "cases" if is_case and not share else _bare(structure, name)
            if bare not in known and not (is_case and not share):
                wanted = "compartment" if share else "flow or compartment"
                raise InputError(f"no such {wanted}; {suggest(bare, known)}")
            counts = (np.any(_counted(structure, name, flow)) for flow in flows)
            if (bare in arrows or is_case) and not any(counts):
                raise InputError("no flow joins those groups; check the labels")
        if share and bare != name:
            raise InputError(
                f"a serosurvey tests the hosts of all groups; leave out the labels of {name!r}"
            )
        if share and bare not in structure.hosts:
            hosts = ", ".join(structure.hosts)
            raise InputError(f"a serosurvey tests hosts, and {name!r} holds none; use {hosts}")
    accumulate = {"->" in name or is_case for name, is_case in zip(names, of_cases, strict=True)}
    if len(accumulate) > 1:
        raise InputError(f"cannot observe {text!r}: add up flows or compartments, but not both")
    return Observed("share" if share else "flow" if accumulate.pop() else "level", names)


def _mask(structure: Structure, end: FlowEnd) -> np.ndarray:
    """Which entries of the compartment the labels pick."""
    mask = np.zeros(structure.shapes[end.name], bool)
    mask[(..., *(end.picked.get(k, slice(None)) for k in range(len(end.axes))))] = True
    return mask


def _counted(structure: Structure, name: str, flow: Flow) -> np.ndarray | bool:
    """Which entries of a flow's rate an arrow, or `cases` with labels, takes in."""
    if "->" not in name:
        texts = (None, f"{flow.target}{name.removeprefix('cases')}")
        if not structure.is_case(flow):
            return False
    elif isinstance(flow, Move) or _bare(structure, name) != write_arrow(flow.source, flow.target):
        return False
    else:
        texts = parse_arrow(name)
    counted = True
    for side, end in enumerate(_end(structure, text) if text else None for text in texts):
        if end and end.picked:
            counted = counted & _mask(structure, end).ravel()[flow.entries({})[side]]
    return counted


def observed_rate(structure: Structure, what: Observed, flows: list[Flow], y: State) -> Array:
    moved = []
    for flow in flows:
        counted = structure.is_case(flow) and what.kind == "cases"
        for name in what.names:
            counted = counted | _counted(structure, name, flow)
        if np.all(counted):
            moved.append(flow.arriving(y) if flow.target else flow.leaving(y))
        elif np.any(counted):
            moved.append(flow.rate * counted)
    return sum(map(jnp.sum, moved[1:]), jnp.sum(moved[0]))


def _sum(structure: Structure, y: State, ends: Iterable[FlowEnd]) -> Array:
    parts = [y[x.name] * _mask(structure, x) if x.picked else y[x.name] for x in ends]
    return total({str(k): part for k, part in enumerate(parts)})


def observed_level(dynamics: Dynamics, what: Observed, y: State) -> Array:
    structure = dynamics.structure
    if what.kind == "level":
        return _sum(structure, y, [_end(structure, name) for name in what.names])
    left_out = dynamics.population() - total(dynamics.initial, structure.hosts)
    hosts = total(y, structure.hosts) + left_out
    if what.names:
        return total(y, what.names) / hosts
    susceptible = {name for case in structure.cases for name in structure.origins(case)}
    others = [name for name in structure.hosts if name not in susceptible]
    return (total(y, others) + left_out) / hosts
