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
    poison,
    unless,
)
from seasonal_jax.numerics.implicit_diff import HIGHEST_ORDER, attach, frozen
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.threshold.core.algorithm import Solved, Task, Tier, judged
from seasonal_jax.threshold.core.method import Question

_LARGEST_REDO = 32


def first_that_works(
    tiers: tuple[Tier, ...], question: Question, task: Task, status: Any
) -> Estimate:
    """The answer of the first tier that meets the tolerance, or the failure of the last.

    A failed `status` is passed on. Where the values are known, in a plain call or a plain `grad`,
    no tier is compiled before it is needed.
    """
    known = frozen((task, status)) if is_traced((task, status)) else (task, status)
    if len(tiers) == 1 or is_transformed(known):
        return _in_turn(tiers, question, task, status)
    for tier in tiers[:-1]:
        result = _in_turn((tier,), question, *known)
        if int(result.status) in (Status.OK, Status.INVALID_MODEL) or known[1] != 0:
            return _in_turn((tier,), question, task, status) if is_traced(task) else result
    return _in_turn(tiers[-1:], question, task, status)


@compiled
def validity(model: Any) -> Array:
    return unless(all_hold(frozen(model).all_conditions()), Status.INVALID_MODEL)


@compiled
def _in_turn(tiers: tuple[Tier, ...], question: Question, task: Task, status: Array) -> Estimate:
    status = first_failure(status, validity(task.form))
    result = tiers[0].solve(question, task)
    for tier in tiers[1:]:
        failed = (result.status != 0) & (status == 0)
        result = select(failed, _where_failed(tier, question, failed, task), result)
    if not tiers[0].given:
        return estimate(question.value, *result[:2], first_failure(status, result.status))
    status = first_failure(status, unless(jnp.isfinite(result.value), Status.NOT_FINITE))
    value, error = poison(result[:2], status)
    return Estimate(value, error, first_failure(status, result.status), question.value)


def _where_failed(tier: Tier, question: Question, failed: Array, task: Task) -> Solved:
    """A tier's answer and derivatives, each computed only at the points that need them."""
    group = min(tier.chunk, _LARGEST_REDO)

    def search(task: Task) -> Solved:
        found = judged(tier, question, task)
        return Solved(found.value, found.truncation + found.rounding, found.status)

    def slopes(varied: Any, fixed: Any, task: Task) -> Any:
        # A second search costs less than keeping the memory of every point in a batch.
        return tier.slopes(question, varied, fixed, judged(tier, question, task))

    def jacobian(varied: Any, fixed: Any, known: Any, _: Mode) -> Any:
        nothing = jax.tree.map(jnp.zeros_like, varied)
        return redo_where(known[0], nothing, slopes, varied, fixed, known[1], group=group)

    def surrogate(form: Any, known: Any, _: Mode) -> Array:
        def near() -> Array:
            return tier.follow(question, form, judged(tier, question, known[1]), HIGHEST_ORDER)

        return if_any(known[0], near, jnp.zeros(()))

    fixed, nothing = frozen(task), Solved(jnp.zeros(()), jnp.zeros(()), jnp.int32(0))
    result = redo_where(failed, nothing, search, fixed, group=group)
    used = failed & (result.status == 0)
    return result._replace(
        value=attach(result.value, surrogate, task.form, (used, fixed), jacobian)
    )
