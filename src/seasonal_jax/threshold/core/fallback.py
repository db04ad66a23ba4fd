"""Algorithms tried in order of cost, point by point, under any JAX transformation."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from seasonal_jax.model.parameters import all_hold
from seasonal_jax.numerics.estimate import (
    Estimate,
    Status,
    estimate,
    first_failure,
    nan_if_failed,
    status_unless,
)
from seasonal_jax.numerics.fallback import with_fallback
from seasonal_jax.numerics.implicit_diff import stop_gradient
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.threshold.core.algorithm import Algorithm, Solution, ThresholdProblem
from seasonal_jax.threshold.core.method import Quantity

_LARGEST_GROUP = 32


def solve_in_turn(
    algorithms: tuple[Algorithm, ...], quantity: Quantity, problem: ThresholdProblem, status: Any
) -> Estimate:
    """The first answer that meets the tolerance, or the last failure. `status` is passed on."""
    result, status, failed = _solve_first(algorithms[0], quantity, problem, status)
    for algorithm in algorithms[1:]:
        arguments, group = (algorithm, quantity, problem), min(algorithm.chunk, _LARGEST_GROUP)
        result = with_fallback(failed, result, _solve, *arguments, group=group, differentiable=True)
        failed &= result.status != 0
    return _as_estimate(result, quantity, status, algorithms[0].given)


@compiled
def parameter_validity(model: Any) -> Array:
    return status_unless(all_hold(stop_gradient(model).all_conditions()), Status.INVALID_MODEL)


_solve = compiled(Algorithm.solve_with_derivatives)


@compiled
def _solve_first(
    algorithm: Algorithm, quantity: Quantity, problem: ThresholdProblem, status: Array
) -> tuple[Solution, Array, Array]:
    status = first_failure(status, parameter_validity(problem.form))
    result = algorithm.solve_with_derivatives(quantity, problem)
    return result, status, (result.status != 0) & (status == 0)


@compiled
def _as_estimate(result: Solution, quantity: Quantity, status: Array, given: bool) -> Estimate:
    """At a size that the user gave, a value that misses the tolerance is shown all the same."""
    if not given:
        return estimate(quantity.value, *result[:2], first_failure(status, result.status))
    status = first_failure(status, status_unless(jnp.isfinite(result.value), Status.NOT_FINITE))
    value, error = nan_if_failed(result[:2], status)
    return Estimate(value, error, first_failure(status, result.status), quantity.value)
