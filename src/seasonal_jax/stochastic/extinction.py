"""The extinction probability of an introduction."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError, error_prefix, suggest
from seasonal_jax.model.arguments import number, vector
from seasonal_jax.model.compartments.disease_free import find_cycle
from seasonal_jax.model.compartments.explicit_first import explicit_first
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.layout import FlowEnd
from seasonal_jax.model.compartments.model import CompartmentModel, require_compartments
from seasonal_jax.model.compartments.validation import diagnose, validity
from seasonal_jax.model.compartments.vector_field import Dynamics, subset
from seasonal_jax.model.io.ode_model import require_flows
from seasonal_jax.model.parameters import Condition, all_hold, as_floats, finite, require
from seasonal_jax.numerics.batching import PLAIN, Mode, sized_to_batch
from seasonal_jax.numerics.estimate import Estimate, epsilon, estimate, tolerance
from seasonal_jax.numerics.implicit_diff import (
    implicit_newton_steps,
    stop_gradient,
    with_derivatives_of,
)
from seasonal_jax.numerics.status import Status, first_failure, raise_on_failure, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.final_size_by_group import in_one_unit
from seasonal_jax.stochastic.branching_process import (
    BranchingProcess,
    PeriodicSurvival,
    integrate_backward,
    interpolate_cycle,
    periodic_survival,
)

MAX_DATES = 100_000
# The shares of the tolerance, for one person, that go to a step and to the disease-free cycle.
_STEP_SHARE, _CYCLE_SHARE = 1e-3, 3e-2
# With the tangents of more types, unrolled steps run no faster and compile three times as long.
_MAX_UNROLLED = 2
_REASONS = {
    Status.ILL_CONDITIONED: "the probability of surviving the low season is below the range of "
    "floats; check that the rates and the period use one unit of time"
}


class _ExtinctionProblem(NamedTuple):
    model: CompartmentModel
    introduced: Any  # None, one number, or a dict by compartment
    at: Any
    by: Any  # None for ultimate extinction

    @property
    def has_counts(self) -> bool:
        return self.introduced is None or isinstance(self.introduced, dict)

    def introduction(self, dynamics: Dynamics) -> tuple[Array, Any]:
        """The count of each type (or its weight, if one number is `introduced`), and the total."""
        state = subset(dynamics.initial, dynamics.structure.infected)
        if isinstance(self.introduced, dict):
            state = dynamics.nobody_infected() | dynamics.structure.layout.entering(self.introduced)
        counts = ravel_pytree(state)[0]
        return counts, counts.sum() if self.has_counts else self.introduced


@explicit_first
def extinction(
    model: CompartmentModel,
    introduced: ArrayLike | Mapping[str, ArrayLike] | None = None,
    *,
    at: ArrayLike | Sequence[float] | None = None,
    by: ArrayLike | None = None,
    rtol: float | None = None,
) -> Estimate:
    """The probability that the infection dies out while it is rare: ∏ q_j(at) ** introduced_j.

    q_j is the extinction probability of one individual in compartment j, in the multi-type
    branching process on the disease-free cycle.

    Args:
        model: A compartment model.
        introduced: A dict of counts by compartment, or a number of people, each in a compartment
            drawn in the proportions of the initial state. By default, the initially infected. A
            key may name one group, as in `{"I[5-19]": 1}`.
        at: The time of the introduction, by default `start`. A list of times gives a curve.
        by: The time by which the infection must be gone. By default there is no limit.
        rtol: The relative tolerance, 1e-8 by default.

    Returns:
        A probability for each time in `at`.

    >>> round(float(sj.extinction(sj.load("chikungunya"))), 6)
    0.582919
    """
    require_compartments(model, "extinction")
    require_flows(model, "extinction")
    structure = Structure.of(model)
    with error_prefix(model.where):
        structure.layout.require_dense(structure.infected, "extinction")
    at = model.start if at is None else vector(at, "at", MAX_DATES, scalar=True)
    by = number(by, "by, if given,")
    problem = _ExtinctionProblem(model, _checked_introduction(model, introduced), at, by)
    require(_conditions(stop_gradient(problem)), model.where)
    result = _extinction(problem, tolerance(rtol))
    raise_on_failure(result, "the extinction probability", lambda _: diagnose(model), _REASONS)
    return result


def _checked_introduction(model: CompartmentModel, introduced: Any) -> Any:
    if introduced is None:
        return None
    if not isinstance(introduced, Mapping):
        return _with_shape(introduced, (), 'introduced, unless it is a dict such as {"I": 3},')
    structure, counts = Structure.of(model), {}
    layout = structure.layout
    for text, count in introduced.items():
        with error_prefix("introduced: "):
            end = FlowEnd.of(str(text), layout.shapes, layout.axes)
        if end.name not in structure.infected:
            hint = suggest(end.name, structure.infected)
            raise InputError(f"introduced: {text!r} is not an infected compartment; {hint}")
        shape = tuple(n for k, n in enumerate(layout.shapes[end.name]) if k not in end.picked)
        count = _with_shape(count, shape, f"introduced {text}", end)
        placed = end.placement(end.dims).place(jnp.asarray(count)) if end.picked else count
        counts[end.name] = counts.get(end.name, 0.0) + placed
    return counts


def _with_shape(value: Any, shape: tuple[int, ...], what: str, end: FlowEnd | None = None) -> Any:
    found = as_floats(value)
    if getattr(found, "shape", None) != shape or not jnp.issubdtype(found.dtype, jnp.floating):
        kind = f"a number for each group, in shape {shape}" if shape else "one number"
        advice = ""
        if end and end.dims:
            example = ", ".join(axis.labels[0] for axis in end.axes)
            advice = f"; or name one group, as in {end.name}[{example}]"
        raise InputError(f"{what} must be {kind}, not {value!r:.40}{advice}")
    return found


@compiled
def _conditions(problem: _ExtinctionProblem) -> list[Condition]:
    dynamics, at, by = Dynamics(problem.model), problem.at, problem.by
    counts, people = problem.introduction(dynamics)
    name_them = "say who is introduced, as in introduced={'I': 1} or --introduced I=1"
    late = "by is before the introduction; it is a date in the model's time, not a duration"
    return [
        in_one_unit(dynamics),
        (finite(people) & (counts >= 0).all(), "introduced must be finite and not negative"),
        (counts.sum() > 0, f"nobody is infected at first; {name_them}"),
        (
            people >= 1 - 64 * epsilon(),
            "the initially infected add up to less than one person; give a number of people, "
            "as in introduced=1 or --introduced 1",
        ),
        (finite(at), "at must be finite"),
        *([] if by is None else [(finite(by), "by must be finite"), (jnp.all(at <= by), late)]),
    ]


def _process(problem: _ExtinctionProblem, rtol: Any, status: Any, mode: Mode) -> BranchingProcess:
    dynamics = Dynamics(problem.model)
    people = stop_gradient(problem.introduction(dynamics)[1])
    each = jnp.minimum(rtol, 1e-3) / jnp.maximum(people, 1.0)
    cycle = find_cycle(problem.model, jnp.maximum(_CYCLE_SHARE * each, 3e4 * epsilon()), status)
    step = jnp.maximum(_STEP_SHARE * each, 4 * epsilon())
    interpolant, status = interpolate_cycle(dynamics, cycle, step, mode)
    return BranchingProcess(dynamics, interpolant, step, status)


def _all_die_out(problem: _ExtinctionProblem, dynamics: Dynamics, p: Array, q: Array) -> Array:
    """Lineages are independent, so their extinction probabilities q = 1 − p multiply."""
    counts, people = problem.introduction(dynamics)
    if not problem.has_counts:
        p, q = (jnp.dot(counts / counts.sum(), chance) for chance in (p, q))
        counts = people
    unlikely, possible = p < 0.5, q > 0
    from_p, from_q = jnp.log1p(-jnp.where(unlikely, p, 0.0)), jnp.log(jnp.where(possible, q, 1.0))
    immortal = jnp.where(~possible & (counts > 0), q * (counts == 1), 1.0)
    return jnp.exp(jnp.sum(counts * jnp.where(unlikely, from_p, from_q))) * jnp.prod(immortal)


def _probability(
    problem: _ExtinctionProblem,
    process: BranchingProcess,
    limit: PeriodicSurvival | None,
    at: Array,
    mode: Mode,
    error_probes: Any = None,
) -> tuple[Array, Array]:
    """The answer for one time, and a status. A third error probe is for the error of `limit`."""
    dynamics = process.dynamics
    if limit is None:
        later, p = problem.by, jnp.ones(dynamics.structure.infected_size)
    else:
        start, period = stop_gradient(dynamics.start), dynamics.breakpoints.period
        later = start + period * jnp.ceil(stop_gradient((at - start) / period))
        p = limit.survives + (0 if error_probes is None else error_probes[2] * limit.error)
    chances, status = integrate_backward(process, p, later, at, mode, error_probes)
    return _all_die_out(problem, dynamics, *chances), status


def _surrogate(problem: _ExtinctionProblem, found: Any, mode: Mode) -> Array:
    """The answer, for its derivatives."""
    limit, rtol, status = found
    process = _process(problem, rtol, status, mode)
    start, period = stop_gradient(process.dynamics.start), process.dynamics.breakpoints.period

    def correct(p: Array) -> Array:
        image, _ = integrate_backward(process, p, start + period, start, mode)
        return p + found[0].inverse @ (image.survives - p)

    if limit is not None:
        limit = limit._replace(survives=implicit_newton_steps(correct, limit.survives))
    return jnp.vectorize(lambda at: _probability(problem, process, limit, at, mode)[0])(problem.at)


def _solve(problem: _ExtinctionProblem, rtol: Any, mode: Mode) -> tuple[Any, Any]:
    """The value, its error and its status; and what the derivatives need."""
    mode = mode if Structure.of(problem.model).infected_size <= _MAX_UNROLLED else PLAIN
    valid = status_unless(all_hold(_conditions(problem)), Status.INVALID_MODEL)
    process = _process(problem, rtol, first_failure(valid, validity(problem.model)), mode)
    limit = None
    if problem.by is None:
        limit = periodic_survival(process, mode)
        process = process._replace(status=limit.status)

    def answer(at: Array) -> tuple[Array, Array, Array]:
        def probed(error_probes: Array) -> tuple[Array, tuple[Array, Array]]:
            value, status = _probability(problem, process, limit, at, mode, error_probes)
            return value, (value, status)

        errors, (value, status) = jax.jacfwd(probed, has_aux=True)(jnp.zeros(3))
        error = jnp.abs(errors).sum() + 4 * epsilon() * value
        conditioned = status_unless(error < 0.1, Status.ILL_CONDITIONED)
        underflow = jnp.finfo(value.dtype).tiny ** 0.7
        converged = status_unless(error <= rtol * value + underflow, Status.NOT_CONVERGED)
        return value, error, first_failure(status, conditioned, converged)

    return jnp.vectorize(answer)(problem.at), (limit, rtol, process.status)


@compiled
def _extinction(problem: _ExtinctionProblem, rtol: Any) -> Estimate:
    (value, error, status), found = sized_to_batch(_solve, *stop_gradient((problem, rtol)))
    value = with_derivatives_of(value, _surrogate, problem, found)
    return estimate("extinction", value, error, status)
