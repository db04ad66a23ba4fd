"""What every model has: a period, a start, and parameters that dotted names reach."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from seasonal_jax.errors import InputError, error_prefix, suggest
from seasonal_jax.model.groups.axes import Axes
from seasonal_jax.model.groups.dotted_names import by_position, entry_names_of, head_of, positions
from seasonal_jax.model.parameters import (
    Condition,
    Parameterised,
    as_floats,
    children_of,
    require,
    with_attribute,
)
from seasonal_jax.model.seasons import Cosine, Covariate, Season, map_seasons, roles
from seasonal_jax.numerics.control_flow import is_traced

TIMES = ("period", "start", "year")


class Model(Parameterised):
    """The base of all models.

    `period` is in the unit of time that the rates use, and `start` is when a run begins. `year` is
    the length of a calendar year in that unit, needed only for dated data when the period is not
    a year.
    """

    period: Any = eqx.field(kw_only=True)
    start: Any = eqx.field(kw_only=True, default=0.0)
    year: Any = eqx.field(kw_only=True, default=None)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # In a class with no fields, `cls.__annotations__` would be those of a base class.
        annotations = inspect.get_annotations(cls)
        for name in annotations:
            if hasattr(Model, name) and name not in TIMES:
                raise InputError(f"{cls.__name__}: every model has `{name}`; rename the parameter")
        # A subclass's `period = 365` must not become its first positional argument.
        for name in TIMES:
            default = cls.__dict__.get(name, dataclasses.MISSING)
            if isinstance(default, int | float):
                cls.__annotations__ = annotations = annotations | {name: Any}
                setattr(cls, name, eqx.field(kw_only=True, default=default))

    @property
    def parameters(self) -> dict[str, Any]:
        """Every number of the model, under the dotted name that `replace` takes."""
        return _numbers(self, "")

    def children(self) -> dict[str, Any]:
        found = super().children()
        return {name: found[name] for name in sorted(found, key=lambda name: name in TIMES)}

    def conditions(self) -> list[Condition]:
        found = []
        for name in TIMES:
            value = getattr(self, name)
            if name == "year" and value is None:
                continue
            if not eqx.is_inexact_array(value) or value.ndim:
                raise InputError(f"{self.where}{name} must be one number, not {value!r:.40}")
            if name != "start":
                found.append((value > 0, f"{name} must be above 0"))
        return found

    def get(self, name: str) -> Any:
        """The number, array or season under a dotted name such as `beta.levels.3`."""
        node = self
        for part in path_of(self, name):
            node = _child(node, part, name, self)
        return node

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """A copy with other values under dotted names. It works under `jit`, `grad` and `vmap`.

        A value is a number, an array or a season. Giving a constant parameter an `amplitude` makes
        it a `Cosine`. A parameter by group takes labels, as in `contact.5-19.20+`.

        >>> model = sj.load("sir").replace({"beta.amplitude": 0.3, "gamma.amplitude": 0.1})
        >>> float(model.gamma.mean), float(model.gamma.amplitude)
        (52.0, 0.1)
        """
        if not hasattr(changes, "items"):
            raise InputError(f'replace takes a dict, such as {{"gamma": 2}}, not {changes!r:.40}')
        changed = self
        for name, value in changes.items():
            changed = _replaced(changed, path_of(changed, name), as_floats(value), name, self)
        with np.errstate(all="ignore"):
            require(changed.all_conditions(), self.where)
        return changed

    def averaged(self) -> Self:
        """The model with each season replaced by its mean."""
        return map_seasons(lambda season: season.average(), self)

    def cautions(self) -> list[str]:
        """Warnings about parameter values that are valid, but may not be what was meant."""
        return []

    def _axes(self) -> Axes:
        """The named axes of its groups."""
        return ()

    def _axes_of(self, parameter: str) -> Axes:
        """Those of a parameter's value, in the order of its dimensions."""
        return ()


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(f'model must be a model, such as sj.load("sir"), not {model!r:.40}')


def _numbers(node: Any, prefix: str) -> dict[str, Any]:
    if eqx.is_inexact_array(node):
        return {prefix[:-1]: node}
    found = {}
    for name, child in children_of(node).items():
        found |= _numbers(child, f"{prefix}{name}.")
    return found


