"""The `ThresholdSolver` of each kind of model."""

from typing import Any

from seasonal_jax.model.base import require_model
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.threshold.core.threshold_solver import ThresholdSolver
from seasonal_jax.threshold.model_kinds.compartments import CompartmentThreshold


def threshold_solver(model: Any) -> ThresholdSolver[Any]:
    require_model(model)
    if isinstance(model, CompartmentModel):
        return CompartmentThreshold(model)
    from seasonal_jax.threshold.model_kinds.renewal import RenewalThreshold  # slow to import

    return RenewalThreshold(model)
