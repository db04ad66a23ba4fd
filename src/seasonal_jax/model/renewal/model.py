"""Renewal models: incidence as a convolution of past incidence, with no compartments."""

import abc
from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from seasonal_jax.errors import ComputationError, InputError
from seasonal_jax.model.base import Model
from seasonal_jax.model.parameters import Condition, require
from seasonal_jax.model.renewal.kernel_algebra import Kernel
from seasonal_jax.model.renewal.season_breaks import (
    UNDECLARED,
    is_formula,
    sampling_suffices,
    with_found_breaks,
)
from seasonal_jax.model.season_transforms import relative_to_mean
from seasonal_jax.model.seasons import Cosine, Season
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.status import Status

MAX_TYPES = 12  # of a `MatrixKernel` or a `DelaySystem`


class RenewalModel(Model):
    """A model whose R0 and growth rate are those of a linear renewal equation.

    Subclass this to give a renewal model parameters of your own.

    >>> class FixedPeriod(sj.RenewalModel):
    ...     beta: float | sj.Season
    ...     days: float
    ...
    ...     def renewal_form(self):
    ...         return sj.Renewal(self.beta, sj.Window(self.days), self.period)
    >>> round(float(sj.r0(FixedPeriod(beta=0.5, days=6, period=365))), 6)
    3.0
    """

    @abc.abstractmethod
    def renewal_form(self) -> "RenewalModel":
        """The linearised equation: a `Renewal`, a `MatrixKernel` or a `DelaySystem`."""

    @property
    def counted(self) -> str:
        """What R0 counts."""
        return "all infections"

    def diagnose(self, status: Status) -> None:
        """Raise an error that says more about a failure than its status does, if there is one."""
        require(self.all_conditions(), self.where)


def as_season(rate: Any) -> Season:
    return rate if isinstance(rate, Season) else Cosine(rate, 0.0)


def require_scalar(value: Any, name: str, where: str) -> None:
    if not eqx.is_inexact_array(value) or value.ndim:
        raise InputError(f"{where}{name} must be one number, not {value!r:.40}")


def never_negative(rate: Any, name: str, where: str) -> Condition:
    """The condition on a rate that is one number or a season."""
    if isinstance(rate, Cosine) and not (rate.mean.ndim or rate.amplitude.ndim or rate.peak.ndim):
        holds = rate.mean >= 0
    elif isinstance(rate, Season) and not eqx.filter_eval_shape(rate, 0.0).ndim:
        values = rate(rate.extremes())
        holds = values.min() >= -16 * epsilon() * values.max()
    elif eqx.is_inexact_array(rate) and not cast(Array, rate).ndim:
        holds = cast(Array, rate) >= 0
    else:
        raise InputError(f"{where}{name} must be one number or a season, not {rate!r:.40}")
    return holds, f"{name} cannot be negative at any time of the year"


def rate_conditions(rate: Any, name: str, where: str) -> list[Condition]:
    """What the solvers need of a rate or a delay, which is one number or a season."""
    if not is_formula(rate):
        return [never_negative(rate, name, where)]
    rate = with_found_breaks(rate)
    return [never_negative(rate, name, where), (sampling_suffices(rate), f"{name} {UNDECLARED}")]


class Renewal(RenewalModel):
    """K(t, x) = contact(t) · kernel(x): the rate at which a case of age x infects at time t.

    `contact` is a number or a season, and `kernel` the infectiousness by age of infection.

    >>> latent = sj.convolve(sj.Delay(0.1), sj.Exponential(8))
    >>> round(float(sj.r0(sj.Renewal(sj.Cosine(10, 0.5), latent))), 4)
    1.1943
    """

    contact: Any
    kernel: Kernel

    def __init__(
        self, contact: Any, kernel: Kernel, period: Any = 1.0, *, start: Any = 0.0, year: Any = None
    ) -> None:
        self.contact, self.kernel = contact, kernel
        self.period, self.start, self.year = period, start, year

    def renewal_form(self) -> "Renewal":
        return self

    def diagnose(self, status: Status) -> None:
        super().diagnose(status)
        if factored(self)[0] == 0 and self.kernel.abscissa() == -jnp.inf:
            raise ComputationError(
                f"{self.where}no case leads to another, and every infection ends by a fixed age, "
                "so the growth rate is minus infinity; check the contact rate"
            )

    def conditions(self) -> list[Condition]:
        if not isinstance(self.kernel, Kernel):
            raise InputError(
                f"{self.where}kernel must be a kernel, such as Exponential(50), not "
                f"{self.kernel!r:.40}; for a function K(t, x) use MatrixKernel"
            )
        self.kernel.require_density()
        return [*super().conditions(), *rate_conditions(self.contact, "contact", self.where)]


def linear_form(model: Any) -> RenewalModel:
    """The model's `renewal_form`, applied until it returns itself."""
    if not isinstance(model, RenewalModel):
        raise InputError(
            f"a {type(model).__name__} is neither a CompartmentModel nor a RenewalModel; subclass "
            "one of them, and return a Renewal from `renewal_form`"
        )
    form = model.renewal_form()
    return form if form is model else linear_form(form)


def has_cosine(form: RenewalModel) -> bool:
    """Whether this is a `Renewal` whose contact is a cosine or a constant."""
    return isinstance(form, Renewal) and (
        isinstance(form.contact, Cosine) or not isinstance(form.contact, Season)
    )


def factored(form: Renewal) -> tuple[Any, Renewal]:
    """A scale factor, and the model normalised to mean contact 1, even where the factor is 0."""
    (factor, kernel), contact = form.kernel.split(), as_season(form.contact)
    shape = eqx.tree_at(lambda x: (x.contact, x.kernel), form, (relative_to_mean(contact), kernel))
    return factor * contact.average(), shape
