"""Which two columns of dates hold the start and the end of each row."""

import itertools
from typing import NamedTuple

import numpy as np

from seasonal_jax.data.cells.numbers import is_number, to_number
from seasonal_jax.data.cells.options import ReadOptions
from seasonal_jax.data.cells.vocabulary import END_WORDS, START_WORDS, mentions
from seasonal_jax.data.dates.days import Floats
from seasonal_jax.data.dates.intervals import read_intervals
from seasonal_jax.data.dates.time_columns import TimeColumns
from seasonal_jax.data.tables.table import TextTable
from seasonal_jax.errors import InputError

_MAX_COLUMNS = 5


class StartAndEnd(NamedTuple):
    start: TimeColumns
    end: TimeColumns
    date_order: str | None  # where one column shows the order of both


def named_edges(names: list[str]) -> tuple[str, str] | None:
    """The columns of starts and of ends, where the headings say which they are."""
    starts = [name for name in names if mentions(name, START_WORDS)]
    ends = [name for name in names if mentions(name, END_WORDS) and name not in starts]
    return (starts[0], ends[0]) if len(starts) == len(ends) == 1 else None


def paired(table: TextTable, days: list[TimeColumns], options: ReadOptions) -> StartAndEnd | None:
    """Rows that follow one another or hold running totals; else those that headings name.

    A `date_column` is obeyed unless the rows are running totals.
    """
    if len(days) < 2:
        return None
    by_name = {columns.names[0]: columns for columns in days}
    named, chosen = named_edges(list(by_name)), options.date_column
    names = list(named or list(by_name)[:_MAX_COLUMNS])
    read = {
        (name, order): _days(table, by_name[name], options.trial(date_order=order))
        for name in names
        for order in [options.date_order]
    }
    if options.date_order is None and any(days is None for days in read.values()):
        read |= {
            (name, order): _days(table, by_name[name], options.trial(date_order=order))
            for name, order in itertools.product(names, ("dmy", "mdy"))
        }
    found = []
    for first, last in [named] if named else itertools.permutations(names, 2):
        usable = [
            (order, start, end)
            for order in dict.fromkeys(order for _, order in read)
            if (start := read[first, order]) is not None and (end := read[last, order]) is not None
        ]
        if not usable or (usable[0][0] != options.date_order and len(usable) > 1):
            continue
        order, start, end = usable[0]
        if chosen is not None and table.find(chosen) not in (first, last):
            continue
        totals = _are_totals(table, start, end, names, bool(named), options)
        if totals or (chosen is None and _follow(start, end)):
            found.append(StartAndEnd(by_name[first], by_name[last], order))
    if len(found) == 1:
        return found[0]
    if named and chosen is None:
        return StartAndEnd(by_name[named[0]], by_name[named[1]], options.date_order)
    return None


def _days(table: TextTable, columns: TimeColumns, options: ReadOptions) -> Floats | None:
    try:
        return read_intervals(table, columns, options).start
    except InputError:
        return None


def _distinct(start: Floats, end: Floats) -> tuple[np.ndarray, ...]:
    """The distinct starts and ends, in order; the rows with both, and their places among those."""
    rows = np.flatnonzero(np.isfinite(start) & np.isfinite(end))
    pairs, places = np.unique(np.c_[start[rows], end[rows]], axis=0, return_inverse=True)
    return pairs[:, 0], pairs[:, 1], rows, places.ravel()


def _follow(start: Floats, end: Floats) -> bool:
    """Whether most rows begin where the one before ends, or overlap by a steady length."""
    start, end, *_ = _distinct(start, end)
    if len(start) < 2 or (end < start).any() or (np.diff(start) == 0).any():
        return False
    # A date and the next day may as well be those of onset and of the report.
    if (end - start <= 1).all():
        return False
    return any((start[1:] - end[:-1] == gap).mean() > 0.7 for gap in (0, 1))


def _are_totals(
    table: TextTable,
    start: Floats,
    end: Floats,
    times: list[str],
    named: bool,
    options: ReadOptions,
) -> bool:
    """Whether many rows share a start, and their values rise with their ends."""
    start, end, rows, places = _distinct(start, end)
    same = np.diff(start) == 0
    if options.tally or not options.counts or same.sum() < max(2, len(same) / 2):
        return False
    if (end < start).any() or (not named and len(np.unique(end)) < 0.7 * len(end)):
        return False
    if options.cumulative and named:
        return True
    wanted = [table.find(str(options.column))] if options.column else list(table.columns)
    for name in wanted:
        if name not in times and table.mostly(name, is_number) and not _counts_rows(table, name):
            cells = table.columns[name]
            values = np.array([to_number(cells[row], options.decimal or ".") for row in rows])
            rises = np.diff(np.bincount(places, values))[same]
            if (rises > 0).sum() >= 2 and (rises < 0).sum() <= 0.1 * np.isfinite(rises).sum():
                return True
    return False


def _counts_rows(table: TextTable, name: str) -> bool:
    """As an index or a week's number does."""
    steps = np.diff([to_number(cell, ".") for cell in table.columns[name][:200]])
    return bool((abs(steps) == 1).mean() > 0.9)
