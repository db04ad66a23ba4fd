"""The interface through which R0 and its relatives are computed, whatever the kind of model."""

import abc
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.numerics.estimate import Estimate, epsilon
from seasonal_jax.numerics.implicit_diff import stop_gradient
from seasonal_jax.numerics.status import Status
from seasonal_jax.threshold.core.algorithm import (
    Algorithm,
    Solution,
    ThresholdProblem,
    solve_in_turn,
)
from seasonal_jax.threshold.core.method import Quantity

M = TypeVar("M")
# (a renewal form) -> the algorithms to try on it, cheapest first
FallbackChain = Callable[[Any], tuple[Algorithm, ...]]


class Eigenfunction(NamedTuple):
    """Each array has one row a time."""

    value: Array
    compartments: dict[str, Array]
    error: Array  # relative
    status: Array


class ThresholdSolver(abc.ABC, Generic[M]):
    """One kind of model, linearised. `model_kinds.threshold_solver` finds a model's own.

    Only `diagnose` raises on the model's values; a failure elsewhere is a status.
    """

    def __init__(self, model: M) -> None:
        self.model = model

    @property
    @abc.abstractmethod
    def counted(self) -> str:
        """Which infections are the cases, in words."""

    @abc.abstractmethod
    def floquet(self, quantity: Quantity, tolerance: ArrayLike) -> Estimate: ...

    @abc.abstractmethod
    def fourier(self, quantity: Quantity, tolerance: ArrayLike, size: int | None) -> Estimate: ...

    def default(self, quantity: Quantity, tolerance: ArrayLike) -> Estimate:
        """By the fastest method that is right for the model."""
        return self.floquet(quantity, tolerance)

    def independent(self, quantity: Quantity, tolerance: ArrayLike) -> Estimate:
        """By the method that checks the others."""
        return self.default(quantity, tolerance)

    def reference(self, quantity: Quantity, tolerance: Any) -> Solution:
        """The answer against which a cruder method's error is measured."""
        fixed = type(self)(stop_gradient(self.model))
        found = fixed.independent(quantity, jnp.clip(tolerance / 4, None, epsilon() ** 0.4))
        return Solution(found.value, found.error, found.status)

    @abc.abstractmethod
    def renewal_form(self) -> tuple[Any, Any, bool]:
        """The model as a renewal equation, a status, and whether that form is exact."""

    def solve_renewal_form(
        self, chain: FallbackChain, quantity: Quantity, tolerance: ArrayLike, measured: bool = False
    ) -> Estimate:
        """If `measured`, or the form is not exact, the error is the distance from `reference`."""
        form, status, exact = self.renewal_form()
        reference = self.reference(quantity, tolerance) if measured or not exact else None
        problem = ThresholdProblem(form, tolerance, reference)
        return solve_in_turn(chain(form), quantity, problem, status)

    @abc.abstractmethod
    def separable_obstacle(self, cosine: bool) -> str | None:
        """Why the kernel is not contact(t) · kernel(x), with a `cosine` for contact if asked."""

    def fourier_obstacle(self, size: int | None) -> str | None:
        return self.separable_obstacle(cosine=False)

    @abc.abstractmethod
    def eigenfunction(
        self, times: Array, quantity: Quantity, root: Estimate, rtols: Any, adjoint: bool
    ) -> Eigenfunction:
        """`root` is the quantity's value. `rtols` are those of the result and of `root`."""

    @abc.abstractmethod
    def instantaneous_radius(
        self, rate: Array, time: Array, tolerance: Array, status: Array
    ) -> tuple[Array, Array, Array]:
        """The radius of K(time, x) exp(−rate · x), its relative error, and a status."""

    def far_from_initial(self) -> list[tuple[str, float, float]]:
        """(compartment, size where the model is linearised, initial size), where those differ."""
        return []

    @abc.abstractmethod
    def diagnose(self, status: Status) -> None:
        """Raise an error that says more about a failure than its status does, if there is one."""
