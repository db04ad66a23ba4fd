"""Picking one series out of a table: its rows, and its column of values."""

import itertools
import re
from collections import Counter
from collections.abc import Collection
from difflib import SequenceMatcher

from seasonal_jax.data.cells import vocabulary
from seasonal_jax.data.cells.date_formats import parse_code
from seasonal_jax.data.cells.numbers import is_censored, is_number, whole_number
from seasonal_jax.data.cells.options import ReadOptions, option, quoted
from seasonal_jax.data.cells.vocabulary import CASE_WORDS, mentions, tokens
from seasonal_jax.data.tables.table import TextTable, as_cell, filled_down, is_value, same_label
from seasonal_jax.errors import InputError, suggest


def apply_where(table: TextTable, options: ReadOptions, merged_cells: bool) -> TextTable:
    for heading, value in options.conditions():
        name, wanted = table.find(heading.strip()), as_cell(value)
        cells = table.columns[name]
        column = table.all_cells(name)
        if merged_cells and wanted and column[0] and 2 * column.count("") >= len(column):
            options.note(f"an empty cell in {name!r} is read as the value above it")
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
            options.note(f"{quoted(sorted(matches))} in {name!r} are read as the same")
        rows = [row for row, cell in enumerate(cells) if cell in matches]
        if not is_value(wanted) and (near := _near_matches(cells, matches, wanted, len(rows))):
            options.warn(f"{quoted(near)} in {name!r} is left out, though it is like {wanted!r}")
        table = table.pick(rows)
    return table


def _near_matches(cells: list[str], matches: set[str], wanted: str, rows: int) -> list[str]:
    """Rare labels that may be the wanted one, mistyped or marked up."""
    rare = [cell for cell, count in Counter(cells).items() if 5 * count <= rows][:2000]
    like = [c for c in rare if wanted in c or SequenceMatcher(None, wanted, c[:60]).ratio() > 0.8]
    return [cell for cell in like if cell not in matches]


def value_column(table: TextTable, time_names: Collection[str], options: ReadOptions) -> str | None:
    """The column that was asked for, or the only one that could be meant; None if none could."""
    if options.column is not None:
        name = table.find(str(options.column))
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
        likely_first = sorted(names, key=lambda name: not mentions(name, CASE_WORDS))
        times = set(zip(*(table.columns[name] for name in time_names), strict=True))
        hint = ""
        if 2 * len(times) < len(table.lines):
            hint = f"; if each row is one case, give {option('tally', 'day')}"
        raise InputError(
            f"several columns could hold the values: {quoted(likely_first, 12)}; "
            f"choose one with {option('column')}{hint}"
        )
    if names:
        passed_over = [name for name in numeric if name != names[0]]
        aside = f", not the index or constant {quoted(passed_over)}" if passed_over else ""
        options.note(f"the values are those of {names[0]!r}{aside}")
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
    if vocabulary.names_only_time(name):
        ambiguous = vocabulary.fold(name) in ("data", "t")  # also a date in Portuguese, or a time
        return ambiguous and table.mostly(name, lambda c: is_number(c) and not parse_code(c))
    numeric = table.share(name, lambda cell: is_number(cell) or (is_censored(cell) and "<" in cell))
    if numeric > 0.3:
        return True
    # A column of cases that is empty or garbled must not lose silently to its neighbour.
    with_units = table.share(name, lambda cell: re.fullmatch(r"[\d.,]+ ?(%|cas\w*)", cell))
    return set(tokens(name) or [""]) <= CASE_WORDS or with_units > 0.3


def _is_index(table: TextTable, name: str) -> bool:
    cells = [cell for cell in table.all_cells(name) if is_number(cell)]
    distinct = len(set(cells)) == len(cells)
    heading = set(tokens(name))
    if "id" in heading or (distinct and heading and heading <= vocabulary.INDEX_WORDS):
        return True
    if mentions(name, CASE_WORDS):
        return False
    first = name == next(iter(table.columns))
    numbers = [whole_number(cell) or 0 for cell in cells]
    steps = {second - first for first, second in itertools.pairwise(numbers)}
    unnamed = name == "column 1" and not list(table.columns)[-1].startswith("column ")
    return first and distinct and (unnamed or steps in ({1}, {-1}))


def _is_constant(table: TextTable, name: str) -> bool:
    cells = set(table.columns[name]) - {""}
    named = mentions(name, CASE_WORDS)
    return len(table.lines) > 3 and len(cells) == 1 and cells != {"0"} and not named
