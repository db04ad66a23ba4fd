"""The base class of an R0 algorithm at a fixed resolution, with its error check and derivatives."""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from seasonal_jax.model.parameters import all_hold
from seasonal_jax.numerics.batching import Mode, in_chunks
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.estimate import Estimate, estimate
from seasonal_jax.numerics.fallback import with_fallback
from seasonal_jax.numerics.implicit_diff import HIGHEST_ORDER, stop_gradient, with_derivatives_of
from seasonal_jax.numerics.status import Status, first_failure, nan_if_failed, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.threshold.core.method import Quantity


class RawSolution(NamedTuple):
    value: Array
    truncation: Array  # both errors are absolute
    rounding: Array
    status: Array
    memory: Any  # what the derivatives need


class Solution(NamedTuple):
    """A checked solution. Unlike an `Estimate`, it has no NaN derivatives where it failed."""

    value: Array
    error: Array
    status: Array


class ThresholdProblem(NamedTuple):
    form: Any  # what the algorithms solve; it has a `period`
    tolerance: Any
    reference: Solution | None = None  # an answer to measure the error against


def allowed_error(quantity: Quantity, value: Array, period: Any, tolerance: Any) -> Array:
    return tolerance * jnp.maximum(abs(value), 0.0 if quantity is Quantity.R0 else 1 / period)


class Algorithm(eqx.Module):
    """If the `size` is `given` by the user, the answer is kept whatever its error."""

    size: int = eqx.field(static=True)
    given: bool = eqx.field(static=True, default=False)

    @classmethod
    def chain(cls, given: int | None, sizes: tuple[int, ...]) -> tuple[Self, ...]:
        """The algorithm at the size that the user gave, or else at each of `sizes`."""
        return tuple(map(cls, sizes)) if given is None else (cls(given, True),)

    @property
    def chunk(self) -> int:
        """How many points of a batch to work on at once."""
        return 1

    @abc.abstractmethod
    def solve(self, quantity: Quantity, form: Any, tolerance: Array) -> RawSolution:
        """The answer. It need not be differentiable."""

    @abc.abstractmethod
    def local_expansion(
        self, quantity: Quantity, form: Any, found: RawSolution, order: int
    ) -> Array:
        """The answer near the parameters at which it was found, correct to this order."""

    def slopes(self, quantity: Quantity, varied: Any, fixed: Any, found: RawSolution) -> Any:
        slopes = jax.grad(
            lambda x: self.local_expansion(quantity, eqx.combine(x, fixed), found, 1)
        )(varied)
        return jax.tree.map(lambda slope: self._if_usable(found, slope), slopes)

    def solve_with_derivatives(self, quantity: Quantity, problem: ThresholdProblem) -> Solution:
        found = in_chunks(check_tolerance, self, quantity, stop_gradient(problem), chunk=self.chunk)
        value = self.with_derivatives(quantity, problem.form, found)
        return Solution(value, found.truncation + found.rounding, found.status)

    def with_derivatives(self, quantity: Quantity, form: Any, found: RawSolution) -> Array:
        def jacobian(varied: Any, fixed: Any, found: RawSolution, _: Mode) -> Any:
            return in_chunks(
                Algorithm.slopes, self, quantity, varied, fixed, found, chunk=self.chunk
            )

        def surrogate(form: Any, found: RawSolution, _: Mode) -> Array:
            return self._if_usable(
                found, self.local_expansion(quantity, form, found, HIGHEST_ORDER)
            )

        return with_derivatives_of(found.value, surrogate, form, found, jacobian)

    def _if_usable(self, found: RawSolution, value: Array) -> Array:
        return value if self.given else jnp.where(found.status == 0, value, 0.0)


def check_tolerance(
    algorithm: Algorithm, quantity: Quantity, problem: ThresholdProblem
) -> RawSolution:
    """The algorithm's solution, with a status that says whether it meets the tolerance."""
    found = algorithm.solve(quantity, problem.form, problem.tolerance)
    allowed = allowed_error(quantity, found.value, problem.form.period, problem.tolerance)
    status = first_failure(
        status_unless(jnp.isfinite(found.value), Status.NOT_CONVERGED),
        status_unless(~(found.rounding > allowed), Status.ILL_CONDITIONED),
        found.status,
        status_unless(found.truncation + found.rounding <= allowed, Status.NOT_CONVERGED),
    )
    if problem.reference is None:
        return found._replace(status=status)
    error = abs(found.value - problem.reference.value) + problem.reference.error
    error = jnp.where(problem.reference.status == 0, error, jnp.inf)
    # The method's own status is kept only as the reason for a failure.
    reason = jnp.where(
        (status == 0) | (status == int(Status.NOT_CONVERGED)),
        int(Status.TRUNCATED if algorithm.given else Status.NOT_CONVERGED),
        status,
    )
    status = first_failure(problem.reference.status, jnp.where(error <= allowed, 0, reason))
    return RawSolution(found.value, error, jnp.zeros(()), status, found.memory)


_LARGEST_GROUP = 32


def solve_in_turn(
    algorithms: tuple[Algorithm, ...], quantity: Quantity, problem: ThresholdProblem, status: Any
) -> Estimate:
    """The first answer that meets the tolerance, or the last failure. `status` is passed on."""
    result, status, failed = _solve_first(algorithms[0], quantity, problem, status)
    for algorithm in algorithms[1:]:
        arguments, group = (algorithm, quantity, problem), min(algorithm.chunk, _LARGEST_GROUP)
        result = with_fallback(failed, result, _solve, *arguments, group=group, differentiable=True)
        if is_traced(failed) or failed:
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
