"""R0 and its relatives for renewal models."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError
from seasonal_jax.model.parameters import require
from seasonal_jax.model.renewal.kernel_algebra import Kernel, Stage
from seasonal_jax.model.renewal.kernels import Delay, Exponential
from seasonal_jax.model.renewal.model import (
    Renewal,
    RenewalModel,
    as_season,
    has_cosine,
    linear_form,
)
from seasonal_jax.model.renewal.season_breaks import with_found_breaks
from seasonal_jax.numerics.estimate import Estimate
from seasonal_jax.numerics.status import Status, first_failure, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.threshold.collocation.eigenfunctions import renewal_eigenfunctions
from seasonal_jax.threshold.collocation.solver import PeriodicCollocation
from seasonal_jax.threshold.core.algorithm import Algorithm, parameter_validity
from seasonal_jax.threshold.core.method import Quantity
from seasonal_jax.threshold.core.threshold_solver import Eigenfunction, ThresholdSolver
from seasonal_jax.threshold.spectral.continued_fraction import Fraction
from seasonal_jax.threshold.spectral.continued_fraction_unrolled import UnrolledFraction
from seasonal_jax.threshold.spectral.fourier_matrix import FourierMatrix

FRACTIONS = (UnrolledFraction(12), Fraction(64), Fraction(2048))
_HARMONICS = (10, 32, 128)


class RenewalThreshold(ThresholdSolver[RenewalModel]):
    @property
    def counted(self) -> str:
        return self.model.counted

    def default(self, quantity: Quantity, tolerance: ArrayLike) -> Estimate:
        return self.solve_renewal_form(_default_chain, quantity, tolerance)

    def floquet(self, quantity: Quantity, tolerance: ArrayLike) -> Estimate:
        return self.solve_renewal_form(_collocation_chain, quantity, tolerance)

    def fourier(self, quantity: Quantity, tolerance: ArrayLike, size: int | None) -> Estimate:
        chain = FourierMatrix.chain(size, _HARMONICS)
        return self.solve_renewal_form(lambda _: chain, quantity, tolerance, size is not None)

    def renewal_form(self) -> tuple[Any, Any, bool]:
        form = linear_form(self.model)
        status = np.int32(0) if form is self.model else parameter_validity(self.model)
        return with_found_breaks(form), status, True

    def separable_obstacle(self, cosine: bool) -> str | None:
        form = linear_form(self.model)
        if not isinstance(form, Renewal):
            return f"it needs a contact rate times a kernel, and this is a {type(form).__name__}"
        if cosine and not has_cosine(form):
            return f"it needs a contact rate that is a Cosine, not {type(form.contact).__name__}"
        return None

    def eigenfunction(
        self, times: Array, quantity: Quantity, root: Estimate, rtols: Any, adjoint: bool
    ) -> Eigenfunction:
        found = renewal_eigenfunctions(
            self.model, (times / self.model.period) % 1, quantity, rtols[0]
        )
        value = found.reproductive_value if adjoint else found.incidence
        return Eigenfunction(value, {}, jnp.asarray(rtols[0]), found.status)

    def instantaneous_radius(
        self, rate: Array, time: Array, tolerance: Array, status: Array
    ) -> tuple[Array, Array, Array]:
        return _instantaneous_radius(self.model, rate, time, tolerance, status)

    def diagnose(self, status: Status) -> None:
        require(self.model.all_conditions(), self.model.where)
        linear_form(self.model).diagnose(status)


def _collocation_chain(form: RenewalModel) -> tuple[Algorithm, ...]:
    """A smooth solution repays a high degree; kinks and further types call for more elements."""
    if not isinstance(form, Renewal) or as_season(form.contact).knots().size:
        return PeriodicCollocation(32), PeriodicCollocation(128)
    parts = jax.tree.leaves(form.kernel, is_leaf=lambda node: isinstance(node, Stage | Delay))
    if has_cosine(form) and all(isinstance(x, Exponential) for x in parts if isinstance(x, Kernel)):
        # With no fixed lag, the trough of the season recurs at no lag that needs resolving.
        return (PeriodicCollocation(64),)
    return PeriodicCollocation(28, degree=12), PeriodicCollocation(112, degree=16)


def _default_chain(form: RenewalModel) -> tuple[Algorithm, ...]:
    if has_cosine(form):
        return FRACTIONS + _collocation_chain(form)
    if isinstance(form, Renewal) and not form.contact.knots().size:
        return (FourierMatrix(24), *_collocation_chain(form))
    return _collocation_chain(form)


@compiled
def _instantaneous_radius(
    model: RenewalModel, rate: Array, time: Array, target: Array, status: Array
) -> tuple[Array, Array, Array]:
    """contact(time) times the kernel's transform at `rate`, its relative error, and a status."""
    form = linear_form(model)
    if not isinstance(form, Renewal):
        raise InputError(
            f"{model.where}R0 from a growth rate needs compartments or a Renewal, not a "
            f"{type(form).__name__}; scale its transmission until `growth_rate` matches instead"
        )
    offspring = as_season(form.contact)(time / form.period) * form.kernel.transform(rate)
    finite = status_unless(rate > form.kernel.abscissa(), Status.INFINITE)
    return offspring, target, first_failure(status, finite)
