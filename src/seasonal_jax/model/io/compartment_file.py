"""The compartment model that a file describes."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from seasonal_jax.errors import suggest
from seasonal_jax.model.base import TIMES, Model
from seasonal_jax.model.compartments.flows import Flow, Importation, Infection, State, Transition
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.io.expressions import Expression

KINDS = (Infection, Transition, Importation)
Named = tuple[tuple[str, Expression], ...]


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
    def dynamic(self) -> list[Expression]:
        return [entry[-1] for entry in (*self.definitions, *self.flows)]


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
        flows, rates = self._equations.flows, self._rates(t, y)
        return [kind(arrow, rate) for (kind, arrow, _), rate in zip(flows, rates, strict=True)]

    def _scope(self, t: Any, y: State, maximum: Callable[..., Any] = jnp.maximum) -> dict[str, Any]:
        """The value of every name; without compartments, of those that need none."""
        scope = {"pi": math.pi, "t": t, "period": self.period, **self._parameters, **y}
        for name, expression in self._equations.definitions:
            if all(used in scope for used in expression.names):
                scope[name] = expression(scope, maximum)
        return scope

    def _rates(self, t: Any, y: State) -> list[Any]:
        def rates(y: State, maximum: Callable[..., Any]) -> list[Any]:
            scope = self._scope(t, y, maximum)
            return [rate(scope, maximum) for _, _, rate in self._equations.flows]

        if not any(expression.has_kinks for expression in self._equations.dynamic):
            return rates(y, jnp.maximum)
        return _one_sided(rates, y, self.infected)


def _one_sided(rates: Callable[..., list[Any]], y: State, infected: tuple[str, ...]) -> list[Any]:
    """The rates, with each tie in a `max` going to the side that wins once some are infected.

    JAX averages the one-sided derivatives at a tie, so `max(I, 0)` for `I` would halve R0.
    """

    def differences(y: State) -> list[Any]:
        found = []
        rates(y, lambda a, b: found.append(jnp.subtract(a, b)) or jnp.maximum(a, b))
        return found

    y = {name: jnp.asarray(size, float) for name, size in y.items()}
    direction = {name: jnp.full_like(size, name in infected) for name, size in y.items()}
    slopes = iter(jax.jvp(differences, (y,), (direction,))[1])

    def maximum(a: Any, b: Any) -> Any:
        return jnp.where(jnp.where(a == b, next(slopes) >= 0, (a > b) | jnp.isnan(a)), a, b)

    return rates(y, maximum)
