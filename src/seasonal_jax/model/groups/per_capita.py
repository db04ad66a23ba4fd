"""The per-capita rate of a flow, also where its source is empty.

The stages of a compartment share each flow out of it in proportion. Written rate · stage / total,
that is 0/0 exactly where R0 is taken. So the source is factored out of the traced rate, and only a
rate that is no product with it, such as min(capacity, gamma · I), is divided.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from seasonal_jax.model.groups.routes import Route
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.jaxprs.analysis import bind, interpret, without_dead_code

Totals = dict[str, Array]

_REARRANGING = ("broadcast_in_dim", "reshape", "slice", "squeeze", "transpose")


class _Factor(NamedTuple):
    """A value is `rest` times these flat `entries` of a compartment."""

    rest: Any
    entries: np.ndarray


class _Multiple(NamedTuple):
    value: Any
    factors: dict[str, _Factor]  # by compartment


def _factors(equation: Any, inputs: list[Any], values: list[Any]) -> dict[str, _Factor]:
    name = equation.primitive.name
    first, last = (x.factors if isinstance(x, _Multiple) else {} for x in (inputs[0], inputs[-1]))

    def each(factors: dict[str, _Factor], change: Callable[[Any], Any]) -> dict[str, _Factor]:
        shape = equation.outvars[0].aval.shape
        return {
            key: _Factor(change(x.rest), np.broadcast_to(x.entries, shape))
            for key, x in factors.items()
        }

    if name == "mul":
        return each(last, lambda x: values[0] * x) | each(first, lambda x: x * values[1])
    if name == "div":
        return each(first, lambda x: x / values[1])
    if name == "integer_pow" and equation.params["y"] > 0:
        return each(first, lambda x: x * values[0] ** (equation.params["y"] - 1))
    if name == "neg":
        return each(first, jnp.negative)
    if name in ("convert_element_type", "copy"):
        return first if equation.outvars[0].aval.dtype.kind == "f" else {}
    if name in ("add", "sub"):
        return {
            key: _Factor((jnp.add if name == "add" else jnp.subtract)(x.rest, y.rest), x.entries)
            for key, x in first.items()
            if (y := last.get(key)) and np.array_equal(x.entries, y.entries)
        }
    if name in _REARRANGING:
        with jax.ensure_compile_time_eval():
            moved = {key: np.asarray(bind(equation, x.entries)) for key, x in first.items()}
        return {
            key: _Factor(bind(equation, jnp.broadcast_to(x.rest, x.entries.shape)), moved[key])
            for key, x in first.items()
        }
    return {}


def _factored(rates: Callable[[Totals], list[Array]], totals: Totals) -> list[Any]:
    def apply(equation: Any, inputs: list[Any]) -> Any:
        values = [x.value if isinstance(x, _Multiple) else x for x in inputs]
        value, factors = bind(equation, *values), _factors(equation, inputs, values)
        return _Multiple(value, factors) if factors else value

    program = jax.make_jaxpr(rates)(totals)
    arguments = [
        _Multiple(x, {name: _Factor(1.0, np.arange(x.size).reshape(x.shape))})
        for name, x in sorted(totals.items())
    ]
    needed = ClosedJaxpr(without_dead_code(program.jaxpr), program.consts)
    return interpret(needed, arguments, _Multiple, apply)


def rates_by_stage(
    rates: Callable[[Totals], list[Array]], draws: Sequence[tuple[str, Route]], y: Totals
) -> list[Array]:
    """For each flow, what it takes from each stage of its source: a row a stage.

    `rates` gives those of the flows from the totals of the staged compartments, which `y` holds by
    stage. `draws` has each flow's source, and its route among the groups.
    """
    totals = {name: x.sum(axis=0) for name, x in y.items()}
    found = []
    for index, ((name, route), rate) in enumerate(
        zip(draws, _factored(rates, totals), strict=True)
    ):
        assert route.source is not None
        count = len(y[name])
        stages = route.source.over_stages(count, count).read(y[name], (count, *route.shape))
        factor = rate.factors.get(name) if isinstance(rate, _Multiple) else None
        if factor and np.all(factor.entries == route.source.entries(route.shape)):
            taken = factor.rest * stages
        else:
            taken = _by_division(
                lambda x, k=index, n=name: rates(totals | {n: x})[k], totals[name], stages
            )
        found.append(jnp.broadcast_to(taken, (count, *route.shape)))
    return found


def _by_division(rate: Callable[[Array], Array], total: Array, stages: Array) -> Array:
    """A trace of people in the source keeps the quotient, and its first derivatives, finite."""
    trace = 1e-60 if epsilon() < 1e-10 else 1e-12
    # This is 0 unless the flow runs while its source is empty, which validation must still see.
    unprompted = rate(jnp.zeros_like(total)) * (trace / len(stages))
    return (rate(total + trace) * stages + unprompted) / (stages.sum(axis=0) + trace)
