"""Derivatives of the root of a clipped value, as in every Brière thermal response."""

import types
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from seasonal_jax.numerics.jaxpr_analysis import bind, interpret, without_dead_code

T = TypeVar("T")
CLIPPING = frozenset({"max", "min", "clamp", "select_n"})


class _Marked(NamedTuple):
    value: Any
    clipped: bool  # whether it comes of a `max` or the like
    varied: bool  # whether it comes of the argument


def with_flat_roots(function: Callable[[Any], T], argument: Any) -> T:
    """`function(argument)`, in which √max(x, 0) has the derivative 0, and not NaN, where x < 0.

    Roots of what `argument` affects are left alone, since their infinite slope at 0 is real.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)(argument)

    def apply(equation: Any, inputs: list[Any]) -> Any:
        name, marked = equation.primitive.name, [x for x in inputs if isinstance(x, _Marked)]
        base, *others = (x.value if isinstance(x, _Marked) else x for x in inputs)
        if name in ("sqrt", "pow") and inputs[0] is marked[0] and marked[0][1:] == (True, False):
            flat = (base == 0) & (others[0] > 0 if others else True)
            outputs = jnp.where(flat, 0.0, bind(equation, jnp.where(flat, 1.0, base), *others))
        else:
            outputs = bind(equation, base, *others)
        flags = name in CLIPPING or any(x.clipped for x in marked), any(x.varied for x in marked)
        return jax.tree.map(lambda value: _Marked(value, *flags), outputs)

    constants = [_Marked(x, False, False) for x in program.consts]
    inputs = [_Marked(x, False, True) for x in jax.tree.leaves(argument)]
    found = interpret(
        types.SimpleNamespace(jaxpr=without_dead_code(program.jaxpr), consts=constants),
        inputs,
        _Marked,
        apply,
    )
    values = [x.value if isinstance(x, _Marked) else jnp.asarray(x) for x in found]
    return jax.tree.unflatten(jax.tree.structure(shapes), values)
