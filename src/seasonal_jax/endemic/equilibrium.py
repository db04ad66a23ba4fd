"""Equilibria of a model whose seasons are held at their means."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.endemic import homotopy as balance
from seasonal_jax.endemic.age_at_infection import age_and_r0
from seasonal_jax.endemic.conservation_laws import (
    AVERAGED_OVER,
    ConservationLaws,
    FlatSystem,
    examine,
)
from seasonal_jax.endemic.newton import (
    Newton,
    guessed,
    in_model_order,
    raise_if_failed,
    relative,
    search_tolerance,
)
from seasonal_jax.endemic.stability import spectrum
from seasonal_jax.errors import InputError
from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.compartments.model import CompartmentModel, require_compartments
from seasonal_jax.numerics.estimate import (
    Result,
    Status,
    epsilon,
    first_failure,
    is_traced,
    nan_if_failed,
    status_unless,
    tolerance,
)
from seasonal_jax.numerics.implicit_diff import stop_gradient, with_forward_derivatives_of
from seasonal_jax.numerics.xla.compiler_options import compiled

REASONS = {
    Status.NOT_CONVERGED: "none was found to the tolerance; check that deaths balance births, or "
    "pass a `guess` or a larger rtol",
}


class Equilibrium(Result):
    """A `state` at which nothing changes; a compartment that only accumulates is infinite there.

    `damped_period` and `damping_rate` describe the least damped oscillation, and are infinite if
    there is none. `slowest_decay` is minus the largest real part of any eigenvalue, neutral ones
    aside; with births it is often just the death rate, at which the total population settles.
    `age_at_infection` and `r0_from_age` are NaN in a model without births. `error` is the largest
    relative error of a compartment.
    """

    state: dict[str, Array]
    stable: Array
    slowest_decay: Array
    damped_period: Array
    damping_rate: Array
    age_at_infection: Array
    r0_from_age: Array
    neutral: Array
    error: Array
    status: Array
    _eigenvalues: Array

    @property
    def eigenvalues(self) -> Array:
        """Of the Jacobian, by descending real part; then a 0 for each of `neutral` directions,
        which are conserved totals and compartments that only accumulate."""
        return self._eigenvalues


def equilibrium(
    model: CompartmentModel,
    *,
    guess: Mapping[str, Any] | None = None,
    rtol: ArrayLike | None = None,
) -> Equilibrium:
    """The endemic equilibrium, stable or not, with every season held at its mean.

    Conserved totals keep their initial values. Where there are several equilibria, `equilibria`
    lists them and a `guess`, a dict of compartments, picks the one near it.

    >>> rest = sj.equilibrium(sj.load("sir-births"))
    >>> round(float(rest.state["S"]), 7), round(float(rest.damped_period), 6), bool(rest.stable)
    (0.1003022, 2.431329, True)
    """
    require_compartments(model, "equilibrium")
    target, still = tolerance(rtol), stop_gradient(model)
    frame, initial, status = examine(still)
    if guess is None:
        found = balance.endemic(still, frame, initial, status)
    else:
        found = balance.near(still, frame, guessed(still, guess, initial), status)
    result = describe(model, frame, found.y, found.status, target)
    raise_if_failed(result, "the endemic equilibrium", model, REASONS)
    return result


def describe(
    model: CompartmentModel, frame: ConservationLaws, y: Array, status: ArrayLike, target: ArrayLike
) -> Equilibrium:
    """Everything about the equilibrium that a search left near `y`."""
    result = _describe(model, frame, y, jnp.asarray(status, jnp.int32), target)
    return Equilibrium(in_model_order(model, result[0]), *result[1:])


def _properties(flat: FlatSystem, frame: ConservationLaws, y: Array) -> tuple[Any, ...]:
    return y, jax.jacfwd(flat.mean_field)(y), *age_and_r0(flat, frame, y)


def _moved(
    model: CompartmentModel, found: tuple[ConservationLaws, Array, Array]
) -> tuple[Any, ...]:
    (frame, y, jacobian), flat = found, FlatSystem(model)
    y = Newton(frame, y, jacobian).root(flat.mean_field, y, flat.initial)
    return _properties(flat, frame, y)


def _polished(
    flat: FlatSystem, frame: ConservationLaws, y: Array, target: Array
) -> tuple[Array, Array]:
    def improve(y: Array, _: None) -> tuple[Array, Array]:
        newton = Newton(frame, y, jax.jacfwd(flat.mean_field)(y))
        step = newton.step(y, flat.mean_field(y), flat.initial)
        # Another grid shows the error of averaging a formula in t.
        other = newton.step(y, flat.mean_field(y, AVERAGED_OVER - 1), flat.initial)
        error = jnp.max((abs(step) + abs(other - step)) / newton.scale) + newton.rounding()
        return jnp.where(y > 0, y + step, y), error

    polished, errors = lax.scan(improve, y, length=3)
    # Without infection a closed model rests anywhere on a line, and Newton's method is singular.
    flows = flat.gains_and_losses(flat.mean_flows(flat.unravel(y)), flat.unravel(y))
    at_rest = jnp.all(frame.accumulates | (abs(flows[0] - flows[1]) <= 1e3 * epsilon() * flows[0]))
    as_found = at_rest & ~frame.is_endemic(y) & ~(errors[-1] <= target)
    return jnp.where(as_found, y, polished), jnp.where(as_found, 1e3 * epsilon(), errors[-1])


@compiled
def _describe(
    model: CompartmentModel, frame: ConservationLaws, y: Array, status: Array, target: Any
) -> tuple[State, *tuple[Array, ...]]:
    flat = FlatSystem(stop_gradient(model))
    y, error = _polished(flat, frame, y, target)
    status = first_failure(
        status, status_unless((error <= target) & (y >= 0).all(), Status.NOT_CONVERGED)
    )
    scale, properties = frame.scale(y), _properties(flat, frame, y)
    y, jacobian, age, r0 = with_forward_derivatives_of(
        properties, _moved, model, (frame, *properties[:2])
    )
    matrix = relative(jnp.where(frame.accumulates[:, None], 0.0, jacobian), scale)
    values = spectrum(matrix, frame.basis_for(scale), frame.neutral, jnp.real, 0.0)

    # Rounding splits a repeated real eigenvalue into a barely complex pair.
    turning = abs(values.imag) > epsilon() ** 0.3 * abs(values)
    leading = values[jnp.argmax(turning)]
    frequency = jnp.where(turning.any(), abs(leading.imag), 1.0)
    period = jnp.where(turning.any(), 2 * np.pi / frequency, jnp.inf)
    damping = jnp.where(turning.any(), -leading.real, jnp.inf)
    stable = (status == 0) & (values[0].real <= 16 * epsilon() * jnp.max(abs(values)))
    state = flat.unravel(jnp.where(frame.accumulates & frame.is_endemic(y), jnp.inf, y))
    state, *numbers, error, values = nan_if_failed(
        (state, -values[0].real, period, damping, age, r0, error, values), status
    )
    return state, stable, *numbers, frame.neutral.sum(), error, status, values


_MAX_EQUILIBRIA = 16


def equilibria(model: CompartmentModel, *, rtol: ArrayLike | None = None) -> list[Equilibrium]:
    """The equilibria with every season held at its mean, from the least infection to the most.

    The first is the disease-free one, unless importations leave none. The others are those on the
    curve that joins it to high transmission, where a backward bifurcation puts them. Their number
    varies, so under `jit`, `grad` or `vmap` use `equilibrium`, with a `guess`.

    >>> [bool(rest.stable) for rest in sj.equilibria(sj.load("sir-births"))]
    [False, True]
    """
    require_compartments(model, "equilibria")
    target = tolerance(rtol)
    frame, initial, status = examine(model)
    if is_traced((status, target)):
        raise InputError(
            "equilibria returns a list of unknown length, so it cannot be traced or swept; "
            "use `equilibrium`, with a `guess` to pick one"
        )
    first = balance.endemic(model, frame, initial, status)
    if int(first.status) not in (Status.OK, Status.NO_ENDEMIC_STATE):
        raise_if_failed(first, "the equilibria", model, REASONS)

    states = [] if first.status else [first.y]
    found = balance.highest(model, frame, initial, status)
    for _ in range(_MAX_EQUILIBRIA):
        if found.status:
            break
        if not any(_same(frame, found.y, y) for y in states):
            states.append(found.y)
        found = balance.next_along(model, frame, found)
    states.sort(key=lambda y: float(frame.prevalence(y)))
    results = [describe(model, frame, y, 0, target) for y in states]
    for result in results:
        raise_if_failed(result, "the equilibria", model, REASONS)

    free, status = balance.disease_free(model, frame, target)
    without = describe(model, frame, free, status, target)
    return [without, *results] if without.ok else results


def _same(frame: ConservationLaws, a: Array, b: Array) -> bool:
    return bool(jnp.max(abs(a - b) / frame.scale(a)) < 100 * search_tolerance())
