"""Taking divisions by a constant out of a vectorised loop, where each costs many products."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive, jaxpr_as_fun

from seasonal_jax.numerics.jaxprs.analysis import affected_by_arguments
from seasonal_jax.numerics.xla import WORKAROUNDS


class _TimesReciprocal(Primitive):
    def bind(self, *operands: Any, **_: Any) -> Any:
        return operands[0] * (1 / jnp.asarray(operands[1]))


_TIMES_RECIPROCAL = _TimesReciprocal("times_reciprocal")


def with_reciprocals(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """`function`, traced once, with x · (1/c) for x / c wherever its arguments do not affect c."""
    if not WORKAROUNDS:
        return function
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    affected, equations = affected_by_arguments(program.jaxpr), []
    for equation in program.jaxpr.eqns:
        varies = list(map(affected, equation.invars))
        by_constant = equation.primitive is lax.div_p and varies == [True, False]
        if by_constant and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
            equation = equation.replace(primitive=_TIMES_RECIPROCAL)
        equations.append(equation)
    run = jaxpr_as_fun(program.replace(jaxpr=program.jaxpr.replace(eqns=equations)))
    structure = jax.tree.structure(shapes)
    return lambda *arguments: jax.tree.unflatten(structure, run(*jax.tree.leaves(arguments)))
