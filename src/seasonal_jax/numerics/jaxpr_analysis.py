"""Which values of a traced program its arguments affect."""

from collections.abc import Callable
from typing import Any

from jax.extend.core import jaxprs_in_params

_ALL = slice(None)


def affected_by_arguments(program: Any, chosen: slice = _ALL) -> Callable[[Any], bool]:
    """A test for the variables of a jaxpr. What the traced function closed over is not affected."""
    affected = set(map(id, program.invars[chosen]))
    for equation in program.eqns:
        if affected.intersection(map(id, equation.invars)):
            affected.update(map(id, equation.outvars))
    return lambda variable: id(variable) in affected


def operations_on_arguments(program: Any, chosen: slice = _ALL) -> set[str]:
    """The names of the primitives that take an affected value, and of all that those call."""
    affected, names = affected_by_arguments(program, chosen), set()
    for equation in program.eqns:
        if any(map(affected, equation.invars)):
            called = map(operations_on_arguments, jaxprs_in_params(equation.params))
            names.update([equation.primitive.name], *called)
    return names
