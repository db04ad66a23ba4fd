"""Endemic cycles of one or several periods, with their Floquet multipliers."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.endemic.conservation_laws import ConservationLaws, FlatSystem, examine
from seasonal_jax.endemic.newton import Newton, guessed, in_model_order, raise_if_failed, relative
from seasonal_jax.endemic.orbit_search import cycle_near, find_orbit
from seasonal_jax.endemic.shooting import MAX_PERIODS, Orbit, system_of
from seasonal_jax.endemic.stability import spectrum
from seasonal_jax.errors import ModelWarning
from seasonal_jax.model.arguments import whole_number
from seasonal_jax.model.compartments.model import CompartmentModel, require_compartments
from seasonal_jax.model.compartments.vector_field import with_stability_limit
from seasonal_jax.numerics.batching import PLAIN
from seasonal_jax.numerics.estimate import (
    Result,
    Status,
    first_failure,
    is_traced,
    nan_if_failed,
    status_unless,
    tolerance,
)
from seasonal_jax.numerics.implicit_diff import stop_gradient, with_forward_derivatives_of
from seasonal_jax.numerics.ode.integrate import ODEState, init_state, integrate_to
from seasonal_jax.numerics.xla.compiler_options import compiled

SAMPLES_A_PERIOD = 64
_MAX_PASSES = 4

REASONS = {
    Status.NOT_CONVERGED: "none was found to the tolerance; check that deaths balance births, or "
    "pass a `guess` from the end of a run, or a larger rtol",
}


class EndemicCycle(Result):
    """A cycle at `times`, from the model's start; `states[name]` has one row a time.

    `periods` is the fewest after which it repeats, and may be a divisor of the number asked for.
    `modulus` is that of the leading multiplier, neutral ones aside. `error` is the largest relative
    error of a compartment. One that only accumulates starts from its initial size.
    """

    times: Array
    states: dict[str, Array]
    periods: Array
    stable: Array
    modulus: Array
    neutral: Array
    error: Array
    status: Array
    _multipliers: Array

    @property
    def state(self) -> dict[str, Array]:
        """Every compartment at the model's start."""
        axis = self.times.ndim - 1
        return {name: jnp.take(rows, 0, axis) for name, rows in self.states.items()}

    @property
    def multipliers(self) -> Array:
        """Over all the periods asked for, by descending modulus; then a 1 for each of `neutral`
        directions, which are conserved totals and compartments that only accumulate."""
        return self._multipliers


def endemic_cycle(
    model: CompartmentModel,
    periods: int = 1,
    *,
    guess: Mapping[str, Any] | None = None,
    rtol: ArrayLike | None = None,
) -> EndemicCycle:
    """A solution with infection that repeats after this many periods, stable or not.

    The cycle of one period is the one that grows out of the averaged model's equilibrium. Of longer
    ones, a stable one is preferred. If the only cycle found has a shorter period, the result says
    so, and a plain call warns. A `guess`, a dict of compartments at `start`, picks the one near it.

    >>> cycle = sj.endemic_cycle(sj.load("sir-births").replace({"beta.amplitude": 0.05}))
    >>> round(float(cycle.modulus), 2), bool(cycle.stable)
    (0.99, True)
    """
    require_compartments(model, "endemic_cycle")
    result = attempt_cycle(model, periods, guess, rtol)
    require_found(result, model)
    if not is_traced(result) and result.periods < periods:
        message = (
            f"no cycle of {periods} periods was found; this one repeats after {int(result.periods)}"
        )
        warnings.warn(message, ModelWarning, stacklevel=2)
    return result


def attempt_cycle(
    model: CompartmentModel, periods: int, guess: Mapping[str, Any] | None, rtol: ArrayLike | None
) -> EndemicCycle:
    """`endemic_cycle`, with a status in place of an error."""
    periods, target = whole_number(periods, "periods", MAX_PERIODS), tolerance(rtol)
    frame, orbit = search(stop_gradient(model), periods, guess)
    times, states, *rest = _describe(model, frame, orbit, periods, target)
    return EndemicCycle(times, in_model_order(model, states), *rest)


def require_found(cycle: EndemicCycle, model: CompartmentModel) -> None:
    raise_if_failed(cycle, "the endemic cycle", model, REASONS)


def search(
    model: CompartmentModel, periods: int, guess: Mapping[str, Any] | None
) -> tuple[ConservationLaws, Orbit]:
    frame, initial, status = examine(model)
    if guess is None:
        return frame, find_orbit(model, frame, initial, periods, status)
    return frame, cycle_near(model, frame, guessed(model, guess, initial), periods, status)


def _times(model: CompartmentModel, periods: int) -> Array:
    return model.start + model.period * np.arange(periods * SAMPLES_A_PERIOD + 1) / SAMPLES_A_PERIOD


