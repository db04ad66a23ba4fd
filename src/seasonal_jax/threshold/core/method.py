"""What every method for R0 and the growth rate has in common."""

import abc
import dataclasses
import enum
from typing import Any, ClassVar

import equinox as eqx
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError
from seasonal_jax.model.arguments import whole_number
from seasonal_jax.model.base import Model
from seasonal_jax.numerics.estimate import Estimate


class Quantity(enum.Enum):
    """What is asked. The value is the name of the answer."""

    R0 = "R0"
    GROWTH = "growth rate"

    @classmethod
    def of(cls, function: Any) -> "Quantity":
        """That of `sj.r0` or `sj.growth_rate`, which carry it as an attribute."""
        if not isinstance(found := getattr(function, "_quantity", None), cls):
            raise InputError(f"`of` must be sj.r0 or sj.growth_rate, not {function!r:.40}")
        return found


class Method(eqx.Module):
    """A way to compute R0 and the growth rate."""

    name: ClassVar[str]  # as `--method` spells it

    @property
    def size(self) -> int | None:
        """The size that the user gave, if any."""
        return next((getattr(self, field.name) for field in dataclasses.fields(self)), None)

    def obstacle(self, model: Model) -> str | None:
        """Why the method does not apply to this model, if it does not."""
        return None

    @abc.abstractmethod
    def solve(self, model: Model, question: Quantity, tolerance: ArrayLike) -> Estimate:
        """The answer, which never raises on the model's values."""


def size_field(name: str, least: int, most: int) -> Any:
    """The one field of a method that takes a size."""

    def checked(size: Any) -> int | None:
        try:
            return None if size is None else whole_number(size, name, most, least)
        except InputError as error:
            raise InputError(f"{error}; leave it out for the method to size itself") from None

    return eqx.field(static=True, default=None, converter=checked)
