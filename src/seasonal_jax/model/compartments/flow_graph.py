"""The flow graph of a model: what follows from its arrows alone, whatever its numbers."""

import dataclasses
import functools
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from seasonal_jax.errors import InputError, error_prefix, suggest
from seasonal_jax.model.compartments.flows import (
    Flow,
    FlowModel,
    Importation,
    Infection,
    Pulse,
    State,
)
from seasonal_jax.model.compartments.layout import Layout
from seasonal_jax.model.compartments.pulses import driven_by_infected, pulses_in
from seasonal_jax.model.evaluate_seasons import at_time
from seasonal_jax.model.groups.axes import Axes
from seasonal_jax.model.tracing_errors import explain_tracing_errors


def _stated_initial(model: FlowModel) -> State:
    current = at_time(model, model.start)
    with explain_tracing_errors(model.where, "initial"):
        values = current.initial()
    if not isinstance(values, Mapping):
        raise InputError(f"{model.where}initial must return a dict from names to sizes")
    return {name: jnp.asarray(value, float) for name, value in values.items()}


def _stated_flows(current: FlowModel, t: jax.Array, axes: Axes, totals: State) -> list[Flow]:
    with explain_tracing_errors(current.where, "flows"):
        flows = current.flows(t, totals)
    if not isinstance(flows, list | tuple) or not all(isinstance(flow, Flow) for flow in flows):
        raise InputError(f"{current.where}flows must return a list of Infection and Transition")
    flows = [*flows, *current._moves(axes, totals)]
    return [flow.changed(rate=jnp.asarray(flow.rate, float)) for flow in flows]


def _driven_pulses(model: FlowModel, axes: Axes, totals: State) -> frozenset[str]:
    def stated(t: jax.Array, y: State) -> list[Flow]:
        return _stated_flows(at_time(model, t), t, axes, y)

    return driven_by_infected(stated, model.start, totals, as_names(model.infected))


def initial_state(model: FlowModel, layout: Layout | None = None) -> State:
    """Every compartment at `start`, by stage and group."""
    return (layout or Structure.of(model).layout).entering(_stated_initial(model))


def flows_of(current: FlowModel, t: jax.Array, y: State, layout: Layout) -> list[Flow]:
    """The flows of a model whose seasons are already values, with labels and stages resolved."""
    return layout.resolve(functools.partial(_stated_flows, current, t, layout.axes), y)


def reachable(seeds: Iterable[str], edges: Iterable[tuple[str | None, str | None]]) -> set[str]:
    """The seeds, and every compartment that edges lead to from them."""
    found, edges = set(seeds), list(edges)
    while new := {b for a, b in edges if a in found and b is not None} - found:
        found |= new
    return found


