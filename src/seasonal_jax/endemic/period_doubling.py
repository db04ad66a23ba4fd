"""The value of a parameter at a period-doubling (flip) bifurcation."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.endemic.conservation_laws import FlatSystem, raise_if_failed
from seasonal_jax.endemic.orbit_search import find_orbit
from seasonal_jax.endemic.periodic_orbit import REASONS
from seasonal_jax.endemic.shooting import MAX_CYCLE_PERIODS, PeriodMap, Shooting
from seasonal_jax.errors import InputError
from seasonal_jax.model.arguments import pair, whole_number
from seasonal_jax.model.compartments.explicit_first import explicit_first
from seasonal_jax.model.compartments.model import CompartmentModel, require_compartments
from seasonal_jax.model.compartments.validation import validity
from seasonal_jax.model.parameters import as_floats
from seasonal_jax.model.solve_for_parameter import require_number
from seasonal_jax.numerics.control_flow import coarse_and_fine, is_traced
from seasonal_jax.numerics.estimate import Estimate, epsilon, estimate, tolerance
from seasonal_jax.numerics.implicit_diff import (
    implicit_newton_steps,
    stop_gradient,
    with_forward_derivatives_of,
)
from seasonal_jax.numerics.roots import continuation
from seasonal_jax.numerics.status import Status, first_failure, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled

# The search begins this far into the range: at a rate of exactly 0, other compartments are empty.
_INSET = 1e-7


@explicit_first
def period_doubling(
    model: CompartmentModel,
    parameter: str,
    between: tuple[ArrayLike, ArrayLike],
    *,
    periods: int = 1,
    guess: Mapping[str, Any] | None = None,
    rtol: ArrayLike | None = None,
) -> Estimate:
    """The first period-doubling bifurcation: where a Floquet multiplier of a cycle passes −1.

    Args:
        model: A compartment model.
        parameter: The name of one number, such as "beta.amplitude".
        between: Two values, in either order. The cycle is found at the first, as `endemic_cycle`
            finds it, and continued towards the second, round any folds.
        periods: The length of the cycle before it doubles, in forcing periods.
        guess: Sizes of compartments at `start`, to pick the first cycle.
        rtol: The relative tolerance, 1e-8 by default.

    Returns:
        The value of the parameter.
    """
    require_compartments(model, "period_doubling")
    require_number(model, parameter)
    periods, target = whole_number(periods, "periods", MAX_CYCLE_PERIODS), tolerance(rtol)
    ends = _checked_range(model, parameter, between)
    first = stop_gradient(model.replace({parameter: _value(ends, _INSET)}))
    laws, orbit = find_orbit(first, periods, guess)
    shorter = (orbit.status == 0) & (orbit.periods < periods)
    orbit = orbit._replace(status=jnp.where(shorter, int(Status.NO_CYCLE), orbit.status))
    reasons = {Status.NO_CYCLE: f"none of {periods} periods was found; begin where there is one"}
    raise_if_failed(orbit, f"the cycle at the first value of {parameter}", first, REASONS | reasons)

    shooting = Shooting(laws, orbit.y, orbit.periods)
    result = _doubling(model, parameter, stop_gradient(ends), shooting, orbit.status, target)
    reasons = {
        Status.NO_ROOT: f"no multiplier passes -1 in this range of {parameter}; try a wider one",
        Status.NOT_CONVERGED: "the continuation of the cycle did not converge, as when infection "
        "dies out on the way; try a narrower range or a larger rtol",
    }
    last = model if is_traced(result) else model.replace({parameter: ends[1]})
    raise_if_failed(result, "the period doubling", last, reasons)
    return result


def _checked_range(model: CompartmentModel, parameter: str, between: Any) -> Any:
    ends = as_floats(pair(between, "between"))
    if not is_traced(ends):
        if ends[0] == ends[1]:
            raise InputError(f"between must be two different numbers, not {between!r:.60}")
        for end in ends:
            model.replace({parameter: end})  # refuses a value that the parameter cannot take
    return ends


def _value(ends: Any, s: ArrayLike) -> Any:
    return ends[0] + s * (ends[1] - ends[0])


class _Branch(NamedTuple):
    """The cycle as the parameter goes from one of its `ends`, at s = 0, to the other, at s = 1."""

    ends: Array
    shooting: Shooting
    fastest_rate: Array
    tolerance: Array  # of a step

    def residual(self, model: CompartmentModel, parameter: str, x: Array, s: Array) -> Array:
        system = FlatSystem(model.replace({parameter: _value(self.ends, s)}))
        limits = {"fastest_rate": self.fastest_rate, "longest_step": 1 / 64}
        return self.shooting.residual(PeriodMap(system, self.tolerance, **limits), x)

    def test_function(self, jacobian: Array) -> Array:
        """det((M + 1) / 2), which changes sign only where a real multiplier passes −1."""
        return jnp.linalg.det((self.shooting.monodromy(jacobian) + jnp.eye(len(jacobian))) / 2)


def _surrogate(arguments: tuple[CompartmentModel, str], found: tuple[Array, _Branch]) -> Array:
    """The bifurcation's value, for its derivatives in the model."""
    (model, parameter), (z, branch) = arguments, found

    def equations(model: CompartmentModel, z: Array) -> Array:
        def with_value(x: Array) -> tuple[Array, Array]:
            return (gap := branch.residual(model, parameter, x, z[-1])), gap

        jacobian, gap = jax.jacfwd(with_value, has_aux=True)(z[:-1])
        return jnp.append(gap, branch.test_function(jacobian))

    inverse = jnp.linalg.inv(jax.jacfwd(equations, 1)(stop_gradient(model), z))
    z = implicit_newton_steps(lambda z: z - inverse @ equations(model, z), z)
    return _value(branch.ends, z[-1])


