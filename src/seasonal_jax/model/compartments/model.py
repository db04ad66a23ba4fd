"""The base class of models that are stated as compartments and flows."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx

from seasonal_jax.errors import InputError
from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.flows import Flow, State


class CompartmentModel(Model):
    """Subclass this: fields are the parameters, `initial` and `flows` state the model.

    Inside those methods every season has become its value at that moment, so any parameter may be
    a number or a season. `infected` names the infected compartments. Infections into those named
    in `cases` are what R0 and the final size count; by default all infections are.

    >>> class SIS(sj.CompartmentModel):
    ...     beta: float | sj.Season
    ...     gamma: float | sj.Season
    ...     infected = ("I",)
    ...
    ...     def initial(self):
    ...         return {"S": 0.99, "I": 0.01}
    ...
    ...     def flows(self, t, y):
    ...         return [
    ...             sj.Infection("S -> I", self.beta * y["S"] * y["I"]),
    ...             sj.Transition("I -> S", self.gamma * y["I"]),
    ...         ]
    >>> round(float(sj.r0(SIS(beta=sj.Cosine(30, 0.5), gamma=10, period=1))), 6)
    3.0
    """

    infected: ClassVar[Sequence[str]] = ()
    cases: ClassVar[Sequence[str] | None] = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A parameter named `population` must not take the method for its default.
        if "population" in cls.__annotations__ and "population" not in vars(cls):
            cls.population = eqx.field()

    @abc.abstractmethod
    def initial(self) -> Mapping[str, Any]:
        """Every compartment at `start`: a number, or an array for groups."""

    @abc.abstractmethod
    def flows(self, t: Any, y: State) -> Sequence[Flow]:
        """The flows at time `t`, when the compartments hold `y`."""

    def population(self, y: State) -> Any:
        """The number of hosts at `start`, where some are left out of the model."""
        return None

    def cautions(self) -> list[str]:
        # Imported here because it analyses this class's flows.
        from seasonal_jax.model.compartments.vector_emergence import negative_emergence

        return negative_emergence(self)


def stated_population(model: CompartmentModel, y: State) -> Any:
    """As in a file, a parameter that is named `population` is only a parameter."""
    is_parameter = "population" in model.__dataclass_fields__
    return None if is_parameter else model.population(y)


def require_compartments(model: Any, what: str) -> None:
    if not isinstance(model, Model):
        raise InputError(f"{what} takes a model, not {model!r:.40}; get one from sj.load(name)")
    if not isinstance(model, CompartmentModel):
        raise InputError(
            f"{what} needs a model with compartments and flows, and a {type(model).__name__} has "
            "none; it gives R0 and the growth rate"
        )
