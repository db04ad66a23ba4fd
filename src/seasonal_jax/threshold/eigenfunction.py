"""The right and left eigenfunctions of the next-generation operator."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError
from seasonal_jax.model.arguments import vector
from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.explicit_first import explicit_first
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.estimate import Estimate, Result, epsilon, tolerance
from seasonal_jax.numerics.implicit_diff import refusing_derivatives, stop_gradient
from seasonal_jax.numerics.status import (
    Status,
    first_failure,
    nan_if_failed,
    raise_on_failure,
    status_unless,
)
from seasonal_jax.threshold.core.method import Quantity
from seasonal_jax.threshold.model_kinds import threshold_solver
from seasonal_jax.threshold.r0 import r0

Answer = Callable[..., Estimate]

MAX_TIMES = 10_000
# An error in R0 compounds over all the generations of a period, so R0 gets this share of rtol.
_THRESHOLD_SHARE = 1e-4


class Profile(Result):
    """A periodic function at `times`.

    `value` is for the cases as a whole, and `compartments[name]` for each infected compartment;
    each has one row a time. `error` estimates their largest relative error. Where the tolerance is
    not met under `jit` or `vmap`, `ok` is false and the numbers are NaN.
    """

    times: Array
    value: Array
    compartments: dict[str, Array]
    error: Array
    status: Array
    name: str = eqx.field(static=True)


@explicit_first
def eigenfunction(
    model: Model, times: ArrayLike | None = None, *, of: Answer = r0, rtol: float | None = None
) -> Profile:
    """When cases occur: the periodic u, of mean 1, with R0 u(t) = ∫ K(t, x) u(t − x) dx.

    Args:
        model: A compartment model, or a renewal model of the form contact(t) · kernel(x).
        times: By default 105 across one period.
        of: `sj.r0` for the incidence that each generation passes on to the next, or
            `sj.growth_rate` for that of a growing outbreak, exp(r t) u(t).
        rtol: The relative tolerance, 1e-6 by default.

    Returns:
        u as `value`, and the prevalence in each infected compartment.

    >>> cases = sj.eigenfunction(sj.load("chikungunya"))
    >>> float(cases.times[cases.value.argmax()])
    133.0
    """
    return _profile(model, times, of, rtol, adjoint=False)


@explicit_first
def reproductive_value(
    model: Model, times: ArrayLike | None = None, *, of: Answer = r0, rtol: float | None = None
) -> Profile:
    """When an introduced case matters most: the periodic solution of the adjoint equation.

    Args:
        model: A compartment model, or a renewal model of the form contact(t) · kernel(x).
        times: By default 105 across one period.
        of: `sj.r0` to value a case by its descendants many generations on, or `sj.growth_rate` by
            those at a distant date.
        rtol: The relative tolerance, 1e-6 by default.

    Returns:
        The value of a new case, whose mean over the cases of the `eigenfunction` is 1, and that of
        one individual in each infected compartment.
    """
    return _profile(model, times, of, rtol, adjoint=True)


def _profile(model: Model, times: Any, of: Answer, rtol: float | None, adjoint: bool) -> Profile:
    name, quantity = "reproductive value" if adjoint else "eigenfunction", Quantity.of(of)
    times = None if times is None else vector(times, "times", MAX_TIMES)
    target = tolerance(max(1e-6, 1e5 * epsilon()) if rtol is None else rtol)
    tight = jnp.maximum(_THRESHOLD_SHARE * target, min(1e-3, 1e4 * epsilon()))
    threshold = of(stop_gradient(model), rtol=tight)
    if times is None:
        times = model.period * np.linspace(0, 1, 105)
    if quantity is Quantity.R0 and not is_traced(threshold) and threshold.value == 0:
        raise InputError(f"{model.where}R0 is 0: no case leads to another, so there is no {name}")
    value, parts, error, status = threshold_solver(stop_gradient(model)).eigenfunction(
        stop_gradient(times), quantity, threshold, (target, tight), adjoint
    )
    status = first_failure(
        status,
        status_unless(jnp.isfinite(error), Status.NOT_FINITE),
        status_unless(error <= target, Status.NOT_CONVERGED),
    )
    value, found, error = refusing_derivatives(
        nan_if_failed((value, parts, error), status),
        (model, times),
        "an eigenfunction or reproductive value has no derivatives; take differences",
    )
    result = Profile(
        jnp.asarray(times), value, {key: found[key] for key in parts}, error, status, name
    )
    raise_on_failure(result, f"the {name}")
    return result
