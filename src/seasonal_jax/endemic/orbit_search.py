"""Finding a cycle without a guess.

The cycle of one period is followed from the averaged model's equilibrium as the seasons grow.
Longer ones are not joined to it in general, so Newton's method starts from runs that begin ever
further from it: long runs, which end near a stable cycle, and then short ones.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.endemic import homotopy as balance
from seasonal_jax.endemic.conservation_laws import ConservationLaws, FlatSystem
from seasonal_jax.endemic.newton import search_tolerance
from seasonal_jax.endemic.shooting import Orbit, close_orbit, shoot, system_of
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.numerics.control_flow import if_any, select, while_loop
from seasonal_jax.numerics.estimate import Status, first_failure, status_unless, tolerance
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.threshold.core.method import Quantity
from seasonal_jax.threshold.monodromy.solver import solve_by_monodromy

# Each start has the infected of the short cycle lowered by this many e-folds, then runs this long.
_DEPTHS = np.concatenate([np.geomspace(0.2, 20, 12), np.geomspace(0.1, 30, 48)])
_RUNS = np.concatenate([np.full(12, 120), 1 + np.arange(48) % 7]).astype(np.int32)
_FULL_STRENGTH = np.float64(1)


@compiled
def _run_on(
    model: CompartmentModel, frame: ConservationLaws, y: Array, depth: Any, periods: Any
) -> tuple[Array, Array]:
    flat = FlatSystem(model)
    y = jnp.where(frame.infected, y * jnp.exp(-depth), y)
    end = shoot(flat, system_of(flat), y, periods, 0.01 * search_tolerance())
    kept = jnp.all(frame.idle | (y == 0) | (end.y > 0))
    return end.y, first_failure(end.status, status_unless(kept, Status.NOT_CONVERGED))


def cycle_near(
    model: CompartmentModel, frame: ConservationLaws, guess: Array, periods: int, status: Array
) -> Orbit:
    """The cycle that Newton's method reaches from a guess, whose empty compartments may fill."""
    later, _ = _run_on(model, frame, guess, np.float64(0), np.int32(1))
    y = jnp.where(guess > 0, guess, later)
    return close_orbit(model, frame, y, np.int32(periods), _FULL_STRENGTH, status)


class _OrbitSearchState(NamedTuple):
    best: Orbit
    tried: Array


def _merit(orbit: Orbit, periods: int) -> Array:
    """Any cycle, then one of the length asked for, then one that is stable too."""
    return (orbit.status == 0) * (1 + (orbit.periods == periods) * (1 + orbit.stable))


def find_orbit(
    model: CompartmentModel, frame: ConservationLaws, initial: Array, periods: int, status: Array
) -> Orbit:
    """A cycle of exactly `periods`, stable if possible; failing that, one that divides it."""
    rest = balance.endemic(model, frame, initial, status)
    short = close_orbit(model, frame, rest.y, np.int32(1), np.float64(0), rest.status)
    seeded = jnp.where(frame.infected, jnp.maximum(initial, 1e-6 * frame.typical), initial)
    centre = jnp.where(short.status == 0, short.y, jnp.where(rest.status == 0, rest.y, seeded))
    enough = 2 if periods == 1 else 3

    def unsatisfied(search: _OrbitSearchState) -> Array:
        return (status == 0) & (_merit(search.best, periods) < enough) & (search.tried < len(_RUNS))

    def try_next(search: _OrbitSearchState) -> _OrbitSearchState:
        depth, length = jnp.asarray(_DEPTHS)[search.tried], jnp.asarray(_RUNS)[search.tried]
        # Under `vmap`, a point that has its answer runs for no time.
        length = jnp.where(unsatisfied(search), length, 0)
        y, ran = _run_on(model, frame, centre, depth, length)
        ran = first_failure(ran, status_unless(length > 0, Status.NOT_CONVERGED))
        orbit = close_orbit(model, frame, y, np.int32(periods), _FULL_STRENGTH, ran)
        better = _merit(orbit, periods) > _merit(search.best, periods)
        return _OrbitSearchState(select(better, orbit, search.best), search.tried + 1)

    best = while_loop(unsatisfied, try_next, _OrbitSearchState(short, jnp.int32(0))).best

    def why_not() -> Array:
        dies = solve_by_monodromy(model, Quantity.GROWTH, tolerance(None)).value < 0
        return jnp.where(dies, int(Status.NO_ENDEMIC_STATE), best.status).astype(jnp.int32)

    lost = (status == 0) & (best.status == int(Status.NOT_CONVERGED))
    return best._replace(y=best.highest, status=if_any(lost, why_not, best.status))
