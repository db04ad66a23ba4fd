"""Computing the part of a field that depends on time alone for all stages of a step at once.

Thermal responses cost far more than the flows that they drive. This way they are compiled once, and
not once for each stage.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Literal

from seasonal_jax.numerics.jaxpr_analysis import affected_by_arguments, bind, without_dead_code
from seasonal_jax.numerics.xla.barriers import materialise
from seasonal_jax.numerics.xla.trig import bind_fast


def split_field(
    field: Callable[[Array, Any], Any], times: Array, y: Any
) -> tuple[Callable[[list[Array], Any], Any], list[Array]]:
    """g and c such that field(times[k], y) = g(row k of each array in c, y)."""
    program, shapes = jax.make_jaxpr(field, return_shape=True)(times[0], y)
    jaxpr = without_dead_code(program.jaxpr)
    of_state = affected_by_arguments(jaxpr, slice(1, None))
    fixed = dict(zip(jaxpr.constvars, program.consts, strict=True))
    timed, later = {jaxpr.invars[0]: times}, []

    def read(variable: Any, *scopes: dict[Any, Any]) -> Any:
        if isinstance(variable, Literal):
            return variable.val
        return next(scope[variable] for scope in (*scopes, fixed) if variable in scope)

    for equation in jaxpr.eqns:
        if any(map(of_state, equation.invars)):
            later.append(equation)
            continue
        axes = [None if isinstance(x, Literal) or x in fixed else 0 for x in equation.invars]
        apply = functools.partial(bind_fast, equation)
        outputs = (jax.vmap(apply, axes) if 0 in axes else apply)(
            *(read(x, timed) for x in equation.invars)
        )
        pairs = zip(equation.outvars, jax.tree.leaves(outputs), strict=True)
        (timed if 0 in axes else fixed).update(pairs)

    used = [x for equation in later for x in equation.invars] + list(jaxpr.outvars)
    shared = list(dict.fromkeys(x for x in used if not isinstance(x, Literal) and x in timed))

    def stage(row: list[Array], y: Any) -> Any:
        values = dict(zip([*shared, *jaxpr.invars[1:]], [*row, *jax.tree.leaves(y)], strict=True))
        for equation in later:
            outputs = bind(equation, *(read(x, values) for x in equation.invars))
            values.update(zip(equation.outvars, jax.tree.leaves(outputs), strict=True))
        return jax.tree.structure(shapes).unflatten([read(x, values) for x in jaxpr.outvars])

    return stage, [materialise(timed[x], timed[x]) for x in shared]
