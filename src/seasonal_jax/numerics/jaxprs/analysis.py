"""Which values of a traced program its arguments affect, and evaluating it by other rules."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Literal, jaxprs_in_params

# Operations that select, rearrange or add up their float operands.
LINEAR = frozenset(
    {
        *("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "cumsum", "gather"),
        *("dynamic_slice", "dynamic_update_slice", "neg", "pad", "reduce_sum", "reshape", "rev"),
        *("scatter", "scatter-add", "select_n", "slice", "split", "squeeze", "stack", "unstack"),
        *("stop_gradient", "transpose"),
    }
)
# A polynomial of higher degree can be a pulse.
LOW_DEGREE = 8
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2")
_ALL = slice(None)


def affected_by_arguments(program: Any, chosen: slice = _ALL) -> Callable[[Any], bool]:
    """A test for the variables of a jaxpr. What the traced function closed over is not affected."""
    affected = set(map(id, program.invars[chosen]))
    for equation in program.eqns:
        if affected.intersection(map(id, equation.invars)):
            affected.update(map(id, equation.outvars))
    return lambda variable: id(variable) in affected


def operation_name(equation: Any) -> str:
    """The primitive's name, or "turns" for a call of `sin_turns` or `cos_turns`."""
    if equation.primitive.name == "custom_jvp_call":
        (inner,) = jaxprs_in_params(equation.params)
        if inner.debug_info.func_name in ("sin_turns", "cos_turns"):
            return "turns"
    return equation.primitive.name


def called_program(equation: Any) -> ClosedJaxpr | None:
    if operation_name(equation) not in _CALLS:
        return None
    inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    return inner if hasattr(inner, "consts") else ClosedJaxpr(inner, ())


def operations_on_arguments(program: Any, chosen: slice = _ALL) -> set[str]:
    """The names of the operations that take an affected value, and of all that those call.

    Division by such a value is "reciprocal", and any power but a low whole one is "pow".
    """
    affected, names = affected_by_arguments(program, chosen), set()
    for equation in program.eqns:
        if not any(map(affected, equation.invars)):
            continue
        name = operation_name(equation)
        if inner := called_program(equation):
            names |= operations_on_arguments(inner.jaxpr)
        elif name == "div" and affected(equation.invars[1]):
            names.add("reciprocal")
        else:
            steep = name == "integer_pow" and not 0 <= equation.params["y"] <= LOW_DEGREE
            names.add("pow" if steep else name)
    return names


def without_dead_code(jaxpr: Any) -> Any:
    """The same inputs and outputs, and only the equations that the outputs need."""
    needed, kept = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or needed.intersection(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            kept.append(equation)
    return jaxpr.replace(eqns=kept[::-1])


def bind(equation: Any, *inputs: Any) -> Any:
    return equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(equation.params))


def evaluate(
    program: Any,
    arguments: Sequence[Any],
    apply: Callable[..., Any],
    is_leaf: Callable[[Any], bool] | None = None,
) -> list[Any]:
    """Evaluate a closed jaxpr by `apply(equation, *inputs)`."""
    jaxpr = program.jaxpr
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True)
    )

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        outputs = jax.tree.leaves(apply(equation, *map(read, equation.invars)), is_leaf)
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def interpret(
    program: Any, arguments: Sequence[Any], special: type, rule: Callable[[Any, list[Any]], Any]
) -> list[Any]:
    """Evaluate a closed jaxpr, by `rule(equation, inputs)` wherever an input is `special`."""

    def apply(equation: Any, *inputs: Any) -> Any:
        if not any(isinstance(x, special) for x in inputs):
            return bind(equation, *inputs)
        if inner := called_program(equation):
            return interpret(inner, inputs, special, rule)
        return rule(equation, list(inputs))

    return evaluate(program, arguments, apply, lambda x: isinstance(x, special))
