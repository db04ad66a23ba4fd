"""The chance that an introduction dies out."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.errors import ComputationError, InputError
from seasonal_jax.model.compartments.disease_free import find_cycle
from seasonal_jax.model.compartments.model import CompartmentModel, require_compartments
from seasonal_jax.model.compartments.validation import diagnose, validity
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.model.parameters import Condition, all_hold, as_floats, finite, require
from seasonal_jax.numerics.batching import PLAIN, Mode
from seasonal_jax.numerics.estimate import (
    Estimate,
    Status,
    epsilon,
    estimate,
    first_failure,
    raise_on_failure,
    status_unless,
    tolerance,
)
from seasonal_jax.numerics.implicit_diff import (
    implicit_newton_steps,
    stop_gradient,
    with_derivatives_of,
)
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.final_size_by_group import in_one_unit
from seasonal_jax.stochastic import introduction as intro
from seasonal_jax.stochastic.branching_process import (
    Limit,
    Process,
    SurvivalProbabilities,
    find_limit,
    integrate_backward,
    period_map,
)
from seasonal_jax.stochastic.cycle_interpolant import tabulate

MAX_DATES = 100_000
# The shares of the tolerance, for one person, that go to a step and to the disease-free cycle.
_STEP_SHARE, _CYCLE_SHARE = 1e-3, 3e-2


class _Question(NamedTuple):
    model: CompartmentModel
    introduced: Any
    at: Any
    by: Any  # None for the limit


def extinction(
    model: CompartmentModel,
    introduced: ArrayLike | Mapping[str, ArrayLike] | None = None,
    *,
    at: ArrayLike | Sequence[float] | None = None,
    by: ArrayLike | None = None,
    rtol: float | None = None,
) -> Estimate:
    """The chance that the infection dies out while it is rare: ∏ q_j(at) ** introduced_j.

    q_j is the chance that the line of one individual in compartment j ends, in the branching
    process on the disease-free cycle. `introduced` is by default the infected of the initial state.
    It may be a dict of counts by compartment, or a number of people, each of whom is in a
    compartment drawn in the proportions of the initial state. They arrive `at` a date, by default
    `start`; a list of dates gives a curve. With `by`, the infection must be gone by that date.

    >>> round(float(sj.extinction(sj.load("chikungunya"))), 6)
    0.582919
    """
    require_compartments(model, "extinction")
    at = model.start if at is None else _dates(at, "at", 1)
    by = None if by is None else _dates(by, "by", 0)
    question = _Question(model, intro.checked_introduction(model, introduced), at, by)
    require(_conditions(stop_gradient(question)), model.where)
    result = _extinction(question, tolerance(rtol))
    raise_on_failure(result, "the extinction probability", lambda why: _diagnose(model, why))
    return result


def _dates(dates: Any, name: str, axes: int) -> Any:
    values = as_floats(dates)
    if not eqx.is_inexact_array(values) or values.ndim > axes or not 0 < values.size <= MAX_DATES:
        kind = f"a date, or a list of up to {MAX_DATES:,}," if axes else "one date"
        raise InputError(f"{name} must be {kind} in the model's unit of time, not {dates!r:.40}")
    return values


@compiled
def _conditions(question: _Question) -> list[Condition]:
    model, introduced, at, by = question
    dynamics = Dynamics(model)
    found = [in_one_unit(dynamics), *intro.conditions(intro.introduction(dynamics, introduced))]
    found.append((finite(at), "at must be a finite date"))
    if by is not None:
        found.append((finite(by), "by must be a finite date; leave it out for the limit"))
        late = "by is before the introduction; it is a date in the model's time, not a duration"
        found.append((jnp.all(at <= by), late))
    return found


def _diagnose(model: CompartmentModel, status: Status) -> None:
    diagnose(model)
    if status == Status.ILL_CONDITIONED:
        raise ComputationError(
            "cannot compute the extinction probability: the chance of surviving the low season is "
            "below the range of floats; check that the rates and the period use one unit of time"
        )


def _process(question: _Question, rtol: Array, status: Array, mode: Mode) -> Process:
    dynamics = Dynamics(question.model)
    people = stop_gradient(intro.introduction(dynamics, question.introduced).size)
    each = jnp.minimum(rtol, 1e-3) / jnp.maximum(people, 1.0)
    cycle = find_cycle(question.model, jnp.maximum(_CYCLE_SHARE * each, 3e4 * epsilon()), status)
    step = jnp.maximum(_STEP_SHARE * each, 4 * epsilon())
    table, status = tabulate(dynamics, cycle, step, mode)
    return Process(dynamics, table, step, status)


def _chance(
    question: _Question,
    process: Process,
    limit: Limit | None,
    at: Array,
    mode: Mode,
    slips: Any = None,
) -> tuple[Array, Array]:
    """The answer for one date, and a status."""
    if limit is None:
        later, survives = question.by, jnp.ones(process.dynamics.structure.infected_size)
    else:
        period = process.dynamics.breakpoints.period
        later = limit.anchor + period * jnp.ceil(stop_gradient((at - limit.anchor) / period))
        survives = limit.survives if slips is None else limit.survives + slips[2] * limit.doubt
    assert later is not None
    fates, status = integrate_backward(
        process, SurvivalProbabilities(survives, 1 - survives), later, at, mode, slips
    )
    return intro.all_die(intro.introduction(process.dynamics, question.introduced), fates), status


def _rerun(question: _Question, found: tuple[Limit | None, Array, Array], mode: Mode) -> Array:
    limit, rtol, status = found
    process = _process(question, rtol, status, mode)
    if limit is not None:
        anchor, inverse = limit.anchor, limit.inverse

        def correct(survives: Array) -> Array:
            change = inverse @ (period_map(process, anchor, survives, mode)[0] - survives)
            return survives + change

        limit = limit._replace(survives=implicit_newton_steps(correct, limit.survives))
    return jnp.vectorize(lambda at: _chance(question, process, limit, at, mode)[0])(question.at)


@compiled
def _extinction(question: _Question, rtol: Any) -> Estimate:
    fixed, rtol = stop_gradient((question, rtol))
    sound = status_unless(all_hold(_conditions(fixed)), Status.INVALID_MODEL)
    process = _process(fixed, rtol, first_failure(sound, validity(fixed.model)), PLAIN)
    limit = None
    if fixed.by is None:
        limit = find_limit(process)
        process = process._replace(status=limit.status)

    def answer(at: Array) -> tuple[Array, Array, Array]:
        def slipped(slips: Array) -> tuple[Array, tuple[Array, Array]]:
            value, status = _chance(fixed, process, limit, at, PLAIN, slips)
            return value, (value, status)

        errors, (value, status) = jax.jacfwd(slipped, has_aux=True)(jnp.zeros(3))
        error = jnp.abs(errors).sum() + 4 * epsilon() * value
        swamped = status_unless(error < 0.1, Status.ILL_CONDITIONED)
        underflow = jnp.finfo(value.dtype).tiny ** 0.7
        close = status_unless(error <= rtol * value + underflow, Status.NOT_CONVERGED)
        return value, error, first_failure(status, swamped, close)

    value, error, status = jnp.vectorize(answer)(fixed.at)
    value = with_derivatives_of(value, _rerun, question, (limit, rtol, process.status))
    return estimate("extinction", value, error, status)
