"""A Diffrax solver of the user's choice, as one step of the integrator."""

import dataclasses
from collections.abc import Callable
from typing import Any, get_origin

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.numerics.estimate import epsilon

_NAMES = (
    *("Heun", "Midpoint", "Ralston", "Bosh3", "Tsit5", "Dopri5", "Dopri8", "ImplicitEuler"),
    *("Kvaerno3", "Kvaerno4", "Kvaerno5", "KenCarp3", "KenCarp4", "KenCarp5", "Sil3"),
)


def solver_named(name: str) -> Any:
    found = {known.lower(): known for known in _NAMES}.get(name.lower().removeprefix("diffrax."))
    if found is None:
        raise InputError(f"no adaptive Diffrax solver {name!r:.40}; {suggest(name, _NAMES)}")
    return getattr(diffrax, found)()


def checked_solver(solver: Any) -> Any:
    """None, or the solver in a form that can be differentiated in both modes."""
    if solver is None:
        return None
    for_odes = isinstance(solver, diffrax.AbstractRungeKutta | diffrax.ImplicitEuler)
    if not (for_odes and isinstance(solver, diffrax.AbstractAdaptiveSolver)):
        shown = f"{type(solver).__name__}()" if isinstance(solver, eqx.Module) else repr(solver)
        raise InputError(
            "solver must be one of Diffrax's adaptive Runge-Kutta solvers, such as "
            f"diffrax.Kvaerno5() with its brackets, not {shown:.60}"
        )
    is_runge_kutta = isinstance(solver, diffrax.AbstractRungeKutta)
    return dataclasses.replace(solver, scan_kind="bounded") if is_runge_kutta else solver


def is_implicit(solver: Any) -> bool:
    return isinstance(solver, diffrax.AbstractImplicitSolver)


def error_order(solver: Any) -> int:
    """The power of the step's length that its error estimate is proportional to."""
    return solver.error_order(diffrax.ODETerm(lambda t, y, _: y))


def _max_norm(tree: Any) -> Array:
    return jnp.max(abs(ravel_pytree(tree)[0]))


def diffrax_step(
    solver: Any,
    field: Callable[[Array, Array], Array],
    t: Array,
    y: Array,
    h: Array,
    tolerance: Any,
) -> tuple[Array, Array]:
    """The vector at t + h, and its error.

    The solver sees a step of length 1 from components of size 1, so that one absolute tolerance
    serves its root finder in every component.
    """
    scale = lax.stop_gradient(abs(y) + abs(h * field(t, y)))
    scale = jnp.where(scale > 0, scale, 1.0)
    term: Any = diffrax.ODETerm(lambda s, x, _: h * field(t + h * s, scale * x) / scale)
    if get_origin(solver.term_structure) is diffrax.MultiTerm:  # an explicit and an implicit part
        term = diffrax.MultiTerm(diffrax.ODETerm(lambda s, x, _: jnp.zeros_like(x)), term)
    if is_implicit(solver):
        close = jnp.maximum(tolerance, 1e3 * epsilon())
        solver = eqx.tree_at(
            lambda x: (x.root_finder.rtol, x.root_finder.atol, x.root_finder.norm),
            solver,
            (close, close, _max_norm),
        )
    step = (term, jnp.zeros_like(t), jnp.ones_like(t), y / scale, None)
    x, error, _, _, result = solver.step(*step, solver.init(*step), False)
    return scale * x, jnp.where(result == diffrax.RESULTS.successful, scale * error, jnp.inf)
