"""Endemic periodic orbits of one or several periods, with their Floquet multipliers."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.endemic.conservation_laws import (
    ConservationLaws,
    FlatSystem,
    raise_if_failed,
    relative,
)
from seasonal_jax.endemic.newton import NewtonStep
from seasonal_jax.endemic.orbit_search import find_orbit
from seasonal_jax.endemic.shooting import MAX_CYCLE_PERIODS, Orbit, PeriodMap
from seasonal_jax.errors import ModelWarning
from seasonal_jax.model.arguments import whole_number
from seasonal_jax.model.compartments.explicit_first import explicit_first
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.model import CompartmentModel, require_compartments
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.estimate import Result, tolerance
from seasonal_jax.numerics.implicit_diff import stop_gradient, with_forward_derivatives_of
from seasonal_jax.numerics.status import Status, first_failure, nan_if_failed, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled

SAMPLES_A_PERIOD = 64
_MAX_REFINEMENTS = 4
REASONS = {
    Status.NOT_CONVERGED: "Newton's method did not converge; check that deaths balance births, or "
    "pass a `guess` from the end of a run, or a larger rtol"
}


class EndemicCycle(Result):
    """An endemic periodic orbit. An accumulator, which only counts, starts from its initial size.

    Attributes:
        times: From the model's start, over all the periods asked for.
        states: Each compartment, with one row a time.
        periods: The minimal period, in forcing periods. It may divide the number asked for.
        stable: Whether `modulus` is below 1.
        modulus: Of the leading Floquet multiplier, neutral ones aside.
        neutral: The number of conserved totals and accumulators.
        error: The largest relative error of a compartment.
        status: A `Status` code.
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
        """The Floquet multipliers over all `times`, by descending modulus; `neutral` 1s last."""
        return self._multipliers


@explicit_first
def endemic_cycle(
    model: CompartmentModel,
    periods: int = 1,
    *,
    guess: Mapping[str, Any] | None = None,
    rtol: ArrayLike | None = None,
) -> EndemicCycle:
    """An endemic periodic orbit, stable or not: a solution that repeats after this many periods.

    The orbit of one period is the one that grows out of the averaged model's equilibrium. Of longer
    (subharmonic) ones, a stable one is preferred.

    Args:
        model: A compartment model.
        periods: The orbit's length in forcing periods. If only a shorter one is found, the result
            says so, and a plain call warns.
        guess: Sizes of compartments at `start`, to pick the orbit near them.
        rtol: The relative tolerance, 1e-8 by default.

    Returns:
        The orbit and its Floquet multipliers.

    >>> cycle = sj.endemic_cycle(sj.load("sir-births").replace({"beta.amplitude": 0.05}))
    >>> round(float(cycle.modulus), 2), bool(cycle.stable)
    (0.99, True)
    """
    require_compartments(model, "endemic_cycle")
    result = attempt_cycle(model, periods, guess, rtol)
    require_found(result, model)
    if not is_traced(result) and result.periods < periods:
        message = f"no cycle of {periods} periods was found; this one repeats after"
        warnings.warn(f"{message} {int(result.periods)}", ModelWarning, stacklevel=3)
    return result


def attempt_cycle(
    model: CompartmentModel, periods: int, guess: Mapping[str, Any] | None, rtol: ArrayLike | None
) -> EndemicCycle:
    """`endemic_cycle`, with a status in place of an error."""
    periods, target = whole_number(periods, "periods", MAX_CYCLE_PERIODS), tolerance(rtol)
    laws, orbit = find_orbit(stop_gradient(model), periods, guess)
    return Structure.of(model).layout.shown(_describe(model, laws, orbit, periods, target))


def require_found(cycle: EndemicCycle, model: CompartmentModel) -> None:
    raise_if_failed(cycle, "the endemic cycle", model, REASONS)


def _times(model: CompartmentModel, periods: int) -> Array:
    return model.start + model.period * np.arange(periods * SAMPLES_A_PERIOD + 1) / SAMPLES_A_PERIOD


