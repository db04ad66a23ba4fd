"""Separating the part of a field that depends on time alone from the rest.

Thermal responses cost far more than the flows that they drive. XLA would compute them again for
each compartment, and a loop over the stages would take them one at a time.
"""

import types
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Literal

from seasonal_jax.numerics.jaxprs.analysis import (
    affected_by_arguments,
    bind,
    evaluate,
    without_dead_code,
)
from seasonal_jax.numerics.xla.barriers import materialise
from seasonal_jax.numerics.xla.trig import bind_fast


def split_field(
    field: Callable[[Array, Any], Any], t: Array, y: Any
) -> tuple[Callable[[Array], list[Array]], Callable[[list[Array], Any], Any]]:
    """c and g such that field(t, y) = g(c(t), y)."""
    program, shapes = jax.make_jaxpr(field, return_shape=True)(t, y)
    jaxpr = without_dead_code(program.jaxpr)
    time, *state = jaxpr.invars
    of_state, varies = affected_by_arguments(jaxpr, slice(1, None)), affected_by_arguments(jaxpr)
    fixed, timed, rest = [], [], []
    for equation in jaxpr.eqns:
        early = timed if any(map(varies, equation.invars)) else fixed
        (rest if any(map(of_state, equation.invars)) else early).append(equation)
    constants = [*jaxpr.constvars, *(x for equation in fixed for x in equation.outvars)]
    used = [*(x for equation in rest for x in equation.invars), *jaxpr.outvars]
    shared = [x for x in used if not isinstance(x, Literal) and varies(x) and not of_state(x)]
    shared = list(dict.fromkeys(shared))

    def run(equations: Any, given: dict[Any, Any], wanted: Any, apply: Any) -> list[Any]:
        part = types.SimpleNamespace(constvars=[], invars=[*given], eqns=equations, outvars=wanted)
        return evaluate(types.SimpleNamespace(jaxpr=part, consts=[]), [*given.values()], apply)

    known = dict(zip(jaxpr.constvars, program.consts, strict=True))
    known = dict(zip(constants, run(fixed, known, constants, bind), strict=True))

    def coefficients(t: Array) -> list[Array]:
        return [materialise(x, x) for x in run(timed, known | {time: t}, shared, bind_fast)]

    def stage(row: list[Array], y: Any) -> Any:
        given = dict(zip([*shared, *state], [*row, *jax.tree.leaves(y)], strict=True))
        return jax.tree.structure(shapes).unflatten(run(rest, known | given, jaxpr.outvars, bind))

    return coefficients, stage
