"""Evaluating a user's formulas in forms that floats can follow.

√max(x, 0), as in every Brière response, has the derivative 0 where x < 0, and not NaN. And
1 − exp(−x), as in a dose response, keeps its digits where x is tiny,
as do 1 − (1 + x)^−a and 1 − q^x.
"""

import types
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.jaxprs.analysis import bind, interpret, without_dead_code

T = TypeVar("T")
CLIPPING = frozenset({"max", "min", "clamp", "select_n"})
# A value near 1 may come of these.
CANCELLING = frozenset({"exp", "pow"})


class _Marked(NamedTuple):
    value: Any
    clipped: bool  # whether it comes of a `max` or the like
    varied: bool  # whether it comes of the argument
    excess: Callable[[], Array] | None = None  # the value less 1, if there is a more exact way


def _is_one(x: Any) -> bool:
    return not (isinstance(x, _Marked) or is_traced(x)) and bool(np.all(np.equal(x, 1)))


def _excess_of(x: Any) -> Callable[[], Array] | None:
    return x.excess if isinstance(x, _Marked) else None


def _excess(equation: Any, inputs: list[Any], values: list[Any]) -> Callable[[], Array] | None:
    name, base = equation.primitive.name, values[0]
    if name == "exp":
        return lambda: jnp.expm1(base)
    if name in ("add", "sub") and _is_one(inputs[0]):
        return lambda: values[1] if name == "add" else -values[1]
    if name == "add" and _is_one(inputs[1]):
        return lambda: base
    if name not in ("pow", "integer_pow"):
        return None

    def of_power() -> Array:
        inner, positive = _excess_of(inputs[0]), base > 0
        if inner:
            logarithm = jnp.log1p(jnp.where(positive, inner(), 0.0))
        else:
            logarithm = jnp.log(jnp.where(positive, base, 1.0))
        exact = jnp.expm1(equation.params.get("y", values[-1]) * logarithm)
        return jnp.where(positive, exact, bind(equation, *values) - 1)

    return of_power if name == "pow" or _excess_of(inputs[0]) else None


def _stable(equation: Any, inputs: list[Any], values: list[Any]) -> Any:
    name, first, (base, *others) = equation.primitive.name, inputs[0], values
    if name in ("sqrt", "pow") and isinstance(first, _Marked) and first[1:3] == (True, False):
        flat = (base == 0) & (others[0] > 0 if others else True)
        return jnp.where(flat, 0.0, bind(equation, jnp.where(flat, 1.0, base), *others))
    for sign, (one, other) in ((-1, inputs), (1, inputs[::-1])) if name == "sub" else ():
        if _is_one(one) and (excess := _excess_of(other)):
            return jnp.broadcast_to(sign * excess(), equation.outvars[0].aval.shape)
    return bind(equation, *values)


def with_stable_formulas(function: Callable[[Any], T], argument: Any) -> T:
    """`function(argument)`, where the argument is what may be tiny.

    Roots of what it affects are left alone, since their infinite slope at 0 is real.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)(argument)

    def apply(equation: Any, inputs: list[Any]) -> Any:
        marked = [x for x in inputs if isinstance(x, _Marked)]
        values = [x.value if isinstance(x, _Marked) else x for x in inputs]
        clipped = equation.primitive.name in CLIPPING or any(x.clipped for x in marked)
        varied = any(x.varied for x in marked)
        marks = clipped, varied, _excess(equation, inputs, values) if varied else None
        return jax.tree.map(lambda x: _Marked(x, *marks), _stable(equation, inputs, values))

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
