"""Compiling the implicit method only for the models that need it.

An analysis is right by default, with both methods. Where its status can be read afterwards, as in a
plain call or a sweep, it is first tried with the explicit method alone.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.errors import InputError
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.vector_field import Dynamics, fastest_rate
from seasonal_jax.numerics.control_flow import is_traced, is_transformed
from seasonal_jax.numerics.deferral import Tier, deferral_to
from seasonal_jax.numerics.estimate import Result
from seasonal_jax.numerics.implicit_diff import stop_gradient
from seasonal_jax.numerics.ode.diffrax_solvers import checked_solver
from seasonal_jax.numerics.ode.solver_choice import Explicit, chosen_solver, using
from seasonal_jax.numerics.status import SIGNS_OF_STIFFNESS, PossiblyStiffError
from seasonal_jax.numerics.xla.compiler_options import compiled

P = ParamSpec("P")
T = TypeVar("T")

# From this fastest rate on, per period, a run that is differentiated is quicker by both methods.
_STIFF = 4000.0


@compiled
def _has_fast_rate(model: CompartmentModel) -> Array:
    dynamics = Dynamics(model)
    rate = fastest_rate(dynamics.field_on, dynamics.breakpoints, dynamics.initial)
    return rate * model.period > _STIFF


def solver_for_derivatives(model: Any) -> Explicit | None:
    """The explicit method alone, if the model's values are known and none is a fast rate."""
    if not isinstance(model, CompartmentModel) or is_transformed(()):
        return None
    fast = _has_fast_rate(stop_gradient(model) if is_traced(model) else model)
    return None if is_traced(fast) or fast else Explicit.ALWAYS


def users_solver(model: Any, solver: Any) -> Any:
    """The argument `solver`, checked."""
    if solver is not None and not isinstance(model, CompartmentModel):
        raise InputError("solver is for a model with compartments and flows; leave it out")
    return checked_solver(solver)


def _may_be_stiff(result: Any) -> Array:
    parts = jax.tree.leaves(result, is_leaf=lambda node: isinstance(node, Result))
    flags = (
        jnp.any(part.status == int(status))
        for part in parts
        if isinstance(part, Result)
        for status in SIGNS_OF_STIFFNESS
    )
    return functools.reduce(jnp.logical_or, flags, np.False_)  # pyright: ignore[reportReturnType]


def explicit_first(analysis: Callable[P, T]) -> Callable[P, T]:
    """For a public function of a model, which raises through `raise_on_failure`."""

    @functools.wraps(analysis)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        model = arguments[0] if arguments else options.get("model")
        deferred, first = None, None
        if chosen_solver() is None and isinstance(model, CompartmentModel):
            deferred = deferral_to(Tier.STIFF, (arguments, options))
            if deferred or not is_transformed((arguments, options)):
                first = Explicit.UNTIL_STIFF
            else:
                first = solver_for_derivatives(model)
        if first is not None:
            with contextlib.suppress(PossiblyStiffError), using(first):
                result = analysis(*arguments, **options)
                if deferred:
                    deferred.flag(_may_be_stiff(result), Tier.STIFF)
                if deferred or not is_traced(result):
                    return result
                if not is_traced(stiff := _may_be_stiff(result)) and not stiff:
                    return result
        return analysis(*arguments, **options)

    return call
