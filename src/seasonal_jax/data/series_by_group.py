"""Which columns, or which values of a column, hold the counts of each group."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

from seasonal_jax.data.by_group import Labels
from seasonal_jax.data.cells.options import ReadOptions, quoted
from seasonal_jax.data.cells.vocabulary import TOTAL_WORDS, UNKNOWN_WORDS, mentions
from seasonal_jax.data.tables.find_header import find_table
from seasonal_jax.data.tables.sources import Source, open_grid
from seasonal_jax.data.tables.table import TextTable, same_label
from seasonal_jax.errors import InputError, suggest

# Between the labels of a series that is one group on several axes. No label holds it.
BETWEEN_LABELS = "/"

# A series' name, and the options of `read_cases` that pick it.
Choices = dict[str, dict[str, Any]]


def place_in(axis: Labels, text: str) -> int | None:
    """That of the label in a heading such as `1-4`, `age_1-4` or `Cases 1-4 years`."""
    words = rf"(?:{re.escape(axis.name)}|cases|ages?|aged|group)"
    bare = re.sub(rf"^(?:{words}[ _:.]*)+", "", text, flags=re.IGNORECASE)
    bare = re.sub(r"(?<=[\d+])[ _]*(?:years?|yrs?|y|cases)$", "", bare, flags=re.IGNORECASE)
    spellings = (text, bare, re.sub(r"(?<=\d)_(?=\d)", "-", bare))
    return next((k for k in map(axis.find, spellings) if k is not None), None)


def split_by_group(
    source: Source, wanted: Sequence[str], axes: Sequence[Labels], options: ReadOptions
) -> Choices:
    """One series for each group. `wanted` names axes, or the columns that hold their labels."""
    table = find_table(open_grid(source, options.trial()), options.trial())
    if crossed := _headed_by_every_axis(table, wanted, axes, options):
        return crossed
    each = [_along(table, name, axes, options) for name in wanted]
    if (
        sum("column" in x for own in each for x in list(own.values())[:1]) + bool(options.column)
        > 1
    ):
        raise InputError("the groups are columns, so no other column can be chosen; leave it out")
    found = {}
    for combination in itertools.product(*(own.items() for own in each)):
        picks = [choice for _, choice in combination]
        where = [*options.conditions(), *(x["where"] for x in picks if "where" in x)]
        chosen = {"where": [f"{name}={value}" for name, value in where]} if where else {}
        columns = next((x for x in picks if "column" in x), {})
        found[BETWEEN_LABELS.join(label for label, _ in combination)] = chosen | columns
    return found


def _places_in(axes: Sequence[Labels], text: str) -> set[tuple[int, ...]]:
    """Every reading of a heading such as `north_1-4` as one label of each axis, in any order."""
    if len(axes) == 1:
        return {(k,) for k in [place_in(axes[0], text)] if k is not None}
    return {
        (*rest[:n], k, *rest[n:])
        for gap in re.finditer(r"\s*[/,_:]\s*|\s+", text[:200])
        for n, axis in enumerate(axes)
        if (k := place_in(axis, text[: gap.start()])) is not None
        for rest in _places_in([*axes[:n], *axes[n + 1 :]], text[gap.end() :])
    }


def _headed_by_every_axis(
    table: TextTable, wanted: Sequence[str], axes: Sequence[Labels], options: ReadOptions
) -> Choices:
    """The series of a table with a column for each group of several axes, if this is one."""
    named = [axis for name in wanted for axis in axes if axis.name == name]
    if len(named) < max(len(wanted), 2) or options.column:
        return {}

    def name_of(places: Sequence[int]) -> str:
        return BETWEEN_LABELS.join(axis.labels[k] for axis, k in zip(named, places, strict=True))

    found: dict[str, str] = {}
    for heading in table.columns:
        names = sorted(map(name_of, _places_in(named, heading)))
        if names[1:]:
            raise InputError(
                f"the heading {heading!r} could be {quoted(names)}; name the axes in it, as in "
                f"{BETWEEN_LABELS.join(f'{x.name} {x.labels[0]}' for x in named)!r}"
            )
        if names and found.setdefault(names[0], heading) != heading:
            raise InputError(
                f"{found[names[0]]!r} and {heading!r} both stand for {names[0]!r}; keep one"
            )
    groups = list(map(name_of, itertools.product(*(range(len(x.labels)) for x in named))))
    if found and (absent := [name for name in groups if name not in found]):
        options.note(f"there are no counts for {quoted(absent)}, which the fit leaves out")
    return {name: {"column": found[name]} for name in groups if name in found}


def _along(table: TextTable, name: str, axes: Sequence[Labels], options: ReadOptions) -> Choices:
    named = [axis for axis in axes if axis.name == name]
    columns = [x for x in table.columns if same_label(x, name)]
    if not (named or columns):
        known = [*(axis.name for axis in axes), *table.columns]
        raise InputError(
            f"series: {name!r:.70} is no axis and no column; {suggest(name[:70], known)}"
        )
    candidates: list[tuple[str | None, list[str]]] = [
        (column, [x for x in dict.fromkeys(table.columns[column]) if x and x != column])
        for column in columns or table.columns
    ]
    candidates += [] if columns else [(None, list(table.columns))]

    def rank(pair: tuple[Labels, tuple[str | None, list[str]]]) -> float:
        axis, (column, cells) = pair
        hits = len({place_in(axis, cell) for cell in cells[:2000]} - {None})
        # Counts or week numbers may happen to include labels that are numbers.
        return hits if column is None else hits**2 / max(len(cells), 1)

    axis, (column, cells) = best = max(itertools.product(named or axes, candidates), key=rank)
    if not rank(best):
        raise InputError(
            f"no {'value of ' + repr(column) if columns else 'heading or column'} matches the "
            f"labels of {axis.name} ({quoted(axis.labels)}); make the file and the model agree, or "
            'list the series and observe each, as in --series A,B --observe "A=S -> E[label]"'
        )
    return _matched(axis, column, cells, options)


def _matched(axis: Labels, column: str | None, cells: list[str], options: ReadOptions) -> Choices:
    found: dict[int, str] = {}
    others = []
    for cell in cells:
        if (place := place_in(axis, cell)) is None:
            others.append(cell)
        elif not same_label(found.setdefault(place, cell), cell):
            raise InputError(
                f"{found[place]!r} and {cell!r} both stand for {axis.labels[place]!r}; keep one"
            )
    if column is not None and others:
        if strays := [x for x in others if not mentions(x, TOTAL_WORDS | UNKNOWN_WORDS)]:
            raise InputError(
                f"{quoted(strays)} in {column!r} is no label of {axis.name} "
                f"({quoted(axis.labels)}); make the file and the model agree, or list the series "
                f"to fit, as in --series {column}=A,B"
            )
        options.note(f"the rows of {quoted(others)} in {column!r} are left out")
    if absent := [label for k, label in enumerate(axis.labels) if k not in found]:
        options.note(f"there are no counts for {quoted(absent)}, which the fit leaves out")
    return {
        axis.labels[k]: {"column": cell} if column is None else {"where": (column, cell)}
        for k, cell in sorted(found.items())
    }
