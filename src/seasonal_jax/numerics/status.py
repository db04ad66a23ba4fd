"""Failure as data: status codes, and the NaN or the error that reports one."""

import enum
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.errors import ComputationError
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.ode.solver_choice import Explicit, chosen_solver


class Status(enum.IntEnum):
    """The codes in a result's `status`: `OK`, or why it failed, which `reason` puts in words.

    Sweep stores hold these numbers, so they never change.
    """

    OK = 0
    INVALID_MODEL = 1
    NOT_FINITE = 2
    TOO_MANY_STEPS = 3
    NOT_CONVERGED = 4
    NO_CYCLE = 5
    INFINITE = 6
    NEVER_ENDS = 7
    REPLENISHED = 8
    ILL_CONDITIONED = 9
    TRUNCATED = 10
    DIVERGED = 11
    NO_ROOT = 12
    NEGATIVE = 13
    NO_ENDEMIC_STATE = 14
    UNUSED = 15
    OVERDRAWN = 16

    @property
    def reason(self) -> str:
        return _REASONS[self]


_REASONS = {
    Status.OK: "the tolerance is met",
    Status.INVALID_MODEL: "the model is not valid at these values; a plain call names the fault",
    Status.NOT_FINITE: "the solution blows up or is not a number; check the flows for a division "
    "by zero or growth without limit",
    Status.TOO_MANY_STEPS: "the solver reached its step limit; check the units and the time span, "
    "smooth any jump that holds the state at its threshold, and leave out any `solver`",
    Status.NOT_CONVERGED: "the tolerance was not reached; pass a larger rtol",
    Status.NO_CYCLE: "without infection the model converges to no periodic solution; check that "
    "deaths balance births",
    Status.INFINITE: "the infected persist without new cases, so R0 is infinite; check that every "
    "infected compartment has a way out, and that `cases` lies on every cycle of infection",
    Status.NEVER_ENDS: "the outbreak does not end; use `simulate` for the cases up to a date",
    Status.REPLENISHED: "susceptible hosts are replenished, so there is no final size; use "
    "`simulate` for the cases up to a date",
    Status.ILL_CONDITIONED: "this method is ill-conditioned here; use the default method",
    Status.TRUNCATED: "the size given to the method is too small for the tolerance; leave it out",
    Status.DIVERGED: "the series does not converge here; use the default method",
    Status.NO_ROOT: "no solution lies in the range searched; try another range or starting value",
    Status.NEGATIVE: "a compartment became negative; check that no flow can be negative, and that "
    "each stops when its source is empty",
    Status.NO_ENDEMIC_STATE: "infection does not persist, so there is no endemic state; check that "
    "R0 is above 1 and that susceptible hosts are replenished",
    Status.UNUSED: "padding: fewer solutions were found than `most`",
    Status.OVERDRAWN: "a pulse takes more than its source holds; give it a share of at most 1, or "
    "cap its amount, as in min(doses, S)",
}


# How a stiff system may fail with the explicit method alone.
SIGNS_OF_STIFFNESS = (Status.TOO_MANY_STEPS, Status.NOT_FINITE, Status.NOT_CONVERGED)


class PossiblyStiffError(ComputationError):
    """The explicit method has failed, and the implicit one has yet to be tried."""


def first_failure(*statuses: ArrayLike) -> Array:
    """The first status that is not OK."""
    result = jnp.int32(Status.OK)
    for status in reversed(statuses):
        result = jnp.where(jnp.equal(status, 0), result, status).astype(jnp.int32)
    return result


def status_unless(holds: ArrayLike, status: Status) -> Array:
    return jnp.where(holds, int(Status.OK), int(status)).astype(jnp.int32)


def first_status(codes: ArrayLike) -> Status:
    flat = np.ravel(codes)
    return Status(int(flat[np.argmax(flat != 0)])) if flat.size else Status.OK


def nan_if_failed(value: Any, status: ArrayLike) -> Any:
    """NaN wherever the status is a failure. A product, so that derivatives are NaN as well."""
    return jax.tree.map(lambda leaf: leaf * jnp.where(jnp.equal(status, 0), 1.0, jnp.nan), value)


def raise_on_failure(
    result: Any,
    what: str,
    diagnose: Callable[[Status], None] | None = None,
    reasons: Mapping[Status, str] | None = None,
) -> None:
    """Raise if `result.status` is a failure, unless a JAX transformation is under way.

    `diagnose` runs first, and may raise an error that says more than the status does. `reasons`
    take the place of the statuses' own.
    """
    if not is_traced(result) and (status := first_status(result.status)):
        if status in SIGNS_OF_STIFFNESS and chosen_solver() is Explicit.UNTIL_STIFF:
            raise PossiblyStiffError(f"cannot compute {what}: {status.reason}")
        if diagnose is not None:
            diagnose(status)
        reason = (reasons or {}).get(status, status.reason)
        raise ComputationError(f"cannot compute {what}: {reason}")
