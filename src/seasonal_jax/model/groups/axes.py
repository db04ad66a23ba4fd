"""Named axes of groups, their labels, and arrays whose dimensions have names."""

import dataclasses
import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.errors import InputError, error_prefix, suggest

MAX_AXES, MAX_LABELS, MAX_ERLANG_STAGES = 6, 1000, 100
MAX_STATE = 500_000  # entries of all compartments, with their stages
MAX_ARRAY = 20_000_000  # entries of one parameter, expression or flow

LAST_GROUP_AGES = (
    "is not 0 in the last group, which has no next one; make it 0 there, and list deaths under "
    "[transitions]"
)

# Dimensions by name. The second index of a matrix, such as the column of a contact, is `second`.
Dims = tuple[str, ...]

_KEYS = ("labels", "compartments", "moves")
_LABELLED = re.compile(r"([^\[\]]*)\[([^\[\]]*)\]\s*")
# These separate a label from its neighbours in arrows, options and stores.
_RESERVED = re.compile(r"""[\[\],=@/"\x00-\x1f]|->|→|^'""")


@dataclasses.dataclass(frozen=True)
class GroupAxis:
    name: str
    labels: tuple[str, ...]
    compartments: tuple[str, ...] | None = None  # those that have this axis; None for all
    moves: tuple[tuple[str | None, str], ...] = ()  # a compartment, or None for all, and its rate

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def where(self) -> str:
        return f"[groups.{self.name}] "

    def holds(self, compartment: str) -> bool:
        return self.compartments is None or compartment in self.compartments

    def movers(self, compartments: Iterable[str]) -> list[tuple[str, str]]:
        """Each compartment whose people move along this axis, with its per-capita rate."""
        rates = dict(self.moves)
        found = ((name, rates.get(name) or rates.get(None)) for name in compartments)
        return [(name, rate) for name, rate in found if rate and self.holds(name)]

    def check_compartments(self, known: Collection[str]) -> None:
        moving = [name for name, _ in self.moves if name]
        for key, names in (("compartments", self.compartments or ()), ("moves", moving)):
            for name in names:
                if name not in known:
                    raise InputError(
                        f"{self.where}{key}: {name!r:.70} is not a compartment of [initial]; "
                        + suggest(name[:70], known)
                    )
                if not self.holds(name):
                    raise InputError(
                        f"{self.where}moves: {name} has no {self.name}; add it to `compartments`"
                    )


Axes = tuple[GroupAxis, ...]


def states_axes(groups: Any) -> bool:
    """Whether a class's `groups` has the form of axes. It may mean something else to the class."""

    def is_axis(given: Any) -> bool:
        if isinstance(given, Mapping):
            return any(key in given for key in _KEYS)
        listed = isinstance(given, list | tuple | np.ndarray) and np.iterable(given)
        return isinstance(given, range) or (listed and any(isinstance(x, str) for x in given))

    return isinstance(groups, Mapping) and any(map(is_axis, groups.values()))


def read_axes(groups: Mapping[str, Any]) -> Axes:
    """From each axis's labels, or its table of `labels`, `compartments` and `moves`."""
    if len(groups) > MAX_AXES:
        raise InputError(f"[groups] has more than the limit of {MAX_AXES} axes; merge some")
    axes = []
    for name, given in groups.items():
        if not (isinstance(name, str) and name.isidentifier() and len(name) <= 64):
            raise InputError(f"[groups] {name!r:.70} cannot name an axis; use letters and digits")
        if name in _KEYS:
            raise InputError(f"[groups] {name} belongs to an axis; put it under [groups.age]")
        with error_prefix(f"[groups.{name}] "):
            axes.append(_axis(name, given if isinstance(given, Mapping) else {"labels": given}))
    return tuple(axes)


def _axis(name: str, table: Mapping[str, Any]) -> GroupAxis:
    for key in table:
        if key not in _KEYS:
            raise InputError(f"unknown key {key!r:.40}; {suggest(str(key)[:40], _KEYS)}")
    chosen, moves = table.get("compartments"), table.get("moves", {})
    chosen = [chosen] if isinstance(chosen, str) else chosen
    if chosen is not None and not (
        isinstance(chosen, list | tuple) and chosen and all(isinstance(x, str) for x in chosen)
    ):
        raise InputError('compartments must list those that have this axis, such as ["S", "I"]')
    rates = moves if isinstance(moves, Mapping) else {None: moves}
    if not all(type(rate) in (str, int, float) and rate != "" for rate in rates.values()):
        raise InputError('moves must name a per-capita rate, such as moves = "ageing"')
    rates = tuple((key, str(rate)) for key, rate in rates.items())
    return GroupAxis(name, _labels(table.get("labels")), tuple(chosen) if chosen else None, rates)


def _labels(given: Any) -> tuple[str, ...]:
    listed = np.iterable(given) and not isinstance(given, str | Mapping)
    size = len(given) if listed and isinstance(given, Collection) else 0
    if not size:
        raise InputError('labels must list the groups, such as labels = ["child", "adult"]')
    if size > MAX_LABELS:
        raise InputError(f"labels has more than the limit of {MAX_LABELS:,}; merge some groups")
    labels = []
    for item in given:
        if isinstance(item, bool) or not isinstance(item, str | int | np.integer):
            raise InputError(f"labels: {item!r:.40} is not a label; put it in quotes")
        labels.append(label := _tidy(str(item)))
        if not 0 < len(label) <= 64 or _RESERVED.search(label):
            raise InputError(
                f"labels: {label!r:.70} cannot be a label; use 1 to 64 characters, without [ ] , "
                '= @ / " or ->, as in "5-14" and "65+"'
            )
    label, count = Counter(labels).most_common(1)[0]
    if count > 1:
        raise InputError(f"labels has {label!r} twice; give each group its own")
    return tuple(labels)


