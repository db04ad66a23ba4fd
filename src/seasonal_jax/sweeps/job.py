"""The checked arguments of a sweep."""

import functools
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from seasonal_jax.errors import InputError, ModelWarning
from seasonal_jax.model.base import Model, entries_of
from seasonal_jax.model.groups.dotted_names import head_of
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.sweeps.points import Points

Function = Callable[[Any], Any]
Functions = Function | Iterable[Function] | Mapping[str, Function]


class NamedFunction(NamedTuple):
    """A function, and whether the caller gave its name."""

    name: str
    function: Function
    explicit: bool


@dataclass(frozen=True)
class Job:
    functions: tuple[NamedFunction, ...]
    model: Model
    points: Points
    gradient: tuple[str, ...]
    batch: int | None


def make_job(
    functions: Functions, model: Model, points: Points, gradient: Any, batch: int | None
) -> Job:
    if not isinstance(model, Model):
        raise InputError(
            f'the second argument must be a model, such as sj.load("sir"), not {model!r:.40}'
        )
    if is_traced(model):
        raise InputError("sweep cannot run under jit, grad or vmap; use gradient=, or jax.vmap")
    for name, values in points.columns.items():
        _check_swept(model, name, values)
    return Job(_named(functions), model, points, _gradient(gradient, model, points), batch)


def _check_swept(model: Model, name: str, values: np.ndarray) -> None:
    old = model.get(name)
    other_shape = eqx.is_array(old) and old.shape != values.shape[1:]
    # One number may hold for all groups.
    if other_shape and not (values.ndim == 1 and model._axes_of(head_of(name))):
        wanted = f"an array of shape {old.shape}" if old.shape else "one number"
        hint = f", or sweep one element such as {entries_of(model, name)[0]}" if old.shape else ""
        raise InputError(
            f"{name} is {wanted}, but its values have shape {values.shape}; give a list with "
            f"{wanted} for each point{hint}"
        )
    if isinstance(old, eqx.Module):
        parts = [known for known in model.parameters if known.startswith(f"{name}.")]
        if not callable(old) or name.split(".")[0] == "kernel":
            raise InputError(f"{name} is not a number; sweep one of {', '.join(parts)}")
        hint = f"; to keep it, sweep one of {', '.join(parts)}" if parts else ""
        message = f"sweeping {name} replaces its {type(old).__name__} by a constant{hint}"
        warnings.warn(message, ModelWarning, stacklevel=4)


def _named(functions: Any) -> tuple[NamedFunction, ...]:
    if isinstance(functions, Mapping):
        found = [NamedFunction(name, function, True) for name, function in functions.items()]
    else:
        several = isinstance(functions, Iterable) and not isinstance(functions, str)
        listed: Any = functions if several else [functions]
        found = [NamedFunction(_name_of(f), f, False) for f in listed]
    for wrong in [named.function for named in found if not callable(named.function)]:
        raise InputError(
            f"the first argument must be a function of a model, such as sj.r0, not {wrong!r:.40}"
        )
    if not found:
        raise InputError("there is no function to sweep; give one, such as sj.r0")
    return tuple(found)


def _name_of(function: Any) -> str:
    while isinstance(function, functools.partial | eqx.Partial):
        function = function.func
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else "value"


def _gradient(gradient: Any, model: Model, points: Points) -> tuple[str, ...]:
    if gradient is None or gradient is False:
        return ()
    if gradient is True:
        gradient = points.columns
    if not isinstance(gradient, Iterable):
        raise InputError(f"gradient must be True or a list of parameters, not {gradient!r:.40}")
    names = tuple(dict.fromkeys([gradient] if isinstance(gradient, str) else map(str, gradient)))
    for name in names:
        value = points.columns[name][0] if name in points.columns else model.get(name)
        if not eqx.is_inexact_array(value) or value.ndim:
            part = entries_of(model, name)[0] if eqx.is_array(value) else f"{name}.mean"
            raise InputError(
                f"a gradient is taken with respect to single numbers, and {name} is not one; "
                f"list its parts in gradient=, such as {part}"
            )
    return names
