"""What a long run settles into, and how that changes with a parameter."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tqdm import tqdm

from seasonal_jax.endemic.conservation_laws import ConservationLaws, FlatSystem, examine
from seasonal_jax.endemic.lyapunov import LongRun, long_run, nearly_repeats
from seasonal_jax.endemic.newton import Newton, in_model_order, raise_if_failed, search_tolerance
from seasonal_jax.endemic.periodic_orbit import multipliers_of
from seasonal_jax.endemic.shooting import Orbit, close_orbit, shoot, system_of
from seasonal_jax.errors import InputError
from seasonal_jax.model.arguments import whole_number
from seasonal_jax.model.compartments.model import CompartmentModel, require_compartments
from seasonal_jax.model.compartments.vector_field import with_stability_limit
from seasonal_jax.model.solve_for_parameter import require_number
from seasonal_jax.numerics.estimate import (
    Result,
    Status,
    first_failure,
    is_traced,
    nan_if_failed,
    status_unless,
)
from seasonal_jax.numerics.implicit_diff import stop_gradient, with_forward_derivatives_of
from seasonal_jax.numerics.xla.compiler_options import compiled

MAX_TRANSIENT, MAX_SAMPLES, MAX_VALUES = 100_000, 10_000, 10_000


class Attractor(Result):
    """Where a run has gone: `states[name]` has one row a period, all at the phase of `start`.

    `periods` is the length of the stable cycle reached, or 0 if there is none: the run is chaotic,
    quasi-periodic or still settling. `lyapunov` is the largest Lyapunov exponent, per unit of time,
    conserved totals aside. On a cycle it comes from the multipliers; otherwise it is a mean along
    the run, `error` is its standard error, and derivatives are NaN.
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


def attractor(model: CompartmentModel, *, transient: int = 400, samples: int = 128) -> Attractor:
    """Run from the initial state for `transient` periods, then watch for `samples` more.

    Attractors may coexist, and this is the one that the initial state leads to.

    >>> int(sj.attractor(sj.load("measles")).periods)
    2
    """
    require_compartments(model, "attractor")
    result = _attractor(model, *_lengths(transient, samples))
    raise_if_failed(result, "the attractor", model, {})
    return Attractor(in_model_order(model, result[0]), *result[1:])


def bifurcation_diagram(
    model: CompartmentModel,
    parameter: str,
    values: Any,
    *,
    transient: int = 400,
    samples: int = 128,
) -> Diagram:
    """The `attractor` at each value of a parameter.

    Where infection dies out, `ok` is false and the numbers are NaN. Any other failure raises.

    >>> sj.bifurcation_diagram(sj.load("measles"), "mu", [0.02, 0.04]).periods.tolist()
    [2, 1]
    """
    require_compartments(model, "bifurcation_diagram")
    require_number(model, parameter)
    lengths, values = _lengths(transient, samples), _checked_values(values)

    def at(value: Any) -> _Settled:
        changed = model.replace({parameter: value})
        result = _attractor(changed, *lengths)
        if not is_traced(result) and result.status != Status.NO_ENDEMIC_STATE:
            raise_if_failed(result, f"the attractor at {parameter} = {value:g}", changed, {})
        return result

    if is_traced((model, values)):
        rows = lax.map(at, jnp.asarray(values))
    else:
        for end in (values.min(), values.max()):
            model.replace({parameter: end})
        shown = tqdm(values, desc=parameter, unit=" values", delay=1, leave=False, disable=None)
        rows = jax.tree.map(lambda *leaves: np.stack(leaves), *map(at, shown))
        rows = jax.tree.map(jnp.asarray, rows)
    states = in_model_order(model, rows.states)
    return Diagram(
        states, rows.periods, rows.lyapunov, rows.error, rows.status, jnp.asarray(values), parameter
    )


class _Settled(NamedTuple):
    states: dict[str, Array]
    periods: Array
    lyapunov: Array
    error: Array
    status: Array


def _lengths(transient: int, samples: int) -> tuple[int, int]:
    return (
        whole_number(transient, "transient", MAX_TRANSIENT, least=0),
        whole_number(samples, "samples", MAX_SAMPLES, least=16),
    )


