"""Try tiers in order of cost, point by point, under any JAX transformation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from seasonal_jax.model.parameters import all_hold
from seasonal_jax.numerics.batching import Mode, if_any, redo_where, select
from seasonal_jax.numerics.estimate import (
    Estimate,
    Status,
    estimate,
    first_failure,
    is_traced,
    is_transformed,
    nan_if_failed,
    status_unless,
)
from seasonal_jax.numerics.implicit_diff import HIGHEST_ORDER, stop_gradient, with_derivatives_of
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.threshold.core.algorithm import (
    Algorithm,
    Solution,
    ThresholdProblem,
    check_tolerance,
)
from seasonal_jax.threshold.core.method import Quantity

_LARGEST_REDO = 32


def solve_with_fallback(
    algorithms: tuple[Algorithm, ...], quantity: Quantity, problem: ThresholdProblem, status: Any
) -> Estimate:
    """The answer of the first tier that meets the tolerance, or the failure of the last.

    A failed `status` is passed on. Where the values are known, in a plain call or a plain `grad`,
    no tier is compiled before it is needed.
    """
    known = stop_gradient((problem, status)) if is_traced((problem, status)) else (problem, status)
    if len(algorithms) == 1 or is_transformed(known):
        return _in_turn(algorithms, quantity, problem, status)
    for algorithm in algorithms[:-1]:
        result = _in_turn((algorithm,), quantity, *known)
        if int(result.status) in (Status.OK, Status.INVALID_MODEL) or known[1] != 0:
            return (
                _in_turn((algorithm,), quantity, problem, status) if is_traced(problem) else result
            )
    return _in_turn(algorithms[-1:], quantity, problem, status)


@compiled
def validity(model: Any) -> Array:
    return status_unless(all_hold(stop_gradient(model).all_conditions()), Status.INVALID_MODEL)


@compiled
def _in_turn(
    algorithms: tuple[Algorithm, ...], quantity: Quantity, problem: ThresholdProblem, status: Array
) -> Estimate:
    status = first_failure(status, validity(problem.form))
    result = algorithms[0].solve_with_derivatives(quantity, problem)
    for algorithm in algorithms[1:]:
        failed = (result.status != 0) & (status == 0)
        result = select(failed, _where_failed(algorithm, quantity, failed, problem), result)
    if not algorithms[0].given:
        return estimate(quantity.value, *result[:2], first_failure(status, result.status))
    status = first_failure(status, status_unless(jnp.isfinite(result.value), Status.NOT_FINITE))
    value, error = nan_if_failed(result[:2], status)
    return Estimate(value, error, first_failure(status, result.status), quantity.value)


def _where_failed(
    algorithm: Algorithm, quantity: Quantity, failed: Array, problem: ThresholdProblem
) -> Solution:
    """A tier's answer and derivatives, each computed only at the points that need them."""
    group = min(algorithm.chunk, _LARGEST_REDO)

    def search(problem: ThresholdProblem) -> Solution:
        found = check_tolerance(algorithm, quantity, problem)
        return Solution(found.value, found.truncation + found.rounding, found.status)

    def slopes(varied: Any, fixed: Any, problem: ThresholdProblem) -> Any:
        # A second search costs less than keeping the memory of every point in a batch.
        return algorithm.slopes(
            quantity, varied, fixed, check_tolerance(algorithm, quantity, problem)
        )

    def jacobian(varied: Any, fixed: Any, known: Any, _: Mode) -> Any:
        nothing = jax.tree.map(jnp.zeros_like, varied)
        return redo_where(known[0], nothing, slopes, varied, fixed, known[1], group=group)

    def surrogate(form: Any, known: Any, _: Mode) -> Array:
        def near() -> Array:
            return algorithm.local_expansion(
                quantity, form, check_tolerance(algorithm, quantity, known[1]), HIGHEST_ORDER
            )

        return if_any(known[0], near, jnp.zeros(()))

    fixed, nothing = stop_gradient(problem), Solution(jnp.zeros(()), jnp.zeros(()), jnp.int32(0))
    result = redo_where(failed, nothing, search, fixed, group=group)
    used = failed & (result.status == 0)
    return result._replace(
        value=with_derivatives_of(result.value, surrogate, problem.form, (used, fixed), jacobian)
    )
