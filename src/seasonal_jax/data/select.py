"""Picking one series out of a table: its rows, and its column of values."""

import difflib
import itertools
import re
from collections import Counter
from collections.abc import Collection

from seasonal_jax.data.cells import vocabulary as words
from seasonal_jax.data.cells.date_formats import spell_code
from seasonal_jax.data.cells.numbers import is_censored, is_number, whole_number
from seasonal_jax.data.cells.options import ReadOptions, option, quoted
from seasonal_jax.data.tables.grid import as_cell, is_value
from seasonal_jax.data.tables.table import TextTable, filled_down, same_label
from seasonal_jax.errors import InputError, suggest


def apply_where(table: TextTable, reading: ReadOptions, merged_cells: bool) -> TextTable:
    for heading, value in reading.conditions():
        name, wanted = table.find(heading.strip()), as_cell(value)
        cells = table.columns[name]
        if merged_cells and wanted and _is_merged(table.everywhere(name)):
            reading.note(f"an empty cell in {name!r} is read as the value above it")
            cells = filled_down(cells)
        known = dict.fromkeys(cells)
        number = whole_number(wanted)
        matches = {
            cell
            for cell in known
            if same_label(cell, wanted) or (number is not None and whole_number(cell) == number)
        }
        if not matches:
            raise InputError(
                f"no row has {name} = {wanted!r}; {suggest(wanted, filter(None, known))}"
            )
        if len(matches) > 1:
            reading.note(f"{quoted(sorted(matches))} in {name!r} are read as the same")
        rows = [row for row, cell in enumerate(cells) if cell in matches]
        if strays := _strays(cells, matches, wanted, len(rows)):
            reading.note(f"{quoted(strays)} in {name!r} is left out, though it is like {wanted!r}")
        table = table.pick(rows)
    return table


def _strays(cells: list[str], matches: set[str], wanted: str, rows: int) -> list[str]:
    """Rare labels that may be the wanted one, mistyped or marked up."""
    rare = [cell for cell, count in Counter(cells).items() if 5 * count <= rows][:2000]
    return [
        cell
        for cell in rare
        if cell not in matches
        and not is_value(wanted)
        and (wanted in cell or difflib.SequenceMatcher(None, wanted, cell[:60]).ratio() > 0.8)
    ]


def _is_merged(cells: list[str]) -> bool:
    return bool(cells[0]) and 2 * cells.count("") >= len(cells)


def value_column(table: TextTable, time_names: Collection[str], reading: ReadOptions) -> str | None:
    """The column that was asked for, or the only one that could be meant; None if none could."""
    if reading.column is not None:
        name = table.find(str(reading.column))
        if name in time_names:
            raise InputError(
                f"{name!r} dates the rows; give the values' column as {option('column')}"
            )
        return name
    numeric = [
        name for name in table.columns if name not in time_names and _may_hold_values(table, name)
    ]
    indexes = [name for name in numeric if _is_index(table, name)]
    names = [name for name in numeric if name not in indexes]
    names = [name for name in names if not _is_constant(table, name)] or names
    if len(names) > 1 and {"start", "end"} == set(time_names) and "cases" in names:
        names = ["cases"]
    if len(names) > 1:
        likely_first = sorted(names, key=lambda name: not words.mentions(name, words.CASES))
        hint = ""
        if 2 * len(set(zip(*map(table.columns.__getitem__, time_names), strict=True))) < len(
            table.lines
        ):
            hint = f"; if each row is one case, give {option('tally', 'day')}"
        raise InputError(
            f"several columns could hold the values: {quoted(likely_first, 12)}; "
            f"choose one with {option('column')}{hint}"
        )
    if names:
        passed_over = [name for name in numeric if name != names[0]]
        aside = f", not the index or constant {quoted(passed_over)}" if passed_over else ""
        reading.note(f"the values are those of {names[0]!r}{aside}")
    return names[0] if names else None


def series_labels(table: TextTable, rows: list[int], ignored: Collection[str]) -> list[str]:
    """Columns of labels that differ between these rows, and so may tell series apart."""
    return [
        name
        for name, cells in table.columns.items()
        if name not in ignored
        and len({cells[row] for row in rows}) > 1
        and table.share(name, is_value) < 0.5
    ]


def _may_hold_values(table: TextTable, name: str) -> bool:
    if words.names_only_time(name):
        ambiguous = words.fold(name) in ("data", "t")  # also a date in Portuguese, or a time
        return ambiguous and table.share(name, lambda c: is_number(c) and not spell_code(c)) > 0.5
    numeric = table.share(name, lambda cell: is_number(cell) or (is_censored(cell) and "<" in cell))
    if numeric > 0.3:
        return True
    # A column of cases that is empty or garbled must not lose silently to its neighbour.
    return (
        set(words.tokens(name) or [""]) <= words.CASES
        or table.share(name, lambda cell: re.fullmatch(r"[\d.,]+ ?(%|cas\w*)", cell)) > 0.3
    )


def _is_index(table: TextTable, name: str) -> bool:
    cells = [cell for cell in table.everywhere(name) if is_number(cell)]
    distinct = len(set(cells)) == len(cells)
    tokens = set(words.tokens(name))
    if "id" in tokens or (distinct and tokens and tokens <= words.INDEX):
        return True
    if words.mentions(name, words.CASES):
        return False
    first = name == next(iter(table.columns))
    numbers = [whole_number(cell) or 0 for cell in cells]
    steps = {second - first for first, second in itertools.pairwise(numbers)}
    unnamed = name == "column 1" and not list(table.columns)[-1].startswith("column ")
    return first and distinct and (unnamed or steps in ({1}, {-1}))


def _is_constant(table: TextTable, name: str) -> bool:
    cells = set(table.columns[name]) - {""}
    named = words.mentions(name, words.CASES)
    return len(table.lines) > 3 and len(cells) == 1 and cells != {"0"} and not named
