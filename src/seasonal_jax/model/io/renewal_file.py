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
from seasonal_jax.model.io.values import check_keys
from seasonal_jax.model.parameters import Condition, require
from seasonal_jax.model.renewal.epidemic import RenewalEpidemic, RenewalEpidemicModel
from seasonal_jax.model.renewal.kernel_algebra import Kernel
from seasonal_jax.model.renewal.kernels import KERNELS, convolve
from seasonal_jax.model.renewal.model import Renewal, RenewalModel
from seasonal_jax.model.seasons import Season

MAX_STAGES = 16
KERNEL_CALLS = (*KERNELS, "convolve")

_HOSTS = ("introduced", "population", "immune")
_NUMBERS = ("contact", *_HOSTS)
_EXAMPLES = {"contact": "beta", "kernel": "exponential(gamma)"}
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

    @classmethod
    def read(
        cls,
        table: dict[str, Any],
        parameters: tuple[str, ...],
        definitions: Named,
        parse: Callable[[Any, str, tuple[str, ...]], Expression],
        source: str,
    ) -> "RenewalEquation":
        """From a `[renewal]` table. `parse` takes a value, its key and the calls allowed."""
        listed = table.get("compartments", {})
        with error_prefix("[renewal] "):
            check_keys(table, (*_EXAMPLES, *_HOSTS, "recovery", "compartments"))
            for key, example in _EXAMPLES.items():
                if not isinstance(table.get(key), str):
                    raise InputError(f'{key} must be an expression, such as {key} = "{example}"')
            if len(table) > len(_EXAMPLES) and "introduced" not in table:
                raise InputError("introduced is missing; give the hosts infected at the start")
            if not isinstance(listed, dict) or len(listed) > MAX_STAGES:
                raise InputError(
                    f"compartments must be a table of up to {MAX_STAGES} kernels, such as "
                    'compartments = { I = "window(duration)" }'
                )
        own = {
            key: parse(table[key], f"[renewal] {key}", () if key in _NUMBERS else KERNEL_CALLS)
            for key in (*_EXAMPLES, *_HOSTS, "recovery")
            if key in table
        }
        compartments = tuple(
            (name, parse(value, f"[renewal] compartments.{name:.40}", KERNEL_CALLS))
            for name, value in listed.items()
        )
        contact, kernel = own.pop("contact"), own.pop("kernel")
        outbreak = tuple(own.items())
        return cls(parameters, definitions, contact, kernel, source, outbreak, compartments)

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

    def table(self) -> dict[str, Any]:
        """What `read` takes."""
        texts: dict[str, Any] = {"contact": self.contact.text, "kernel": self.kernel.text}
        texts |= {key: expression.text for key, expression in self.outbreak}
        listed = {name: expression.text for name, expression in self.compartments}
        return texts | ({"compartments": listed} if listed else {})

    def model(self, parameters: dict[str, Any], **times: Any) -> "FileRenewal":
        return (FileEpidemic if self.outbreak else FileRenewal)(parameters, self, **times)


@dataclasses.dataclass(frozen=True)
class _Multiple:
    """factor × season. The factor joins the kernel, so that a cosine stays one for every method."""

    season: Season
    factor: Any = None


def _multiply(a: Any, b: Any) -> Any:
    if isinstance(b, _Multiple | Kernel):
        a, b = b, a
    if isinstance(a, _Multiple):
        return _Multiple(a.season, jnp.multiply(1.0 if a.factor is None else a.factor, b))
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


def _shared(function: Callable[..., Any]) -> Callable[..., Any]:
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
        self.functions = {name: _shared(function) for name, function in _FUNCTIONS.items()}
        self.names = {"pi": math.pi, "period": model.period}
        for name, value in model._parameters.items():
            self.names[name] = _Multiple(value) if isinstance(value, Season) else value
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
        misuse = _ONE_SEASON if key in _HOSTS else _KERNEL
        found = self.value(expression, f"[renewal] {key}", misuse)
        if isinstance(found, _Multiple) if key in _HOSTS else not isinstance(found, Kernel):
            raise InputError(f"{self.where}[renewal] {key}: {misuse}")
        return found

    def transmission(self) -> tuple[Any, Kernel]:
        contact = self.value(self.equations.contact, "[renewal] contact", _ONE_SEASON)
        kernel = self.entry("kernel", self.equations.kernel)
        if not isinstance(contact, _Multiple):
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
        listed = {
            name: scope.entry(f"compartments.{name}", x) for name, x in equations.compartments
        }
        with error_prefix(f"{self.where}[renewal] "):
            return RenewalEpidemic(contact, kernel, self.period, compartments=listed, **outbreak)
