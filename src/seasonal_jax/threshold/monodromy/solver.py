"""R0 and the growth rate of a compartment model, by Floquet theory.

R0 is the λ at which x′ = (F(t)/λ − V(t)) x has dominant multiplier 1, and the growth rate is the
log of the multiplier at λ = 1 over the period. Power iteration is tried first, then the monodromy
matrix.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.model.compartments.disease_free import Cycle, find_cycle, typical_state
from seasonal_jax.model.compartments.flow_graph import Structure, as_names
from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.compartments.linearisation import matrices
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.next_generation import (
    cases_lead_to_cases,
    constant_modes,
    first_guess,
    mean_matrices,
)
from seasonal_jax.model.compartments.validation import validity
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.model.parameters import as_floats
from seasonal_jax.numerics.batching import PLAIN, Mode, sized_to_batch
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.estimate import Estimate, epsilon, estimate
from seasonal_jax.numerics.fallback import with_fallback
from seasonal_jax.numerics.implicit_diff import is_plain, stop_gradient, with_own_gradient
from seasonal_jax.numerics.ode.solver_choice import Explicit, chosen_solver
from seasonal_jax.numerics.roots.secant import Evaluation, Root, decreasing_root
from seasonal_jax.numerics.status import Status, first_failure, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.threshold.core.method import Quantity
from seasonal_jax.threshold.monodromy.gradient import MultiplierRoot, with_derivatives
from seasonal_jax.threshold.monodromy.matrix_free import (
    MATRIX_FREE,
    by_arnoldi,
    r0_without_matrices,
)
from seasonal_jax.threshold.monodromy.multiplier import (
    LARGE,
    FloquetVectors,
    Linearised,
    by_monodromy_matrix,
    by_power_iteration,
)

# The shares of the tolerance that go to the search, and to the disease-free cycle.
_SEARCH_SHARE, _CYCLE_SHARE = 0.8, 0.1


def _constant_matrices(dynamics: Dynamics, state: State) -> tuple[Array, Array]:
    steady = Dynamics(dynamics.model.averaged(), dynamics.structure)
    return matrices(steady.structure, steady.spread_at, steady.start, state)


def _start(
    dynamics: Dynamics, constant: tuple[Array, Array]
) -> tuple[FloquetVectors, Array, Array]:
    """The vectors, and `first_guess`. Patches may take centuries to mix, so a large system starts
    from the averaged eigenvector.
    """
    modes, period = FloquetVectors.unknown(dynamics), dynamics.breakpoints.period
    if modes.right.size < LARGE:
        return modes, *first_guess(*constant, period)
    right, left, guess, slope = constant_modes(*constant, period)
    return modes._replace(right=right, left=left), guess, slope


def _r0_by_vector(
    model: CompartmentModel, state: State, tolerance: Array, status: Array, mode: Mode
) -> Root:
    dynamics = Dynamics(model)
    constant = _constant_matrices(dynamics, typical_state(dynamics, state, status))
    modes, guess, slope = _start(dynamics, constant)
    status = first_failure(status, status_unless(jnp.isfinite(guess + slope), Status.NOT_CONVERGED))
    evaluate = functools.partial(by_power_iteration, Linearised(dynamics, state, mode))
    return decreasing_root(evaluate, guess, slope, modes, tolerance, status, 10, smooth=True)


def _r0_by_matrix(
    model: CompartmentModel, state: State, tolerance: Array, status: Array, mode: Mode
) -> Root:
    dynamics = Dynamics(model)
    evaluate = functools.partial(by_monodromy_matrix, Linearised(dynamics, state, mode))
    modes = FloquetVectors.unknown(dynamics)
    without_cases = evaluate(jnp.asarray(jnp.inf, float), 100 * tolerance, modes, status)
    dies_out = status_unless(without_cases.value < -without_cases.noise, Status.INFINITE)
    status = first_failure(without_cases.status, dies_out)

    constant = mean_matrices(dynamics, typical_state(dynamics, state, status))
    spreads = cases_lead_to_cases(*constant)
    if any(pulse.source in dynamics.structure.infected for pulse in dynamics.structure.pulses):
        # Pulses may leave nobody infected, however many cases there are between them.
        spreads &= evaluate(jnp.zeros(()), 100 * tolerance, modes, status).value != -jnp.inf
    guess, slope = first_guess(*constant, model.period)
    usable = jnp.isfinite(guess + slope)
    guess, slope = jnp.where(usable, guess, 0.0), jnp.where(usable, slope, -1.0)
    skip = first_failure(status, status_unless(spreads, Status.NO_ROOT))
    root = decreasing_root(evaluate, guess, slope, modes, tolerance, skip, 60, smooth=False)
    return Root(
        jnp.where(spreads, root.z, -jnp.inf),
        jnp.where(spreads, root.error, 0.0),
        root.memory,
        jnp.where(spreads, root.status, status),
    )


def _log_multiplier(
    evaluate: Callable[..., Evaluation],
    model: CompartmentModel,
    state: State,
    tolerance: Array,
    status: Array,
    mode: Mode,
) -> Root:
    dynamics = Dynamics(model)

    def allowed(evaluation: Evaluation) -> Array:
        return tolerance * jnp.maximum(abs(evaluation.value), 1.0)

    def unconverged(carry: tuple[Evaluation, Array]) -> Array:
        evaluation, count = carry
        return (evaluation.status == 0) & ~(evaluation.noise <= allowed(evaluation)) & (count < 4)

    def read(carry: tuple[Evaluation, Array]) -> tuple[Evaluation, Array]:
        last, count = carry
        idle = status_unless(unconverged(carry), Status.NOT_CONVERGED)
        system, wanted = Linearised(dynamics, state, mode), 0.7 * allowed(last)
        return evaluate(system, jnp.zeros(()), wanted, last.memory, idle), count + 1

    modes = FloquetVectors.unknown(dynamics)
    if LARGE <= modes.right.size < MATRIX_FREE:
        modes = _start(dynamics, _constant_matrices(dynamics, state))[0]
    nothing = Evaluation(jnp.zeros(()), jnp.asarray(jnp.inf, float), modes, status)
    end, _ = lax.while_loop(unconverged, read, (nothing, jnp.int32(0)))
    status = first_failure(
        end.status, status_unless(end.noise <= allowed(end), Status.NOT_CONVERGED)
    )
    return Root(end.value, end.noise, end.memory, status)


# The quick search for each quantity, and the robust one.
_SEARCHES = {
    Quantity.R0: (_r0_by_vector, _r0_by_matrix),
    Quantity.GROWTH: tuple(
        functools.partial(_log_multiplier, x) for x in (by_power_iteration, by_monodromy_matrix)
    ),
}
_MATRIX_FREE_SEARCHES = {
    Quantity.R0: r0_without_matrices,
    Quantity.GROWTH: functools.partial(_log_multiplier, by_arnoldi),
}
# Up to this many infected entries, the monodromy matrix is still the last resort.
_MAX_MONODROMY = 1500


def solve_by_monodromy(model: CompartmentModel, quantity: Quantity, tolerance: Any) -> Estimate:
    tolerance = as_floats(tolerance)
    shared = is_traced(model) and is_plain((model, tolerance))
    solved = stop_gradient(model) if shared else model
    cycle, found, failed = _quick(solved, quantity, tolerance, validity(solved))
    if found.memory.right.shape[-1] <= _MAX_MONODROMY:
        found = with_fallback(failed, found, _robust, quantity, solved, cycle, tolerance)
    result = _as_estimate(solved, quantity, cycle, found, tolerance)
    if not shared:
        return result
    value = with_own_gradient(result.value, _near_root, model, (quantity, found, tolerance))
    return dataclasses.replace(result, value=value)


def _near_root(model: CompartmentModel, known: tuple[Quantity, Root, Array]) -> Array:
    quantity, found, rtol = known
    cycle = find_cycle(model, _CYCLE_SHARE * rtol, found.status)
    return _as_estimate(model, quantity, cycle, found, rtol).value


def _search_arguments(model: CompartmentModel, cycle: Cycle, tolerance: Array) -> Any:
    share = _SEARCH_SHARE if Structure.of(model).varying_uninfected else 1.0
    return stop_gradient((model, cycle.state, share * tolerance, cycle.status))


@compiled
def _quick(
    model: CompartmentModel, quantity: Quantity, rtol: Array, status: Array
) -> tuple[Cycle, Root, Array]:
    cycle = find_cycle(model, _CYCLE_SHARE * rtol, status)
    large = sum(cycle.state[name].size for name in as_names(model.infected)) >= MATRIX_FREE
    search = _MATRIX_FREE_SEARCHES[quantity] if large else _SEARCHES[quantity][0]
    found = sized_to_batch(search, *_search_arguments(model, cycle, rtol))
    failed = (found.status != 0) & (cycle.status == 0)
    if chosen_solver() is Explicit.UNTIL_STIFF:  # the matrix would be no less stiff
        failed &= found.status != int(Status.TOO_MANY_STEPS)
    return cycle, found, failed


@compiled
def _robust(quantity: Quantity, model: CompartmentModel, cycle: Cycle, rtol: Array) -> Root:
    return _SEARCHES[quantity][1](*_search_arguments(model, cycle, rtol), PLAIN)


@compiled
def _as_estimate(
    model: CompartmentModel, quantity: Quantity, cycle: Cycle, found: Root, rtol: Array
) -> Estimate:
    is_r0, close = quantity is Quantity.R0, cycle.error <= rtol / 5
    status = first_failure(found.status, status_unless(close, Status.NOT_CONVERGED))
    solved = MultiplierRoot(found.z if is_r0 else jnp.zeros(()), found.memory, rtol, status)
    z = with_derivatives(found.z, (model, cycle.state), solved, is_r0)
    if is_r0:
        # A steep multiplier can fix z more closely than its own rounding.
        relative = jnp.maximum(found.error + cycle.error, 16 * epsilon())
        return estimate("R0", jnp.exp(z), jnp.exp(z) * relative, status)
    error = found.error + cycle.error * jnp.maximum(abs(z), 1.0)
    return estimate("growth rate", z / model.period, error / model.period, status)
