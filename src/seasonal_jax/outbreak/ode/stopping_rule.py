"""The stopping rule that ends an outbreak.

Neither a fixed horizon nor a small prevalence ends one. Whenever cases have become rare, the model
is linearised at the hosts still susceptible and run one period ahead. If that period has C cases
and multiplies no infected compartment by more than ρ < 1, all later cases are at most C / (1 − ρ).
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError
from seasonal_jax.model.compartments.disease_free import find_periodic_orbit, without_infection
from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.compartments.linearisation import Linear, linear_system
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.validation import diagnose
from seasonal_jax.model.compartments.vector_field import (
    Dynamics,
    subset,
    total,
    with_stability_limit,
)
from seasonal_jax.numerics.batching import Mode, sized_to_batch
from seasonal_jax.numerics.estimate import Estimate, estimate
from seasonal_jax.numerics.implicit_diff import (
    jacobian_by_cheaper_mode,
    stop_gradient,
    with_derivatives_of,
)
from seasonal_jax.numerics.ode.integrate import integrate_to
from seasonal_jax.numerics.ode.rescaling import log_scale
from seasonal_jax.numerics.ode.system import ODEState, System, init_state
from seasonal_jax.numerics.status import Status, first_failure, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.ode.diagnosis import locate_failure
from seasonal_jax.outbreak.ode.replenishment import diagnose_replenishment, replenishment
from seasonal_jax.outbreak.ode.trajectory import prevalence, run_system, stays_positive
from seasonal_jax.outbreak.outbreak_end import (
    MAX_PERIODS,
    NO_HOSTS,
    OutbreakEnd,
    RunEnd,
    agreeing_runs,
)

_LOOK_AHEAD_TOLERANCE = 1e-3
# The share of the tolerance that the cases after the end may take.
_TAIL_SHARE = 0.2


def counting_system(dynamics: Dynamics) -> System:
    return run_system(dynamics, lambda flows, y: total(dynamics.incidence(flows, y)))


def initial_counting_state(dynamics: Dynamics) -> ODEState:
    """The start of `counting_system`, with the initially infected hosts counted."""
    first = prevalence(dynamics, dynamics.initial)
    return init_state(dynamics.breakpoints, dynamics.start, (dynamics.initial, first))


def _look_ahead(
    dynamics: Dynamics, t: Array, y: State, x: State, status: Array, mode: Mode
) -> tuple[Array, Array]:
    """The cases C and growth ρ of one period, from the infected `x` in the disease-free `y`."""
    first = Linear(subset(y, dynamics.structure.varying_uninfected), x, jnp.zeros(()))
    first = init_state(dynamics.breakpoints, t, first)._replace(status=status)
    until = t + dynamics.breakpoints.period
    end = integrate_to(linear_system(dynamics, y), first, until, _LOOK_AHEAD_TOLERANCE, mode)
    before, after = ravel_pytree(x)[0], ravel_pytree(end.y.infected)[0]
    growth = jnp.max(jnp.where(after == 0, 0.0, after / abs(before)))
    growth = jnp.exp(jnp.log(growth) + log_scale(end.scale_exponent) + end.error)
    return end.y.cases * jnp.exp(end.error), jnp.where(end.status == 0, growth, jnp.inf)


def _tail(dynamics: Dynamics, now: ODEState, mode: Mode) -> Array:
    """A bound on all later cases; infinite unless the model is below threshold."""
    infected = subset(now.y[0], dynamics.structure.infected)
    size = total(infected)
    x = jax.tree.map(lambda people: people / jnp.where(size > 0, size, 1.0), infected)
    y = without_infection(dynamics, now.y[0])
    if not dynamics.structure.varying_uninfected:
        cases, growth = _look_ahead(dynamics, now.t, y, x, now.status, mode)
    else:
        # The uninfected are still on their way to a cycle, so both ends must be below threshold.
        limit, found = find_periodic_orbit(dynamics, y, now.t, jnp.asarray(1e-3), now.status)
        cases, growth = lax.map(
            lambda y: _look_ahead(dynamics, now.t, y, x, found.status, mode),
            jax.tree.map(lambda *both: jnp.stack(both), y, limit),
        )
        cases, growth = cases.max(), growth.max()
    return jnp.where(growth < 1, size * cases / (1 - growth), jnp.inf)


def run_to_end(
    dynamics: Dynamics, rtol: Array, step_tolerance: Array, status: Array, mode: Mode
) -> RunEnd:
    """Run until the cases still to come are well within `rtol` of those so far."""
    system, period = counting_system(dynamics), dynamics.breakpoints.period
    limit = dynamics.start + MAX_PERIODS * period

    def going(carry: tuple[ODEState, Array, Array, Array]) -> Array:
        now, tail, *_ = carry
        return (now.status == 0) & ~(tail <= _TAIL_SHARE * rtol * now.y[1])

    def go_on(carry: tuple[ODEState, Array, Array, Array]) -> tuple[ODEState, Array, Array, Array]:
        now, _, rare, earliest = carry

        def quiet(before: ODEState, after: ODEState) -> Array:
            new, elapsed = after.y[1] - before.y[1], after.t - before.t
            negative = stays_positive(dynamics, after.y[0], step_tolerance) != 0
            return negative | (after.t >= earliest) & (new * period <= rare * after.y[1] * elapsed)

        now = now._replace(status=status_unless(going(carry), Status.NOT_CONVERGED))
        now = integrate_to(system, now, limit, step_tolerance, mode, quiet)
        endless = (now.t >= limit) | (now.status == Status.TOO_MANY_STEPS) & (
            now.t > earliest + 50 * period
        )
        status = first_failure(
            status_unless(~endless, Status.NEVER_ENDS),
            now.status,
            stays_positive(dynamics, now.y[0], step_tolerance),
        )
        now = now._replace(status=status)
        tail = _tail(dynamics, now, mode)
        excess = tail / (_TAIL_SHARE * rtol * now.y[1])
        wait = jnp.where(tail < jnp.inf, period / 16, period) + (now.t - dynamics.start) / 8
        return now, tail, jnp.where(excess < 1e6, rare / (2 * excess), rare), now.t + wait

    first = initial_counting_state(dynamics)._replace(status=status)
    end, tail, *_ = lax.while_loop(
        going, go_on, (first, jnp.full_like(rtol, jnp.inf), rtol / 2, first.t + period / 64)
    )
    return RunEnd(end.t, end.y[1], tail, end.status)


def diagnose_ending(model: CompartmentModel, status: Status) -> None:
    locate_failure(model, model.start + 50 * model.period, status, "the final size")
    if status == Status.REPLENISHED:
        diagnose_replenishment(model)
    if status == Status.INVALID_MODEL:
        diagnose(model)
        raise InputError(model.where + NO_HOSTS)


def _agreeing_runs(model: CompartmentModel, rtol: Array, status: Array, mode: Mode) -> OutbreakEnd:
    dynamics = Dynamics(model)

    def run(step_tolerance: Array, status: Array) -> RunEnd:
        return run_to_end(dynamics, rtol, step_tolerance, status, mode)

    return agreeing_runs(run, dynamics.population(), rtol, status)


def outbreak_end(model: CompartmentModel, tolerance: ArrayLike, status: Array) -> OutbreakEnd:
    """When the outbreak ends, and its size, without derivatives. `status` is its `validity`."""
    model, rtol = stop_gradient((model, jnp.asarray(tolerance, float)))
    status = first_failure(status, replenishment(Dynamics(model)))
    return sized_to_batch(_agreeing_runs, model, rtol, status)


def _size_at_horizon(
    model: CompartmentModel, found: tuple[OutbreakEnd, Array], mode: Mode
) -> Array:
    (ending, duration), dynamics = found, Dynamics(model)
    first = initial_counting_state(dynamics)._replace(status=ending.status)
    system = with_stability_limit(counting_system(dynamics), first.y)
    end = integrate_to(system, first, dynamics.start + duration, ending.step_tolerance, mode)
    return end.y[1] / dynamics.population() * jnp.where(end.status == 0, 1.0, jnp.nan)


@compiled
def final_size_of_compartments(model: CompartmentModel, rtol: Array, status: Array) -> Estimate:
    ending = outbreak_end(model, rtol, status)
    found = (ending, ending.horizon - model.start)
    slopes = functools.partial(jacobian_by_cheaper_mode, _size_at_horizon, outputs=1)
    size = with_derivatives_of(ending.size, _size_at_horizon, model, found, slopes)
    return estimate("final size", size, ending.error, ending.status)
