"""A fit's compartments given all its counts, with bands from its parameters and its noise."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.errors import ComputationError, InputError, ModelWarning
from seasonal_jax.inference.filtering.moment_equations import MomentEquations
from seasonal_jax.inference.filtering.moment_filter import run_filter
from seasonal_jax.inference.filtering.paths import drawn_states
from seasonal_jax.inference.filtering.smoother import smoothed
from seasonal_jax.inference.filtering.timeline import Epidemics
from seasonal_jax.inference.likelihood.importance_sampling import NormalDraws
from seasonal_jax.inference.likelihood.map_draws import in_blocks
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.likelihood.problem import ObservedSeries, Problem
from seasonal_jax.inference.likelihood.specification import Specification
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.evaluate_seasons import at_time
from seasonal_jax.model.groups.axes import entry_names
from seasonal_jax.model.noise.dynamics import FACTORS, NoisyDynamics
from seasonal_jax.model.seasons import Covariate, Season
from seasonal_jax.numerics.batching import PLAIN
from seasonal_jax.numerics.ode.solver_choice import using
from seasonal_jax.numerics.status import nan_if_failed
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.model_kinds import simulator_of
from seasonal_jax.progress import Announce

if TYPE_CHECKING:
    import pandas as pd

_TOLERANCE = 1e-5
# Draws of the parameters; with process noise there are fewer, and several of the state for each.
_DRAWS, _NOISY_DRAWS, _STATES = 500, 200, 5
_MAX_NUMBERS, _AT_ONCE = 300_000_000, 256
_LEVELS = {"value": 0.5, "low": 0.025, "high": 0.975}

# (a series with its model, a time, the state then) -> arrays by name
Measure = Callable[[ObservedSeries, Array, State], dict[str, Array]]


class Estimated(NamedTuple):
    """What the bands need of a fit."""

    spec: Specification
    problem: Problem
    estimates: Floats
    covariance: Floats


def _smoothed_draws(series: list[ObservedSeries], times: Array, key: Array) -> tuple[State, Array]:
    # Rows with no count make the filter stop at the times.
    lead, missing = series[0], jnp.full(len(times), jnp.nan)
    plain = {"reporting": 1.0, "background": 0.0, "reporting_delay": 0.0}
    rows = {"first_edge": np.arange(len(times)) - lead.observed.accumulates, "counts": missing}
    stops = dataclasses.replace(lead, observation=lead.observation | plain, edges=times, **rows)
    model: Any = lead.model
    epidemics, dynamics = Epidemics([*series, stops]), NoisyDynamics(model)
    (timeline,) = epidemics.timelines
    equations = MomentEquations(dynamics, timeline)
    found = run_filter(equations, timeline, _TOLERANCE, PLAIN, smoothing=True)

    def drawn(mean: Array, covariance: Array) -> State:
        flat = drawn_states(key, mean, covariance, equations.is_process, _STATES)
        return jax.vmap(dynamics.state)(*equations.parts(flat)[:2])

    moments = (epidemics.by_series(x[None])[-1] for x in smoothed(equations, found)[:2])
    return jax.vmap(drawn)(*moments), found.end.status


@compiled
def _log_likelihoods(problem: Problem, points: Any) -> Array:
    return lax.map(lambda values: problem.log_likelihood(values, _TOLERANCE, PLAIN), points)


@compiled
def _state_draws(views: Any, times: Any, seeds: Any, noisy: bool) -> State:
    """By draw of the parameters, time and draw of the state."""

    def at(draw: tuple[list[ObservedSeries], Array]) -> State:
        series, seed = draw
        with using(series[0].solver):
            if noisy:
                return nan_if_failed(*_smoothed_draws(series, times, jax.random.key(seed)))
            states, status = simulator_of(series[0].model).states_at(times, _TOLERANCE)
        return nan_if_failed(jax.tree.map(lambda rows: rows[:, None], states), status)

    return _over_draws(at, views, seeds)


@compiled
def _measured(measure: Measure, views: Any, times: Any, states: State) -> dict[str, Array]:
    def at(draw: tuple[list[ObservedSeries], State]) -> dict[str, Array]:
        each = jax.vmap(functools.partial(measure, draw[0][0]), (None, 0))
        return lax.map(lambda row: each(*row), (times, draw[1]), batch_size=_AT_ONCE)

    return _over_draws(at, views, states)


def _over_draws(function: Callable[[Any], Any], *draws: Any) -> Any:
    arrays, static = eqx.partition(draws, eqx.is_array)
    return lax.map(lambda own: function(eqx.combine(own, static)), arrays)


@compiled
def _series_draws(problem: Problem, points: Any) -> tuple[ObservedSeries, ...]:
    return eqx.filter_vmap(problem.series_at)(points)


def _parameter_draws(fit: Estimated, announce: Announce) -> Floats:
    problem, random = fit.problem, np.random.default_rng(0)
    if not np.isfinite(fit.covariance).all():
        raise InputError("this fit did not converge, so its states are not estimates; fit again")
    count = _NOISY_DRAWS if problem.has_noise else _DRAWS
    draws = NormalDraws.at(problem.space, fit.estimates, fit.covariance, count, random)
    block = functools.partial(_log_likelihoods, problem)
    values = in_blocks(block, draws.values, announce, "weighting draws")
    chosen, cautions = draws.resampled(np.asarray(values), random, problem.has_noise)
    for message in cautions:
        warnings.warn(message.partition("; ")[0], ModelWarning, stacklevel=4)
    return draws.values[chosen]


def bands(fit: Estimated, measure: Measure, announce: Announce) -> "pd.DataFrame":
    """The median and 95% interval of each entry of the measure, at the edges of all rows.

    Its columns have two levels, and its index has two where each series has its own run.
    """
    import pandas as pd

    problem, clock, tables = fit.problem, fit.spec.clock, {}
    series, points = problem.series_at(fit.estimates), _parameter_draws(fit, announce)
    drawn, leads = _series_draws(problem, points), sorted({one.epidemic for one in series})
    finished = announce("drawing states", len(leads))
    for lead in leads:
        model, own = series[lead].model, [i for i, x in enumerate(series) if x.epidemic == lead]
        times = np.unique(np.hstack([series[i].edges for i in own]))
        times = times[times >= float(model.start) - 1e-9 * float(model.period)]
        _check_size(model, len(times) * len(points) * (_STATES if problem.has_noise else 1))
        # Without their names, the series of every epidemic share one compiled program.
        views = [dataclasses.replace(drawn[i], name="", epidemic=0, same_run_as=None) for i in own]
        states = _state_draws(views, times, np.arange(len(points)), problem.has_noise)
        columns = _quantiles(model, _measured(measure, views, times, states))
        index = pd.Index(times, name="time")
        if clock is not None:
            index = pd.DatetimeIndex(clock.dates(times), name="date").round("s")
        tables[series[lead].name] = pd.DataFrame(columns, index)
        finished()
    return pd.concat(tables, names=["series"]) if leads[1:] else tables.popitem()[1]


def _check_size(model: Any, states: int) -> None:
    if isinstance(model, CompartmentModel):
        size = sum(map(math.prod, Structure.of(model).shapes.values()))
        if size * states > _MAX_NUMBERS:
            raise InputError(
                f"bands of {size:,} compartments over these rows would pass the limit of "
                f"{_MAX_NUMBERS:,} numbers; use sj.simulate(fit.model, times) for the run alone"
            )


def _quantiles(model: Any, found: dict[str, Array]) -> dict[tuple[str, str], Floats]:
    layout = Structure.of(model).layout if isinstance(model, CompartmentModel) else None
    shapes, columns = {} if layout is None else layout.shapes, {}
    for name in [*filter(found.__contains__, shapes), *(x for x in found if x not in shapes)]:
        draws = np.moveaxis(np.asarray(found[name]), 1, 0)
        axes = layout.axes_of(name) if layout and name in shapes else model._axes_of(name)
        labels = entry_names(name, draws.shape[3:], axes)
        draws = draws.reshape(len(draws), -1, len(labels))
        usable = np.isfinite(draws).all(axis=(0, 2))
        if usable.mean() < 0.5:
            raise ComputationError(
                f"{name} is not finite for {np.sum(~usable)} of {len(draws[0])} draws near the "
                "estimates; check the model at those, as by sj.simulate(fit.model, times)"
            )
        if usable.mean() < 0.99:
            message = f"{np.mean(~usable):.0%} of the runs failed, and the bands leave them out"
            warnings.warn(message, ModelWarning, stacklevel=4)
        levels = np.quantile(draws[:, usable], list(_LEVELS.values()), axis=1)
        for k, label in enumerate(labels):
            columns |= {(label, key): x[:, k] for key, x in zip(_LEVELS, levels, strict=True)}
    return columns


def compartments_and_parameters(one: ObservedSeries, t: Array, y: State) -> dict[str, Array]:
    """A `Measure`: each compartment over all its stages, and each parameter that has a process."""
    if not isinstance(one.model, CompartmentModel):
        return y
    found, current = Structure.of(one.model).layout.totals(y), at_time(one.model, t).children()
    factors: Any = y.get(FACTORS, {})
    for name, log_factor in factors.items():
        stated = current[name] if name in current else one.observation[name]
        if isinstance(stated, Season | Covariate):
            stated = stated(t / one.model.period if isinstance(stated, Season) else t)
        found[name] = stated * jnp.exp(log_factor)
    return found
