"""From a source to one series: the steps of reading, in order."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import pandas as pd

from seasonal_jax.data.cells.date_formats import is_day, parse_date
from seasonal_jax.data.cells.numbers import UNSTORED
from seasonal_jax.data.cells.options import MAX_ROWS, ReadOptions, choices, listed, option
from seasonal_jax.data.dates.choose_time_axis import find_time_axis
from seasonal_jax.data.dates.days import Floats
from seasonal_jax.data.dates.intervals import TimeAxis
from seasonal_jax.data.dates.mistakes import warn_of_strays
from seasonal_jax.data.dates.window import window_of
from seasonal_jax.data.duplicates import check_no_totals, merge_duplicates, tally
from seasonal_jax.data.overlaps import without_overlaps
from seasonal_jax.data.revisions import Reports, latest, without_publication
from seasonal_jax.data.row_spacing import row_edges
from seasonal_jax.data.select import apply_where, value_column
from seasonal_jax.data.series import TimeSeries, check_order
from seasonal_jax.data.tables.find_header import find_table
from seasonal_jax.data.tables.sources import Source, open_grid
from seasonal_jax.data.tables.table import Grid, TextTable
from seasonal_jax.data.tables.wide_format import WIDE_VALUES, is_wide, to_long
from seasonal_jax.data.values import UNSTORED_REMEDY, dashes_are_zeros, dated_rows, read_values
from seasonal_jax.errors import InputError

T = TypeVar("T")


def read_counts(source: Source, options: ReadOptions) -> tuple[TimeSeries, Reports | None]:
    """Counts as the file gives them, with gaps and corrections; and any earlier reports of them."""
    with _opened(source, options) as whole:
        table, published = _chosen_rows(whole, options), None
        if options.as_of is not None:
            table, published = without_publication(table, options)
        if _names_dates(table, options):
            options.date_column, options.column = table.find(str(options.column)), None
            options.tally = options.tally or "day"
        axis = find_time_axis(table, options)
        name = _values_name(table, axis, options)
        dash_zero = options.dashes is None and dashes_are_zeros(whole)

        def read(rows: list[int]) -> tuple[TimeSeries, Reports | None]:
            dates = published and published.pick(rows)
            return _counts(table.pick(rows), axis.pick(rows), name, dates, dash_zero, options)

        return _within_window(read, axis, options)


def _counts(
    table: TextTable,
    axis: TimeAxis,
    name: str | None,
    published: TimeAxis | None,
    dash_zero: bool,
    options: ReadOptions,
) -> tuple[TimeSeries, Reports | None]:
    rows, reports = _dated_rows(table, axis, name, options), None
    if name is None:
        if not options.tally and len(np.unique(axis.start[rows])) == len(rows):
            raise InputError(
                f"no column holds the values; name it with {option('column')}; "
                f"if each row is one case, give {option('tally', 'day')}"
            )
        options.note(f"each row is read as one case; {choices('tally')} sets how they are grouped")
        return tally(axis, rows, np.ones(len(rows)), options), None
    axis, restarts = without_overlaps(table, axis, rows, name, options)
    values = read_values(table, name, rows, options, dash_zero)
    if options.tally:
        check_no_totals(table, rows, [*axis.names, name])
        return tally(axis, rows, values, options), None
    if published is not None:
        rows, values, reports = latest(table, axis, published, rows, values)
        options.note(f"each row has the value that was published last, by {published.names[0]!r}")
    rows, values = merge_duplicates(table, axis, name, rows, values, options)
    start, end = row_edges(axis, rows, options)
    row_at = dict(zip(start.tolist(), rows, strict=True))

    def place(time: float) -> str:
        return table.place([row_at[time]]) if time in row_at else ""

    series = TimeSeries(name, axis.dated, start, end, values, axis.end_given, place, restarts)
    check_order(series)
    return series, reports


def read_rows(source: Source, options: ReadOptions) -> tuple[TimeAxis, list[int], str, Floats]:
    """Measurements: the table's times, its rows in order of time, their heading and values."""
    with _opened(source, options) as whole:
        table = _chosen_rows(whole, options)
        axis = find_time_axis(table, options)
        name = _values_name(table, axis, options)
        if name is None:
            raise InputError(f"no column holds the values; name it with {option('column')}")

        def read(chosen: list[int]) -> tuple[TimeAxis, list[int], str, Floats]:
            own, times = table.pick(chosen), axis.pick(chosen)
            rows = _dated_rows(own, times, name, options)
            values = read_values(own, name, rows, options)
            rows, values = merge_duplicates(own, times, name, rows, values, options)
            return times, rows, name, values

        return _within_window(read, axis, options)


