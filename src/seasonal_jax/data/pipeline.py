"""From a source to one series: the steps of reading, in order."""

import numpy as np

from seasonal_jax.data.cells.date_formats import is_day, spell
from seasonal_jax.data.cells.options import ReadOptions, choices, option
from seasonal_jax.data.dates.choose_time_axis import find_timeline
from seasonal_jax.data.dates.days import Floats
from seasonal_jax.data.dates.intervals import Timeline
from seasonal_jax.data.duplicates import check_no_totals, one_row_a_time, tally
from seasonal_jax.data.row_spacing import row_edges
from seasonal_jax.data.select import apply_where, value_column
from seasonal_jax.data.series import TimeSeries, check_order
from seasonal_jax.data.tables import wide_format as across
from seasonal_jax.data.tables.find_header import find_table
from seasonal_jax.data.tables.sources import Source, open_grid
from seasonal_jax.data.tables.table import TextTable
from seasonal_jax.data.values import dashes_are_zeros, dated_rows, read_values
from seasonal_jax.errors import InputError


def read_counts(source: Source, reading: ReadOptions) -> TimeSeries:
    """Counts as the file gives them: gaps, running totals and corrections are still to settle."""
    whole = find_table(open_grid(source, reading), reading)
    table = _chosen_rows(whole, reading)
    if across.VALUES not in table.columns and reading.column is not None:
        name = table.find(str(reading.column))
        if table.share(name, lambda cell: is_day(spell(cell))) > 0.5:  # one row a case
            reading.date_column, reading.column = name, None
            reading.tally = reading.tally or "day"
    timeline = find_timeline(table, reading)
    name = _values_name(table, timeline, reading)
    rows = dated_rows(table, timeline, name, reading)
    if name is None:
        if not reading.tally and len(np.unique(timeline.start[rows])) == len(rows):
            raise InputError(
                f"no column holds the values; name it with {option('column')}; "
                f"if each row is one case, give {option('tally', 'day')}"
            )
        reading.note(f"each row is read as one case; {choices('tally')} sets how they are grouped")
        return tally(timeline, rows, np.ones(len(rows)), reading)
    dash_zero = reading.dashes is None and dashes_are_zeros(whole)
    values = read_values(table, name, rows, reading, counts=True, dash_zero=dash_zero)
    if reading.tally:
        check_no_totals(table, rows, [*timeline.names, name])
        return tally(timeline, rows, values, reading)
    rows, values = one_row_a_time(table, timeline, name, rows, values, reading, counts=True)
    start, end = row_edges(timeline, rows, reading)
    row_at = dict(zip(start.tolist(), rows, strict=True))

    def place(time: float) -> str:
        return table.place([row_at[time]]) if time in row_at else ""

    series = TimeSeries(name, timeline.dated, start, end, values, timeline.end_given, place)
    check_order(series)
    return series


def read_rows(source: Source, reading: ReadOptions) -> tuple[Timeline, list[int], str, Floats]:
    """Measurements: the table's times, its rows in order of time, their heading and values."""
    table = _chosen_rows(find_table(open_grid(source, reading), reading), reading)
    timeline = find_timeline(table, reading)
    name = _values_name(table, timeline, reading)
    if name is None:
        raise InputError(f"no column holds the values; name it with {option('column')}")
    rows = dated_rows(table, timeline, name, reading)
    values = read_values(table, name, rows, reading, counts=False, dash_zero=False)
    rows, values = one_row_a_time(table, timeline, name, rows, values, reading, counts=False)
    return timeline, rows, name, values


def _chosen_rows(whole: TextTable, reading: ReadOptions) -> TextTable:
    is_across = across.runs_across(whole)
    table = apply_where(whole, reading, merged_cells=not is_across)
    return across.stack(table, reading) if is_across else table


def _values_name(table: TextTable, timeline: Timeline, reading: ReadOptions) -> str | None:
    if across.VALUES in table.columns:
        return across.VALUES
    if reading.tally and reading.column is None:
        return None
    return value_column(table, timeline.names, reading)