@compiled
def _doubling(
    model: CompartmentModel, parameter: str, ends: Any, shooting: Shooting, status: Any, target: Any
) -> Estimate:
    fixed, target = stop_gradient((model, target))

    def check(end: Array) -> tuple[Array, Array]:
        changed = fixed.replace({parameter: end})
        return validity(changed), FlatSystem(changed).fastest_rate(shooting.guess)

    statuses, rates = lax.map(check, ends)
    status, rate = first_failure(status, *statuses), jnp.max(rates)

    def branch_at(refinement: Array | float) -> _Branch:
        return _Branch(ends, shooting, refinement**0.3 * rate, 1e-4 * target / refinement)

    def locate(refinement: Array) -> tuple[Array, Array]:
        branch, z = branch_at(refinement), shooting.initial_point(_INSET)
        end, outcome = continuation.follow_curve(
            partial(branch.residual, fixed, parameter),
            z,
            continuation.along_s(z, 1),
            continuation.PathBounds(target=1.0, low=0.0, max_step=1 / 32),
            jnp.maximum(0.1 * target / refinement, 1e4 * epsilon()),
            skip=status != 0,
            test=branch.test_function,
        )
        return end.z, outcome

    (coarse, first), (z, second) = coarse_and_fine(locate, 1.0, 10.0)
    value, outcomes = _value(ends, z[-1]), jnp.array([first, second])
    floor = jnp.maximum(1e-3 * target, 16 * epsilon()) * abs(value)
    error = abs(value - _value(ends, coarse[-1])) + floor
    status = first_failure(
        status,
        status_unless(jnp.all(outcomes != continuation.FAILED), Status.NOT_CONVERGED),
        status_unless(jnp.all(outcomes == continuation.SIGN_CHANGED), Status.NO_ROOT),
        status_unless(error <= target * abs(value), Status.NOT_CONVERGED),
    )
    value = with_forward_derivatives_of(value, _surrogate, (model, parameter), (z, branch_at(10.0)))
    return estimate(parameter, value, error, status)
