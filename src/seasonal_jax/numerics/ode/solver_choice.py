"""Which solver the integrations of an analysis use.

The choice is a JAX context and not an argument, because it must reach every integration, through
the user's own functions too. JAX keeps a compiled program for each choice.
"""

import contextlib
import enum
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


class Explicit(enum.Enum):
    """The explicit method alone, which compiles sooner than with the implicit one beside it."""

    ALWAYS = enum.auto()
    UNTIL_STIFF = enum.auto()  # it then fails at once, for the caller to try again


_CHOICE = jax.make_user_context(None)


def chosen_solver() -> Any:
    """An `Explicit`, a Diffrax solver, or None to switch between the methods as stiffness asks."""
    return _CHOICE.value


def using(solver: Any) -> contextlib.AbstractContextManager[Any]:
    """Choose a solver. None leaves the present choice."""
    return contextlib.nullcontext() if solver is None else _CHOICE(solver)


def without_solver() -> contextlib.AbstractContextManager[Any]:
    """For a program that integrates nothing, and so can serve under every choice."""
    return _CHOICE(None)


def with_present_solver(function: Callable[P, T]) -> Callable[P, T]:
    """For a rule of differentiation or batching, which JAX may trace after the choice has ended."""
    solver = chosen_solver()

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        with _CHOICE(solver):
            return function(*arguments, **options)

    return call
