"""One method at one size: its answer, the verdict on it, and its derivatives."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from seasonal_jax.numerics.batching import Mode, in_chunks
from seasonal_jax.numerics.estimate import Status, first_failure, unless
from seasonal_jax.numerics.implicit_diff import HIGHEST_ORDER, attach, frozen
from seasonal_jax.threshold.core.method import Question


class Found(NamedTuple):
    value: Array
    truncation: Array  # both errors are absolute
    rounding: Array
    status: Array
    memory: Any  # what the derivatives need


class Solved(NamedTuple):
    """An answer before it is published. Where it failed, its derivatives are not NaN."""

    value: Array
    error: Array
    status: Array


class Task(NamedTuple):
    form: Any  # what the tiers work on; it has a `period`
    tolerance: Any
    reference: Solved | None = None  # an answer to measure the error against


def allowed_error(question: Question, value: Array, period: Any, tolerance: Any) -> Array:
    return tolerance * jnp.maximum(abs(value), 0.0 if question is Question.R0 else 1 / period)


class Tier(eqx.Module):
    """If the user gave the size, the answer counts whatever its error."""

    size: int = eqx.field(static=True)
    given: bool = eqx.field(static=True, default=False)

    @property
    def chunk(self) -> int:
        """How many points of a batch to work on at once."""
        return 1

    @abc.abstractmethod
    def search(self, question: Question, form: Any, tolerance: Array) -> Found:
        """The answer. It need not be differentiable."""

    @abc.abstractmethod
    def follow(self, question: Question, form: Any, found: Found, order: int) -> Array:
        """The answer, right to this order in the distance from where it was found."""

    def slopes(self, question: Question, varied: Any, fixed: Any, found: Found) -> Any:
        slopes = jax.grad(lambda x: self.follow(question, eqx.combine(x, fixed), found, 1))(varied)
        return jax.tree.map(lambda slope: self._if_sound(found, slope), slopes)

    def solve(self, question: Question, task: Task) -> Solved:
        def jacobian(varied: Any, fixed: Any, found: Found, _: Mode) -> Any:
            return in_chunks(Tier.slopes, self, question, varied, fixed, found, chunk=self.chunk)

        def surrogate(form: Any, found: Found, _: Mode) -> Array:
            return self._if_sound(found, self.follow(question, form, found, HIGHEST_ORDER))

        found = in_chunks(judged, self, question, frozen(task), chunk=self.chunk)
        value = attach(found.value, surrogate, task.form, found, jacobian)
        return Solved(value, found.truncation + found.rounding, found.status)

    def _if_sound(self, found: Found, value: Array) -> Array:
        return value if self.given else jnp.where(found.status == 0, value, 0.0)


def judged(tier: Tier, question: Question, task: Task) -> Found:
    """What the tier finds, with a status that says whether it meets the tolerance."""
    found = tier.search(question, task.form, task.tolerance)
    allowed = allowed_error(question, found.value, task.form.period, task.tolerance)
    status = first_failure(
        unless(jnp.isfinite(found.value), Status.NOT_CONVERGED),
        unless(~(found.rounding > allowed), Status.ILL_CONDITIONED),
        found.status,
        unless(found.truncation + found.rounding <= allowed, Status.NOT_CONVERGED),
    )
    if task.reference is None:
        return found._replace(status=status)
    error = abs(found.value - task.reference.value) + task.reference.error
    error = jnp.where(task.reference.status == 0, error, jnp.inf)
    # The method's own verdict is kept only as the reason for a failure.
    reason = jnp.where(
        (status == 0) | (status == int(Status.NOT_CONVERGED)),
        int(Status.TRUNCATED if tier.given else Status.NOT_CONVERGED),
        status,
    )
    status = first_failure(task.reference.status, jnp.where(error <= allowed, 0, reason))
    return Found(found.value, error, jnp.zeros(()), status, found.memory)
