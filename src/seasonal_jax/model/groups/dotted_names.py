"""Labels in the dotted names of parameters: `N.20+`, `contact.5-19.20+`, `beta.peak.north`."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.model.groups.axes import Axes, find_labels, split_labels
from seasonal_jax.model.parameters import children_of
from seasonal_jax.model.seasons import LIST_FIELDS, Cosine, Season, roles


def by_position(name: str) -> list[str]:
    """The parts of a name without labels. `levels[3]` is another spelling of `levels.3`."""
    parts = re.sub(r"\[(\d+)\]", r".\1", str(name)).replace("→", "->").split(".")
    # An arrow names the noise on a flow, however it is spaced.
    return [" -> ".join(map(str.strip, x.split("->"))).strip() if "->" in x else x for x in parts]


def head_of(name: str) -> str:
    return re.split(r"[.\[]", str(name), maxsplit=1)[0]


def value_shape(parameter: Any) -> tuple[int, ...]:
    """That of an array, or of a season's value at one time."""
    if not isinstance(parameter, Season):
        return np.shape(parameter) if eqx.is_array(parameter) else ()
    fields = {name: getattr(parameter, name) for name in roles(parameter)}
    return np.broadcast_shapes(*(np.shape(x)[name in LIST_FIELDS :] for name, x in fields.items()))


def _own_axes(shape: Sequence[int], axes: Axes) -> dict[int, Any]:
    """By position. A season's field has size 1 along an axis that only its other fields have."""
    pairs = zip(shape, axes, strict=True) if len(shape) == len(axes) else ()
    return {k: axis for k, (size, axis) in enumerate(pairs) if size == axis.size}


def _array_in(parameter: Any, parts: list[str], axes: Axes) -> tuple[list[str], Any]:
    """The first parts of a name, which lead to an array over the groups, and that array."""
    node, path = parameter, parts[:1]
    for part in parts[1:]:
        if eqx.is_array(node) and path[1:] and path[-1] in LIST_FIELDS:
            if not (part.isdecimal() and int(part) < len(node)):
                break
            node = node[int(part)]
        elif not eqx.is_array(node) and part in children_of(node):
            node = children_of(node)[part]
        elif eqx.is_array(node) and not path[1:] and part in roles(Cosine):
            if any(f"{x}.".startswith(f"{part}.") for axis in axes for x in axis.labels):
                break
            node = node if part == "mean" else np.zeros(())
        else:
            break
        path.append(part)
    listed = bool(path[1:]) and path[-1] in LIST_FIELDS
    return path, node if eqx.is_array(node) and not listed else None


def _readings(parts: list[str], axes: list[Any]) -> Iterator[list[int]]:
    """Each way to read the parts as labels of the first axes in turn."""
    if not parts:
        yield []
    for count in range(1, len(parts) + 1) if axes else ():
        labels, text = axes[0].labels, ".".join(parts[:count])
        # A position would be mistaken for a label where labels are numbers.
        counted = (
            text.isdecimal() and int(text) < len(labels) and not any(map(str.isdecimal, labels))
        )
        if text in labels or counted:
            index = int(text) if counted else labels.index(text)
            yield from ([index, *rest] for rest in _readings(parts[count:], axes[1:]))


def positions(name: str, parameter: Any, axes: Axes) -> list[str]:
    """The parts of a name under a parameter by these axes, with positions for its labels."""
    stem, labels = split_labels(name)
    parts = stem.split(".")
    path, array = _array_in(parameter, parts, axes)
    rest, owner = parts[len(path) :], ".".join(path)
    if array is None or not (rest or labels):
        return by_position(name)
    own = _own_axes(array.shape, axes)
    if not own:
        raise InputError(f"no parameter {name!r}; {owner} is the same in every group")
    if labels and not rest and not all(map(str.isdecimal, labels)):
        picked = find_labels(list(own.values()), labels, owner)
        if sorted(picked) != list(range(len(picked))):
            raise InputError(f"{name} needs a label of {next(iter(own.values())).name} too")
        readings = [[picked[k] for k in sorted(picked)]]
    elif labels and not rest:
        each = [list(_readings([x], [axis])) for x, axis in zip(labels, own.values(), strict=False)]
        readings = [[x[0][0] for x in each]] if all(each) and len(each) == len(labels) else []
    else:
        readings = [] if labels else list(_readings(rest, list(own.values())))
    if not readings:
        known = _entries(owner, array.shape, axes)[:10_000]
        raise InputError(f"no parameter {name!r}; {suggest(name, known)}")
    reading, *others = sorted(readings, key=len, reverse=True)
    if others and len(others[0]) == len(reading):
        raise InputError(f"{name} can be read in two ways; write it as {owner}[label, label]")
    chosen = dict(zip(own, reading, strict=False))
    last = array.ndim if len(reading) == len(own) else max(chosen) + 1
    return path + [str(chosen.get(k, 0)) for k in range(last)]


def _entries(name: str, shape: Sequence[int], axes: Axes) -> list[str]:
    own = list(_own_axes(shape, axes).values())
    if not own:
        return [".".join([name, *map(str, index)]) for index in np.ndindex(*shape)]
    # Beside "1" and "1.5", dots no longer show where a label ends.
    stems = {(a.name, x[:k]) for a in own for x in a.labels for k in range(len(x)) if x[k] == "."}
    brackets = any((axis.name, label) in stems for axis in own for label in axis.labels)
    indices = np.ndindex(*(axis.size for axis in own))
    picks = ([axis.labels[k] for axis, k in zip(own, index, strict=True)] for index in indices)
    return [f"{name}[{', '.join(x)}]" if brackets else ".".join([name, *x]) for x in picks]


def entry_names_of(path: list[str], shape: Sequence[int], axes: Axes) -> list[str]:
    """The name of each number in the array of this shape that the first parts of a name lead to."""
    name = ".".join(path)
    if axes and path[1:] and path[-1] in LIST_FIELDS and shape:
        return [x for k in range(shape[0]) for x in _entries(f"{name}.{k}", shape[1:], axes)]
    return _entries(name, shape, axes)
