"""A compartment model in the form that `diffrax.diffeqsolve` takes."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.errors import InputError
from seasonal_jax.model.arguments import end_time
from seasonal_jax.model.compartments.flows import State, net_change
from seasonal_jax.model.compartments.model import (
    CompartmentModel,
    require_compartments,
    require_no_pulses,
)
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.model.evaluate_seasons import breakpoints_of
from seasonal_jax.model.seasons import covariates_in
from seasonal_jax.numerics.control_flow import is_traced

_PERIODS = 100
_MAX_JUMPS = 10**7


def vector_field(
    model: CompartmentModel, *, until: float | None = None
) -> tuple[Callable[[Any, State, Any], State], State, Array | None]:
    """The model's differential equations, ready for `diffrax.diffeqsolve`.

    Args:
        model: A compartment model.
        until: List the jumps up to this time; by default for 100 periods from `model.start`.

    Returns:
        `(f, y0, jump_ts)`. `f(t, y, args)` is the rate of change of the dict of compartments `y`,
        where `args` is None or a dict of changes as for `model.replace`. `y0` is the state at
        `model.start`. `jump_ts` holds the ascending times at which a season or a covariate jumps
        or kinks, or is None if none does. The kinks of a formula in `t` are not among them.
        A compartment with stages has a row for each, before the axes of its groups.

    >>> model = sj.load("sir").replace({"beta": sj.Steps([0.25, 0.5], [150, 50]), "start": 0})
    >>> f, y0, jump_ts = sj.vector_field(model, until=2)
    >>> jump_ts.tolist()
    [0.25, 0.5, 1.25, 1.5]
    >>> float(f(0.3, {"S": 0.5, "I": 0.25, "R": 0.25}, None)["S"])
    -18.75
    """
    require_compartments(model, "vector_field")
    require_no_pulses(model, "vector_field", "Diffrax has no jumps of the state, so use `simulate`")
    dynamics = Dynamics(model)

    def f(t: Any, y: State, args: Mapping[str, Any] | None = None) -> State:
        own = Dynamics(model.replace(args), dynamics.structure) if args else dynamics
        y = {name: jnp.asarray(size, float) for name, size in y.items()}
        return net_change(own.flows_at(jnp.asarray(t, float), y), y)

    return f, dynamics.initial, _jump_times(model, end_time(until, model))


def _jump_times(model: CompartmentModel, until: Any) -> Array | None:
    phases, periods = breakpoints_of(model).phases, _PERIODS
    if until is None:
        until = model.start + periods * model.period
    elif is_traced((until, model.start, model.period)):
        raise InputError("until, start and period set the number of jumps; give them as numbers")
    else:
        periods = math.ceil((until - model.start) / model.period)
    if periods * phases.size > _MAX_JUMPS:
        raise InputError(f"the model jumps over {_MAX_JUMPS:,} times; give an earlier `until`")
    parts = [covariate.times for covariate in covariates_in(model)]
    if phases.size:
        cycles = jnp.floor(model.start / model.period) + jnp.arange(periods + 1)
        parts.append((model.period * (cycles[:, None] + phases[None])).ravel())
    if not parts:
        return None
    times = jnp.concatenate(parts)
    if is_traced((times, until)):
        return jnp.sort(times)  # Diffrax passes over those outside its span
    times = np.unique(times)
    times = times[(times > model.start) & (times <= until)]
    return jnp.asarray(times) if times.size else None
