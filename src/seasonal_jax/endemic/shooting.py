"""The map from one period to a later one, and the search for its fixed points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.endemic.conservation_laws import ConservationLaws, FlatSystem, flatten
from seasonal_jax.endemic.newton import search_tolerance
from seasonal_jax.endemic.stability import spectrum
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.vector_field import with_stability_limit
from seasonal_jax.numerics.batching import PLAIN
from seasonal_jax.numerics.estimate import Status, epsilon, first_failure, status_unless
from seasonal_jax.numerics.ode.integrate import Field, ODEState, System, init_state, integrate_to
from seasonal_jax.numerics.roots.continuation import ARRIVED, ContinuationRange, follow, towards
from seasonal_jax.numerics.xla.compiler_options import compiled

MAX_PERIODS = 32


def system_of(flat: FlatSystem, strength: Array | None = None) -> System:
    """The equations on vectors. A `strength` of 0 averages the seasons away."""

    def field_on(piece: Array) -> Field:
        seasonal = flat.dynamics.field_on(piece)

        def field(t: Array, y: Array) -> Array:
            change = flatten(seasonal(t, flat.unravel(y)))
            if strength is None:
                return change
            return strength * change + (1 - strength) * flat.mean_field(y)

        return field

    return flat.dynamics.system(field_on)


def shoot(
    flat: FlatSystem,
    system: System,
    y: Array,
    periods: ArrayLike,
    tolerance: ArrayLike | None = None,
) -> ODEState:
    """A run of whole periods; by default, close enough for a search."""
    tolerance = 1e-4 * search_tolerance() if tolerance is None else tolerance
    start, breakpoints = flat.dynamics.start, flat.dynamics.breakpoints
    until = start + periods * breakpoints.period
    return integrate_to(system, init_state(breakpoints, start, y), until, tolerance, PLAIN)


def mismatch(
    flat: FlatSystem,
    frame: ConservationLaws,
    like: Array,
    x: Array,
    run: Callable[[Array], ODEState],
) -> Array:
    """How far a run from the logarithms `x` ends from them. What is 0 in `like` must stay 0."""
    held, y = held_in(frame, like), state_of(flat, frame, like, x)
    end = run(y)
    sound = (end.status == 0) & jnp.all(frame.idle | ~held | (end.y == 0))
    gap = frame.to_logs(jnp.where(held, 1.0, end.y)) - x - frame.excess(y, flat.initial)
    return jnp.where(held, x, gap) * jnp.where(sound & jnp.all(held | (end.y > 0)), 1.0, jnp.nan)


def held_in(frame: ConservationLaws, y: Array) -> Array:
    """The components that a search leaves alone."""
    return frame.idle | (y == 0)


def logs_of(frame: ConservationLaws, y: Array) -> Array:
    return jnp.where(held_in(frame, y), 0.0, frame.to_logs(y))


def monodromy_of(frame: ConservationLaws, like: Array, jacobian: Array) -> Array:
    """From the Jacobian of `mismatch`, a matrix with the multipliers of what is not held.

    What is held gets a multiplier of 0, and a conserved total one between 0 and 1.
    """
    return jnp.where(held_in(frame, like)[:, None], 0.0, jacobian + jnp.eye(like.size))


def state_of(flat: FlatSystem, frame: ConservationLaws, like: Array, x: Array) -> Array:
    return frame.from_logs(x, held_in(frame, like), jnp.where(frame.idle, flat.initial, 0.0))


class Orbit(NamedTuple):
    y: Array  # at `start`
    highest: Array  # of its states whole periods apart, the one with most infection
    periods: Array  # the fewest after which it returns
    stable: Array  # against changes in the compartments that are not empty
    status: Array


def _round_trip(
    frame: ConservationLaws, y: Array, one_period: Callable[[Array], Array], most: Array
) -> tuple[Array, Array]:
    """The fewest periods that divide `most` and bring `y` back, and the highest state met."""

    def away(carry: tuple[Array, Array, Array]) -> Array:
        count, now, _ = carry
        gap = jnp.max(jnp.where(frame.idle, 0.0, abs(now - y) / frame.scale(y)))
        back = (count > 0) & (most % jnp.maximum(count, 1) == 0) & (gap < 10 * search_tolerance())
        return (count < most) & ~back

    def onward(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, now, best = carry
        higher = frame.prevalence(now) > frame.prevalence(best)
        return count + 1, one_period(now), jnp.where(higher & ~frame.idle, now, best)

    count, _, best = lax.while_loop(away, onward, (0 * most, y, y))
    return count, best


@compiled
def close_orbit(
    model: CompartmentModel,
    frame: ConservationLaws,
    y: Array,
    periods: Any,
    strength: Any,
    status: Array,
) -> Orbit:
    """The cycle near `y` when the seasons have this `strength`, followed to their full strength."""
    flat = FlatSystem(model)
    system = with_stability_limit(system_of(flat), y)

    def residual(x: Array, s: Array) -> Array:
        blended = system._replace(field_on=system_of(flat, s).field_on)
        return mismatch(flat, frame, y, x, lambda y: shoot(flat, blended, y, periods))

    z = jnp.append(logs_of(frame, y), strength)
    heading = towards(z, jnp.where(strength < 1, 1.0, 0.0))
    route = ContinuationRange(target=1.0, low=0.0, stride=0.25)
    end, outcome = follow(residual, z, heading, route, search_tolerance(), skip=status != 0)
    found = state_of(flat, frame, y, end.z[:-1])
    # Where infection is too rare to change anything, rounding can pass for a solution.
    isolated = epsilon() * jnp.max(abs(jnp.linalg.inv(end.jacobian))) < search_tolerance()
    solved = (outcome == ARRIVED) & isolated & frame.is_endemic(found)
    status = first_failure(status, status_unless(solved, Status.NOT_CONVERGED))

    # `ConservationLaws.excess` adds nothing along the directions that keep the totals.
    matrix, basis = monodromy_of(frame, y, end.jacobian), frame.basis_for(frame.scale(found))
    leading = spectrum(matrix, basis, frame.neutral, jnp.abs, 0.0)[0]
    most = jnp.where(status == 0, periods, 0).astype(jnp.int32)
    least, highest = _round_trip(frame, found, lambda y: shoot(flat, system, y, 1).y, most)
    return Orbit(found, highest, least, abs(leading) < 1, status)
