"""The Gaussian moment filter: an extended Kalman filter in continuous time, made for counts."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError
from seasonal_jax.inference.filtering.moment_equations import MomentEquations, Moments
from seasonal_jax.inference.filtering.timeline import Epidemics, ReportRows, Timeline
from seasonal_jax.inference.likelihood.distributions import BINOMIAL, FAMILIES
from seasonal_jax.inference.likelihood.series import ObservedSeries
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.validation import validity
from seasonal_jax.model.noise.dynamics import NoisyDynamics
from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.control_flow import if_any
from seasonal_jax.numerics.ode.integrate import integrate_to
from seasonal_jax.numerics.ode.system import ODEState, init_state
from seasonal_jax.numerics.status import first_failure
from seasonal_jax.outbreak.ode.trajectory import stays_positive

MAX_STATES = 300
# Beyond this many standard deviations, the pull of a report grows only as a logarithm.
_OUTLIER = 4.0
_LEAST_MEAN = 1e-100


class Update(NamedTuple):
    """What is predicted of a report, given those before it."""

    mean: Array
    cv2: Array  # the squared coefficient of variation of that mean
    noise: Array  # of the predictive distribution


class Adjoint(NamedTuple):
    """What a report adds to the score and the information on the state, and its Jacobian."""

    score: Array
    information: Array
    jacobian: Array


class Filtered(NamedTuple):
    """Each but `end` has one row a report. The last two are kept for a smoother alone."""

    end: ODEState
    updates: Update
    before: Any
    adjoints: Any


def check_size(model: Any) -> None:
    size = sum(map(math.prod, Structure.of(model).shapes.values()))
    if size > MAX_STATES:
        raise InputError(
            f"{model.where}a filter takes up to {MAX_STATES} compartments, with groups and stages, "
            f"not {size}; merge some groups, or fit without noise"
        )


def one_step_predictions(
    series: Sequence[ObservedSeries], tolerance: ArrayLike, mode: Mode
) -> tuple[list[Array], Array, Array, list[Array]]:
    """The fields of a `Prediction`."""

    def run(model: Any, timeline: Timeline) -> tuple[Array, ...]:
        equations = MomentEquations(NoisyDynamics(model), timeline)
        found = run_filter(equations, timeline, tolerance, mode)
        return found.updates.mean, found.updates.noise, found.end.steps, found.end.status

    epidemics = Epidemics(series)
    means, noises, steps, status = epidemics.map(run)
    return (
        epidemics.by_series(means),
        steps.max(),
        first_failure(*status),
        epidemics.by_series(noises),
    )


def run_filter(
    equations: MomentEquations,
    timeline: Timeline,
    tolerance: ArrayLike,
    mode: Mode,
    until: Any = None,
    smoothing: bool = False,
) -> Filtered:
    """Through all reports, or up to `until` if that comes before the last count."""
    dynamics, reports = equations.dynamics, timeline.reports
    places = jnp.arange(len(reports.time))
    # After the last count a likelihood needs no variance, and it could grow without limit.
    last = jnp.max(jnp.where(jnp.isnan(reports.cases), -1, places))
    until = None if until is None else jnp.minimum(until, reports.time[last])
    last = last if until is None and not smoothing else len(places)
    identity = jnp.eye(equations.size) if smoothing else None

    def step(position: ODEState, row: tuple[ReportRows, Array]) -> tuple[ODEState, Any]:
        report, place = row
        time = report.time if until is None else jnp.minimum(report.time, until)
        time = jnp.where(time >= dynamics.start, time, dynamics.start)
        system = equations.system(place <= last)

        def advance() -> ODEState:
            return integrate_to(system, position, time, tolerance, mode)

        end = if_any((time > position.t) | (place == 0), advance, position)
        due = True if until is None else dynamics.breakpoints.has_passed(until, report.time)
        after, update, adjoint = _updated(equations, timeline, end.y, report, due)
        after = after._replace(covariance=jnp.where(place < last, after.covariance, 0.0))
        compartments = dynamics.unravel(equations.parts(end.y.mean)[0])
        status = first_failure(end.status, stays_positive(dynamics, compartments, tolerance))
        kept = (end.y, adjoint) if smoothing else (None, None)
        return end._replace(y=after._replace(transition=identity), status=status), (update, *kept)

    initial = equations.initial()._replace(transition=identity)
    first = init_state(dynamics.breakpoints, dynamics.start, initial)
    model: Any = dynamics.model
    first = first._replace(status=jnp.asarray(validity(model, periodic=False), jnp.int32))
    end, rows = lax.scan(step, first, (reports, places))
    return Filtered(end, *rows)


def _predictive(
    name: str, count: Array, mean: Array, cv2: Array, noise: Array
) -> tuple[Array, ...]:
    """The predictive distribution's noise, its variance, and the count's score in its mean."""
    widened, family = (
        FAMILIES[name].widened(mean, cv2, noise),
        FAMILIES[FAMILIES[name].predictive or name],
    )
    if name == BINOMIAL:
        variance = family.variance(mean, noise) * noise / widened
        return widened, variance, (count - mean) / variance
    score = jax.grad(family.log_density, 1)(count, mean, widened)
    return widened, family.variance(mean, widened), score


def _updated(
    equations: MomentEquations, timeline: Timeline, now: Moments, report: ReportRows, due: Any
) -> tuple[Moments, Update, Adjoint]:
    """The moments given a report."""

    def mean_at(state: Array) -> Array:
        return timeline.mean(equations.dynamics, report, *equations.parts(state))

    mean, slopes = jax.value_and_grad(mean_at)(now.mean)
    with_count = jnp.sum(now.covariance * slopes, axis=1)
    seen = due & ~jnp.isnan(report.cases)
    # Without a count the score is not used, but it must be finite whatever the distribution.
    level = jnp.where(mean > _LEAST_MEAN, mean, jnp.where(seen, _LEAST_MEAN, 1.0))
    cv2 = jnp.maximum(jnp.sum(slopes * with_count), 0.0) / level / level
    given = (jnp.where(seen, report.cases, level), level, cv2, report.noise)
    kinds = [functools.partial(_predictive, name) for name in timeline.families]
    noise, variance, score = lax.switch(report.family, kinds, *given)

    # Real series hold false zeros and batches, which must not carry the state away.
    beyond = jnp.maximum(abs(score) * jnp.sqrt(variance) - _OUTLIER, 0.0)
    weight = seen * (_OUTLIER + jnp.log1p(beyond)) / (_OUTLIER + beyond)
    state, kept = moved_within_bounds(now.mean, weight * score * with_count, equations.is_process)
    covariance = now.covariance - weight * with_count[:, None] * (with_count / variance)
    kept = jnp.where(due & (equations.counter == report.output), 0.0, kept)
    state = jnp.where(due & (equations.counter == report.output), 0.0, state)
    gain = weight * slopes / variance
    jacobian = kept[:, None] * (jnp.eye(len(state)) - with_count[:, None] * gain)
    return (
        Moments(state, kept[:, None] * covariance * kept),
        Update(mean, cv2, noise),
        Adjoint(weight * score * slopes, slopes[:, None] * gain, jacobian),
    )


def moved_within_bounds(state: Array, change: Array, signed: Any) -> tuple[Array, Array]:
    """state + change, where a fall by more than half tails off towards 0; and its slope's root."""
    steep = ~signed & (change < -state / 2) & (state >= 0)
    share = jnp.where(steep, state / (-2 * jnp.where(steep, change, -1.0)), 1.0)
    return jnp.where(steep, state * share / 2, state + change), share
