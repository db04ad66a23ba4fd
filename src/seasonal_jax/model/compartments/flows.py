"""Flows between compartments, the change that they add up to, and a model made of them."""

import abc
import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.errors import InputError, error_prefix, suggest
from seasonal_jax.model.arguments import whole_number
from seasonal_jax.model.base import Model
from seasonal_jax.model.groups.axes import (
    MAX_ERLANG_STAGES,
    Axes,
    Dims,
    GroupAxis,
    dims_by,
    read_axes,
    states_axes,
)
from seasonal_jax.model.groups.dotted_names import value_shape
from seasonal_jax.model.groups.routes import Route
from seasonal_jax.model.tracing_errors import explain_tracing_errors

State = dict[str, Array]


def parse_arrow(arrow: str) -> tuple[str | None, str | None]:
    """The source and target of `"S -> I"`, `"-> S"` or `"S ->"`."""
    ends = [end.strip() or None for end in str(arrow).replace("→", "->").split("->")]
    if len(ends) != 2 or not any(ends):
        raise InputError(f'{arrow!r} is not a flow; write it as "S -> I", "-> S" or "S ->"')
    return ends[0], ends[1]


def write_arrow(source: str | None, target: str | None) -> str:
    return f"{source or ''} -> {target or ''}".strip()


