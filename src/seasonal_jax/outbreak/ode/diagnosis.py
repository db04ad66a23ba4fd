"""Where a run of a compartment model failed: the time, the compartment or flow, and its value."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from seasonal_jax.errors import ComputationError
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.flows import Flow, State
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.pulses import overdraft
from seasonal_jax.model.compartments.vector_field import Dynamics, jacobian_diagonal
from seasonal_jax.numerics.batching import PLAIN
from seasonal_jax.numerics.ode.integrate import integrate_to
from seasonal_jax.numerics.ode.system import ODEState, init_state
from seasonal_jax.numerics.status import Status, first_failure
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.ode.trajectory import run_system, stays_positive

_TOLERANCE = 1e-9
_LOCATED = (Status.NEGATIVE, Status.NOT_FINITE, Status.TOO_MANY_STEPS, Status.OVERDRAWN)


@compiled
def _failure(model: CompartmentModel, until: Any) -> tuple[Array, Array, State, list[Flow], State]:
    """The status, the time, the state, the flows, and each compartment's own rate of growth."""
    dynamics = Dynamics(model)

    def negative(_: ODEState, now: ODEState) -> Array:
        return stays_positive(dynamics, now.y[0], _TOLERANCE) != 0

    first = init_state(dynamics.breakpoints, dynamics.start, (dynamics.initial, ()))
    end = integrate_to(
        run_system(dynamics, lambda *_: ()), first, until, _TOLERANCE, PLAIN, negative
    )
    y, field = end.y[0], dynamics.field_on(end.piece)
    growth, unravel = jacobian_diagonal(lambda x: field(end.t, x), y), ravel_pytree(y)[1]
    # The solver stops just short of a flow that is not a number, so look a little further on.
    ahead = 1e-7 * dynamics.breakpoints.period
    later = jax.tree.map(lambda size, rate: size + ahead * jnp.nan_to_num(rate), y, field(end.t, y))
    status = first_failure(end.status, stays_positive(dynamics, y, _TOLERANCE))
    return status, end.t, y, dynamics.flows_at(end.t + ahead, later), unravel(growth)


def locate_failure(model: CompartmentModel, until: Any, status: Status, what: str) -> None:
    """Run the model again, and raise an error that says where it fails with this status."""
    if status not in _LOCATED:
        return
    again, t, y, flows, growth = jax.device_get(_failure(model, np.asarray(until, float)))
    if again != status:
        return
    if status == Status.OVERDRAWN:
        raise overdraft(Structure.of(model).pulses, t, y, model.where)
    undefined = [flow.label for flow in flows if np.isnan(flow.rate).any()]
    if status == Status.NEGATIVE:
        name = min(y, key=lambda name: y[name].min())
        detail = f"{name} = {y[name].min():.3g}"
    elif undefined:
        detail = f"the rate of {undefined[0]} is not a number"
    else:
        name = max(y, key=lambda name: np.nan_to_num(abs(growth[name])).max())
        fastest = np.nan_to_num(abs(growth[name])).argmax()
        size, rate = y[name].flat[fastest], growth[name].flat[fastest]
        detail = f"{name} = {size:.3g} changes fastest, at a per-capita rate of {rate:.3g}"
    raise ComputationError(f"cannot compute {what}: at t = {t:.6g}, {detail}: {status.reason}")