def path_of(model: Model, name: str) -> list[str]:
    """The parts of a dotted name, with positions in place of labels."""
    head = head_of(name)
    if not (axes := model._axes_of(head)):
        return by_position(name)
    with error_prefix(model.where):
        return positions(str(name), model.children()[head], axes)


def entries_of(model: Model, name: str) -> list[str]:
    """The dotted name of each number in the array that a name reaches, by label if it has them."""
    path, axes = path_of(model, name), model._axes_of(head_of(name))
    node: Any = model
    depth = 0
    while depth < len(path) and not (eqx.is_array(node) and path[depth].isdecimal()):
        node, depth = _child(node, path[depth], name, model), depth + 1
    shape = np.shape(node)
    names = np.array(entry_names_of(path[:depth], shape, axes), object).reshape(shape)
    return np.ravel(names[tuple(map(int, path[depth:]))]).tolist()


def _seasonal(node: Any, part: str) -> Any:
    """A constant, as a flat cosine if `part` is one of a cosine's fields."""
    flat = eqx.is_inexact_array(node) and part in roles(Cosine)
    return Cosine(node, 0.0) if flat else node


def _child(node: Any, part: str, name: str, model: Model) -> Any:
    node = _seasonal(node, part)
    if eqx.is_array(node) and node.ndim and part.isdecimal():
        if int(part) >= len(node):
            raise InputError(f"{model.where}{name} is past the end; use 0 to {len(node) - 1}")
        return node[int(part)]
    children = children_of(node)
    if part not in children:
        known = dict.fromkeys([*model.parameters, *model.children()])
        raise InputError(f"{model.where}no parameter {name!r}; {suggest(name, known)}")
    return children[part]


def _replaced(node: Any, parts: list[str], value: Any, name: str, model: Model) -> Any:
    if not parts:
        axes, where = model._axes_of(head_of(name)), f"{model.where}{name}"
        if axes and eqx.is_inexact_array(value):
            return _by_group(value, node, tuple(axis.size for axis in axes), where)
        return _checked(value, node, where)
    part, node = parts[0], _seasonal(node, parts[0])
    child = _replaced(_child(node, part, name, model), parts[1:], value, name, model)
    if isinstance(node, Parameterised):
        return node.with_child(part, child)
    if isinstance(node, eqx.Module):
        return with_attribute(node, part, child)
    if isinstance(node, dict):
        return {**node, part: child}
    if isinstance(node, list | tuple):
        items = (child if str(i) == part else old for i, old in enumerate(node))
        return getattr(node, "_make", type(node))(items)  # a named tuple has `_make`
    if not eqx.is_array(child):
        raise InputError(f"{model.where}{name} is an element of an array, so it must be a number")
    if is_traced((node, child)):
        return jnp.asarray(node).at[int(part)].set(child)
    changed = np.array(node)
    changed[int(part)] = child
    return changed


def _by_group(value: Any, old: Any, shape: tuple[int, ...], where: str) -> Any:
    """One number holds for every group. A season's field that is one may take one for each."""
    is_field = eqx.is_array(old) and not old.ndim and where.rpartition(".")[2] in roles(Cosine)
    wanted = old.shape if eqx.is_array(old) and not (is_field and value.ndim) else shape
    if value.ndim and value.shape != wanted:
        kind = f"one number or have the shape {wanted}" if wanted else "one number"
        raise InputError(f"{where} has shape {value.shape}, but must be {kind}")
    return value + np.zeros(wanted)


def _checked(value: Any, old: Any, where: str) -> Any:
    if isinstance(old, int):
        raise InputError(f"{where} is a size and not a parameter; build a new model to change it")
    if not (eqx.is_inexact_array(value) or isinstance(value, eqx.Module)):
        raise InputError(f"{where} must be a number or a season, not {value!r:.40}")
    if not isinstance(value, eqx.Module):
        wanted = jnp.ndim(old) if eqx.is_array(old) else 0
        if isinstance(old, Season | Covariate):
            wanted = jnp.ndim(getattr(old, "mean", 0.0))
        if value.ndim != wanted:
            kind = f"an array with {wanted} axes" if wanted else "one number; use `sweep` for many"
            raise InputError(f"{where} has shape {value.shape}, but must be {kind}")
    return value
