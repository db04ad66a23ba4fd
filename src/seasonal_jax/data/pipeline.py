"""From a source to one series: the steps of reading, in order."""

import numpy as np

from seasonal_jax.data.cells.date_formats import is_day, parse_date
from seasonal_jax.data.cells.options import ReadOptions, choices, option
from seasonal_jax.data.dates.choose_time_axis import find_time_axis
from seasonal_jax.data.dates.days import Floats
from seasonal_jax.data.dates.intervals import TimeAxis
from seasonal_jax.data.duplicates import check_no_totals, merge_duplicates, tally
from seasonal_jax.data.revisions import Reports, latest, without_publication
from seasonal_jax.data.row_spacing import row_edges
from seasonal_jax.data.select import apply_where, value_column
from seasonal_jax.data.series import TimeSeries, check_order
from seasonal_jax.data.tables.find_header import find_table
from seasonal_jax.data.tables.sources import Source, open_grid
from seasonal_jax.data.tables.table import TextTable
from seasonal_jax.data.tables.wide_format import WIDE_VALUES, is_wide, to_long
from seasonal_jax.data.values import dashes_are_zeros, dated_rows, read_values
from seasonal_jax.errors import InputError


def read_counts(source: Source, options: ReadOptions) -> tuple[TimeSeries, Reports | None]:
    """Counts as the file gives them, with gaps and corrections; and any earlier reports of them."""
    whole = find_table(open_grid(source, options), options)
    table, published, reports = _chosen_rows(whole, options), None, None
    if options.as_of is not None:
        table, published = without_publication(table, options)
    if WIDE_VALUES not in table.columns and options.column is not None:
        name = table.find(str(options.column))
        if table.mostly(name, lambda cell: is_day(parse_date(cell))):  # one row a case
            options.date_column, options.column = name, None
            options.tally = options.tally or "day"
    axis = find_time_axis(table, options)
    name = _values_name(table, axis, options)
    rows = dated_rows(table, axis, name, options)
    if name is None:
        if not options.tally and len(np.unique(axis.start[rows])) == len(rows):
            raise InputError(
                f"no column holds the values; name it with {option('column')}; "
                f"if each row is one case, give {option('tally', 'day')}"
            )
        options.note(f"each row is read as one case; {choices('tally')} sets how they are grouped")
        return tally(axis, rows, np.ones(len(rows)), options), None
    dash_zero = options.dashes is None and dashes_are_zeros(whole)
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

    series = TimeSeries(name, axis.dated, start, end, values, axis.end_given, place)
    check_order(series)
    return series, reports


def read_rows(source: Source, options: ReadOptions) -> tuple[TimeAxis, list[int], str, Floats]:
    """Measurements: the table's times, its rows in order of time, their heading and values."""
    table = _chosen_rows(find_table(open_grid(source, options), options), options)
    axis = find_time_axis(table, options)
    name = _values_name(table, axis, options)
    if name is None:
        raise InputError(f"no column holds the values; name it with {option('column')}")
    rows = dated_rows(table, axis, name, options)
    values = read_values(table, name, rows, options)
    rows, values = merge_duplicates(table, axis, name, rows, values, options)
    return axis, rows, name, values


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
