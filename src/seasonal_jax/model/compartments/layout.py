"""From what a model states, with labels and stages, to the arrays and flows that analyses see.

A compartment is an array with the axes of its groups, after one for its stages if it has any. The
model's own `initial` and `flows` know only the totals over the stages.
"""

import dataclasses
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.errors import InputError, error_prefix
from seasonal_jax.model.compartments.flows import Flow, Move, State
from seasonal_jax.model.groups.axes import (
    MAX_STATE,
    Axes,
    Dims,
    aligned_to,
    contracted,
    find_labels,
    require_fit,
    require_small,
    second,
    split_labels,
    summed_to,
)
from seasonal_jax.model.groups.per_capita import rates_by_stage
from seasonal_jax.model.groups.routes import Placement, Route, Shape

_STAGE = " stage"  # no axis can have this name
# Analyses that need a dense matrix over the state take up to this many entries.
MAX_DENSE = 2500


class FlowEnd(NamedTuple):
    """A compartment, or the groups of it that labels pick."""

    name: str
    axes: Axes
    picked: dict[int, int]

    @classmethod
    def of(cls, text: str, compartments: Collection[str], axes: Axes) -> "FlowEnd":
        """An unknown compartment is left for the caller to refuse."""
        name, labels = (text, ()) if text in compartments else split_labels(text)
        own = tuple(axis for axis in axes if axis.holds(name))
        return cls(name, own, find_labels(own, labels, name) if name in compartments else {})

    @property
    def dims(self) -> Dims:
        """The axes that no label has fixed."""
        return tuple(axis.name for k, axis in enumerate(self.axes) if k not in self.picked)

    def placement(self, dims: Dims) -> Placement:
        sizes = [axis.size for axis in self.axes]
        block = tuple(1 if k in self.picked else size for k, size in enumerate(sizes))
        before = [self.picked.get(k, 0) for k in range(len(sizes))]
        padding = tuple(
            (a, size - own - a) for a, own, size in zip(before, block, sizes, strict=True)
        )
        return Placement(tuple(k for k, x in enumerate(dims) if x not in self.dims), block, padding)


def flow_dims(ends: Sequence[FlowEnd]) -> Dims:
    """The axes of a flow's rate. One end may have fewer: it collects, or feeds, several groups."""
    fewer, more = min(ends, key=lambda x: len(x.dims)), max(ends[::-1], key=lambda x: len(x.dims))
    if not set(fewer.dims) <= set(more.dims):
        raise InputError(
            f"the flow mixes axes: {fewer.name} is by {' and '.join(fewer.dims)}, and {more.name} "
            f"by {' and '.join(more.dims)}; give both the same axes, or pick groups by label"
        )
    return more.dims


