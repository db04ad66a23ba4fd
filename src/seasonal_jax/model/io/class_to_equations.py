"""The equations of a model that is a class, by symbolic evaluation of its methods."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx

from seasonal_jax.model.base import TIMES, Model
from seasonal_jax.model.compartments.flow_graph import as_names
from seasonal_jax.model.compartments.flows import Flow, Pulse, stated_population
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.io.compartment_file import Equations, FileModel
from seasonal_jax.model.io.expressions import Expression

_SUM, _PRODUCT, _POWER, _ATOM = range(4)


def _operator(sign: str, level: int, reflected: bool = False) -> Callable[..., "_Formula"]:
    def apply(left: Any, right: Any) -> "_Formula":
        left, right = map(_formula, (right, left) if reflected else (left, right))
        left, right = left.within(level + (level == _POWER)), right.within(level + 1)
        return _Formula(f"{left} {sign} {right}", level)

    return apply


class _Formula:
    """Text that arithmetic extends. Whatever else is done to it raises `TypeError`."""

    def __init__(self, text: str, level: int = _ATOM) -> None:
        self.text, self.level = text, level

    def within(self, level: int) -> str:
        return self.text if self.level >= level else f"({self.text})"

    def __neg__(self) -> "_Formula":
        return _Formula(f"-{self.within(_ATOM)}", _SUM)

    def _no_value(self, *_: Any) -> bool:
        raise TypeError("a formula has no value")

    __bool__ = __eq__ = _no_value  # pyright: ignore[reportAssignmentType]
    __add__, __radd__ = _operator("+", _SUM), _operator("+", _SUM, True)
    __sub__, __rsub__ = _operator("-", _SUM), _operator("-", _SUM, True)
    __mul__, __rmul__ = _operator("*", _PRODUCT), _operator("*", _PRODUCT, True)
    __truediv__, __rtruediv__ = _operator("/", _PRODUCT), _operator("/", _PRODUCT, True)
    __pow__, __rpow__ = _operator("^", _POWER), _operator("^", _POWER, True)


def _formula(value: Any) -> _Formula:
    if isinstance(value, _Formula):
        return value
    return _Formula(repr(float(value)).removesuffix(".0"), _ATOM if value >= 0 else _SUM)


def _expression(value: Any) -> Expression:
    return Expression.parse(_formula(value).text)


def _options(flow: Flow) -> tuple[tuple[str, Any], ...]:
    if isinstance(flow, Pulse):
        return ((flow.date_key, tuple(map(_expression, flow.dates))),)
    return (("stages", flow.stages),) * (flow.stages > 1)


def equations_of(model: Model) -> Equations | None:
    """None unless the model is plain arithmetic on single numbers and seasons."""
    if isinstance(model, FileModel):
        return model._equations
    if not isinstance(model, CompartmentModel) or model._axes():
        return None
    names = tuple(name for name in model.children() if name not in TIMES)
    if any(eqx.is_array(value) and value.ndim for value in map(model.get, names)):
        return None
    symbolic = copy.copy(model)
    for name in (*names, *TIMES):
        object.__setattr__(symbolic, name, None if name in ("start", "year") else _Formula(name))
    try:
        initial = symbolic.initial()
        y: Any = {name: _Formula(name) for name in initial}
        stated = symbolic.flows(_Formula("t"), y)
        flows = [(type(flow), flow.arrow, _expression(flow.rate)) for flow in stated]
        options = tuple(map(_options, stated))
        population = stated_population(symbolic, y)
        equations = Equations(
            names,
            (),
            tuple((name, _expression(size)) for name, size in initial.items()),
            tuple(flows),
            as_names(model.infected),
            None if model.cases is None else as_names(model.cases),
            None if population is None else _expression(population),
            type(model).__name__,
        )
    except (TypeError, AttributeError, ValueError):
        return None
    if any(options):
        equations = dataclasses.replace(equations.extended, options=options)
    # A file lists each arrow and each name once.
    distinct = len({flow[:2] for flow in flows}) == len(flows) and not {*names, "t"} & set(initial)
    return equations if distinct and "t" not in names else None