@contextlib.contextmanager
def _opened(source: Source, options: ReadOptions) -> Iterator[TextTable]:
    grid = open_grid(source, options, lambda head: _refuse_if_one_series(head, options.trial()))
    try:
        yield find_table(grid, options)
    except InputError as error:
        if not (lines := [row.line for row in grid.rows if UNSTORED in row.cells]):
            raise
        raise InputError(
            f"{error}; the cause may be a formula with no stored value (row {listed(lines)}): "
            + UNSTORED_REMEDY
        ) from None


def _refuse_if_one_series(head: Grid, options: ReadOptions) -> None:
    """A table may have more rows than a series only if some are picked or added up."""
    reducing = ("where", "tally", "duplicates", "as_of", "since", "until")
    if any(getattr(options, name) is not None for name in reducing):
        return
    table = find_table(head, options)
    with contextlib.suppress(InputError):  # its first rows need not show the order of its dates
        options.date_order = options.date_order or "mixed"
        if is_wide(table) or _names_dates(table, options):
            return
        if _values_name(table, find_time_axis(table, options), options) is None:
            return
    raise InputError(
        f"the table has more than {MAX_ROWS:,} rows, the most in one series; pick a series with "
        f"{option('where')}, or add rows up with {option('tally')} or {option('duplicates', 'sum')}"
    )


def _names_dates(table: TextTable, options: ReadOptions) -> bool:
    """Whether `column` holds dates, so that each row is one case."""
    if WIDE_VALUES in table.columns or options.column is None:
        return False
    return table.mostly(table.find(str(options.column)), lambda cell: is_day(parse_date(cell)))


def _dated_rows(
    table: TextTable, axis: TimeAxis, name: str | None, options: ReadOptions
) -> list[int]:
    rows = dated_rows(table, axis, name, options)
    if axis.dated:
        warn_of_strays(axis.start, rows, table, options)
    return rows


def _within_window(read: Callable[[list[int]], T], axis: TimeAxis, options: ReadOptions) -> T:
    """All rows, since they show lengths and earlier totals; but none outside causes an error."""
    notes, warnings = len(options.notes), len(options.warnings)
    rows = np.flatnonzero(~np.isinf(axis.start)).tolist()
    try:
        return read(rows)
    except InputError:
        needed = [] if options.since is options.until is None else _needed_rows(axis, options)
        if not needed or needed == rows:
            raise
    del options.notes[notes:], options.warnings[warnings:]
    return read(needed)


def _needed_rows(axis: TimeAxis, options: ReadOptions) -> list[int]:
    dated = np.flatnonzero(np.isfinite(axis.start))
    times, first = np.unique(axis.start[dated], return_index=True)
    if len(times) < 2:
        return []
    starts, (low, high) = times, window_of(options, axis.dated)
    if options.tally:
        high += {"day": 0, "week": 6, "month": 30}[options.tally]
    else:
        starts = row_edges(axis, dated[first].tolist(), options.trial())[0]
    chosen = np.flatnonzero((low <= starts) & (starts <= high))
    if not len(chosen):
        return []
    earliest = times[max(chosen[0] - options.cumulative, 0)]
    sides = (axis.start > times[chosen[-1]]).astype(float) - (axis.start < earliest)
    # A row without a time lies outside if the rows above and below it do, on one side.
    known = pd.Series(np.where(np.isnan(axis.start), np.nan, sides))
    above, below = known.ffill().bfill(), known.bfill().ffill()
    return np.flatnonzero((above == 0) | (above != below)).tolist()


def _chosen_rows(whole: TextTable, options: ReadOptions) -> TextTable:
    wide = is_wide(whole)
    table = apply_where(whole, options, merged_cells=not wide)
    return to_long(table, options) if wide else table


def _values_name(table: TextTable, axis: TimeAxis, options: ReadOptions) -> str | None:
    if WIDE_VALUES in table.columns:
        return WIDE_VALUES
    if options.tally and options.column is None:
        return None
    return value_column(table, axis.names, options)
