"""What R0 or the growth rate is compared with: simpler models, and other methods."""

from typing import Any

from seasonal_jax.errors import InputError
from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.scale_seasonality import has_seasons, scale_seasonality
from seasonal_jax.numerics.estimate import Estimate
from seasonal_jax.threshold.core.method import Quantity
from seasonal_jax.threshold.methods.registry import methods_for
from seasonal_jax.threshold.r0 import attempt, growth_rate, r0
from seasonal_jax.threshold.r0_from_growth import r0_from_growth

FUNCTIONS = {Quantity.R0: r0, Quantity.GROWTH: growth_rate}


def time_averaged(model: Model, quantity: Quantity, rtol: float | None) -> float | None:
    """The quantity with each season at its mean; None if the model has no seasonal forcing."""
    if not has_seasons(model):
        return None
    return float(FUNCTIONS[quantity](scale_seasonality(model, 0.0), rtol=rtol))


def by_every_method(model: Model, quantity: Quantity, rtol: float | None) -> dict[str, Estimate]:
    """A method that fails gives its status, and does not raise."""
    return {method.name: attempt(model, quantity, method, rtol) for method in methods_for(model)}


def frozen_r0(model: Model, seasonal: Estimate, time: Any, rtol: float | None) -> float | None:
    """R0 if the season at `time` lasted all year, given the `seasonal` one of `r0_from_growth`."""
    try:
        # Both are the model's own R0 over a radius of the frozen system, so that R0 cancels.
        return float(seasonal) / float(r0_from_growth(model, 0.0, time, rtol=rtol))
    except InputError:
        return None