@dataclasses.dataclass(frozen=True)
class Structure:
    layout: Layout
    flows: list[Flow]  # with shapes for rates
    infected: tuple[str, ...]
    cases: tuple[str, ...]
    driven: frozenset[str] = frozenset()  # the labels of the pulses that depend on the infected

    @classmethod
    def of(cls, model: FlowModel) -> "Structure":
        """Traced once for each form of model, as its programs are."""
        leaves, tree = jax.tree.flatten(model)
        form = (jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        return cls._of_form(tree, jnp.result_type(float), *form)

    @classmethod
    @functools.lru_cache(maxsize=64, typed=True)
    def _of_form(cls, tree: Any, _precision: Any, *leaves: Any) -> "Structure":
        model = jax.tree.unflatten(tree, leaves)
        layouts: list[Layout] = []
        driven: set[str] = set()

        def trace(model: FlowModel) -> list[Flow]:
            initial, axes = _stated_initial(model), model._axes()
            with error_prefix(model.where):
                layout = Layout.of(axes, initial)
            totals = layout.entering(initial)
            current = at_time(model, model.start)
            stated = functools.partial(_stated_flows, current, model.start, axes)
            try:
                flows = stated(totals)
            except KeyError as error:
                name = str(error.args[0])
                raise InputError(
                    f"{model.where}flows use {name!r}, which is no compartment; "
                    f"{suggest(name, totals)}"
                ) from error
            with error_prefix(model.where):
                _check_ends(layout, flows, as_names(model.infected))
                if pulses_in(flows):
                    driven.update(_driven_pulses(model, axes, totals))
                layouts.append(layout := layout.with_stages(flows))
                return layout.routed(flows, stated, layout.entering(totals))

        flows = eqx.filter_eval_shape(trace, model)
        targets = [flow.target for flow in flows if isinstance(flow, Infection) and flow.target]
        with error_prefix(model.where):
            cases = as_names(targets if model.cases is None else model.cases)
            structure = cls(layouts[0], flows, as_names(model.infected), cases, frozenset(driven))
            structure._check_names()
            structure._check_cases(stated=model.cases is not None)
        return structure

    @functools.cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the state, with stages, in the model's own order."""
        return self.layout.state_shapes

    @property
    def uninfected(self) -> tuple[str, ...]:
        return tuple(name for name in self.shapes if name not in self.infected)

    @property
    def hosts(self) -> tuple[str, ...]:
        """The compartments that flows join to the cases."""
        joined = self.joined_to(self.cases)
        return tuple(name for name in self.shapes if name in joined)

    @property
    def varying_uninfected(self) -> tuple[str, ...]:
        """The uninfected compartments that can change while nobody is infected."""
        flows = filter(self.runs_uninfected, self.flows)
        ends = {end for flow in flows for end in (flow.source, flow.target)}
        return tuple(name for name in self.uninfected if name in ends)

    @property
    def infected_size(self) -> int:
        return sum(math.prod(self.shapes[name]) for name in self.infected)

    def is_case(self, flow: Flow) -> bool:
        return self.is_infection(flow) and flow.target in self.cases

    def is_infection(self, flow: Flow) -> bool:
        return isinstance(flow, Infection) or (self._enters(flow) and flow.label in self.driven)

    def is_importation(self, flow: Flow) -> bool:
        imported = self._enters(flow) and flow.label not in self.driven
        return imported or isinstance(flow, Importation)

    def _enters(self, flow: Flow) -> bool:
        """Whether it is a pulse into the infected from elsewhere."""
        inward = flow.target in self.infected and flow.source not in self.infected
        return inward and isinstance(flow, Pulse)

    @property
    def pulses(self) -> list[Pulse]:
        return pulses_in(self.flows)

    def pulse_obstacle(self) -> str | None:
        """For a method that follows flows alone."""
        return f"it cannot take a pulse, such as {self.pulses[0].label}" if self.pulses else None

    def runs_uninfected(self, flow: Flow) -> bool:
        """Whether neither end of a flow is infected."""
        return flow.source not in self.infected and flow.target not in self.infected

    def joined_to(self, names: Iterable[str]) -> set[str]:
        edges = [(flow.source, flow.target) for flow in self.flows]
        return reachable(names, edges + [(b, a) for a, b in edges])

    def origins(self, name: str) -> list[str]:
        """The uninfected compartments that the people in an infected one came from."""
        backwards = [(f.target, f.source) for f in self.flows if f.target in self.infected]
        upstream = reachable([name], backwards)
        return [other for other in self.uninfected if other in upstream]

    def _check_names(self) -> None:
        for name in self.cases:
            _require_compartment("cases", name, self.shapes)
        for flow in self.flows:
            if isinstance(flow, Infection | Importation) and flow.target not in self.infected:
                raise InputError(
                    f"{flow.label} must lead into an infected compartment; add its target to "
                    "`infected`, or list the flow under [transitions]"
                )

    def _check_cases(self, stated: bool) -> None:
        targets = [flow.target for flow in self.flows if isinstance(flow, Infection)]
        if not targets or not self.cases:
            raise InputError('no infection is a case; add one such as [infections] "S -> I"')
        for name in self.cases:
            if name not in targets:
                choices = ", ".join(dict.fromkeys(map(str, targets)))
                raise InputError(f"cases: no infection leads into {name!r}; choose from {choices}")
        apart = [name for name in self.cases if name not in self.joined_to(self.cases[:1])]
        if apart and not stated:
            raise InputError(
                f"cases is required, because no flow joins {self.cases[0]!r} and {apart[0]!r}; "
                f'list the infections to count, such as cases = ["{self.cases[0]}"] for one kind '
                "of host"
            )


def _require_compartment(where: str, name: str, known: Collection[str]) -> None:
    if name not in known:
        raise InputError(
            f"{where}: {name!r} is not a compartment of [initial]; declare it there, or "
            + suggest(name, known)
        )


def _check_ends(layout: Layout, flows: list[Flow], infected: tuple[str, ...]) -> None:
    """Of the flows as the model states them. A `Layout` checks those among named groups."""
    if not infected:
        raise InputError('infected is empty; name the infected compartments, as in ["E", "I"]')
    for name in infected:
        _require_compartment("infected", name, layout.shapes)
    state = {name: np.broadcast_to(0.0, shape) for name, shape in layout.shapes.items()}
    for flow in flows:
        names = [layout.end(flow, end).name for end in (flow.source, flow.target) if end]
        for name in names:
            _require_compartment(flow.label, name, layout.shapes)
        if layout.axes or flow.route or flow.is_pairwise(state):
            continue
        ends = {layout.shapes[name] for name in names}
        if len(ends) > 1 or flow.rate.shape not in {(), *ends}:
            raise InputError(
                f"{flow.label}: the rate has shape {flow.rate.shape}, but its compartments "
                f"have {' and '.join(map(str, ends))}; give it their shape, or the source's "
                "and then the target's"
            )


def as_names(names: Iterable[str]) -> tuple[str, ...]:
    if not np.iterable(names):
        raise InputError('`infected` and `cases` must list compartments, as in ("E", "I")')
    return (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))
