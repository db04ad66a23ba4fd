"""The fastest method that is right for a model."""

from jax.typing import ArrayLike

from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.numerics.estimate import Estimate
from seasonal_jax.threshold.core.method import Quantity
from seasonal_jax.threshold.monodromy.solver import growth_by_monodromy, r0_by_monodromy


def fastest(model: Model, quantity: Quantity, tolerance: ArrayLike) -> Estimate:
    if isinstance(model, CompartmentModel):
        by_monodromy = r0_by_monodromy if quantity is Quantity.R0 else growth_by_monodromy
        return by_monodromy(model, tolerance)
    # Imported here, so that a compartment model does not wait for the kernels' methods.
    from seasonal_jax.threshold.methods.renewal_algorithms import default_chain, solve_renewal_form

    return solve_renewal_form(default_chain, model, quantity, tolerance)
