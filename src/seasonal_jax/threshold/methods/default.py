"""The fastest method that is right for a model."""

from jax.typing import ArrayLike

from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.numerics.estimate import Estimate
from seasonal_jax.threshold.core.method import Question
from seasonal_jax.threshold.monodromy.solver import growth_by_monodromy, r0_by_monodromy


def fastest(model: Model, question: Question, tolerance: ArrayLike) -> Estimate:
    if isinstance(model, CompartmentModel):
        by_monodromy = r0_by_monodromy if question is Question.R0 else growth_by_monodromy
        return by_monodromy(model, tolerance)
    # Imported here, so that a compartment model does not wait for the kernels' methods.
    from seasonal_jax.threshold.methods.renewal_algorithms import by_ladder, default_ladder

    return by_ladder(default_ladder, model, question, tolerance)
