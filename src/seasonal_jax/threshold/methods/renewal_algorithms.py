"""The tiers that serve a renewal form, cheapest first, and how a model is handed to them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.renewal.from_compartments import cyclic_form, not_cyclic
from seasonal_jax.model.renewal.kernel_algebra import Kernel, Stage
from seasonal_jax.model.renewal.kernels import Delay, Exponential
from seasonal_jax.model.renewal.model import (
    Renewal,
    RenewalModel,
    as_season,
    has_cosine,
    linear_form,
)
from seasonal_jax.numerics.estimate import Estimate, epsilon
from seasonal_jax.numerics.implicit_diff import stop_gradient
from seasonal_jax.threshold.collocation.solver import PeriodicCollocation
from seasonal_jax.threshold.core.algorithm import Algorithm, Solution, ThresholdProblem
from seasonal_jax.threshold.core.fallback import solve_with_fallback, validity
from seasonal_jax.threshold.core.method import Quantity
from seasonal_jax.threshold.methods.default import fastest
from seasonal_jax.threshold.spectral.continued_fraction import Fraction
from seasonal_jax.threshold.spectral.continued_fraction_unrolled import UnrolledFraction
from seasonal_jax.threshold.spectral.fourier_matrix import FourierMatrix

FallbackChain = tuple[Algorithm, ...]

FRACTIONS: FallbackChain = (UnrolledFraction(12), Fraction(64), Fraction(2048))


def collocation_chain(form: RenewalModel) -> FallbackChain:
    """A smooth solution repays a high degree; kinks and further types call for more elements."""
    if not isinstance(form, Renewal) or as_season(form.contact).knots().size:
        return PeriodicCollocation(32), PeriodicCollocation(128)
    parts = jax.tree.leaves(form.kernel, is_leaf=lambda node: isinstance(node, Stage | Delay))
    if has_cosine(form) and all(isinstance(x, Exponential) for x in parts if isinstance(x, Kernel)):
        # With no fixed lag, the trough of the season has no echoes to resolve.
        return (PeriodicCollocation(64),)
    return PeriodicCollocation(28, degree=12), PeriodicCollocation(112, degree=16)


def default_chain(form: RenewalModel) -> FallbackChain:
    if has_cosine(form):
        return FRACTIONS + collocation_chain(form)
    if isinstance(form, Renewal) and not form.contact.knots().size:
        return (FourierMatrix(24), *collocation_chain(form))
    return collocation_chain(form)


def reference_answer(model: Model, quantity: Quantity, tolerance: Any) -> Solution:
    """The default method's answer, against which a cruder method's error is measured."""
    found = fastest(stop_gradient(model), quantity, jnp.clip(tolerance / 4, None, epsilon() ** 0.4))
    return Solution(found.value, found.error, found.status)


def solve_renewal_form(
    chain: Callable[[Any], FallbackChain],
    model: Model,
    quantity: Quantity,
    tolerance: ArrayLike,
    measured: bool = False,
) -> Estimate:
    """Solve the model's renewal form. If `measured`, the error is the distance from the default."""
    if isinstance(model, CompartmentModel):
        form, status = cyclic_form(model)
        # The form is fitted to samples of the flows, so only the model itself can vouch for it.
        measured = True
    else:
        form = linear_form(model)
        status = np.int32(0) if form is model else validity(model)
    reference = reference_answer(model, quantity, tolerance) if measured else None
    return solve_with_fallback(
        chain(form), quantity, ThresholdProblem(form, tolerance, reference), status
    )


def unless_separable(model: Model, cosine: bool) -> str | None:
    """The obstacle for a method that needs K(t, x) = contact(t) · kernel(x)."""
    if isinstance(model, CompartmentModel):
        return not_cyclic(model)
    form = linear_form(model)
    if not isinstance(form, Renewal):
        return f"it needs a contact rate times a kernel, and this is a {type(form).__name__}"
    if cosine and not has_cosine(form):
        return f"it needs a contact rate that is a Cosine, not {type(form.contact).__name__}"
    return None
