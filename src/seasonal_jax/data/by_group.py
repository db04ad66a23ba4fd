"""A number for each group, or each pair of groups, from a CSV or xlsx file.

Labels stand down the side, across the top, or both; or in a column for each axis. They are matched
in any order. A table of numbers alone is read in the order of the model's labels.
"""

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seasonal_jax.data.cells import numbers
from seasonal_jax.data.cells.options import ReadOptions, counted, option, quoted
from seasonal_jax.data.cells.vocabulary import TOTAL_WORDS, fold
from seasonal_jax.data.tables.sources import open_grid
from seasonal_jax.data.tables.table import TextRow, clean, filled_down
from seasonal_jax.errors import InputError, suggest


def label_key(text: str) -> str:
    """The same for the usual spellings of one label: `5-14`, `05 – 14`, `5 to 14`, `[5,15)`."""
    text = " ".join(fold(clean(text)).replace("_", " ").split())
    if found := re.fullmatch(r"\[(\d{1,9}), ?(\d{1,9})\)", text):
        return f"{int(found[1])}-{int(found[2]) - 1}"
    text = re.sub(r"(?<=\d) ?(?:[-‐‑–—−]|to) ?(?=\d)", "-", text)
    text = re.sub(r"^(?:>=|≥) ?(\d+)$|^(\d+) \+$|^\[(\d+), ?inf\)$", r"\1\2\3+", text)
    return re.sub(r"(?<![\d.])0+(?=\d)|(?<=\d)\.0$|(?<=^<) ", "", text)


class Labels:
    """Those of one axis, as cells may spell them."""

    def __init__(self, name: str, labels: Sequence[str]) -> None:
        self.name, self.labels = name, labels
        self._places: dict[str, int | None] = {label: k for k, label in enumerate(labels)}
        keys = [label_key(label) for label in labels]
        self._keys = {key: k for k, key in enumerate(keys) if keys.count(key) == 1}

    def find(self, cell: str) -> int | None:
        if cell not in self._places:
            self._places[cell] = self._keys.get(label_key(cell)) if len(cell) < 200 else None
        return self._places[cell]

    def among(self, cells: Sequence[str]) -> int:
        """How many of the labels these cells hold."""
        return len(set(map(self.find, set(cells))) - {None})

    def place(self, cell: str, line: int) -> int | None:
        """None for a total."""
        if self.find(cell) is None and fold(cell) not in TOTAL_WORDS:
            raise InputError(
                f"line {line}: {cell!r:.70} is not a label of {self.name}; make the file and the "
                f"model agree, or {suggest(cell[:70], self.labels)}"
            )
        return self.find(cell)


class _Entry(NamedTuple):
    place: tuple[int | None, ...]
    cell: str
    line: int


def read_by_group(
    path: os.PathLike[str],
    axes: Sequence[tuple[str, Sequence[str]]],
    name: str,
    options: ReadOptions,
) -> np.ndarray:
    """An array with a dimension for each axis. `name` is the heading to prefer among several."""
    grid, labels = open_grid(path, options), [Labels(*axis) for axis in axes]
    rows, shape = _body(grid.rows, options), tuple(len(x.labels) for x in labels)
    entries = _unlabelled(rows, labels, options) or _across(rows, labels, name, options)
    long = not entries
    entries = entries or _long(rows, labels, name, options)
    if totals := [entry for entry in entries if None in entry.place]:
        options.note(f"totals skipped, from line {totals[0].line}")
    entries = [entry for entry in entries if None not in entry.place]
    cells = [entry.cell for entry in entries]
    thousands = grid.separator != ";" and not any("." in cell for cell in cells)
    mark = numbers.decimal_mark(cells, grid.separator, options, counts=thousands)
    known = {cell: numbers.to_number(cell, mark) for cell in set(cells)}

    def group(place: Sequence[int | None]) -> str:
        return ", ".join(repr(x.labels[k or 0]) for x, k in zip(labels, place, strict=True))

    array = np.full(shape, np.nan)
    for place, cell, line in entries:
        if np.isnan(known[cell]):
            raise InputError(
                f"line {line}: cannot read {cell!r:.40} for {group(place)}; write a number, or 0"
            )
        if not np.isnan(array[place]):
            raise InputError(f"line {line}: {group(place)} is there twice; keep one")
        array[place] = known[cell]
    absent = np.argwhere(np.isnan(array))
    if len(absent) and long and len({x.name for x in labels}) < len(labels) and entries:
        options.note(f"pairs that are not listed are read as 0, such as {group(absent[0])}")
        return np.nan_to_num(array)
    if len(absent):
        raise InputError(
            f"there is no value for {group(absent[0])}; the model has "
            f"{' × '.join(map(str, shape))} groups, so add it or change the labels"
        )
    return array