@dataclasses.dataclass(frozen=True)
class Layout:
    axes: Axes
    shapes: dict[str, Shape]  # of the groups, in the model's own order
    stages: dict[str, int]  # of the compartments that have several

    def __hash__(self) -> int:
        return hash((self.axes, *self.shapes.items(), *self.stages.items()))

    @classmethod
    def of(cls, axes: Axes, initial: State) -> "Layout":
        """The groups. The stages are known only from the flows: see `with_stages`."""
        for axis in axes:
            axis.check_compartments(initial)
        shapes = {}
        for name, size in initial.items():
            own = [axis for axis in axes if axis.holds(name)]
            shapes[name] = tuple(axis.size for axis in own) if axes else size.shape
            if axes:
                require_fit(size.shape, own, f"[initial] {name}")
        return cls(axes, shapes, {})._within_limit()

    def with_stages(self, flows: Iterable[Flow]) -> "Layout":
        stages: dict[str, int] = {}
        for flow in (flow for flow in flows if flow.stages > 1):
            name = self.end(flow, str(flow.source)).name
            if stages.setdefault(name, flow.stages) != flow.stages:
                raise InputError(
                    f"{flow.label} has {flow.stages} stages, but another flow gives {name} "
                    f"{stages[name]}; give both the same number, or split the compartment"
                )
        return dataclasses.replace(self, stages=stages)._within_limit()

    def _within_limit(self) -> "Layout":
        if not self.is_plain:
            size = sum(map(math.prod, self.state_shapes.values()))
            require_small([size], "the compartments, by group and stage,", MAX_STATE)
        return self

    @property
    def is_plain(self) -> bool:
        return not (self.axes or self.stages)

    @property
    def state_shapes(self) -> dict[str, Shape]:
        return {name: self._rows(name) + shape for name, shape in self.shapes.items()}

    def _rows(self, name: str) -> Shape:
        return (self.stages[name],) if name in self.stages else ()

    def require_dense(self, names: Iterable[str], what: str) -> None:
        """Refuse an analysis whose work grows as the cube of these compartments' entries."""
        size = sum(math.prod(self.state_shapes[name]) for name in names)
        if size > MAX_DENSE and not self.is_plain:
            raise InputError(
                f"{what} needs a matrix over {size:,} groups and stages, and the limit is "
                f"{MAX_DENSE:,}; merge some groups. R0, the growth rate and runs take more"
            )

    def axes_of(self, name: str) -> Axes:
        return tuple(axis for axis in self.axes if axis.holds(name))

    def end(self, flow: Flow, text: str) -> FlowEnd:
        with error_prefix(f"{flow.label}: "):
            return FlowEnd.of(text, self.shapes, self.axes)

    def dims(self, name: str) -> Dims:
        """Of a compartment's groups. Without named axes, arrays of one shape are taken to agree."""
        if self.axes:
            return tuple(axis.name for axis in self.axes_of(name))
        return tuple(f"{self.shapes[name]} {k}" for k in range(len(self.shapes[name])))

    def state_dims(self, name: str) -> Dims:
        return (_STAGE,) * (name in self.stages) + self.dims(name)

    def shared_dims(self, names: Iterable[str]) -> Dims:
        first, *others = map(self.dims, names)
        return tuple(dim for dim in first if all(dim in other for other in others))

    def pooled(self, y: State, names: Iterable[str], dims: Dims) -> Any:
        """The sum of some compartments, over their stages and their other axes."""
        first, *others = (summed_to(y[name], self.state_dims(name), dims) for name in names)
        return sum(others, first)

    def spread(self, values: Array, dims: Dims, name: str) -> Array:
        """Values over some of a compartment's axes, in a shape that broadcasts to its own."""
        return aligned_to(values, dims, self.state_dims(name))

    def totals(self, y: Mapping[str, Any]) -> State:
        """Each compartment summed over its stages, in the model's order. Leading axes are kept."""
        names = (name for name in self.shapes if name in y)
        return {name: summed_to(y[name], self.state_dims(name), self.dims(name)) for name in names}

    def shown(self, result: Any) -> Any:
        """A result with its `states` as `totals`."""
        return dataclasses.replace(result, states=self.totals(result.states))

    def first_stages(self, y: Mapping[str, Any]) -> State:
        """Like `totals`, for what does not add up."""
        return {
            name: jnp.take(x, 0, -1 - len(self.shapes[name])) if name in self.stages else x
            for name, x in y.items()
        }

    def entering(self, totals: Mapping[str, Any]) -> State:
        """The state in which everyone is in the first stage."""
        found = {}
        for name, size in totals.items():
            found[name] = jnp.broadcast_to(size, self.shapes[name])
            if name in self.stages:
                first = Placement.whole(self.shapes[name]).in_stage(0, self.stages[name])
                found[name] = first.place(found[name])
        return found

    def resolve(self, stated: Callable[[State], list[Flow]], y: State) -> list[Flow]:
        """The flows at the state `y`, from a function of its totals that states them."""
        return stated(y) if self.is_plain else self.routed(stated(self.totals(y)), stated, y)

    def routed(
        self, flows: list[Flow], stated: Callable[[State], list[Flow]], y: State
    ) -> list[Flow]:
        """`resolve`, given the stated flows at `y`."""
        if self.is_plain:
            return flows
        flows = [x if isinstance(x, Move) else self._among_groups(x) for x in flows]
        draws = [k for k, x in enumerate(flows) if x.route and x.source in self.stages]
        by_stage = {}
        if draws:

            def rates(totals: State) -> list[Array]:
                again = stated(self.totals(y) | totals)
                return [again[k].rate for k in draws]

            routes: Any = [(flows[k].source, flows[k].route) for k in draws]
            found = rates_by_stage(rates, routes, {name: y[name] for name in self.stages})
            by_stage = dict(zip(draws, found, strict=True))
        return [
            part
            for k, x in enumerate(flows)
            for part in (
                [self._moved(x, y)] if isinstance(x, Move) else self._staged(x, by_stage.get(k))
            )
        ]

    def _among_groups(self, flow: Flow) -> Flow:
        source, target = (self.end(flow, x) if x else None for x in (flow.source, flow.target))
        ends = [end for end in (source, target) if end]
        bare = flow.changed(source=source and source.name, target=target and target.name)
        state: Any = {x.name: np.broadcast_to(0.0, self.shapes[x.name]) for x in ends}
        pairwise = not any(end.picked for end in ends) and bare.is_pairwise(state)
        if pairwise or not self.axes:
            route = dataclasses.replace(bare.route_in(state), arrow=flow.arrow)
        else:
            with error_prefix(f"{flow.label}: "):
                route = self._by_label(flow, source, target)
        return bare.changed(route=route, rate=jnp.broadcast_to(flow.rate, route.shape))

    def _by_label(self, flow: Flow, source: FlowEnd | None, target: FlowEnd | None) -> Route:
        ends = [end for end in (source, target) if end]
        dims = flow_dims(ends)
        axes = [axis for axis in self.axes if axis.name in dims]
        require_fit(flow.rate.shape, axes, "the rate")
        for axis, size in zip(axes, flow.rate.shape or (1,) * len(axes), strict=True):
            if size != axis.size and any(axis.name not in end.dims for end in ends):
                name = next(end.name for end in ends if axis.name in end.dims)
                raise InputError(
                    f"the flow mixes axes: only {name} is by {axis.name}, and the rate is not; "
                    f"pick a group, as in {name}[{axis.labels[0]}], or give a rate for each"
                )
        placements = (end and end.placement(dims) for end in (source, target))
        return Route(flow.arrow, tuple(axis.size for axis in axes), *placements)

    def _staged(self, flow: Flow, by_stage: Array | None) -> list[Flow]:
        """A flow among the groups as flows among their stages, given what it takes from each."""
        route: Any = flow.route
        count, after = self.stages.get(str(flow.source), 1), self.stages.get(str(flow.target))
        target = route.target.in_stage(0, after) if after else route.target

        def along(rate: Array, source: Placement | None, target: Placement | None) -> Flow:
            own = Route(route.arrow, rate.shape, source, target)
            return flow.changed(rate=rate, route=own, stages=1)

        if by_stage is None:
            return [along(flow.rate, route.source, target)]
        if flow.stages == 1:
            source = route.source.over_stages(count, count)
            if flow.source == flow.target:
                return [along(by_stage, source, route.target.over_stages(count, count))]
            return [along(by_stage, source, target and target.summing_stages())]
        faster, earlier = count * by_stage, route.source.over_stages(count - 1, count)
        onward = Route(flow.arrow, (count - 1, *route.shape), earlier, earlier.shifted(0))
        progress = Move(str(flow.source), faster[:-1], flow.label).changed(route=onward)
        return [along(faster[-1], route.source.in_stage(count - 1, count), target), progress]

    def _moved(self, move: Move, y: State) -> Move:
        """From a per-capita rate, that of ageing or migration in every stage."""
        name, axis, by = str(move.source), str(move.axis), move.by
        people, dims = y[name], self.state_dims(name)
        k, whole = dims.index(axis), Placement.whole(people.shape)
        size = people.shape[k]
        if second(axis) not in by:
            rate = aligned_to(move.rate, by, dims)
            if axis not in by:
                rate *= aligned_to(1.0 * (np.arange(size) < size - 1), (axis,), dims)
            route = Route(move.arrow, people.shape, whole, whole.shifted(k))
            return move.changed(rate=rate * people, route=route)
        pairs, both = (axis, second(axis)), (*dims[: k + 1], second(axis), *dims[k + 1 :])
        shape = (*people.shape[: k + 1], *people.shape[k:])
        require_small(shape, move.label)
        matrix = move.rate * aligned_to(1 - jnp.eye(size), pairs, by)
        staying = tuple(dim for dim in by if dim != second(axis))
        # The sums never form the rate, which only a stochastic run or a check then needs.
        leaving = people * aligned_to(summed_to(matrix, by, staying), staying, dims)
        arriving = contracted(people, matrix, dims, by, both[:k] + both[k + 1 :])
        ends = (Placement.whole(people.shape, (summed,)) for summed in (k + 1, k))
        return move.changed(
            rate=aligned_to(matrix, by, both) * aligned_to(people, dims, both),
            route=Route(move.arrow, shape, *ends),
            sums=(leaving, arriving),
        )
