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
from seasonal_jax.inference.filtering.timeline import Epidemics, Reports, Timeline
from seasonal_jax.inference.likelihood.distributions import BINOMIAL, FAMILIES
from seasonal_jax.inference.likelihood.series import ObservedSeries
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.validation import validity
from seasonal_jax.model.noise.dynamics import NoisyDynamics
from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.ode.integrate import checkpoints_between, integrate_to
from seasonal_jax.numerics.ode.system import ODEState, init_state
from seasonal_jax.numerics.status import first_failure
from seasonal_jax.outbreak.ode.trajectory import stays_positive

MAX_STATES = 300
# Beyond this many standard deviations, the pull of a report grows only as a logarithm.
_OUTLIER = 4.0
_LEAST_MEAN = 1e-100


class Filtered(NamedTuple):
    """Each but `end` has one row a report. `before` and `after` are kept for a smoother alone."""

    end: ODEState
    means: Array
    noises: Array
    before: Any
    after: Any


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
        return found.means, found.noises, found.end.steps, found.end.status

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
    """Through all reports, or those up to `until`."""
    dynamics, reports = equations.dynamics, timeline.reports
    checkpoints, places = checkpoints_between(reports.time), jnp.arange(len(reports.time))
    # After the last count a likelihood needs no variance, and it could grow without limit.
    last = jnp.max(jnp.where(jnp.isnan(reports.count), -1, places))
    last = last if until is None and not smoothing else len(places)

    def step(position: ODEState, row: tuple[Reports, Array]) -> tuple[ODEState, Any]:
        report, place = row
        time = report.time if until is None else jnp.minimum(report.time, until)
        time = jnp.where(time >= dynamics.start, time, dynamics.start)
        system = equations.system(place <= last)

        def advance() -> ODEState:
            return integrate_to(system, position, time, tolerance, mode, checkpoints=checkpoints)

        end = (
            lax.cond((time > position.t) | (place == 0), advance, lambda: position)
            if timeline.several
            else advance()
        )
        due = True if until is None else dynamics.breakpoints.has_passed(until, report.time)
        after, mean, noise = _updated(equations, timeline, end.y, report, due)
        after = after._replace(covariance=jnp.where(place < last, after.covariance, 0.0))
        compartments = dynamics.unravel(equations.parts(end.y.mean)[0])
        status = first_failure(end.status, stays_positive(dynamics, compartments, tolerance))
        kept = (end.y, after) if smoothing else (None, None)
        after = after._replace(lagged=after.covariance if smoothing else None)
        return end._replace(y=after, status=status), (mean, noise, *kept)

    initial = equations.initial()
    initial = initial._replace(lagged=initial.covariance if smoothing else None)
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
    equations: MomentEquations, timeline: Timeline, now: Moments, report: Reports, due: Any
) -> tuple[Moments, Array, Array]:
    """The moments given a report, and the mean and noise of its predictive distribution."""

    def mean_at(state: Array) -> Array:
        return timeline.mean(equations.dynamics, report, *equations.parts(state))

    mean, slopes = jax.value_and_grad(mean_at)(now.mean)
    with_count = jnp.sum(now.covariance * slopes, axis=1)
    seen, level = due & ~jnp.isnan(report.count), jnp.maximum(mean, _LEAST_MEAN)
    cv2 = jnp.maximum(jnp.sum(slopes * with_count), 0.0) / level / level
    given = (jnp.where(seen, report.count, 1.0), level, cv2, report.noise)
    kinds = [functools.partial(_predictive, name) for name in timeline.families]
    noise, variance, score = lax.switch(report.family, kinds, *given)

    # Real series hold false zeros and batches, which must not carry the state away.
    beyond = jnp.maximum(abs(score) * jnp.sqrt(variance) - _OUTLIER, 0.0)
    weight = seen * (_OUTLIER + jnp.log1p(beyond)) / (_OUTLIER + beyond)
    state, kept = moved_within_bounds(now.mean, weight * score * with_count, equations.is_process)
    covariance = now.covariance - weight * with_count[:, None] * (with_count / variance)
    kept = jnp.where(due & (equations.counter == report.output), 0.0, kept)
    state = jnp.where(due & (equations.counter == report.output), 0.0, state)
    return Moments(state, kept[:, None] * covariance * kept, now.lagged), mean, noise


def moved_within_bounds(state: Array, change: Array, signed: Any) -> tuple[Array, Array]:
    """state + change, where a fall by more than half tails off towards 0; and its slope's root."""
    steep = ~signed & (change < -state / 2) & (state >= 0)
    share = jnp.where(steep, state / (-2 * jnp.where(steep, change, -1.0)), 1.0)
    return jnp.where(steep, state * share / 2, state + change), share
