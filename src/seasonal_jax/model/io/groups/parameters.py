"""Parameters by group as a model file writes them: `{ by, values }` or `{ by, file }`."""

import dataclasses
import re
from pathlib import Path, PureWindowsPath
from typing import Any

import equinox as eqx
import numpy as np

from seasonal_jax.errors import InputError, error_prefix, suggest
from seasonal_jax.model.groups.axes import Axes, require_small
from seasonal_jax.model.groups.dotted_names import value_shape
from seasonal_jax.model.io import values
from seasonal_jax.model.seasons import LIST_FIELDS, roles

_READ_OPTIONS = ("column", "sheet", "decimal", "encoding")
_KEYS = ("by", "values", "file", *_READ_OPTIONS)

By = tuple[str, ...]


def is_by_group(value: Any) -> bool:
    return isinstance(value, dict) and ("by" in value or "file" in value)


@dataclasses.dataclass
class ParameterReader:
    """It keeps each parameter's axes, and what it read and assumed on the way."""

    axes: Axes
    folder: Path | None  # None where the text came from no file, and so may name none
    by: dict[str, By] = dataclasses.field(default_factory=dict)
    files: list[str] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)

    def read(self, name: str, value: Any) -> Any:
        """A number, an array or a season. Any level, amplitude or peak may be by group."""
        if is_by_group(value):
            self.by[name], array = self._array(name, value)
            return array
        found = {}
        for key, item in value.items() if isinstance(value, dict) else ():
            items = item if isinstance(item, list) else [item]
            if any(map(is_by_group, items)):
                with error_prefix(f"{key}: "):
                    found[key] = [self._array(key, x) for x in items]
        if not found:
            return values.read_parameter(value)
        return self._season(name, value, found)

    def _season(self, name: str, table: dict[str, Any], found: dict[str, Any]) -> Any:
        samples = {key: [float(x.flat[0]) for _, x in items] for key, items in found.items()}
        samples = {key: x if isinstance(table[key], list) else x[0] for key, x in samples.items()}
        season = values.read_parameter(table | samples)
        stated = {by for items in found.values() for by, _ in items if by}
        every = tuple(axis.name for axis in self.axes if any(axis.name in by for by in stated))
        if len(stated) > 1 and any(len(set(by)) < len(by) for by in stated):
            raise InputError("the parts of a season that is a matrix must all have the same `by`")
        self.by[name] = by = every if len(stated) > 1 else stated.pop()
        fields = {}
        for key, items in found.items():
            field = values.field_of(season, key)
            if _is_date(season, field):
                raise InputError(f"{key} cannot differ by group; make a season for each date")
            arrays = np.broadcast_arrays(*(_spread(x, own, by) for own, x in items))
            fields[field] = np.stack(arrays) if isinstance(table[key], list) else arrays[0]
        try:
            return dataclasses.replace(season, **fields)  # pyright: ignore[reportArgumentType]
        except InputError as error:
            raise InputError(str(error).partition(": ")[2]) from None

    def _array(self, name: str, table: Any) -> tuple[By, np.ndarray]:
        if not is_by_group(table):
            return (), np.asarray(values.read_number(table))
        values.check_keys(table, _KEYS)
        axes = self._axes(table.get("by"))
        if ("values" in table) == ("file" in table):
            raise InputError('give the numbers by one of values = [...] and file = "name.csv"')
        if "file" in table:
            array = self._from_file(name, table, axes)
        else:
            values.check_keys(table, ("by", "values"))
            array = np.array(_listed(table["values"], axes, "values"), float)
        return tuple(axis.name for axis in axes), array

    def _axes(self, by: Any) -> Axes:
        known = {axis.name: axis for axis in self.axes}
        names = [by] if isinstance(by, str) else by
        if not (isinstance(names, list) and names and all(isinstance(x, str) for x in names)):
            raise InputError('by must name the axes, as in by = "age" or by = ["age", "age"]')
        for name in names:
            if name not in known:
                advice = suggest(name[:70], known) if known else f"add [groups.{name:.70}]"
                raise InputError(f"by: no axis {name!r:.70}; {advice}")
            if names.count(name) > 2:
                raise InputError(f"by has {name} {names.count(name)} times; a matrix has it twice")
        require_small([known[name].size for name in names], "it")
        return tuple(known[name] for name in names)

    def _from_file(self, name: str, table: dict[str, Any], axes: Axes) -> np.ndarray:
        from seasonal_jax.data.by_group import read_by_group
        from seasonal_jax.data.cells.options import ReadOptions

        for key in ("file", *_READ_OPTIONS):
            if not isinstance(table.get(key, ""), str):
                raise InputError(f"{key} must be text; put it in quotes")
        given = PureWindowsPath(table["file"])  # it knows both kinds of slash
        if self.folder is None:
            raise InputError("only a model file can name a file; list the numbers under values")
        if given.anchor or ".." in given.parts or not given.parts:
            raise InputError(
                f"file {table['file']!r:.100} is not beside the model file; copy it into that "
                "folder, and give its name"
            )
        path, shown = self.folder.joinpath(*given.parts), f"{table['file']:.100}: "
        try:
            options = ReadOptions(**{key: table[key] for key in _READ_OPTIONS if key in table})
            array = read_by_group(path, [(x.name, x.labels) for x in axes], name, options)
        except InputError as error:
            raise InputError(shown + _as_keys(str(error))) from None
        self.files.append(str(path))
        self.notes += [shown + _as_keys(note) for note in options.notes]
        return array


