"""Nonlinear renewal models, with depletion of susceptible hosts."""

import abc
import math
from collections.abc import Mapping
from typing import Any

from seasonal_jax.errors import InputError
from seasonal_jax.model.parameters import Condition
from seasonal_jax.model.renewal.kernel_algebra import Kernel, Stage
from seasonal_jax.model.renewal.kernels import Exponential, Gamma, Tabulated, Window
from seasonal_jax.model.renewal.model import Renewal, RenewalModel, rate_conditions, require_scalar
from seasonal_jax.numerics.estimate import epsilon


def stage_mass(stage: Stage) -> Any:
    """The integral of a stage, in plain arithmetic: checking a model then compiles nothing."""
    match stage:
        case Exponential():
            return 1 / stage.rate
        case Window():
            return stage.length
        case Gamma():
            return 1.0
        case Tabulated(ages=ages, values=values):
            return ((ages[1:] - ages[:-1]) * (values[1:] + values[:-1])).sum() / 2
    raise InputError(
        f"cannot simulate a {type(stage).__name__} kernel; use Tabulated for its shape"
    )


def _kernel_mass(kernel: Kernel) -> Any:
    return sum(term.factor * math.prod(map(stage_mass, term.stages)) for term in kernel.expanded())


class RenewalEpidemicModel(RenewalModel):
    """A renewal model with a population, which `simulate`, `final_size` and `fit` accept.

    Subclass this to give a `RenewalEpidemic` parameters of your own.

    >>> class FixedPeriodSIS(sj.RenewalEpidemicModel):
    ...     beta: float | sj.Season
    ...     days: float
    ...
    ...     def epidemic_form(self):
    ...         ill, back = sj.Window(self.days), sj.Delay(self.days)
    ...         hosts = {"introduced": 1e-3, "recovery": back}
    ...         return sj.RenewalEpidemic(self.beta, ill, self.period, **hosts)
    >>> round(float(sj.r0(FixedPeriodSIS(beta=0.5, days=6, period=365))), 6)
    3.0
    """

    @abc.abstractmethod
    def epidemic_form(self) -> "RenewalEpidemic":
        """The nonlinear equation. Its `start` and `year` are not read."""

    def renewal_form(self) -> Renewal:
        form = self.epidemic_form()
        kernel = form.kernel * (1 - form.immune / form.population)
        return Renewal(form.contact, kernel, self.period, start=self.start, year=self.year)

    @property
    def infected(self) -> tuple[str, ...]:
        return tuple(name for name in self.epidemic_form().compartments if name != "R")

    def conditions(self) -> list[Condition]:
        return super().conditions() + self.epidemic_form().all_conditions()


class RenewalEpidemic(RenewalEpidemicModel):
    """Incidence i(t) = contact(t) · S(t)/population · ∫ kernel(x) i(t − x) dx.

    At `start`, `introduced` hosts have just been infected, `immune` ones never can be, and the rest
    are susceptible. `recovery` is the distribution of the time from infection until a host is
    susceptible again; without it, none is. Each of `compartments` is the probability of being in
    that state by age of infection: runs report them, and they do not change the outbreak.

    >>> model = sj.RenewalEpidemic(2.0, sj.Gamma(2.5, 0.4), 365, introduced=1e-6)
    >>> round(float(sj.final_size(model)), 5)
    0.79681
    """

    contact: Any
    kernel: Kernel
    introduced: Any
    population: Any
    immune: Any
    recovery: Kernel | None
    compartments: dict[str, Kernel]

    def __init__(
        self,
        contact: Any,
        kernel: Kernel,
        period: Any = 1.0,
        *,
        introduced: Any,
        population: Any = 1.0,
        immune: Any = 0.0,
        recovery: Kernel | None = None,
        compartments: Mapping[str, Kernel] | None = None,
        start: Any = 0.0,
        year: Any = None,
    ) -> None:
        if not isinstance(compartments, Mapping | None):
            raise InputError('compartments must be a dict of kernels, such as {"I": Window(5)}')
        self.contact, self.kernel, self.recovery = contact, kernel, recovery
        self.introduced, self.population, self.immune = introduced, population, immune
        self.compartments = dict(compartments or {})
        self.period, self.start, self.year = period, start, year

    def epidemic_form(self) -> "RenewalEpidemic":
        return self

    @property
    def state_names(self) -> tuple[str, ...]:
        """S, the compartments and, where immunity lasts, R for all other hosts."""
        rest = ("R",) if self.recovery is None and "R" not in self.compartments else ()
        return ("S", *self.compartments, *rest)

    def conditions(self) -> list[Condition]:
        self._check_kinds()
        rounding = 1 + 16 * epsilon()
        fits = self.introduced + self.immune <= rounding * self.population
        found = [
            *RenewalModel.conditions(self),
            *rate_conditions(self.contact, "contact", self.where),
            (self.population > 0, "population must be above 0"),
            (self.introduced > 0, "introduced must be above 0"),
            (self.immune >= 0, "immune cannot be negative"),
            (fits, "introduced and immune together exceed the population, which is 1 by default"),
        ]
        if self.recovery is not None:
            message = (
                "recovery is a distribution, so its integral cannot exceed 1; multiply an "
                "exponential by its rate, and divide a window by its length"
            )
            found.append((_kernel_mass(self.recovery) <= rounding, message))
        return found

    def _check_kinds(self) -> None:
        for name in ("introduced", "population", "immune"):
            require_scalar(getattr(self, name), name, self.where)
        for name in self.compartments:
            if not isinstance(name, str) or not name.isidentifier() or name in ("S", "t", "cases"):
                raise InputError(
                    f"{self.where}a compartment cannot be called {name!r:.40}; use letters, digits "
                    "and _, and none of S, t and cases, which every run has"
                )
        kernels = {"kernel": self.kernel}
        kernels |= {f"compartment {name}": kernel for name, kernel in self.compartments.items()}
        for name, kernel in (kernels | {"recovery": self.recovery}).items():
            if not isinstance(kernel, Kernel) and (name != "recovery" or kernel is not None):
                raise InputError(
                    f"{self.where}{name} must be a kernel, such as Window(5), not {kernel!r:.40}"
                )
        for kernel in kernels.values():
            kernel.require_density()
