"""The numbers that a model is made of: how they are stored, and what must hold of them."""

import copy
import dataclasses
from collections.abc import Iterable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from seasonal_jax.errors import InputError
from seasonal_jax.numerics.control_flow import is_traced

# Whether something holds, and what to say if it does not. Written with operators and methods that
# NumPy and JAX arrays share, one condition serves a plain call and a traced one.
Condition = tuple[Any, str]


def as_floats(value: Any) -> Any:
    """Numbers, and lists of them, as float arrays; anything else unchanged.

    Every parameter is then a leaf that `grad` sees, of one type, so no value causes a new trace.
    Plain numbers stay in NumPy, which needs no device and keeps float64 when pickled.
    """
    if isinstance(value, dict):
        return {key: as_floats(item) for key, item in value.items()}
    parts = jax.tree.leaves(value, is_leaf=lambda node: not isinstance(node, list | tuple))
    if not all(_is_number(part) for part in parts):
        return value
    try:
        return jnp.asarray(value, float) if is_traced(parts) else np.asarray(value, float)[()]
    except (ValueError, OverflowError):
        raise InputError(f"{value!r:.60} is neither a number nor a table of numbers") from None


def _is_number(value: Any) -> bool:
    if hasattr(value, "__array__") or isinstance(value, jax.Array):
        return getattr(getattr(value, "dtype", np.dtype(float)), "kind", "O") in "fiu"
    return isinstance(value, int | float) and not isinstance(value, bool)


def finite(value: Any) -> Any:
    return (abs(value) < np.inf).all()


def require(conditions: Iterable[Condition], where: str = "") -> None:
    """Raise for the first condition that is known to fail. Traced ones are left to `all_hold`."""
    for holds, message in conditions:
        if not is_traced(holds) and not holds:
            raise InputError(where + message)


def all_hold(conditions: Iterable[Condition]) -> jax.Array:
    result = jnp.bool_(True)
    for holds, _ in conditions:
        result &= holds
    return result


class Parameterised(eqx.Module):
    """A module whose numeric fields are float arrays, checked when it is made.

    A field annotated `int` is a size or an index, and stays as it is.
    """

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            if not field.metadata.get("static") and field.type not in (int, "int"):
                object.__setattr__(self, field.name, as_floats(getattr(self, field.name)))
        with np.errstate(all="ignore"):
            require(self.all_conditions(), self.where)

    @property
    def where(self) -> str:
        """The start of a message about this object."""
        return f"{type(self).__name__}: "

    def children(self) -> dict[str, Any]:
        """The parts that a dotted name can reach, by name."""
        fields = dataclasses.fields(self)
        return {f.name: getattr(self, f.name) for f in fields if not f.metadata.get("static")}

    def with_child(self, name: str, value: Any) -> Self:
        return with_attribute(self, name, value)

    def conditions(self) -> list[Condition]:
        """What must hold of this module's own fields; each message starts with a field's name."""
        return []

    def all_conditions(self) -> list[Condition]:
        return _conditions(self, "")


def with_attribute(module: Any, name: str, value: Any) -> Any:
    changed = copy.copy(module)
    object.__setattr__(changed, name, value)
    return changed


def children_of(node: Any) -> dict[str, Any]:
    if isinstance(node, Parameterised):
        return node.children()
    if isinstance(node, eqx.Module):
        return Parameterised.children(node)  # pyright: ignore[reportArgumentType]
    if isinstance(node, dict):
        return {str(key): item for key, item in node.items()}
    if isinstance(node, list | tuple):
        return {str(index): item for index, item in enumerate(node)}
    return {}


def _conditions(node: Any, prefix: str) -> list[Condition]:
    if eqx.is_inexact_array(node):
        node = node if is_traced(node) else np.asarray(node)
        return [(finite(node), f"{prefix[:-1]} must be finite; it is NaN or infinite")]
    found = []
    for name, child in children_of(node).items():
        found += _conditions(child, f"{prefix}{name}.")
    if isinstance(node, Parameterised):
        found += [(holds, prefix + message) for holds, message in node.conditions()]
    return found
