"""The base class of models that are stated as compartments and flows."""

import inspect
from typing import Any

import equinox as eqx

from seasonal_jax.errors import InputError
from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.flows import FlowModel
from seasonal_jax.model.compartments.vector_emergence import negative_emergence


class CompartmentModel(FlowModel):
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

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A parameter named `population` must not take the method for its default.
        if "population" in inspect.get_annotations(cls) and "population" not in vars(cls):
            cls.population = eqx.field()

    def cautions(self) -> list[str]:
        return negative_emergence(self)


def require_no_pulses(model: CompartmentModel, what: str, remedy: str) -> None:
    for pulse in Structure.of(model).pulses:
        raise InputError(
            f"{model.where}{what} cannot take a pulse, such as {pulse.label}; {remedy}"
        )


def require_compartments(model: Any, what: str) -> None:
    if not isinstance(model, Model):
        raise InputError(f"{what} takes a model, not {model!r:.40}; get one from sj.load(name)")
    if not isinstance(model, CompartmentModel):
        raise InputError(
            f"{what} needs a model with compartments and flows, and a {type(model).__name__} has "
            "none; it gives R0 and the growth rate"
        )
