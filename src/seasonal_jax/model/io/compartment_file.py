"""The compartment model that a file describes."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from seasonal_jax.errors import error_prefix, suggest
from seasonal_jax.model.base import TIMES, Model
from seasonal_jax.model.compartments.flows import (
    Flow,
    Importation,
    Infection,
    Move,
    Pulse,
    State,
    Transition,
    parse_arrow,
)
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.groups.axes import Axes, Dims, GroupAxis, require_fit, split_labels
from seasonal_jax.model.io.expressions import Expression
from seasonal_jax.model.io.functions import Maximum, step
from seasonal_jax.model.noise.terms import ProcessNoise

KINDS = (Infection, Transition, Importation, Pulse)
Named = tuple[tuple[str, Expression], ...]
_Functions = dict[str, Callable[..., Any]]


class StatedMove(NamedTuple):
    """The `moves` of one compartment along one axis. The rate has the dimensions `by`."""

    axis: GroupAxis
    compartment: str
    by: Dims
    rate: Expression


@dataclasses.dataclass(frozen=True)
class Equations:
    """All of a file but its parameters' values. Files that agree here share compiled code."""

    parameters: tuple[str, ...]
    definitions: Named
    initial: Named
    flows: tuple[tuple[type[Flow], str, Expression], ...]
    infected: tuple[str, ...]
    cases: tuple[str, ...] | None
    population: Expression | None
    source: str = dataclasses.field(compare=False)

    @property
    def extended(self) -> "ExtendedEquations":
        return self if isinstance(self, ExtendedEquations) else ExtendedEquations(**vars(self))

    @property
    def dynamic(self) -> list[Expression]:
        return [entry[-1] for entry in (*self.definitions, *self.flows)]

    @property
    def switched_by_infected(self) -> list[bool]:
        """For each flow, whether it enters R0 and may hold a `step` of the infected."""
        varying, switching = set(self.infected), set[str]()

        def switches(expression: Expression) -> bool:
            names = set(expression.names)
            return bool(names & switching or (expression.has_jumps and names & varying))

        for name, expression in self.definitions:
            if switches(expression):
                switching.add(name)
            if varying.intersection(expression.names):
                varying.add(name)
        return [
            kind is not Importation
            and any(split_labels(end or "")[0] in self.infected for end in parse_arrow(arrow))
            and switches(rate)
            for kind, arrow, rate in self.flows
        ]


@dataclasses.dataclass(frozen=True)
class ExtendedEquations(Equations):
    """With what release 0.1.0 lacks. Other files keep `Equations`, whose digest stores hold."""

    options: tuple[tuple[tuple[str, Any], ...], ...] = ()  # for each flow, its keyword arguments
    axes: Axes = ()
    by: tuple[tuple[str, tuple[str, ...]], ...] = ()  # the axes of each parameter that has some
    moves: tuple[StatedMove, ...] = ()
    # Each name in a matrix that infections apply, and whether to shares of the groups.
    contacts: tuple[tuple[str, bool], ...] = ()
    files: tuple[str, ...] = dataclasses.field(compare=False, default=())  # that numbers came from
    notes: tuple[str, ...] = dataclasses.field(compare=False, default=())  # on how those were read

    @property
    def dynamic(self) -> list[Expression]:
        return [*super().dynamic, *(move.rate for move in self.moves)]

    def options_of(self, index: int, of_date: Callable[[Expression], Any]) -> dict[str, Any]:
        """A flow's keyword arguments, with `of_date` applied to each date of a pulse."""
        own = self.options[index] if self.options else ()
        return {key: [*map(of_date, x)] if isinstance(x, tuple) else x for key, x in own}


class FromFile(Model):
    """A model loaded from a file. Its parameters are attributes, as in `model.beta.mean`.

    A parameter named like something that every model has, such as `population`, is reached by
    `model.get("population")`.
    """

    _parameters: dict[str, Any]
    _equations: Any = eqx.field(static=True)

    def __getattr__(self, name: str) -> Any:
        known = self.__dict__.get("_parameters", {})
        if name not in known:
            raise AttributeError(f"the model has no {name!r}; {suggest(name, known)}")
        return known[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._parameters]

    def __repr__(self) -> str:
        values = (f"{name}={value}" for name, value in self.parameters.items())
        return f"{type(self).__name__}({self._equations.source!r}, {', '.join(values)})"

    @property
    def where(self) -> str:
        return f"{self._equations.source}: "

    def children(self) -> dict[str, Any]:
        own = {name: self._parameters[name] for name in self._equations.parameters}
        return own | {n: getattr(self, n) for n in TIMES if n not in own}

    def with_child(self, name: str, value: Any) -> Self:
        if name in self._parameters:
            return super().with_child("_parameters", {**self._parameters, name: value})
        return super().with_child(name, value)


