"""The basic reproduction number and the growth rate of any model."""

import numpy as np
from jax.typing import ArrayLike

from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.explicit_first import explicit_first
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.estimate import Estimate, tolerance
from seasonal_jax.numerics.status import raise_on_failure
from seasonal_jax.threshold.core.method import Method, Quantity
from seasonal_jax.threshold.methods.registry import require_applicable
from seasonal_jax.threshold.model_kinds import threshold_solver


@explicit_first
def r0(model: Model, *, method: Method | None = None, rtol: ArrayLike | None = None) -> Estimate:
    """The basic reproduction number R0: the spectral radius of u ↦ ∫ K(t, x) u(t − x) dx.

    That is the next-generation operator, on periodic functions.

    Args:
        model: Any model that repeats every period.
        method: By default the fastest one that is right for the model. A method that is given a
            size returns that truncation, with its `error`.
        rtol: The relative tolerance, 1e-8 by default.

    Returns:
        R0. Where `rtol` is not met a plain call raises, and a transformed one gives NaN.

    >>> round(float(sj.r0(sj.load("chikungunya"))), 6)
    3.388918
    """
    return _answer(model, Quantity.R0, method, rtol)


@explicit_first
def growth_rate(
    model: Model, *, method: Method | None = None, rtol: ArrayLike | None = None
) -> Estimate:
    """The exponential growth rate r of a small outbreak, from one period to the next.

    It is the s at which the kernel K(t, x) exp(−s·x) has spectral radius 1.

    Args:
        model: Any model that repeats every period.
        method: As for `r0`.
        rtol: The tolerance, relative to the larger of |r| and 1/period; 1e-8 by default.

    Returns:
        r, per unit of the model's time.

    >>> round(float(sj.growth_rate(sj.Renewal(sj.Cosine(15, 0.5), sj.Exponential(12)))), 6)
    3.0
    """
    return _answer(model, Quantity.GROWTH, method, rtol)


vars(r0)["_quantity"], vars(growth_rate)["_quantity"] = Quantity.R0, Quantity.GROWTH


def attempt(
    model: Model, quantity: Quantity, method: Method | None, rtol: ArrayLike | None
) -> Estimate:
    """The answer as a transformed call would give it: a failure is a status, and not an error."""
    solver = threshold_solver(model)
    if method is None:
        return solver.default(quantity, tolerance(rtol))
    require_applicable(method, model)
    return method.solve(model, quantity, tolerance(rtol))


def _answer(
    model: Model, quantity: Quantity, method: Method | None, rtol: ArrayLike | None
) -> Estimate:

    result = attempt(model, quantity, method, rtol)
    truncated = method is not None and method.size is not None
    if not (truncated and not is_traced(result) and np.isfinite(result.value)):
        raise_on_failure(result, quantity.value, threshold_solver(model).diagnose)
    return result
