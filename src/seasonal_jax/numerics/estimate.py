"""Results with error estimates, and the tolerances that they are held to."""

import dataclasses
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.status import (
    Status,
    first_failure,
    first_status,
    nan_if_failed,
    status_unless,
)


class Result(eqx.Module):
    """The base of every result that can fail under a JAX transformation."""

    if TYPE_CHECKING:  # each subclass declares the field, in its own position
        status = jnp.int32(0)

    @property
    def ok(self) -> Array:
        """Whether the computation met its tolerance, for each element."""
        return self.status == int(Status.OK)

    @property
    def reason(self) -> str:
        """Why the first element that is not `ok` failed."""
        return first_status(self.status).reason


class Estimate(Result):
    """An answer: its `value`, an estimate of its absolute `error`, and whether it is `ok`.

    Where the tolerance is not met under a JAX transformation, `ok` is false, and `value` and its
    derivatives are NaN. `status` is then a code for the `reason`.
    """

    value: Array
    error: Array
    status: Array
    name: str = eqx.field(static=True, default="value")

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        if not all(
            isinstance(leaf, Array | np.ndarray) and not is_traced(leaf)
            for leaf in (self.value, self.error, self.status)
        ):
            return f"Estimate({self.name} = {self.value!r})"
        if self.value.ndim:
            failed = int(np.count_nonzero(self.status))
            largest = np.fmax.reduce(np.ravel(self.error), initial=0.0)
            text = f"{self.name} = {np.asarray(self.value)} ± {largest:.1e}"
            return text + (f" ({failed} not ok: {self.reason})" if failed else "")
        text = f"{self.name} = {_digits(float(self.value), float(self.error))}"
        return text if self.ok else f"{text} (not ok: {self.reason})"


def _digits(value: float, error: float) -> str:
    """The value to the digits that its error leaves meaningful, from four to eight."""
    meaningful = 8
    if math.isfinite(value) and value and 0 < error < math.inf:
        meaningful = min(8, max(4, math.ceil(math.log10(abs(value)) - math.log10(error)) + 1))
    return f"{value:.{meaningful}g} ± {error:.1e}"


def estimate(name: str, value: Array, error: Array, status: Array) -> Estimate:
    """An `Estimate` that is NaN where it failed."""
    status = first_failure(status, status_unless(jnp.isfinite(value), Status.NOT_FINITE))
    error = nan_if_failed(jax.lax.stop_gradient(error), status)
    return Estimate(nan_if_failed(value, status), error, status, name)


def epsilon() -> float:
    """The machine epsilon of the floats in use."""
    return float(jnp.finfo(float if jax.config.read("jax_enable_x64") else np.float32).eps)


def tolerance(rtol: ArrayLike | None) -> Any:
    """The caller's tolerance as an array, so that a new one causes no new trace."""
    if rtol is None:
        return np.asarray(1e-8 if epsilon() < 1e-10 else 1e-3)
    if is_traced(rtol):
        return rtol
    number = np.asarray(rtol)
    if number.shape or number.dtype.kind not in "fi" or not 0 < number < 1:
        raise InputError(f"rtol must be a number between 0 and 1, such as 1e-8, not {rtol!r}")
    return number.astype(float)


def in_order(result: Any, names: Iterable[str]) -> Any:
    """A result with its `states` in the model's order: JAX sorts the keys of a dict."""
    return dataclasses.replace(result, states={name: result.states[name] for name in names})
