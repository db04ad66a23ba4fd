"""A right-hand side as a compartment model, with flows that add up to it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from seasonal_jax.errors import InputError
from seasonal_jax.model.compartments.flows import (
    Flow,
    Importation,
    Infection,
    State,
    net_change,
    write_arrow,
)
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.io.compartment_file import FromFile
from seasonal_jax.model.io.ode_graph import ODEGraph
from seasonal_jax.numerics.estimate import epsilon

Function = Callable[[Any, Any, dict[str, Any]], Any]


@dataclasses.dataclass(frozen=True)
class RightHandSide:
    """The equations as the user stated them."""

    rhs: Function
    new_infections: Function
    initial: Any  # a function of the parameters, or the sizes as nested tuples
    names: tuple[str, ...]
    positional: bool  # whether the user's state is one array, and not a dict
    infected: tuple[str, ...]

    def initial_state(self, p: dict[str, Any]) -> State:
        sizes: Any = self.initial(p) if callable(self.initial) else self.initial
        if isinstance(sizes, Mapping):
            sizes = [sizes[name] for name in self.names]
        return {name: jnp.asarray(x, float) for name, x in zip(self.names, sizes, strict=True)}

    def sides(self, t: Any, y: State, p: dict[str, Any]) -> tuple[State, State]:
        """The rate of change and the new infections, each for every compartment."""
        y = {name: y[name] for name in self.names}
        given = jnp.stack(list(y.values())) if self.positional else y
        change = self._named("rhs", self.rhs(t, given, p), y)
        if missing := [name for name in y if name not in change]:
            raise InputError(f"rhs returns nothing for {missing[0]!r}; return its rate of change")
        new = self._named("new_infections", self.new_infections(t, given, p), y)
        return change, {name: new.get(name, jnp.zeros_like(y[name])) for name in y}

    def _named(self, what: str, found: Any, y: State) -> State:
        if self.positional:
            listed = isinstance(found, list | tuple) or getattr(found, "ndim", 0)
            if not listed or len(found) != len(y):
                raise InputError(f"{what} must return {len(y)} entries, one for each of `initial`")
            found = dict(zip(y, found, strict=True))
        if not isinstance(found, Mapping):
            raise InputError(f"{what} must return a dict by compartment, as `initial` is one")
        for name, rate in found.items():
            if name not in y:
                raise InputError(f"{what} returns {name!r:.40}; add that compartment to `initial`")
            if jnp.shape(rate) not in {(), y[name].shape}:
                raise InputError(
                    f"{what} gives {name!r} the shape {jnp.shape(rate)}; it must be {y[name].shape}"
                )
        return {x: jnp.broadcast_to(jnp.asarray(found[x], float), y[x].shape) for x in found}


class Balance(Flow):
    """A term that makes the flows add up to the right-hand side. Alone it means nothing."""

    if TYPE_CHECKING:

        def __init__(self, arrow: str, rate: Any) -> None: ...

    @property
    def arrow(self) -> str:
        # `observe` turns what the user types into "->", so it can never select one of these.
        return write_arrow(self.source, self.target).replace("->", "→")

    @property
    def label(self) -> str:
        return f"the inflow to {self.target or self.source!r} (rhs less new_infections)"


class Refill(Importation):
    """A flow below rounding that runs just when the susceptible are replenished.

    Like any importation it rules out a final size. A transition would be taken for the births.
    """

    if TYPE_CHECKING:

        def __init__(self, arrow: str, rate: Any) -> None: ...

    @property
    def label(self) -> str:
        return "the inflow to the susceptible hosts"


class ODEModel(FromFile, CompartmentModel):
    """What `from_ode` returns. Its parameters are attributes, as in `model.beta`."""

    __repr__ = FromFile.__repr__

    @property
    def infected(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._equations.stated.infected

    @property
    def cases(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._equations.graph.cases

    def cautions(self) -> list[str]:
        return []  # the usual ones read death rates off the flows

    def initial(self) -> State:
        return self._equations.stated.initial_state(dict(self._parameters))

    def population(self, y: State) -> None:
        if doubt := self._equations.graph.doubt:
            raise InputError(self.where + doubt)

    def flows(self, t: Any, y: State) -> list[Flow]:
        graph: ODEGraph = self._equations.graph

        def sides(y: State) -> tuple[State, State]:
            return self._equations.stated.sides(t, y, dict(self._parameters))

        y = {name: jnp.asarray(size, float) for name, size in y.items()}
        change, new = sides(y)
        flows: list[Flow] = []
        for name in self.infected:
            sources = [a for a, b in graph.infections if b == name]
            single = len(sources) == 1 and y[sources[0]].shape == y[name].shape
            # A shade less, so that rounding cannot leave the rest of the inflow negative.
            rate = (1 - 8 * epsilon()) * new[name]
            flows.append(Infection(write_arrow(sources[0] if single else None, name), rate))
            for source in [] if single else sources:
                if y[source].shape == y[name].shape:  # a negligible share shows who is infected
                    share = epsilon() ** 2 / graph.size * y[source]
                    flows.append(Infection(write_arrow(source, name), share * new[name]))
        moved, turnover = net_change(flows, y), _turnover(sides, y, graph)
        for name, size in y.items():
            # The rest has either sign and no flow may be negative, so both of these are padded.
            padding = turnover[name] * size
            flows.append(Balance(f"-> {name}", change[name] - moved[name] + padding))
            flows.append(Balance(f"{name} ->", padding))
        for name in graph.refilled:
            inflow = lax.stop_gradient(graph.refill(lambda y: sides(y)[0], y, name))
            share = (epsilon() * inflow / (graph.rate * graph.size)) ** 2
            case = next(b for a, b in graph.infections if a == name)
            flows.append(Refill(f"-> {case}", share * graph.rate * y[case]))
        for a, b in dict.fromkeys(graph.infections + graph.moves):  # only to draw the graph
            shape = () if y[a].shape == y[b].shape else y[a].shape + y[b].shape
            flows.append(Balance(f"{a} -> {b}", jnp.zeros(shape)))
        return flows


@dataclasses.dataclass(frozen=True)
class ODEEquations:
    """All of the model but its parameters' values."""

    stated: RightHandSide | None  # None while the equations are being read
    graph: ODEGraph | None
    parameters: tuple[str, ...]
    source: str = "from_ode"


def _turnover(sides: Callable[[State], tuple[State, State]], y: State, graph: ODEGraph) -> State:
    """A per-capita rate above that at which each compartment empties. It cancels in the sum."""
    flat, unravel = ravel_pytree(lax.stop_gradient(y))

    def both(flat: Array) -> Array:
        return ravel_pytree(sides(unravel(flat)))[0].reshape(2, -1)

    own = np.arange(flat.size)
    slopes = lax.stop_gradient(jax.jacfwd(both)(flat)[:, own, own])
    if graph.has_roots:
        slopes = jnp.nan_to_num(slopes, posinf=0.0, neginf=0.0)
    # At least twice the size of each slope. `abs` would have the solver look for its kinks.
    return unravel((slopes**2 / graph.rate + graph.rate).sum(axis=0))


def require_flows(model: Any, what: str) -> None:
    """Refuse a model that states only its rates of change."""
    if isinstance(model, ODEModel):
        raise InputError(
            f"{what} needs each flow between compartments, and a model made by from_ode has only "
            "their sums; state it as a CompartmentModel or a model file"
        )