class Flow(eqx.Module):
    """The total `rate` per unit of time along an arrow: `"S -> I"`, `"-> S"` or `"S ->"`.

    Between array compartments the rate has their shape, and each group flows into the same group.
    For ageing or migration it has both shapes: `rate[i, j]` leaves group i and enters group j. In a
    model with `groups`, labels pick some of them, as in `"-> S[under 1]"`.
    """

    source: str | None = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    rate: Array
    stages: int = eqx.field(static=True)
    # Set once a `Layout` has resolved labels and stages. The ends are then bare compartments.
    route: Route | None = eqx.field(static=True)
    sums: tuple[Array, Array] | None  # `leaving` and `arriving`, where there is a quicker way

    table: ClassVar[str]  # where a model file lists this kind

    def __init__(self, arrow: str, rate: Any) -> None:
        self.source, self.target = parse_arrow(arrow)
        self.rate, self.stages, self.route, self.sums = rate, 1, None, None

    @property
    def arrow(self) -> str:
        return self.route.arrow if self.route else write_arrow(self.source, self.target)

    @property
    def label(self) -> str:
        return f'[{self.table}] "{self.arrow}"'

    def changed(self, **fields: Any) -> Self:
        """A copy of the same class, in which the other fields stay as they are."""
        flow = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(flow, name, value)
        return flow

    def with_rate(self, rate: Any) -> Self:
        return self.changed(rate=rate, sums=None)

    def is_pairwise(self, state: Mapping[str, Any]) -> bool:
        """Whether the rate has the source's axes and then the target's."""
        if self.source is None or self.target is None:
            return False
        both = state[self.source].shape + state[self.target].shape
        return bool(both) and jnp.shape(self.rate) == both

    def route_in(self, state: Mapping[str, Any]) -> Route:
        """Its `shape` is that of the rate in full, with one entry for each kind of event."""
        if self.route:
            return self.route
        source, target = (state[end].shape if end else None for end in (self.source, self.target))
        return Route.plain(self.arrow, source, target, self.is_pairwise(state))

    def leaving(self, state: State) -> Array:
        """What the source loses, in the source's shape."""
        return self.sums[0] if self.sums else self._placed(state, "source")

    def arriving(self, state: State) -> Array:
        """What the target gains, in the target's shape."""
        return self.sums[1] if self.sums else self._placed(state, "target")

    def _placed(self, state: State, end: str) -> Array:
        route = self.route_in(state)
        return getattr(route, end).place(jnp.broadcast_to(self.rate, route.shape))

    def scaled_by_source(self, factors: Array, state: State) -> Self:
        """The flow with what leaves each entry of its source multiplied by that entry's factor."""
        route: Any = self.route_in(state)
        return self.with_rate(self.rate * route.source.read(factors, route.shape))

    def entries(self, state: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """For each entry of the rate, its flat index in the source and in the target, or −1."""
        route = self.route_in(state)
        source, target = (
            end.entries(route.shape) if end else np.full(route.shape, -1)
            for end in (route.source, route.target)
        )
        return source, target


class Infection(Flow):
    """A flow of new infections, such as `Infection("S -> I", beta * S * I)`."""

    table = "infections"

    if TYPE_CHECKING:  # else a type checker takes the fields for the arguments

        def __init__(self, arrow: str, rate: Any) -> None: ...


class Transition(Flow):
    """Any other flow: progression, recovery, birth, death, shedding, vaccination.

    With `stages`, the time spent in the source before this flow is Erlang, with the same mean.
    """

    table = "transitions"

    def __init__(self, arrow: str, rate: Any, *, stages: int = 1) -> None:
        super().__init__(arrow, rate)
        if stages != 1 or isinstance(stages, bool):
            with error_prefix(f"{self.label}: "):
                self.stages = whole_number(stages, "stages", MAX_ERLANG_STAGES)
                if self.source is None:
                    raise InputError("stages divide the time in a source; leave them out here")


class Move(Flow):
    """Ageing, migration, or progress from stage to stage: people stay in their compartment.

    As a model states it, the `rate` is per capita and has the dimensions `by`.
    """

    origin: str = eqx.field(static=True)  # the key of the model that it comes from
    axis: str | None = eqx.field(static=True)  # None for stages
    by: Dims = eqx.field(static=True)

    def __init__(
        self, name: str, rate: Any, origin: str, axis: str | None = None, by: Dims = ()
    ) -> None:
        super().__init__(write_arrow(name, name), rate)
        self.origin, self.axis, self.by = origin, axis, by

    @classmethod
    def along(cls, axis: GroupAxis, name: str, rate: Any, by: Dims) -> "Move":
        return cls(name, rate, f"{axis.where}moves of {name}", axis.name, by)

    @property
    def label(self) -> str:
        return self.origin


class Importation(Flow):
    """Infections that arrive from elsewhere. Runs and fits include them, and R0 leaves them out."""

    table = "importations"

    if TYPE_CHECKING:

        def __init__(self, arrow: str, rate: Any) -> None: ...


class Pulse(Flow):
    """An `amount` that moves at an instant: each period at a `phase`, or once, `at` a time.

    Return it from `flows`, among the others. Either date may be a list. All amounts of one instant
    come from the state just before it, and a state reported then is the one just after.

    >>> sj.Pulse("S -> R", 0.6 * 1000, phase=[0.25, 0.75]).arrow
    'S -> R'
    """

    dates: tuple[Any, ...]
    repeats: bool = eqx.field(static=True)

    table = "pulses"

    def __init__(self, arrow: str, amount: Any, *, phase: Any = None, at: Any = None) -> None:
        super().__init__(arrow, amount)
        if (phase is None) == (at is None):
            raise InputError(
                f"{self.label}: give either phase, a share of the period at which it repeats, or "
                "at, the time at which it happens once"
            )
        given, self.repeats = at if phase is None else phase, at is None
        self.dates = tuple(given) if isinstance(given, list | tuple) else (given,)

    @property
    def date_key(self) -> str:
        return "phase" if self.repeats else "at"


def _total(terms: list[Array], like: Array) -> Array:
    return sum(terms[1:], terms[0]).astype(like.dtype) if terms else jnp.zeros_like(like)


def inflow(flows: Iterable[Flow], state: State, name: str) -> Array:
    """What these flows bring into one compartment."""
    return _total([flow.arriving(state) for flow in flows if flow.target == name], state[name])


def net_change(flows: Iterable[Flow], state: State, names: Iterable[str] | None = None) -> State:
    """The rate of change of each compartment, or of those named."""
    terms: dict[str, list[Array]] = {name: [] for name in (state if names is None else names)}
    for flow in flows:
        if flow.target in terms:
            terms[flow.target].append(flow.arriving(state))
        if flow.source in terms:
            terms[flow.source].append(-flow.leaving(state))
    return {name: _total(own, state[name]) for name, own in terms.items()}


class FlowModel(Model):
    """What the analyses of flows need of a `CompartmentModel`, whose `cautions` use them."""

    infected: ClassVar[Sequence[str]] = ()
    cases: ClassVar[Sequence[str] | None] = None

    @abc.abstractmethod
    def initial(self) -> Mapping[str, Any]:
        """Every compartment at `start`: a number, or an array for groups."""

    @abc.abstractmethod
    def flows(self, t: Any, y: State) -> Sequence[Flow]:
        """The flows at time `t`, when the compartments hold `y`."""

    def population(self, y: State) -> Any:
        """The number of hosts at `start`, where some are left out of the model."""
        return None

    def _axes(self) -> Axes:
        groups: Any = getattr(self, "groups", None)
        with error_prefix(self.where):
            return read_axes(groups) if states_axes(groups) else ()

    def _axes_of(self, parameter: str) -> Axes:
        """A class does not say, so the sizes must: all the axes in order, or each by its own."""
        if not (axes := self._axes()):
            return ()
        shape = value_shape(self.children().get(parameter))
        if shape == tuple(axis.size for axis in axes):
            return axes
        found = [[axis for axis in axes if axis.size == size] for size in shape]
        return tuple(x[0] for x in found) if all(len(x) == 1 for x in found) else ()

    def _moves(self, axes: Axes, compartments: Iterable[str]) -> list[Move]:
        """Those of `groups` that `flows` does not return."""
        found = []
        for axis in axes:
            for name, attribute in axis.movers(compartments):
                where = f"{self.where}{axis.where}moves"
                if not hasattr(self, attribute):
                    advice = suggest(attribute, self.children())
                    raise InputError(f"{where}: no field or property {attribute!r}; {advice}")
                rate = jnp.asarray(getattr(self, attribute), float)
                if rate.ndim > 2 or set(rate.shape) - {axis.size}:
                    raise InputError(
                        f"{where}: {attribute} has the shape {rate.shape}; give it the shape "
                        f"{(axis.size,)} for ageing, or {(axis.size,) * 2} for migration"
                    )
                found.append(Move.along(axis, name, rate, dims_by([axis.name] * rate.ndim)))
        return found


def stated_population(model: FlowModel, y: State) -> Any:
    """As in a file, a parameter that is named `population` is only a parameter."""
    is_parameter = "population" in model.__dataclass_fields__
    with explain_tracing_errors(model.where, "population"):
        return None if is_parameter else model.population(y)
