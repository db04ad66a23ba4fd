"""The terms of a model's process noise, which dotted names such as `noise.beta.sd` reach."""

import copy
from typing import Any, Self

import equinox as eqx
import numpy as np

from seasonal_jax.errors import InputError
from seasonal_jax.model.base import Model
from seasonal_jax.model.parameters import Condition, Parameterised

NOISE, DEMOGRAPHIC, REPORTING = "noise", "demographic", "reporting"


class NoiseTerm(Parameterised):
    """White noise that multiplies a rate, or else a process x that multiplies it by exp(x).

    With a `memory`, x is an Ornstein–Uhlenbeck process whose stationary standard deviation is `sd`.
    Otherwise x is a random walk, and like white noise it has its `sd` per √time.
    """

    sd: Any
    memory: Any = None
    white: bool = eqx.field(static=True, default=False)

    @property
    def where(self) -> str:
        return ""

    def conditions(self) -> list[Condition]:
        for name, value in self.children().items():
            if not eqx.is_inexact_array(value) or value.ndim:
                raise InputError(f"the {name} of a noise must be one number, not {value!r:.40}")
        lasting = [] if self.memory is None else [(self.memory > 0, "memory must be above 0")]
        return [(self.sd >= 0, "sd must be 0 or more"), *lasting]

    def children(self) -> dict[str, Any]:
        return {name: x for name, x in super().children().items() if x is not None}

    @property
    def reversion(self) -> Any:
        """The rate at which x returns to 0."""
        return np.float64(0) if self.memory is None else 1 / self.memory

    @property
    def diffusion(self) -> Any:
        """The variance that x gains per unit of time."""
        return self.sd**2 if self.memory is None else 2 * self.sd**2 / self.memory

    @property
    def initial_variance(self) -> Any:
        return np.float64(0) if self.memory is None else self.sd**2


class ProcessNoise(Parameterised):
    """`terms` are by the name of a parameter, or by the arrow of a flow."""

    terms: dict[str, NoiseTerm]
    demographic: bool = eqx.field(static=True, default=False)

    def __getattr__(self, name: str) -> NoiseTerm:
        try:
            return self.__dict__["terms"][name]
        except KeyError:
            raise AttributeError(f"the model has no noise on {name!r}") from None

    def children(self) -> dict[str, Any]:
        return dict(sorted(self.terms.items()))

    def with_child(self, name: str, value: Any) -> Self:
        if not isinstance(value, NoiseTerm):
            raise InputError(f"{NOISE}.{name} is not one number; set {NOISE}.{name}.sd")
        changed = copy.copy(self)
        object.__setattr__(changed, "terms", self.terms | {name: value})
        return changed

    def select(self, white: bool) -> dict[str, NoiseTerm]:
        return {name: term for name, term in self.children().items() if term.white == white}


def noise_of(model: Model) -> ProcessNoise | None:
    found = model.children().get(NOISE)
    return found if isinstance(found, ProcessNoise) else None
