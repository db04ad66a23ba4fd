"""The attractor of a long run, its largest Lyapunov exponent, and bifurcation diagrams."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.endemic.conservation_laws import (
    ConservationLaws,
    FlatSystem,
    prepare,
    raise_if_failed,
)
from seasonal_jax.endemic.newton import NewtonStep, search_tolerance
from seasonal_jax.endemic.periodic_orbit import floquet_multipliers
from seasonal_jax.endemic.shooting import MAX_CYCLE_PERIODS, Orbit, PeriodMap, Shooting, solve_orbit
from seasonal_jax.model.arguments import vector, whole_number
from seasonal_jax.model.compartments.explicit_first import explicit_first
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.model import CompartmentModel, require_compartments
from seasonal_jax.model.solve_for_parameter import require_number
from seasonal_jax.numerics.control_flow import coarse_and_fine, is_traced
from seasonal_jax.numerics.estimate import Result, epsilon
from seasonal_jax.numerics.implicit_diff import stop_gradient, with_forward_derivatives_of
from seasonal_jax.numerics.ode.rescaling import above_underflow, log_scale
from seasonal_jax.numerics.ode.system import ODEState
from seasonal_jax.numerics.status import Status, first_failure, nan_if_failed, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.progress import progress_bar

MAX_TRANSIENT, MAX_SAMPLES, MAX_VALUES = 100_000, 10_000, 10_000
# The tangent vector has this many transient periods to find the direction of fastest growth.
_ALIGNMENT = 32
_BATCHES = 8  # for the standard error, by batch means
# A run that comes back within this relative distance is close enough to try for a cycle.
_RECURRENCE = 0.02


class Attractor(Result):
    """The long-run behaviour of a model, as a Poincaré section.

    Attributes:
        states: Each compartment, with one row a period, all at the phase of `start`.
        periods: The length of the stable cycle reached, or 0 if the run is chaotic, quasi-periodic
            or still in its transient.
        lyapunov: The largest Lyapunov exponent per unit of time, conserved totals aside. On a cycle
            it comes from the Floquet multipliers; otherwise it is a mean, with NaN derivatives.
        error: Of `lyapunov`. Off a cycle it is a standard error.
        status: A `Status` code.
    """

    states: dict[str, Array]
    periods: Array
    lyapunov: Array
    error: Array
    status: Array


class Diagram(Attractor):
    """An `Attractor` for each of the `values` of a `parameter`, along the first axis."""

    values: Array
    parameter: str = eqx.field(static=True)


@explicit_first
def attractor(model: CompartmentModel, *, transient: int = 400, samples: int = 128) -> Attractor:
    """The attractor that the initial state leads to: a cycle, or chaos. Others may coexist with it.

    Args:
        model: A compartment model.
        transient: The number of periods to discard first.
        samples: The number of periods to record.

    Returns:
        The state once a period, the length of any cycle, and the largest Lyapunov exponent.

    >>> int(sj.attractor(sj.load("measles")).periods)
    2
    """
    require_compartments(model, "attractor")
    result = _attractor(model, *_lengths(transient, samples))
    raise_if_failed(result, "the attractor", model)
    return Structure.of(model).layout.shown(result)


def bifurcation_diagram(
    model: CompartmentModel,
    parameter: str,
    values: Any,
    *,
    transient: int = 400,
    samples: int = 128,
) -> Diagram:
    """The `attractor` at each value of a parameter.

    Args:
        model: A compartment model.
        parameter: The name of one number, such as "beta.amplitude".
        values: The values to give it.
        transient: The number of periods to discard first, at each value.
        samples: The number of periods to record.

    Returns:
        One attractor a value. Where infection dies out, `ok` is false and the numbers are NaN. Any
        other failure raises.

    >>> sj.bifurcation_diagram(sj.load("measles"), "mu", [0.02, 0.04]).periods.tolist()
    [2, 1]
    """
    require_compartments(model, "bifurcation_diagram")
    require_number(model, parameter)
    lengths, values = _lengths(transient, samples), vector(values, "values", MAX_VALUES)

    def at(value: Any) -> Attractor:
        changed = model.replace({parameter: value})
        result = _attractor(changed, *lengths)
        if not is_traced(result) and result.status != Status.NO_ENDEMIC_STATE:
            raise_if_failed(result, f"the attractor at {parameter} = {value:g}", changed)
        return result

    if is_traced((model, values)):
        rows = lax.map(at, jnp.asarray(values))
    else:
        for end in (values.min(), values.max()):
            model.replace({parameter: end})  # a bad value is refused before the long runs
        found = []
        with progress_bar(None, total=len(values), desc=parameter, leave=False) as bar:
            for value in values:
                found.append(jax.device_get(at(value)))
                bar.update()
        rows = jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *found)
    fields = (rows.states, rows.periods, rows.lyapunov, rows.error, rows.status)
    return Structure.of(model).layout.shown(Diagram(*fields, jnp.asarray(values), parameter))


def _lengths(transient: int, samples: int) -> tuple[int, int]:
    transient = whole_number(transient, "transient", MAX_TRANSIENT, least=0)
    return transient, whole_number(samples, "samples", MAX_SAMPLES, least=16)


def _attractor(model: CompartmentModel, transient: int, samples: int) -> Attractor:
    fixed = stop_gradient(model)
    laws, status = prepare(fixed)
    run = _long_run(fixed, laws, np.int32(transient), samples, status)
    y, periods, status = _find_recurrence(laws, run)
    orbit = solve_orbit(fixed, Shooting(laws, y, periods), np.float64(1), status)
    return _describe(model, laws, run, orbit)


class _LongRun(NamedTuple):
    states: Array  # one row a period
    lyapunov: Array
    error: Array
    status: Array


@compiled
def _long_run(
    model: CompartmentModel, laws: ConservationLaws, transient: Any, samples: int, status: Array
) -> _LongRun:
    """The Poincaré section, and the largest Lyapunov exponent by Benettin's method."""
    system = FlatSystem(model)
    infected = laws.infected & ~laws.inert

    def rescale(y: Array, scale_exponent: Array) -> tuple[Array, Array]:
        factor, scale_exponent = above_underflow(jnp.sum(infected * y), scale_exponent)
        return jnp.where(infected, factor * y, y), scale_exponent

    def advance(now: ODEState, y: Array) -> tuple[Array, ODEState]:
        rate = system.fastest_rate(y)
        run = PeriodMap(system, 0.01 * search_tolerance(), fastest_rate=rate, rescale=rescale)
        # Every period starts at the same time, so that the clock loses no digits.
        end = run(y, step=now.step, scale_exponent=now.scale_exponent, status=now.status)
        return end.y, end

    def size_of(y: Array) -> Array:
        """What perturbations are relative to, with a floor for what is empty or dying out."""
        floor = epsilon() ** 0.75 * jnp.where(infected, laws.prevalence(y), 1.0) * laws.population
        return jnp.where(laws.inert, laws.population, abs(y) + floor + jnp.finfo(y.dtype).tiny)

    def tangent_step(carry: tuple[ODEState, Array], _: None) -> tuple[Any, tuple[Array, ...]]:
        now, direction = carry
        scale = size_of(now.y)
        basis = laws.basis_for(scale)
        direction = basis @ (~laws.neutral * (basis.T @ direction)) * (now.y != 0)
        direction /= jnp.linalg.norm(direction)
        run = partial(advance, now)
        y, tangent, end = jax.jvp(run, (now.y,), (scale * direction,), has_aux=True)
        tangent = jnp.where(laws.inert, 0.0, tangent / size_of(y))
        log_factor = log_scale(end.scale_exponent)
        unscaled = jnp.where(infected, y * jnp.exp(log_factor), y)
        log_prevalence = jnp.log(laws.prevalence(y)) + log_factor
        return (end, tangent), (unscaled, jnp.log(jnp.linalg.norm(tangent)), log_prevalence)

    first = PeriodMap(system).initial_state(system.initial, status=status)
    first = lax.fori_loop(0, transient - _ALIGNMENT, lambda _, now: advance(now, now.y)[1], first)
    direction = jnp.asarray(np.random.default_rng(0).normal(size=system.initial.size))
    (last, _), rows = lax.scan(tangent_step, (first, direction), length=_ALIGNMENT + samples)
    states, growth, logs = (row[_ALIGNMENT:] for row in rows)

    batches = growth[: samples // _BATCHES * _BATCHES].reshape(_BATCHES, -1).mean(axis=1)
    error = batches.std(ddof=1) / _BATCHES**0.5
    falling = jnp.all((logs[1:] < logs[:-1]) | jnp.isneginf(logs[1:]))
    dies_out = falling & (jnp.max(logs) < 2 * np.log(epsilon()))
    negative = jnp.any(states < -search_tolerance() * laws.population)
    status = first_failure(
        last.status,
        status_unless(~dies_out, Status.NO_ENDEMIC_STATE),
        status_unless(~negative, Status.NEGATIVE),
    )
    return _LongRun(states, growth.mean() / model.period, error / model.period, status)


@compiled
def _find_recurrence(laws: ConservationLaws, run: _LongRun) -> tuple[Array, Array, Array]:
    """The last state, a number of periods that may close it into a cycle, and a status."""
    # A strain that another has excluded is absent from the cycle, though never from the run.
    shares = run.states / laws.population
    reference = jnp.where(laws.infected, laws.prevalence(run.states)[:, None], 1.0)
    present = jnp.any(shares > epsilon() * reference, axis=0) | laws.inert
    logs = jnp.where(present & ~laws.inert, jnp.log(shares), 0.0)
    half = len(logs) // 2
    lags = np.arange(1, min(MAX_CYCLE_PERIODS, half) + 1)
    gaps = jnp.max(abs(logs[-half:] - logs[np.arange(-half, 0) - lags[:, None]]), axis=(1, 2))
    # A multiple of the true length does no harm: the search reports the least that closes.
    best = jnp.argmax(gaps <= 4 * jnp.nanmin(gaps) + 100 * search_tolerance())
    status = first_failure(run.status, status_unless(gaps[best] < _RECURRENCE, Status.NO_CYCLE))
    return present * run.states[-1], (best + 1).astype(jnp.int32), status


def _on_cycle(
    system: FlatSystem, y: Array, periods: Array, samples: int, refinement: Array | float
) -> tuple[Array, Array]:
    """The states at the first whole periods of a cycle, and its monodromy matrix."""
    tolerance, rate = 1e-4 * search_tolerance() / refinement**3, system.fastest_rate(y)
    period_map = PeriodMap(system, tolerance, fastest_rate=rate, longest_step=1 / (32 * refinement))
    end = (period_map.start + period_map.period)[None]

    def advance(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, rows, monodromy = carry
        factor, path, _ = period_map.monodromy(y, end)
        return path[0], rows.at[index].set(y), factor @ monodromy

    first = (y, jnp.zeros((samples, y.size)), jnp.eye(y.size))
    _, rows, monodromy = lax.fori_loop(0, periods, advance, first)
    return rows[jnp.arange(samples) % jnp.maximum(periods, 1)], monodromy


def _surrogate(arguments: tuple[CompartmentModel, int], found: Any) -> tuple[Array, Array]:
    """`_on_cycle`, for its derivatives in the model."""
    (model, samples), (laws, y, periods, monodromy) = arguments, found
    system = FlatSystem(model)
    period_map = PeriodMap(system, fastest_rate=system.fastest_rate(y))
    newton = NewtonStep(laws, y, monodromy - jnp.eye(y.size))
    y = newton.root(lambda y: period_map(y, periods).y - y, y, system.initial)
    return nan_if_failed(_on_cycle(system, y, periods, samples, 2.0), periods == 0)


@compiled
def _describe(
    model: CompartmentModel, laws: ConservationLaws, run: _LongRun, orbit: Orbit
) -> Attractor:
    system, samples = FlatSystem(stop_gradient(model)), len(run.states)
    gap = jnp.where(laws.inert | (orbit.y == 0), 0.0, jnp.log(run.states[-1] / orbit.y))
    reached = (orbit.status == 0) & orbit.stable & (jnp.max(abs(gap)) < 0.5)
    periods = jnp.where(reached, orbit.periods, 0)
    coarse, fine = coarse_and_fine(partial(_on_cycle, system, orbit.peak, periods, samples), 1, 2.0)
    found = (laws, orbit.peak, periods, fine[1])
    rows, monodromy = with_forward_derivatives_of(fine, _surrogate, (model, samples), found)

    def exponent(monodromy: Array) -> Array:
        leading = floquet_multipliers(laws, orbit.peak, monodromy)[0]
        return jnp.log(abs(leading)) / (jnp.maximum(periods, 1) * model.period)

    exact = exponent(monodromy)
    # Off a cycle the run's own numbers stand, with the NaN derivatives of `_surrogate`.
    states = jnp.where(reached, rows, run.states + (rows - stop_gradient(rows)))
    lyapunov = jnp.where(reached, exact, run.lyapunov + jnp.sum(rows - stop_gradient(rows)))
    # The second term is for the search, which leaves the cycle itself a little off.
    error = abs(exact - exponent(coarse[1])) + 0.01 * search_tolerance() / model.period
    error = jnp.where(reached, stop_gradient(error), run.error)
    states = jax.vmap(system.unravel)(jnp.where(laws.accumulator, run.states, states))
    status = first_failure(run.status, status_unless(~jnp.isnan(lyapunov), Status.NOT_FINITE))
    states, lyapunov, error = nan_if_failed((states, lyapunov, error), status)
    return Attractor(states, periods, lyapunov, error, status)