class FileModel(FromFile, CompartmentModel):
    """A file's compartments and flows, held as `Equations`."""

    __repr__ = FromFile.__repr__

    @property
    def infected(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._equations.infected

    @property
    def cases(self) -> tuple[str, ...] | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._equations.cases

    def initial(self) -> dict[str, Any]:
        scope = self._scope(self.start, {})
        return {name: size(scope) for name, size in self._equations.initial}

    def population(self, y: State) -> Any:
        stated = self._equations.population
        return None if stated is None else stated(self._scope(self.start, y))

    def flows(self, t: Any, y: State) -> list[Flow]:
        equations, rates = self._equations.extended, iter(self._rates(t, y))
        dated = any(kind is Pulse for kind, *_ in equations.flows)
        scope = self._scope(t, {}) if dated else {}
        flows = [
            kind(arrow, next(rates), **equations.options_of(index, lambda date: date(scope)))
            for index, (kind, arrow, _) in enumerate(equations.flows)
        ]
        return flows + [
            Move.along(x.axis, x.compartment, next(rates), x.by) for x in equations.moves
        ]

    def _axes(self) -> Axes:
        return self._equations.extended.axes

    def _axes_of(self, parameter: str) -> Axes:
        known = {axis.name: axis for axis in self._axes()}
        return tuple(known[name] for name in dict(self._equations.extended.by).get(parameter, ()))

    def _moves(self, axes: Axes, compartments: Iterable[str]) -> list[Move]:
        return []

    def _by_group(self, name: str, value: Any) -> Any:
        """A parameter in the shape of its axes, which a season put in its place may not have."""
        wanted, shape = tuple(axis.size for axis in self._axes_of(name)), jnp.shape(value)
        if shape == wanted:
            return value
        with error_prefix(self.where):
            require_fit(shape, self._axes_of(name), name)
        return jnp.broadcast_to(value, wanted)

    def _scope(
        self, t: Any, y: State, maximum: Maximum = jnp.maximum, functions: _Functions | None = None
    ) -> dict[str, Any]:
        """The value of every name; without compartments, of those that need none."""
        scope = {"pi": math.pi, "t": t, "period": self.period, **self._parameters, **y}
        if self._axes():
            numbers = {n: x for n, x in self._parameters.items() if not isinstance(x, ProcessNoise)}
            scope |= {name: self._by_group(name, x) for name, x in numbers.items()}
        for name, expression in self._equations.definitions:
            if all(used in scope for used in expression.names):
                scope[name] = expression(scope, maximum, functions)
        return scope

    def _rates(self, t: Any, y: State) -> list[Any]:
        equations = self._equations.extended

        def rates(y: State, maximum: Maximum, functions: _Functions | None = None) -> list[Any]:
            scope = self._scope(t, y, maximum, functions)
            return [x[-1](scope, maximum, functions) for x in (*equations.flows, *equations.moves)]

        kinked = any(expression.has_kinks for expression in equations.dynamic)
        found = _one_sided(rates, y, self.infected) if kinked else rates(y, jnp.maximum)
        switched = equations.switched_by_infected + [False] * len(equations.moves)
        if not any(switched):
            return found
        limits = _one_sided(rates, y, self.infected, steps=True)
        return [b if use else a for a, b, use in zip(found, limits, switched, strict=True)]


def _one_sided(
    rates: Callable[..., list[Any]], y: State, infected: tuple[str, ...], steps: bool = False
) -> list[Any]:
    """The rates, with each tie in a `max` going to the side that wins once some are infected.

    JAX averages the one-sided derivatives at a tie, so `max(I, 0)` for `I` would halve R0. With
    `steps`, so does a tie in a `step` while nobody is infected, as in `step(limit - I)` at limit 0.
    """

    def differences(y: State) -> list[Any]:
        found = []
        noted = {"step": lambda x: found.append(jnp.asarray(x)) or step(x)} if steps else None
        rates(y, lambda a, b: found.append(jnp.subtract(a, b)) or jnp.maximum(a, b), noted)
        return found

    y = {name: jnp.asarray(size, float) for name, size in y.items()}
    direction = {name: jnp.full_like(size, name in infected) for name, size in y.items()}
    slopes = iter(jax.jvp(differences, (y,), (direction,))[1])

    def maximum(a: Any, b: Any) -> Any:
        return jnp.where(jnp.where(a == b, next(slopes) >= 0, (a > b) | jnp.isnan(a)), a, b)

    def limit_of_step(x: Any) -> Any:
        nobody = sum(size.sum() for name, size in y.items() if name in infected) == 0
        return jnp.where((next(slopes) < 0) & (x == 0) & nobody, 0.0, step(x))

    return rates(y, maximum, {"step": limit_of_step} if steps else None)