def _body(rows: list[TextRow], options: ReadOptions) -> list[TextRow]:
    """Without titles, comments, footnotes and empty columns. All rows have one width."""
    rows = [row for row in rows if any(row.cells) and not row.cells[0].startswith("# ")]
    filled = [sum(map(bool, row.cells)) for row in rows]
    full = [
        k
        for k, row in enumerate(rows)
        if filled[k] > 1 or max(filled) == 1 or any(map(numbers.is_number, row.cells))
    ]
    if not full:
        raise InputError("there is no table here; give a number for each group")
    # A lone heading stands over the second column, and a title in the first.
    top = full[0] - (full[0] > 0 and max(filled) == 2 and not rows[full[0] - 1].cells[0])
    if skipped := len(rows) - (full[-1] + 1 - top):
        options.note(f"{counted(skipped, 'line')} above or below the table skipped")
    rows = rows[top : full[-1] + 1]
    width = max(len(row.cells) for row in rows)
    if len(rows) > 1 and len(rows[0].cells) == width - 1 and rows[0].cells[0] and rows[1].cells[-1]:
        rows[0] = TextRow(rows[0].line, ["", *rows[0].cells])  # R gives row names no heading
    padded = [row.cells + [""] * (width - len(row.cells)) for row in rows]
    used = [k for k in range(width) if any(cells[k] for cells in padded)]
    return [TextRow(row.line, [x[k] for k in used]) for row, x in zip(rows, padded, strict=True)]


def _unlabelled(rows: list[TextRow], axes: list[Labels], options: ReadOptions) -> list[_Entry]:
    shape, found = tuple(len(x.labels) for x in axes), (len(rows), len(rows[0].cells))
    if not all(numbers.is_number(cell) for row in rows for cell in row.cells):
        return []
    if found not in ([shape] if axes[1:] else [(*shape, 1), (1, *shape)]):
        if not any(numbers.is_number(label) for axis in axes for label in axis.labels):
            raise InputError(
                f"the table has {found[0]} × {found[1]} numbers, but the model has "
                f"{' × '.join(map(str, shape))} groups; give a number for each"
            )
        return []
    options.note("the table has no labels, and is read in the order of the model's")
    cells = ((cell, row.line) for row in rows for cell in row.cells)
    return [_Entry(place, *x) for place, x in zip(np.ndindex(shape), cells, strict=True)]


def _across(
    rows: list[TextRow], axes: list[Labels], name: str, options: ReadOptions
) -> list[_Entry]:
    """Of a table whose headings are labels."""
    head, *body = rows
    top = max(axes[::-1], key=lambda axis: axis.among(head.cells))
    hits = top.among(head.cells)
    stray = any(numbers.is_number(x) and top.find(x) is None for x in head.cells)
    if len(axes) > 2 or not body or not hits or (stray and hits <= len(axes)):
        return []
    if axes[1:]:
        head, *body = _labels_first(rows, top, axes[top is axes[0]], options)
    corner = top.find(head.cells[0]) is None or top.find(head.cells[0]) in map(
        top.find, head.cells[1:]
    )
    worded = not all(numbers.is_number(row.cells[0]) for row in body)
    has_side = worded or (corner and (len(head.cells) > len(top.labels) or not head.cells[0]))
    columns = {k: top.place(cell, head.line) for k, cell in enumerate(head.cells) if k >= has_side}
    if not axes[1:]:
        sides = [row.cells[0] if has_side else f"line {row.line}" for row in body]
        row = body[_chosen(sides, name, options, "rows")]
        return [_Entry((place,), row.cells[k], row.line) for k, place in columns.items()]
    side = axes[top is axes[0]]
    if has_side:
        places = [side.place(row.cells[0], row.line) for row in body]
    elif len(body) == len(side.labels):
        square = side.name == top.name and len(columns) == len(body)
        places = list(columns.values() if square else range(len(body)))
        order = "columns" if square else "model"
        options.note(f"the rows have no labels, and are read in the order of the {order}")
    else:
        raise InputError(
            f"the table has {counted(len(body), 'row')}, but {side.name} has {len(side.labels)} "
            "groups; give a row for each, with its label first"
        )
    return [
        _Entry((a, b) if side is axes[0] else (b, a), row.cells[k], row.line)
        for a, row in zip(places, body, strict=True)
        for k, b in columns.items()
    ]