def _is_date(season: Any, field: str) -> bool:
    """Whether it sets the season's breakpoints, which all groups share."""
    return roles(season)[field] in ("phase", "duration") and field != "peak"


def _as_keys(message: str) -> str:
    """The case reader names its options as the command and Python do."""
    return re.sub(
        r'--[\w-]+ (?:\S+ )?\((\w+)=("[^"]*")?\)', lambda x: f"{x[1]} = {x[2] or '...'}", message
    )


def _spread(array: np.ndarray, own: By, wanted: By) -> np.ndarray:
    if not own or own == wanted:
        return array
    array = array.transpose([own.index(name) for name in wanted if name in own])
    return np.expand_dims(array, [k for k, name in enumerate(wanted) if name not in own])


def _listed(given: Any, axes: Axes, key: str) -> Any:
    """Nested lists in the order of the labels, or tables by label in any order."""
    if not axes:
        with error_prefix(f"{key}: "):
            return values.read_number(given)
    axis = axes[0]
    if isinstance(given, dict):
        for label in [*given, *axis.labels]:
            if label not in axis.labels:
                advice = suggest(label[:70], axis.labels)
                raise InputError(f"{key}: {axis.name} has no group {label!r:.70}; {advice}")
            if label not in given:
                raise InputError(f"{key} leaves out {label!r}; give a value for each {axis.name}")
        given = [given[label] for label in axis.labels]
    if not isinstance(given, list) or len(given) != axis.size:
        found = f"has {len(given)} entries" if isinstance(given, list) else "is not a list"
        each = "a list" if axes[1:] else "a number"
        raise InputError(
            f"{key} {found}, but {axis.name} has {axis.size} groups; give {each} for each"
        )
    return [
        _listed(x, axes[1:], f"{key} of {label}")
        for label, x in zip(axis.labels, given, strict=True)
    ]


def write_by_group(value: Any, axes: Axes) -> Any:
    """The inverse of `ParameterReader.read`, with every number in the text."""

    def table(array: Any, whole: bool = False) -> Any:
        array = np.broadcast_to(array, [axis.size for axis in axes]) if whole else np.asarray(array)
        own = [axis for axis, size in zip(axes, array.shape, strict=False) if size == axis.size]
        by, numbers = [x.name for x in own], array.reshape([x.size for x in own]).tolist()
        return {"by": by if by[1:] else by[0], "values": numbers} if by else numbers

    if eqx.is_array(value):
        return table(value, True)
    written = values.write_parameter(value)
    fields = {key: values.field_of(value, key) for key in written}
    arrays = {key: getattr(value, x) for key, x in fields.items() if x in roles(value)}
    # A season that is read back has the axes of its parts, so some part must have them.
    flat = value_shape(value) != tuple(axis.size for axis in axes)
    for key, array in arrays.items():
        whole = flat and roles(value)[fields[key]] in ("level", "log")
        if not _is_date(value, fields[key]):
            listed = fields[key] in LIST_FIELDS
            written[key] = [table(x, whole) for x in array] if listed else table(array, whole)
    return written