class _Pass(NamedTuple):
    """One run round the cycle. Each has shorter steps than the one before, to show its error."""

    passes: Array
    y: Array
    path: Array
    monodromy: Array
    error: Array
    settled: Array
    status: Array


def _run(
    flat: FlatSystem, y: Array, periods: int, target: Array, passes: Array, status: ArrayLike = 0
) -> tuple[Array, tuple[Array, Array]]:
    # A cycle may be nearly at rest, and then the steps must be short for the multipliers' sake.
    system = with_stability_limit(system_of(flat), lax.stop_gradient(y))
    system = system._replace(
        fastest_rate=system.fastest_rate * 2.0**passes, longest_step=0.5**passes / SAMPLES_A_PERIOD
    )

    def reach(position: ODEState, time: Array) -> tuple[ODEState, Array]:
        position = integrate_to(system, position, time, 1e-3 * target * 0.1**passes, PLAIN)
        return position, position.y

    first = init_state(system.breakpoints, flat.dynamics.start, y)._replace(
        status=jnp.int32(status)
    )
    end, path = lax.scan(reach, first, _times(flat.dynamics.model, periods)[1:])
    return end.y, (jnp.vstack([y, path]), end.status)


def _moved(arguments: tuple[CompartmentModel, int], found: Any) -> tuple[Array, Array]:
    (model, periods), (frame, last, target) = arguments, found
    flat = FlatSystem(model)

    def run(y: Array) -> tuple[Array, tuple[Array, Array]]:
        return _run(flat, y, periods, target, last.passes - 1)

    newton = Newton(frame, last.y, last.monodromy - jnp.eye(last.y.size))
    y = newton.root(lambda y: run(y)[0] - y, last.y, flat.initial)
    monodromy, (path, _) = jax.jacfwd(run, has_aux=True)(y)
    return path, monodromy


def _polished(
    flat: FlatSystem, frame: ConservationLaws, orbit: Orbit, periods: int, target: Array
) -> _Pass:
    size = orbit.y.size

    def again(last: _Pass) -> _Pass:
        monodromy, (path, status) = jax.jacfwd(_run, 1, has_aux=True)(
            flat, last.y, periods, target, last.passes, last.status
        )
        newton = Newton(frame, last.y, monodromy - jnp.eye(size))
        step = newton.step(last.y, path[-1] - last.y, flat.initial)
        error = (
            jnp.max(abs(path - last.path) / frame.scale(path))
            + jnp.max(abs(step) / newton.scale + abs(frame.excess(last.y, flat.initial)))
            + newton.rounding()
        )
        change, whole = (
            jnp.max(abs(relative(matrix, newton.scale)))
            for matrix in (monodromy - last.monodromy, monodromy)
        )
        settled = (error <= target) & (change <= target * jnp.maximum(whole, 1))
        y = jnp.where((last.y > 0) & ~frame.idle, last.y + step, last.y)
        return _Pass(last.passes + 1, y, path, monodromy, error, settled, status)

    def unsettled(last: _Pass) -> Array:
        return ~last.settled & (last.status == 0) & (last.passes < _MAX_PASSES)

    path = jnp.full((periods * SAMPLES_A_PERIOD + 1, size), jnp.nan)
    unknown = (path, jnp.eye(size), jnp.zeros(()), jnp.bool_(False))
    return lax.while_loop(unsettled, again, _Pass(jnp.int32(0), orbit.y, *unknown, orbit.status))


@compiled
def _describe(
    model: CompartmentModel, frame: ConservationLaws, orbit: Orbit, periods: int, target: Any
) -> tuple[Any, ...]:
    flat = FlatSystem(stop_gradient(model))
    last = _polished(flat, frame, orbit, periods, stop_gradient(target))
    status = first_failure(last.status, status_unless(last.settled, Status.NOT_CONVERGED))
    path, monodromy = with_forward_derivatives_of(
        (last.path, last.monodromy), _moved, (model, periods), (frame, last, target)
    )
    multipliers = multipliers_of(frame, last.y, monodromy)
    states, modulus, error, multipliers = nan_if_failed(
        (jax.vmap(flat.unravel)(path), abs(multipliers[0]), last.error, multipliers), status
    )
    found = (jnp.where(status == 0, orbit.periods, 0), modulus < 1, modulus, frame.neutral.sum())
    return _times(model, periods), states, *found, error, status, multipliers


def multipliers_of(frame: ConservationLaws, y: Array, monodromy: Array) -> Array:
    scale = frame.scale(y)
    matrix = relative(jnp.where(frame.accumulates[:, None], 0.0, monodromy), scale)
    return spectrum(matrix, frame.basis_for(scale), frame.neutral, jnp.abs, 1.0)
