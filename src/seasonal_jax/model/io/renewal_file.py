"""The renewal model that a file describes: K(t, x) = contact(t) · kernel(x), and its hosts."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from seasonal_jax.errors import InputError, error_prefix
from seasonal_jax.model.io.compartment_file import FromFile, Named
from seasonal_jax.model.io.expressions import Expression
from seasonal_jax.model.parameters import Condition, require
from seasonal_jax.model.renewal.epidemic import RenewalEpidemic, RenewalEpidemicModel
from seasonal_jax.model.renewal.kernel_algebra import Kernel
from seasonal_jax.model.renewal.kernels import KERNELS, convolve
from seasonal_jax.model.renewal.model import Renewal, RenewalModel
from seasonal_jax.model.seasons import Season

MAX_STAGES = 16
HOSTS = ("introduced", "population", "immune")

_ONE_SEASON = "a season can only be multiplied or divided by numbers, and only in contact"
_KERNEL = (
    "must be kernels of constant numbers, which may be scaled, added and convolved, as in "
    '"convolve(delay(latency), 2 * exponential(gamma))"'
)


@dataclasses.dataclass(frozen=True)
class RenewalEquation:
    parameters: tuple[str, ...]
    definitions: Named
    contact: Expression
    kernel: Expression
    source: str = dataclasses.field(compare=False)
    outbreak: Named = ()  # the hosts, and `recovery`; none in a linear model
    compartments: Named = ()

    def __post_init__(self) -> None:
        for key, expression in self._named:
            calls = [operand[0] for kind, operand in expression.steps if kind == "call"]
            if sum(name in KERNELS for name in calls) > MAX_STAGES:
                raise InputError(
                    f"[renewal] {key} has more than the limit of {MAX_STAGES} stages; use gamma "
                    "for a chain of equal ones, or tabulated"
                )

    @property
    def _named(self) -> Named:
        own = (("contact", self.contact), ("kernel", self.kernel))
        return (*own, *self.outbreak, *self.compartments)

    @property
    def expressions(self) -> list[Expression]:
        return [expression for _, expression in (*self.definitions, *self._named)]


@dataclasses.dataclass(frozen=True)
class _ScaledSeason:
    """factor × season. The factor joins the kernel, so that a cosine stays one for every method."""

    season: Season
    factor: Any = None


def _multiply(a: Any, b: Any) -> Any:
    if isinstance(b, _ScaledSeason | Kernel):
        a, b = b, a
    if isinstance(a, _ScaledSeason):
        return _ScaledSeason(a.season, jnp.multiply(1.0 if a.factor is None else a.factor, b))
    return a * b if isinstance(a, Kernel) else jnp.multiply(a, b)


def _add(a: Any, b: Any) -> Any:
    return a + b if isinstance(a, Kernel) else jnp.add(a, b)


def _stage(kind: Callable[..., Kernel], *arguments: Any) -> Kernel:
    wanted = [field.name for field in dataclasses.fields(kind)]  # pyright: ignore[reportArgumentType]
    if len(arguments) != len(wanted):
        raise InputError(f"write {kind.__name__.lower()}({', '.join(wanted)})")
    return kind(*(jnp.asarray(value, float) for value in arguments))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "multiply": _multiply,
    "divide": lambda a, b: _multiply(a, jnp.divide(1.0, b)),
    "add": _add,
    "convolve": convolve,
    **{name: functools.partial(_stage, kind) for name, kind in KERNELS.items()},
}


def _memoised(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same object for the same arguments, so that a run solves a repeated kernel once."""
    known = {}

    def call(*arguments: Any) -> Any:
        key = tuple(map(id, arguments))
        if key not in known:
            known[key] = function(*arguments), arguments  # kept, so that no id is used again
        return known[key][0]

    return call


class _Scope:
    """The values of a file's expressions."""

    def __init__(self, model: "FileRenewal") -> None:
        self.where, self.equations = model.where, model._equations
        self.functions = {name: _memoised(function) for name, function in _FUNCTIONS.items()}
        self.names = {"pi": math.pi, "period": model.period}
        for name, value in model._parameters.items():
            self.names[name] = _ScaledSeason(value) if isinstance(value, Season) else value
        for name, expression in self.equations.definitions:
            self.names[name] = self.value(expression, f"[definitions] {name}", _ONE_SEASON)

    def value(self, expression: Expression, key: str, misuse: str) -> Any:
        with error_prefix(f"{self.where}{key}: "):
            try:
                return expression(self.names, functions=self.functions)
            except InputError:
                raise
            except (TypeError, ValueError):
                raise InputError(misuse) from None

    def entry(self, key: str, expression: Expression) -> Any:
        """A number of hosts, or a kernel."""
        misuse = _ONE_SEASON if key in HOSTS else _KERNEL
        found = self.value(expression, f"[renewal] {key}", misuse)
        if isinstance(found, _ScaledSeason) if key in HOSTS else not isinstance(found, Kernel):
            raise InputError(f"{self.where}[renewal] {key}: {misuse}")
        return found

    def transmission(self) -> tuple[Any, Kernel]:
        contact = self.value(self.equations.contact, "[renewal] contact", _ONE_SEASON)
        kernel = self.entry("kernel", self.equations.kernel)
        if not isinstance(contact, _ScaledSeason):
            return contact, kernel
        with error_prefix(f"{self.where}[renewal] "):
            return contact.season, kernel if contact.factor is None else kernel * contact.factor


class FileRenewal(FromFile, RenewalModel):
    """A file's `[renewal]` table, held as a `RenewalEquation`."""

    __repr__ = FromFile.__repr__

    def renewal_form(self) -> Renewal:
        contact, kernel = _Scope(self).transmission()
        with error_prefix(f"{self.where}[renewal] "):
            return Renewal(contact, kernel, self.period, start=self.start, year=self.year)

    def conditions(self) -> list[Condition]:
        own = super().conditions()
        require(own, self.where)
        return own + self.renewal_form().all_conditions()


class FileEpidemic(FileRenewal, RenewalEpidemicModel):
    """A `[renewal]` table that says how many hosts are infected at the start."""

    __repr__ = FromFile.__repr__

    def renewal_form(self) -> Renewal:
        return RenewalEpidemicModel.renewal_form(self)

    def epidemic_form(self) -> RenewalEpidemic:
        scope, equations = _Scope(self), self._equations
        contact, kernel = scope.transmission()
        outbreak = {key: scope.entry(key, expression) for key, expression in equations.outbreak}
        listed = {key: scope.entry(f"compartments.{key}", x) for key, x in equations.compartments}
        with error_prefix(f"{self.where}[renewal] "):
            return RenewalEpidemic(contact, kernel, self.period, compartments=listed, **outbreak)