def _tidy(label: str) -> str:
    return unicodedata.normalize("NFC", " ".join(label.split()))


def split_labels(text: str) -> tuple[str, tuple[str, ...]]:
    """The name and the labels of `S[1-4, north]`."""
    found = _LABELLED.fullmatch(text)
    if not found:
        return text, ()
    parts = (re.sub(r"""^(["'])(.*)\1$""", r"\2", _tidy(x)) for x in found[2].split(","))
    return found[1].strip(), tuple(parts)


def split_outside_brackets(text: str, separator: str) -> list[str]:
    parts = [""]
    for k, piece in enumerate(re.split(r"(\[[^\[\]]*\])", text)):
        own, *later = [piece] if k % 2 else piece.split(separator)
        parts[-1:] = [parts[-1] + own, *later]
    return [part.strip() for part in parts]


def find_labels(axes: Sequence[GroupAxis], labels: Sequence[str], owner: str) -> dict[int, int]:
    """For each label, the position of its axis and its own on that axis. `age=1` names the axis."""
    if len(labels) == len(axes) and all(x in a.labels for x, a in zip(labels, axes, strict=True)):
        return {k: axes[k].labels.index(label) for k, label in enumerate(labels)}
    if len(labels) > len(axes):
        own = f"is by {' and '.join(axis.name for axis in axes)}" if axes else "has no groups"
        raise InputError(f"{owner} {own}, so [{', '.join(labels):.70}] has a label too many")
    found: dict[int, int] = {}
    for text in labels:
        name, _, label = (part.strip() for part in text.rpartition("="))
        if name and name not in (names := [axis.name for axis in axes]):
            raise InputError(f"{owner} has no axis {name!r:.70}; {suggest(name[:70], names)}")
        free = [k for k, axis in enumerate(axes) if k not in found and name in ("", axis.name)]
        holders = [k for k in free if label in axes[k].labels]
        if not holders and any(label in axes[k].labels for k in found):
            raise InputError(f"{owner} is given two labels of one axis; pick one group on each")
        if not holders:
            known = dict.fromkeys(x for k in free for x in axes[k].labels)
            raise InputError(f"{owner} has no group {label!r:.70}; {suggest(label[:70], known)}")
        if len({axes[k].name for k in holders}) > 1:
            raise InputError(
                f"{label!r} is a label on several axes of {owner}; say which, as in "
                f"[{axes[holders[0]].name}={label}]"
            )
        found[holders[0]] = axes[holders[0]].labels.index(label)
    return found


def group_names(shape: Sequence[int], axes: Sequence[GroupAxis]) -> list[str]:
    """`1-4, north` and the like, for each entry of an array in turn. Without axes, positions."""
    labels = [axis.labels for axis in axes] or [list(map(str, range(size))) for size in shape]
    return list(map(", ".join, itertools.product(*labels)))


def entry_names(name: str, shape: Sequence[int], axes: Sequence[GroupAxis]) -> list[str]:
    return [f"{name}[{group}]" if group else name for group in group_names(shape, axes)]


def second(axis: str) -> str:
    return f"{axis}'"


def first(dim: str) -> str:
    return dim.removesuffix("'")


def dims_by(names: Sequence[str]) -> Dims:
    """The dimensions of an array by these axes, of which one may come twice."""
    return tuple(second(name) if name in names[:k] else name for k, name in enumerate(names))


def require_small(shape: Sequence[int], what: str, limit: int = MAX_ARRAY) -> None:
    if math.prod(shape) > limit:
        raise InputError(
            f"{what} would have {math.prod(shape):,} entries, and the limit is {limit:,}; use "
            "fewer groups, axes or stages"
        )


def require_fit(shape: Sequence[int], axes: Sequence[GroupAxis], what: str) -> None:
    """A shorter shape would broadcast by position, and perhaps along the wrong axis."""
    wanted = tuple(axis.size for axis in axes)
    sizes_fit = all(own in (1, size) for own, size in zip(shape, wanted, strict=False))
    if shape and not (sizes_fit and len(shape) == len(wanted)):
        by = f" or the shape {wanted}, by {' and '.join(x.name for x in axes)}" * bool(axes)
        raise InputError(f"{what} has the shape {shape}; give it one number{by}")


def aligned_to(values: Any, own: Dims, wanted: Dims) -> Any:
    """The array with its dimensions in the order wanted, and of size 1 for those that it lacks."""
    if not own or own == wanted:
        return values
    order = [own.index(dim) for dim in wanted if dim in own]
    values = values if order == sorted(order) else jnp.transpose(values, order)
    return jnp.expand_dims(values, [k for k, dim in enumerate(wanted) if dim not in own])


def summed_to(values: Any, own: Dims, wanted: Dims) -> Any:
    """The sum over the last dimensions that are not wanted. Any before `own` are kept."""
    others = tuple(k - len(own) for k, dim in enumerate(own) if dim not in wanted)
    return values.sum(axis=others) if others else values


def contracted(a: Any, b: Any, of_a: Dims, of_b: Dims, wanted: Dims) -> Array:
    """The product, summed over the dimensions that are not wanted."""
    letters = {dim: chr(ord("a") + k) for k, dim in enumerate(dict.fromkeys(of_a + of_b))}
    left, right, result = ("".join(map(letters.__getitem__, x)) for x in (of_a, of_b, wanted))
    return jnp.einsum(f"{left},{right}->{result}", a, b)