class _Refinement(NamedTuple):
    """One run round the orbit. Each level has shorter steps than the last, to show its error."""

    level: Array
    y: Array
    path: Array
    monodromy: Array
    error: Array
    converged: Array
    status: Array


def _period_map(system: FlatSystem, y: Array, target: Array, level: Array) -> PeriodMap:
    # An orbit may be nearly at rest, and then the steps must be short for the multipliers' sake.
    rate, longest = system.fastest_rate(y) * 2.0**level, 0.5**level / SAMPLES_A_PERIOD
    return PeriodMap(system, 1e-3 * target * 0.1**level, fastest_rate=rate, longest_step=longest)


def _surrogate(arguments: tuple[CompartmentModel, int], found: Any) -> tuple[Array, Array]:
    """The path and the monodromy matrix, for their derivatives in the model."""
    (model, periods), (laws, last, target) = arguments, found
    system, times = FlatSystem(model), _times(model, periods)[1:]
    period_map = _period_map(system, last.y, target, last.level - 1)
    newton = NewtonStep(laws, last.y, last.monodromy - jnp.eye(last.y.size))
    y = newton.root(lambda y: period_map.path(y, times)[0][-1] - y, last.y, system.initial)
    monodromy, path, _ = period_map.monodromy(y, times)
    return jnp.vstack([y, path]), monodromy


def _refined(
    system: FlatSystem, laws: ConservationLaws, orbit: Orbit, times: Array, target: Array
) -> _Refinement:
    size = orbit.y.size

    def refine(last: _Refinement) -> _Refinement:
        period_map = _period_map(system, last.y, target, last.level)
        monodromy, path, status = period_map.monodromy(last.y, times[1:], last.status)
        path = jnp.vstack([last.y, path])
        newton = NewtonStep(laws, last.y, monodromy - jnp.eye(size))
        step = newton.step(last.y, path[-1] - last.y, system.initial)
        error = (
            jnp.max(abs(path - last.path) / laws.scale(path))
            + jnp.max(abs(step) / newton.scale + abs(laws.violation(last.y, system.initial)))
            + newton.rounding()
        )
        change = jnp.max(abs(relative(monodromy - last.monodromy, newton.scale)))
        norm = jnp.max(abs(relative(monodromy, newton.scale)))
        converged = (error <= target) & (change <= target * jnp.maximum(norm, 1))
        y = jnp.where((last.y > 0) & ~laws.inert, last.y + step, last.y)
        return _Refinement(last.level + 1, y, path, monodromy, error, converged, status)

    def unconverged(last: _Refinement) -> Array:
        return ~last.converged & (last.status == 0) & (last.level < _MAX_REFINEMENTS)

    path = jnp.full((times.size, size), jnp.nan)
    unknown = (path, jnp.eye(size), jnp.zeros(()), jnp.bool_(False))
    first = _Refinement(jnp.int32(0), orbit.y, *unknown, orbit.status)
    return lax.while_loop(unconverged, refine, first)


@compiled
def _describe(
    model: CompartmentModel, laws: ConservationLaws, orbit: Orbit, periods: int, target: Any
) -> EndemicCycle:
    system, times = FlatSystem(stop_gradient(model)), _times(model, periods)
    last = _refined(system, laws, orbit, stop_gradient(times), stop_gradient(target))
    status = first_failure(last.status, status_unless(last.converged, Status.NOT_CONVERGED))
    path, monodromy = with_forward_derivatives_of(
        (last.path, last.monodromy), _surrogate, (model, periods), (laws, last, target)
    )
    multipliers = floquet_multipliers(laws, last.y, monodromy)
    numbers = (jax.vmap(system.unravel)(path), abs(multipliers[0]), last.error, multipliers)
    states, modulus, error, multipliers = nan_if_failed(numbers, status)
    found = (jnp.where(status == 0, orbit.periods, 0), modulus < 1, modulus, laws.neutral.sum())
    return EndemicCycle(times, states, *found, error, status, multipliers)


def floquet_multipliers(laws: ConservationLaws, y: Array, monodromy: Array) -> Array:
    scale = laws.scale(y)
    return laws.spectrum(laws.scaled(monodromy, scale), scale, jnp.abs, 1.0)
