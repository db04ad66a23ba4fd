"""The points of a sweep, numbered in C order and made on demand."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from seasonal_jax.errors import InputError
from seasonal_jax.sweeps.chunks import Span

ROWS = "point"
_MAX_POINTS = 10**12
_MAX_AXES = 24


class Axis(NamedTuple):
    """A dimension, and the parameters that change along it: one for a grid, many for a table."""

    name: str
    columns: dict[str, np.ndarray]

    @property
    def size(self) -> int:
        return len(next(iter(self.columns.values())))


@dataclass(frozen=True)
class Points:
    """Every combination of positions on some axes."""

    axes: tuple[Axis, ...]

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        return {name: values for axis in self.axes for name, values in axis.columns.items()}

    def at(self, span: Span) -> dict[str, np.ndarray]:
        """Each parameter's values at these points."""
        found, stride = {}, self.size
        for axis in self.axes:
            stride //= axis.size
            found |= {name: _repeated(x, stride, span) for name, x in axis.columns.items()}
        return found

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """The coordinates, as xarray takes them. Only numbers can index a dimension."""
        found = {}
        for axis in self.axes:
            for name, values in axis.columns.items():
                label = f"{name}_values" if name == axis.name and values.ndim > 1 else name
                found[label] = ((axis.name, *inner_dims(name, values.ndim - 1)), values)
        return found


def _repeated(values: np.ndarray, times: int, span: Span) -> np.ndarray:
    """The `span` of `np.tile(np.repeat(values, times), ...)`, without building the whole."""
    first, last = span.start // times, (span.stop - 1) // times
    offset, count = first % len(values), last - first + 1
    turns, rest = divmod(max(0, offset + count - len(values)), len(values))
    middle = np.broadcast_to(values, (turns, *values.shape)).reshape(-1, *values.shape[1:])
    met = np.concatenate([values[offset : offset + count], middle, values[:rest]])
    if times == 1:
        return met
    edges = np.clip(times * np.arange(first, last + 2), span.start, span.stop)
    return np.repeat(met, np.diff(edges), axis=0)


def inner_dims(name: str, count: int) -> tuple[str, ...]:
    return tuple(f"{name}_dim_{index}" for index in range(count))


def read_points(grid: Any, table: Any) -> Points:
    """The rows of `table`, crossed with every combination of `grid`."""
    if grid is None and table is None:
        raise InputError('give the values to sweep, such as grid={"gamma": [10, 20]}, or points=')
    axes = []
    if table is not None:
        columns = _columns(table, "points")
        if len({len(values) for values in columns.values()}) > 1:
            lengths = ", ".join(f"{name} has {len(values)}" for name, values in columns.items())
            raise InputError(
                f"the columns of points differ in length ({lengths}); use grid= for every "
                "combination"
            )
        axes.append(Axis(ROWS, columns))
    if grid is not None:
        axes += [Axis(name, {name: values}) for name, values in _columns(grid, "grid").items()]
    names = [name for axis in axes for name in axis.columns]
    _refuse_overlaps(names)
    if table is not None and ROWS in names:
        raise InputError(f"{ROWS!r} names the rows of points; rename that column or leave it out")
    points = Points(tuple(axes))
    if points.size > _MAX_POINTS or len(axes) > _MAX_AXES:
        raise InputError(
            f"the grid has {points.size:,} points on {len(axes)} axes, and the limits are 10^12 "
            f"and {_MAX_AXES}; take fewer values, or a design such as sobol_points"
        )
    return points


def _columns(given: Any, argument: str) -> dict[str, np.ndarray]:
    if not (isinstance(given, Mapping) or hasattr(given, "columns")):
        raise InputError(
            f'{argument} must map names to values, as in {{"gamma": [10, 20]}}, not {given!r:.40}'
        )
    names = list(given if isinstance(given, Mapping) else given.columns)
    if not names:
        raise InputError(f"{argument} is empty; name at least one parameter")
    _refuse_overlaps([str(name) for name in names])
    return {str(name): _values(given[name], f"{argument}[{name!r}]") for name in names}


def _values(given: Any, where: str) -> np.ndarray:
    try:
        values = np.ma.asarray(given) if np.ma.isMaskedArray(given) else np.asarray(given)
    except (ValueError, TypeError):
        values = np.asarray(None)
    if values.dtype.kind not in "fiu" or not values.ndim:
        raise InputError(f"{where} must be a list or array of numbers, not {given!r:.40}")
    if not values.size:
        raise InputError(f"{where} is empty; give at least one value")
    return np.ma.filled(values.astype(float, order="C"), np.nan)


def _refuse_overlaps(names: list[str]) -> None:
    """Of two names for one number the later would win, and the other's coordinates be wrong."""
    paths = [name.replace("[", ".").replace("]", "") + "." for name in names]
    for index, path in enumerate(paths):
        for other in range(index):
            if path.startswith(paths[other]) or paths[other].startswith(path):
                raise InputError(
                    f"{names[other]} and {names[index]} set the same parameter; keep one, or name "
                    "separate parts such as beta.mean and beta.amplitude"
                )
