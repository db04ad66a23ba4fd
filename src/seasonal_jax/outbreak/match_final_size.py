"""The parameter values that explain an observed final size."""

from typing import Any

from jax.typing import ArrayLike

from seasonal_jax.errors import InputError
from seasonal_jax.model.arguments import positive, whole_number
from seasonal_jax.model.compartments.model import CompartmentModel, require_compartments
from seasonal_jax.model.solve_for_parameter import parameter_values
from seasonal_jax.numerics.estimate import Estimate, tolerance
from seasonal_jax.outbreak.final_size import final_size


def match_final_size(
    model: CompartmentModel,
    observed: ArrayLike,
    parameter: str,
    between: tuple[ArrayLike, ArrayLike],
    *,
    most: int = 16,
    rtol: float | None = None,
) -> Estimate:
    """Every value of a parameter that gives an observed final size.

    With seasons the final size can fall as R0 rises, so there may be several, or none.

    Args:
        model: A compartment model.
        observed: The attack rate, as a share of the hosts.
        parameter: The dotted name of one number.
        between: The range (low, high) to search.
        most: The most values to return.
        rtol: The relative tolerance on the final size, 1e-8 by default.

    Returns:
        The values, ascending. Under a JAX transformation they are padded to `most`, not `ok`.
    """
    require_compartments(model, "match_final_size")
    if observed is None:
        raise InputError("observed must be a share of the hosts, such as 0.38")
    target, most = positive(observed, "the observed final size"), whole_number(most, "most", 256)
    return parameter_values(_size, model, parameter, target, between, tolerance(rtol), most)[0]


def _size(model: CompartmentModel, rtol: Any) -> Estimate:
    return final_size(model, rtol=rtol)