def _labels_first(
    rows: list[TextRow], top: Labels, side: Labels, options: ReadOptions
) -> list[TextRow]:
    """A matrix with the labels of its rows in the first column, and no columns of remarks."""
    headings, order = rows[0].cells, list(range(len(rows[0].cells)))
    others = {k: [row.cells[k] for row in rows[1:]] for k in order if top.find(headings[k]) is None}
    first = next((k for k, cells in others.items() if side.among(cells) == len(side.labels)), None)
    if first is None:
        return rows
    remarks = [k for k in others if k != first and not any(map(numbers.is_number, others[k]))]
    if remarks:
        options.note(f"columns without numbers skipped: {quoted(headings[k] for k in remarks)}")
    order = [first, *(k for k in order if k != first and k not in remarks)]
    return [TextRow(row.line, [row.cells[k] for k in order]) for row in rows]


def _long(rows: list[TextRow], axes: list[Labels], name: str, options: ReadOptions) -> list[_Entry]:
    """Of a table with a column of labels for each axis."""
    first = rows[0].cells
    headed = len(rows) > 1 and not any(axis.among(first) for axis in axes)
    headings = first if headed else [f"column {k + 1}" for k in range(len(first))]
    body = rows[headed:]
    columns = {k: [row.cells[k] for row in body] for k in range(len(headings))}
    chosen = []
    for axis in axes:
        ranks = {k: _rank(axis, headings[k], cells) for k, cells in columns.items()}
        best = max(ranks, key=ranks.__getitem__, default=None)
        if best is None or not ranks[best][0]:
            raise InputError(
                f"the labels do not match those of {axis.name} ({quoted(axis.labels)}): the file "
                f"begins {quoted(filter(None, first))}; make the file and the model agree"
            )
        chosen.append(filled_down(columns.pop(best)) if axes[1:] else columns.pop(best))
        if sum(other.name == axis.name for other in axes[len(chosen) - 1 :]) > 1:
            options.note(f"{headings[best]!r} is read as the matrix's row")
    numeric = [k for k, cells in columns.items() if any(map(numbers.is_number, cells))]
    numeric = [k for k in numeric if headings[k]] or numeric  # R and pandas number their rows
    if not numeric:
        raise InputError("no column holds numbers; give a number beside each label")
    cells = columns[numeric[_chosen([headings[k] for k in numeric], name, options, "columns")]]
    return [
        _Entry(tuple(a.place(x, row.line) for a, x in zip(axes, own, strict=True)), cell, row.line)
        for row, cell, *own in zip(body, cells, *chosen, strict=True)
        if row.cells != headings
    ]


def _rank(axis: Labels, heading: str, cells: list[str]) -> tuple[bool, bool, bool, bool]:
    """How well a column serves as this axis. Of equals the first is taken, as a matrix's row."""
    filled = list(filter(None, cells))
    hits = sum(axis.find(cell) is not None for cell in filled)
    return (
        hits > 0,
        label_key(heading) == label_key(axis.name),
        2 * hits > len(filled),
        bool(heading),
    )


def _chosen(headings: list[str], name: str, options: ReadOptions, kind: str) -> int:
    """Of several that hold numbers, the one that was asked for, or has the parameter's name."""
    wanted, keys = options.column or name, list(map(label_key, headings))
    if wanted in headings or keys.count(label_key(wanted)) == 1:
        return headings.index(wanted) if wanted in headings else keys.index(label_key(wanted))
    if options.column:
        raise InputError(f"no column {wanted!r:.70}; {suggest(wanted[:70], headings)}")
    if len(headings) > 1:
        raise InputError(
            f"several {kind} could hold the values: {quoted(headings)}; choose one with "
            + option("column")
        )
    return 0
