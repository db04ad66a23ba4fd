"""The quantities that a fit derives from its model."""

from collections.abc import Callable
from typing import Any, NamedTuple

from seasonal_jax.numerics.estimate import Estimate
from seasonal_jax.outbreak.final_size import final_size
from seasonal_jax.outbreak.model_kinds import simulator_of
from seasonal_jax.threshold.r0 import r0


class Answer(NamedTuple):
    title: str
    compute: Callable[[Any], Estimate]
    is_share: Callable[[Any], bool]  # whether it cannot exceed 1


# What a fit reports of its model, by the name that it has in the results.
ANSWERS = {
    "r0": Answer("R0", r0, lambda _: False),
    "final_size": Answer("final size", final_size, lambda model: not simulator_of(model).reinfects),
}
