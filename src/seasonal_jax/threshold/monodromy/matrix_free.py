"""R0 and the growth rate of a model with too many infected groups for any matrix over them.

Power iteration bounds the multiplier, as in `multiplier`. Where places mix too slowly for that,
Arnoldi's method improves the vector in between, and the same bounds still judge it.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.model.compartments.disease_free import typical_state
from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.compartments.linearisation import linear_rates
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.next_generation import sample_times
from seasonal_jax.model.compartments.vector_field import Dynamics, total
from seasonal_jax.numerics.batching import PLAIN, Mode
from seasonal_jax.numerics.control_flow import if_any
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.krylov import better_perron_vector, underflow_floor
from seasonal_jax.numerics.ode.rescaling import log_scale
from seasonal_jax.numerics.roots.secant import Evaluation, Root, decreasing_root
from seasonal_jax.numerics.status import Status, first_failure, status_unless
from seasonal_jax.threshold.monodromy.multiplier import (
    FloquetVectors,
    Linearised,
    error_gain,
    step_tolerance,
)

# From this many infected entries on, no matrix over them is formed.
MATRIX_FREE = 513
_MAX_PERIODS, _MAX_DECAY_PERIODS = 120, 256


def converges_slowly(error: Array, last_error: Array, count: Array) -> Array:
    """Whether this step of power iteration should be followed by Arnoldi's method."""
    return (error > last_error / 4) & (count % 3 == 2)


def by_arnoldi(
    system: Linearised, z: Array, wanted: Array, modes: FloquetVectors, status: Array
) -> Evaluation:
    tolerance, t = step_tolerance(wanted, modes), system.dynamics.start
    # Groups that the dominant solution never reaches fade, and are then left out of the bounds.
    faded, floor = epsilon() ** 1.5, underflow_floor()

    def accelerated(x: Array, status: Array) -> Array:
        def image(x: Array) -> Array:
            return system.propagate(z, t, x, 1.0, tolerance, status).y

        # The steps are those that x takes.
        def product(direction: Array) -> Array:
            whole, part = jax.jvp(image, (x,), (direction,))
            return part / whole.sum()

        return better_perron_vector(product, x, wanted / 100)

    def extend(
        carry: tuple[Evaluation, Array, Array, Array],
    ) -> tuple[Evaluation, Array, Array, Array]:
        last, last_width, count, going = carry
        x = last.memory.right
        idle = first_failure(last.status, status_unless(going, Status.NOT_CONVERGED))
        end = system.propagate(z, t, x, 1.0, tolerance, idle)
        right = end.y / end.y.sum()
        value = jnp.log(end.y.sum()) + log_scale(end.scale_exponent)
        rises, falls = (
            jnp.where(right > floor, right / x, 1.0),
            jnp.where(x > faded, x / right, 1.0),
        )
        width = jnp.maximum(jnp.max(rises), jnp.max(abs(falls))) - 1

        done = width <= jnp.maximum(wanted / 4, end.error / 2)
        status = first_failure(
            end.status, status_unless(done | (count < _MAX_PERIODS), Status.NOT_CONVERGED)
        )
        going = ~done & (status == 0)
        slow = going & converges_slowly(width, last_width, count)
        right = if_any(slow, lambda: accelerated(right, status), right)
        memory = FloquetVectors(t, right, modes.left, error_gain(end.error, tolerance))
        return Evaluation(value, end.error + width, memory, status), width, count + 1, going

    zero = jnp.zeros_like(z)
    # What faded at another z may dominate at this one.
    seeded = modes._replace(right=jnp.maximum(modes.right, floor**0.5))
    first = (Evaluation(zero, zero, seeded, status), zero + jnp.inf, jnp.int32(0), status == 0)
    return lax.while_loop(lambda carry: carry[3], extend, first)[0]


def _dies_out(system: Linearised, status: Array) -> Array:
    """A status: whether without cases some power of the monodromy matrix shrinks every entry."""

    def extend(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, count, status = carry
        end = system.propagate(
            jnp.asarray(jnp.inf), system.dynamics.start, x, 1.0, jnp.asarray(1e-4), status
        )
        return end.y * jnp.exp(log_scale(end.scale_exponent)), count + 1, end.status

    def undecided(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[0].max() > 0.99) & (carry[1] < _MAX_DECAY_PERIODS) & (carry[2] == 0)

    ones = jnp.ones(system.dynamics.structure.infected_size)
    x, _, status = lax.while_loop(undecided, extend, (ones, jnp.int32(0), status))
    return first_failure(status, status_unless(x.max() <= 0.99, Status.INFINITE))


def r0_without_matrices(
    model: CompartmentModel, state: State, tolerance: Array, status: Array, _: Mode
) -> Root:
    dynamics = Dynamics(model)
    system, y = Linearised(dynamics, state, PLAIN), typical_state(dynamics, state, status)
    status = _dies_out(system, status)
    everyone = jax.tree.map(jnp.ones_like, dynamics.nobody_infected())

    def turnover(t: Array) -> tuple[Array, Array]:
        rates = linear_rates(dynamics.structure, dynamics.spread_at, t, y, everyone)
        return total(rates.cases), abs(total(rates.others))

    # One in every entry gives the roughest of guesses, which the secant method soon forgets.
    cases, exits = (x.mean() for x in lax.map(turnover, sample_times(dynamics)))
    guess = jnp.where(exits > 0, jnp.clip(jnp.log(cases / exits), -4, 4), 0.0)
    slope = -1 - model.period * exits / dynamics.structure.infected_size
    skip = first_failure(status, status_unless(cases > 0, Status.NO_ROOT))
    evaluate, modes = functools.partial(by_arnoldi, system), FloquetVectors.unknown(dynamics)
    root = decreasing_root(evaluate, guess, slope, modes, tolerance, skip, 30, smooth=False)
    return Root(
        jnp.where(cases > 0, root.z, -jnp.inf),
        jnp.where(cases > 0, root.error, 0.0),
        root.memory,
        jnp.where(cases > 0, root.status, status),
    )
