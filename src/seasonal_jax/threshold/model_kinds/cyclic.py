"""R0 by the continued fraction, for a compartment model that is one cycle with one cosine."""

import dataclasses
from typing import Any

from jax import Array

from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.validation import validity
from seasonal_jax.model.renewal.proven_form import only_cosine, proven_form
from seasonal_jax.numerics.deferral import Tier, deferral_to
from seasonal_jax.numerics.estimate import Estimate, epsilon, estimate
from seasonal_jax.numerics.implicit_diff import is_plain, stop_gradient, with_own_gradient
from seasonal_jax.numerics.status import Status, first_failure, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.threshold.core.algorithm import RawSolution, ThresholdProblem, check_tolerance
from seasonal_jax.threshold.core.method import Quantity
from seasonal_jax.threshold.spectral.continued_fraction import Fraction
from seasonal_jax.threshold.spectral.continued_fraction_unrolled import UnrolledFraction

_FOR_ONE, _FOR_MANY = Fraction(64), UnrolledFraction(12)


def r0_by_proven_form(model: CompartmentModel, tolerance: Any) -> Estimate | None:
    """None if Floquet's method must answer, or would have to be compiled beside this one."""
    given = (model, tolerance)
    if only_cosine(model) is None:
        return None
    if deferral := deferral_to(Tier.GENERAL, given):
        if found := _solve(*given, validity(model), _FOR_MANY):
            deferral.flag(found[1], Tier.GENERAL)
        return found and found[0]
    found = _solve(*stop_gradient(given), validity(model), _FOR_ONE) if is_plain(given) else None
    if found is None or found[1]:
        return None
    result, _, solution = found
    value = with_own_gradient(result.value, _near_root, model, solution)
    return dataclasses.replace(result, value=value)


@compiled
def _solve(
    model: CompartmentModel, tolerance: Array, status: Array, algorithm: Fraction
) -> tuple[Estimate, Array, RawSolution] | None:
    """R0, whether another method must take over, and the solution; None if there is no proof."""
    if (proven := proven_form(model)) is None:
        return None
    form, usable = proven
    problem = stop_gradient(ThresholdProblem(form, tolerance / 2))
    found = check_tolerance(algorithm, Quantity.R0, problem)
    own = first_failure(found.status, status_unless(usable, Status.NOT_CONVERGED))
    # As large as Floquet's, since programs compare rounded reference values within `error`.
    error = found.truncation + found.rounding + (tolerance / 10 + 32 * epsilon()) * found.value
    value = algorithm.with_derivatives(Quantity.R0, form, found)
    return (
        estimate("R0", value, error, first_failure(status, own)),
        (own != 0) & (status == 0),
        found,
    )


def _near_root(model: CompartmentModel, found: RawSolution) -> Array:
    proven: Any = proven_form(model)
    return _FOR_ONE.with_derivatives(Quantity.R0, proven[0], found)