def _checked_values(values: Any) -> Any:
    try:
        array = jnp.asarray(values, float) if is_traced(values) else np.asarray(values, float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 1 or not 0 < array.size <= MAX_VALUES:
        raise InputError(
            f"values must be a list of 1 to {MAX_VALUES:,} numbers, not {values!r:.60}"
        )
    return array


def _attractor(model: CompartmentModel, transient: int, samples: int) -> _Settled:
    still = stop_gradient(model)
    frame, _, status = examine(still)
    run = long_run(still, frame, np.int32(transient), samples, status)
    y, periods, status = nearly_repeats(frame, run)
    orbit = close_orbit(still, frame, y, periods, np.float64(1), status)
    return _describe(model, frame, run, orbit)


def _on_cycle(
    flat: FlatSystem, y: Array, periods: Array, samples: int, closer: Array | float
) -> tuple[Array, Array]:
    """The states at the first whole periods of a cycle, and its monodromy."""
    system = with_stability_limit(system_of(flat), lax.stop_gradient(y))._replace(
        longest_step=1 / (32 * closer)
    )

    def run(y: Array) -> tuple[Array, Array]:
        def onward(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            y, rows = carry
            return shoot(flat, system, y, 1, 1e-4 * search_tolerance() / closer**3).y, rows.at[
                index
            ].set(y)

        return lax.fori_loop(0, periods, onward, (y, jnp.zeros((samples, y.size))))

    monodromy, rows = jax.jacfwd(run, has_aux=True)(y)
    return rows[jnp.arange(samples) % jnp.maximum(periods, 1)], monodromy


def _moved(arguments: tuple[CompartmentModel, int], found: Any) -> tuple[Array, Array]:
    (model, samples), (frame, y, periods, monodromy) = arguments, found
    flat = FlatSystem(model)
    system = with_stability_limit(system_of(flat), y)
    newton = Newton(frame, y, monodromy - jnp.eye(y.size))
    y = newton.root(lambda y: shoot(flat, system, y, periods).y - y, y, flat.initial)
    moved = _on_cycle(flat, y, periods, samples, 2.0)
    return nan_if_failed(moved, periods == 0)


@compiled
def _describe(
    model: CompartmentModel, frame: ConservationLaws, run: LongRun, orbit: Orbit
) -> _Settled:
    flat, samples = FlatSystem(stop_gradient(model)), len(run.states)
    gap = jnp.where(frame.idle | (orbit.y == 0), 0.0, jnp.log(run.states[-1] / orbit.y))
    reached = (orbit.status == 0) & orbit.stable & (jnp.max(abs(gap)) < 0.5)
    periods = jnp.where(reached, orbit.periods, 0)
    rows, monodromies = lax.map(
        lambda closer: _on_cycle(flat, orbit.highest, periods, samples, closer),
        jnp.array([1.0, 2.0]),
    )
    found = (frame, orbit.highest, periods, monodromies[1])
    rows, monodromy = with_forward_derivatives_of(
        (rows[1], monodromies[1]), _moved, (model, samples), found
    )

    def exponent(monodromy: Array) -> Array:
        leading = multipliers_of(frame, orbit.highest, monodromy)[0]
        return jnp.log(abs(leading)) / (jnp.maximum(periods, 1) * model.period)

    exact = exponent(monodromy)
    # Off a cycle the run's own numbers stand, with the NaN derivatives of `_moved`.
    states = jnp.where(reached, rows, run.states + (rows - stop_gradient(rows)))
    lyapunov = jnp.where(reached, exact, run.lyapunov + jnp.sum(rows - stop_gradient(rows)))
    # The second term is for the search, which leaves the cycle itself a little off.
    error = stop_gradient(
        abs(exact - exponent(monodromies[0])) + 0.01 * search_tolerance() / model.period
    )
    error = jnp.where(reached, error, run.error)
    states = jax.vmap(flat.unravel)(jnp.where(frame.accumulates, run.states, states))
    status = first_failure(run.status, status_unless(~jnp.isnan(lyapunov), Status.NOT_FINITE))
    states, lyapunov, error = nan_if_failed((states, lyapunov, error), status)
    return _Settled(states, periods, lyapunov, error, status)
