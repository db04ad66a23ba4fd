"""Flows between compartments, the change that they add up to, and a model made of them."""

import abc
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from seasonal_jax.errors import InputError
from seasonal_jax.model.base import Model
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
    For ageing or migration it has both shapes: `rate[i, j]` leaves group i and enters group j.
    """

    source: str | None = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    rate: Array

    table: ClassVar[str]  # where a model file lists this kind

    def __init__(self, arrow: str, rate: Any) -> None:
        self.source, self.target = parse_arrow(arrow)
        self.rate = rate

    @property
    def arrow(self) -> str:
        return write_arrow(self.source, self.target)

    @property
    def label(self) -> str:
        return f'[{self.table}] "{self.arrow}"'

    def is_pairwise(self, state: Mapping[str, Any]) -> bool:
        """Whether the rate has the source's axes and then the target's."""
        if self.source is None or self.target is None:
            return False
        both = state[self.source].shape + state[self.target].shape
        return bool(both) and jnp.shape(self.rate) == both

    def leaving(self, state: State) -> Array:
        """What the source loses, in the source's shape."""
        assert self.source is not None
        own = state[self.source]
        if self.is_pairwise(state):
            return self.rate.reshape(*own.shape, -1).sum(axis=-1)
        return jnp.broadcast_to(self.rate, own.shape)

    def arriving(self, state: State) -> Array:
        """What the target gains, in the target's shape."""
        assert self.target is not None
        own = state[self.target]
        if self.is_pairwise(state):
            return self.rate.reshape(-1, *own.shape).sum(axis=0)
        return jnp.broadcast_to(self.rate, own.shape)


class Infection(Flow):
    """A flow of new infections, such as `Infection("S -> I", beta * S * I)`."""

    table = "infections"

    if TYPE_CHECKING:  # else a type checker takes the fields for the arguments

        def __init__(self, arrow: str, rate: Any) -> None: ...


class Transition(Flow):
    """Any other flow: progression, recovery, birth, death, shedding, vaccination."""

    table = "transitions"

    if TYPE_CHECKING:

        def __init__(self, arrow: str, rate: Any) -> None: ...


class Importation(Flow):
    """Infections that arrive from elsewhere. Runs and fits include them, and R0 leaves them out."""

    table = "importations"

    if TYPE_CHECKING:

        def __init__(self, arrow: str, rate: Any) -> None: ...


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


def stated_population(model: FlowModel, y: State) -> Any:
    """As in a file, a parameter that is named `population` is only a parameter."""
    is_parameter = "population" in model.__dataclass_fields__
    with explain_tracing_errors(model.where, "population"):
        return None if is_parameter else model.population(y)
