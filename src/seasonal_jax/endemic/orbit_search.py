"""Finding a periodic orbit, with or without a guess.

The orbit of one period is continued from the averaged model's equilibrium as the forcing grows.
Subharmonic ones are not connected to it in general, so Newton's method starts from runs that begin
ever further from it: long runs, which end near a stable orbit, and then short ones.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.endemic import homotopy
from seasonal_jax.endemic.conservation_laws import ConservationLaws, FlatSystem, prepare
from seasonal_jax.endemic.newton import checked_guess, search_tolerance
from seasonal_jax.endemic.shooting import Orbit, PeriodMap, Shooting, solve_orbit
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.numerics.control_flow import if_any, select, while_loop
from seasonal_jax.numerics.estimate import tolerance
from seasonal_jax.numerics.status import Status, first_failure, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.threshold.core.method import Quantity
from seasonal_jax.threshold.monodromy.solver import solve_by_monodromy

# Each start lowers the log of the one-period orbit's infected by this much, then runs this long.
_LOG_REDUCTIONS = np.concatenate([np.geomspace(0.2, 20, 12), np.geomspace(0.1, 30, 48)])
_RUNS = np.concatenate([np.full(12, 120), 1 + np.arange(48) % 7]).astype(np.int32)
_FULL_FORCING = np.float64(1)


def find_orbit(model: CompartmentModel, periods: int, guess: Any) -> tuple[ConservationLaws, Orbit]:
    """The model's conservation laws, and an orbit near the user's `guess` if that is not None."""
    laws, status = prepare(model)
    if guess is None:
        return laws, _multistart(model, laws, periods, status)
    y = checked_guess(model, guess, laws.initial)
    # The compartments that the guess leaves empty may fill within a period.
    later, _ = _perturbed_run(model, laws, y, np.float64(0), np.int32(1))
    shooting = Shooting(laws, jnp.where(y > 0, y, later), np.int32(periods))
    return laws, solve_orbit(model, shooting, _FULL_FORCING, status)


@compiled
def _perturbed_run(
    model: CompartmentModel, laws: ConservationLaws, y: Array, log_reduction: Any, periods: Any
) -> tuple[Array, Array]:
    y = jnp.where(laws.infected, y * jnp.exp(-log_reduction), y)
    end = PeriodMap(FlatSystem(model), 0.01 * search_tolerance())(y, periods)
    positive = jnp.all(laws.inert | (y == 0) | (end.y > 0))
    return end.y, first_failure(end.status, status_unless(positive, Status.NOT_CONVERGED))


class _OrbitSearchState(NamedTuple):
    best: Orbit
    tried: Array


def _score(orbit: Orbit, periods: int) -> Array:
    """Any orbit, then one of the length asked for, then one that is stable too."""
    return (orbit.status == 0) * (1 + (orbit.periods == periods) * (1 + orbit.stable))


def _multistart(
    model: CompartmentModel, laws: ConservationLaws, periods: int, status: Array
) -> Orbit:
    """An orbit of exactly `periods`, stable if possible; failing that, one that divides it."""
    steady = homotopy.endemic(model, laws, status)
    short = solve_orbit(model, Shooting(laws, steady.y, np.int32(1)), np.float64(0), steady.status)
    seeded = jnp.maximum(laws.initial, jnp.where(laws.infected, 1e-6 * laws.population, -jnp.inf))
    centre = jnp.where(short.status == 0, short.y, jnp.where(steady.status == 0, steady.y, seeded))
    enough = 2 if periods == 1 else 3

    def unsatisfied(search: _OrbitSearchState) -> Array:
        return (status == 0) & (_score(search.best, periods) < enough) & (search.tried < len(_RUNS))

    def try_next(search: _OrbitSearchState) -> _OrbitSearchState:
        log_reduction = jnp.asarray(_LOG_REDUCTIONS)[search.tried]
        # Under `vmap`, a point that has its answer runs for no time.
        length = jnp.where(unsatisfied(search), jnp.asarray(_RUNS)[search.tried], 0)
        y, ran = _perturbed_run(model, laws, centre, log_reduction, length)
        ran = first_failure(ran, status_unless(length > 0, Status.NOT_CONVERGED))
        orbit = solve_orbit(model, Shooting(laws, y, np.int32(periods)), _FULL_FORCING, ran)
        better = _score(orbit, periods) > _score(search.best, periods)
        return _OrbitSearchState(select(better, orbit, search.best), search.tried + 1)

    best = while_loop(unsatisfied, try_next, _OrbitSearchState(short, jnp.int32(0))).best

    def diagnose() -> Array:
        dies = solve_by_monodromy(model, Quantity.GROWTH, tolerance(None)).value < 0
        return jnp.where(dies, int(Status.NO_ENDEMIC_STATE), best.status).astype(jnp.int32)

    failed = (status == 0) & (best.status == int(Status.NOT_CONVERGED))
    return best._replace(y=best.peak, status=if_any(failed, diagnose, best.status))
