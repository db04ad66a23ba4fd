"""The value of a parameter at which a cycle doubles its period."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.endemic import periodic_orbit as cycle
from seasonal_jax.endemic.conservation_laws import ConservationLaws, FlatSystem
from seasonal_jax.endemic.newton import raise_if_failed
from seasonal_jax.endemic.shooting import (
    MAX_PERIODS,
    Orbit,
    logs_of,
    mismatch,
    monodromy_of,
    shoot,
    system_of,
)
from seasonal_jax.errors import InputError
from seasonal_jax.model.arguments import whole_number
from seasonal_jax.model.compartments.model import CompartmentModel, require_compartments
from seasonal_jax.model.compartments.validation import validity
from seasonal_jax.model.compartments.vector_field import with_stability_limit
from seasonal_jax.model.solve_for_parameter import require_number
from seasonal_jax.numerics.estimate import (
    Estimate,
    Status,
    epsilon,
    estimate,
    first_failure,
    is_traced,
    status_unless,
    tolerance,
)
from seasonal_jax.numerics.implicit_diff import (
    implicit_newton_steps,
    stop_gradient,
    with_forward_derivatives_of,
)
from seasonal_jax.numerics.roots import continuation
from seasonal_jax.numerics.roots.continuation import ContinuationRange, follow, towards
from seasonal_jax.numerics.xla.compiler_options import compiled

# The search begins this far into the range: at a rate of exactly 0, other compartments are empty.
_INSET = 1e-7
_STRIDE = 1 / 32


def period_doubling(
    model: CompartmentModel,
    parameter: str,
    between: tuple[ArrayLike, ArrayLike],
    *,
    periods: int = 1,
    guess: Mapping[str, Any] | None = None,
    rtol: ArrayLike | None = None,
) -> Estimate:
    """The first value of a parameter at which a Floquet multiplier of a cycle passes −1.

    The cycle of `periods` is found at the first value of `between`, as `endemic_cycle` finds it,
    and followed towards the second, round any folds.
    """
    require_compartments(model, "period_doubling")
    require_number(model, parameter)
    periods, target = whole_number(periods, "periods", MAX_PERIODS), tolerance(rtol)
    ends = _checked_range(model, parameter, between)
    first = stop_gradient(model.replace({parameter: _value(ends, _INSET)}))
    frame, orbit = cycle.search(first, periods, guess)
    shorter = (orbit.status == 0) & (orbit.periods < periods)
    orbit = orbit._replace(
        status=first_failure(orbit.status, status_unless(~shorter, Status.NO_CYCLE))
    )
    raise_if_failed(
        orbit,
        f"the cycle at the first value of {parameter}",
        first,
        cycle.REASONS
        | {Status.NO_CYCLE: f"none of {periods} periods was found; begin where there is one"},
    )
    result = _doubling(model, parameter, stop_gradient(ends), frame, orbit, target)
    reasons = {
        Status.NO_ROOT: f"no multiplier passes -1 in this range of {parameter}; try a wider one",
        Status.NOT_CONVERGED: "the cycle could not be followed to the tolerance, as when infection "
        "dies out on the way; try a narrower range or a larger rtol",
    }
    last = model if is_traced(result) else model.replace({parameter: ends[1]})
    raise_if_failed(result, "the doubling", last, reasons)
    return result


def _checked_range(model: CompartmentModel, parameter: str, between: Any) -> Any:
    if is_traced(between):
        return jnp.asarray(between, float).reshape(2)
    try:
        low, high = (float(end) for end in between)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 < abs(high - low) < np.inf:
        raise InputError(f"between must be two different numbers, not {between!r:.60}")
    for end in (low, high):
        model.replace({parameter: end})
    return np.array([low, high])


def _value(ends: Any, s: ArrayLike) -> Any:
    return ends[0] + s * (ends[1] - ends[0])


def _mismatch(arguments: Any, found: Any, x: Array, s: Array) -> Array:
    (model, parameter), (ends, frame, orbit, fastest_rate, accuracy) = arguments, found
    flat = FlatSystem(model.replace({parameter: _value(ends, s)}))
    system = system_of(flat)._replace(fastest_rate=fastest_rate, longest_step=1 / 64)
    return mismatch(
        flat, frame, orbit.y, x, lambda y: shoot(flat, system, y, orbit.periods, accuracy)
    )


def _test(frame: ConservationLaws, orbit: Orbit, jacobian: Array) -> Array:
    """det((M + 1) / 2), which changes sign only where a real multiplier passes −1."""
    shifted = monodromy_of(frame, orbit.y, jacobian) + jnp.eye(len(jacobian))
    return jnp.linalg.det(shifted / 2)


def _moved(arguments: Any, found: Any) -> Array:
    z, found = found
    ends, frame, orbit, *_ = found

    def equations(arguments: Any, z: Array) -> Array:
        def twice(x: Array) -> tuple[Array, Array]:
            return (gap := _mismatch(arguments, found, x, z[-1])), gap

        jacobian, gap = jax.jacfwd(twice, has_aux=True)(z[:-1])
        return jnp.append(gap, _test(frame, orbit, jacobian))

    inverse = jnp.linalg.inv(jax.jacfwd(equations, 1)(stop_gradient(arguments), z))
    return _value(
        ends, implicit_newton_steps(lambda z: z - inverse @ equations(arguments, z), z)[-1]
    )


@compiled
def _doubling(
    model: CompartmentModel,
    parameter: str,
    ends: Array,
    frame: ConservationLaws,
    orbit: Orbit,
    target: Any,
) -> Estimate:
    still, target = stop_gradient((model, target))
    at_ends = lax.map(lambda end: _examined(still.replace({parameter: end}), orbit.y), ends)
    status = first_failure(orbit.status, *at_ends[0])
    fastest_rate = jnp.max(at_ends[1])

    def settings(closer: Array | float) -> tuple[Any, ...]:
        return ends, frame, orbit, closer**0.3 * fastest_rate, 1e-4 * target / closer

    def locate(closer: Array) -> tuple[Array, Array]:
        z = jnp.append(logs_of(frame, orbit.y), _INSET)
        end, outcome = follow(
            lambda x, s: _mismatch((still, parameter), settings(closer), x, s),
            z,
            towards(z, 1),
            ContinuationRange(target=1.0, low=0.0, stride=_STRIDE),
            jnp.maximum(0.1 * target / closer, 1e4 * epsilon()),
            lambda jacobian: _test(frame, orbit, jacobian),
            skip=status != 0,
        )
        return end.z, outcome

    (rough, z), outcomes = lax.map(locate, jnp.array([1.0, 10.0]))
    value = _value(ends, z[-1])
    error = abs(value - _value(ends, rough[-1])) + jnp.maximum(1e-3 * target, 16 * epsilon()) * abs(
        value
    )
    status = first_failure(
        status,
        status_unless(jnp.all(outcomes != continuation.LOST), Status.NOT_CONVERGED),
        status_unless(jnp.all(outcomes == continuation.SIGN_CHANGED), Status.NO_ROOT),
        status_unless(error <= target * abs(value), Status.NOT_CONVERGED),
    )
    value = with_forward_derivatives_of(value, _moved, (model, parameter), (z, settings(10.0)))
    return estimate(parameter, value, error, status)


def _examined(model: CompartmentModel, y: Array) -> tuple[Array, Any]:
    return validity(model), with_stability_limit(system_of(FlatSystem(model)), y).fastest_rate
