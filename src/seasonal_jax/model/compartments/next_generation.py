"""The next-generation matrix of constant rates, and F and V sampled over a period."""

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from seasonal_jax.errors import InputError
from seasonal_jax.model.compartments.disease_free import cycle_at, find_cycle
from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.compartments.linearisation import linear_rates, matrices
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.validation import probe_state, probe_times, validity
from seasonal_jax.model.compartments.vector_field import Dynamics, jacobian_diagonal
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.perron import closure, rough_perron
from seasonal_jax.numerics.status import first_failure
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.numerics.xla.small_matrices import inverse_without_pivots, product

_MODE_SQUARINGS, _COLUMNS = 24, 16


def sample_times(dynamics: Dynamics) -> Array:
    """Times at one of which every flow that ever runs does."""
    return jnp.concatenate([dynamics.breakpoints.quadrature(16)[0], probe_times(dynamics)])


def mean_matrices(dynamics: Dynamics, state: State) -> tuple[Array, Array]:
    """Rough means of F and V over a period, in which no entry that is ever positive is 0."""
    times = sample_times(dynamics)

    def add(sums: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], None]:
        now = matrices(dynamics.structure, dynamics.spread_at, t, state)
        return jax.tree.map(lambda a, b: a + b / times.size, sums, now), None

    zero = jnp.zeros((dynamics.structure.infected_size,) * 2)
    return lax.scan(add, (zero, zero), times)[0]


def first_guess(cases: Array, others: Array, period: Array) -> tuple[Array, Array]:
    """Roughly log R0 for constant F and V, and the log multiplier's slope there, or NaN."""
    inverse = inverse_without_pivots(others)
    radius, right, left = rough_perron(product(cases, inverse))
    slope = -period * jnp.sum(left * right) / jnp.sum(left[:, None] * inverse * right[None, :])
    return jnp.log(radius), jnp.where(slope < 0, slope, jnp.nan)


def constant_modes(cases: Array, others: Array, period: Array) -> tuple[Array, Array, Array, Array]:
    """The right and left null vectors of F/R0 − V, and then what `first_guess` gives.

    Groups that share one season keep this mix.
    """
    # This is `perron` by products of matrices, which XLA leaves to a library. It would take longer
    # to compile sums, or products with a vector, so each vector here has several equal columns.
    inverse, ones = jnp.maximum(jnp.linalg.inv(others), 0.0), jnp.ones((len(others), _COLUMNS))
    offspring = cases @ inverse

    def dot(left: Array, right: Array) -> Array:
        return (left.T @ right)[0, 0]

    def square(_: int, power: Array) -> Array:
        power = power / dot(ones, power @ ones)
        return power @ power

    shift = dot(ones, offspring @ ones) / len(ones) * jnp.eye(len(ones))
    power = lax.fori_loop(0, _MODE_SQUARINGS, square, offspring + shift)
    born, left = power @ ones, (ones.T @ power).T
    right, weight = inverse @ born, dot(left, born)
    radius, slope = dot(left, offspring @ born) / weight, -period * weight / dot(left, right)
    right, left = right[:, 0] / dot(ones, right), left[:, 0]
    usable = jnp.all((right > 0) & (right < jnp.inf))
    modes = jnp.where(usable, right, 1 / right.size), jnp.where(usable, left, 1.0)
    return *modes, jnp.log(radius), jnp.where(slope < 0, slope, jnp.nan)


def cases_lead_to_cases(cases: Array, others: Array) -> Array:
    """Whether some chain of infection returns to a case. Otherwise R0 is 0."""
    return jnp.any((cases > 0) & closure((cases > 0) | (others < 0)).T)


@compiled
def _without_exit(model: CompartmentModel) -> State:
    dynamics = Dynamics(model)
    y, nobody = probe_state(dynamics), dynamics.nobody_infected()

    def exits(t: Array) -> Array:
        rates = functools.partial(linear_rates, dynamics.structure, dynamics.spread_at, t, y)
        return -jacobian_diagonal(lambda x: rates(x).others, nobody)

    return ravel_pytree(nobody)[1](1.0 * (lax.map(exits, sample_times(dynamics)).sum(axis=0) <= 0))


def diagnose_persistence(model: CompartmentModel) -> None:
    """Name the infected compartments that nobody leaves, if that is why R0 is infinite."""
    stuck: Iterable[str] = [name for name, flags in _without_exit(model).items() if np.any(flags)]
    for name in stuck:
        raise InputError(
            f"{model.where}{name!r} does not empty without new cases, so R0 is infinite; give it a "
            f'flow "{name} -> ..." at a rate above 0, or take it out of `infected`'
        )


def sampled_matrices(model: CompartmentModel, times: Array) -> tuple[Array, Array, Array]:
    """F and V, with one leading row a time, and a status."""
    dynamics = Dynamics(model)
    cycle = find_cycle(model, epsilon() ** 0.65, validity(model))
    states, status = cycle_at(dynamics, cycle.state, times, epsilon() ** 0.8)
    at = jax.vmap(lambda t, y: matrices(dynamics.structure, dynamics.flows_at, t, y))
    return *at(times, states), first_failure(cycle.status, status)
