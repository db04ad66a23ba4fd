"""Choosing what dates the rows: one column, several, a start and an end, or plain times."""

import dataclasses

import numpy as np

from seasonal_jax.data.cells.date_formats import split_range
from seasonal_jax.data.cells.numbers import decimal_mark, is_number, to_number
from seasonal_jax.data.cells.options import ReadOptions, choices, option, quoted
from seasonal_jax.data.cells.vocabulary import time_unit
from seasonal_jax.data.dates.days import Floats
from seasonal_jax.data.dates.disambiguate import title_years
from seasonal_jax.data.dates.intervals import TimeAxis, read_intervals
from seasonal_jax.data.dates.paired_columns import StartAndEnd, named_edges, paired
from seasonal_jax.data.dates.time_columns import (
    TimeColumns,
    calendar_columns,
    model_time_columns,
    range_parser,
)
from seasonal_jax.data.tables.table import TextTable
from seasonal_jax.errors import InputError


def find_time_axis(table: TextTable, options: ReadOptions) -> TimeAxis:
    found, plain = calendar_columns(table, options), model_time_columns(table)
    days = [columns for columns in found if columns.gives_days and len(columns.names) == 1]
    if pair := paired(table, days, options):
        return _start_and_end(table, pair, options)
    if options.date_column is not None:
        name = table.find(options.date_column)
        found = [columns for columns in found if name in columns.names]
        found = [columns for columns in found if columns.names[-1] == name] or found
        plain = [name] if table.mostly(name, is_number) else []
        if plain and options.year is None and options.needs_year and not title_years(table):
            found = [c for c in found if any(date and "y" in date.form for date in c.read(table))]
    ranked = [(len(set(columns.read(table)) - {None}), columns) for columns in found]
    most = max((variety for variety, _ in ranked), default=0)
    # Plain times give way to dates, but not to a column of years that only groups them.
    in_calendar = any(name in columns.names for name in plain for columns in found)
    only_groups = all(
        variety == 1 < len(table.lines) or time_unit(columns.names[-1]) == "year"
        for variety, columns in ranked
    )
    if plain and only_groups and not in_calendar:
        return _model_times(table, plain, options)
    if not found:
        raise InputError(
            f"no dates, weeks or times were recognised in {quoted(table.columns, 8)}; write dates "
            f"as 2024-01-31, head columns 'year' and 'week', or give {option('date_column')}"
        )
    # A column that hardly changes, such as the date of an update, does not date the rows.
    found = [columns for variety, columns in ranked if 2 * variety > most] or found
    days = [columns for columns in found if columns.gives_days and len(columns.names) == 1]
    if len(days) > 1:
        raise InputError(
            f"{quoted((x.names[0] for x in days), 8)} all hold dates; choose one with "
            f"{option('date_column')}, adding {choices('tally')} if each row is one case, or head "
            "two 'start' and 'end'"
        )
    others = [columns for variety, columns in ranked if variety == most]
    chosen = days[0] if days else max(others, key=lambda columns: len(columns.names) > 1)
    if table.mostly(chosen.names[0], split_range):
        last = dataclasses.replace(chosen, parser=range_parser(1))
        start, end = (read_intervals(table, edge, options).start for edge in (chosen, last))
        return _between(chosen.names, start, end, dated=True, options=options)
    axis = read_intervals(table, chosen, options)
    if days:
        _check_against_weeks(table, axis, found, options)
    if len(found) > 1 or options.date_column is None:
        options.note(f"the rows are dated by {quoted(chosen.names)}")
    return axis


def _check_against_weeks(
    table: TextTable, axis: TimeAxis, found: list[TimeColumns], options: ReadOptions
) -> None:
    """A date far from its row's week is another date, such as that of publication."""
    for columns in found:
        if time_unit(columns.names[-1]) == "week" and not columns.gives_days:
            try:
                weekly = read_intervals(table, columns, options.trial(weeks=None))
            except InputError:
                continue
            distance = np.abs(axis.start - weekly.start - 3)
            if (distance > 5).sum() > (distance <= 5).sum():
                raise InputError(
                    f"the dates in {axis.names[0]!r} lie outside the weeks in "
                    f"{columns.names[-1]!r}; choose one with {option('date_column')}"
                )


def _start_and_end(table: TextTable, pair: StartAndEnd, options: ReadOptions) -> TimeAxis:
    options.date_order = pair.date_order
    start, end = (read_intervals(table, columns, options).start for columns in pair[:2])
    names = pair.start.names + pair.end.names
    return _between(names, start, end, dated=True, options=options)


def _between(
    names: tuple[str, ...], start: Floats, end: Floats, dated: bool, options: ReadOptions
) -> TimeAxis:
    """Rows with both edges. An end is the last day of its row, or else the next row's first."""
    known = np.isfinite(start) & np.isfinite(end)
    touching, adjacent = (np.isin(end[known] + gap, start).sum() for gap in (0, 1))
    if dated and not touching and not adjacent:
        inclusive = not ((end[known] - start[known]) % 7 == 0).all()
    else:
        inclusive = adjacent > touching and (dated or not touching)
    inclusive = bool(inclusive or (dated and (end == start)[known].any()))
    meaning = "the last day of its row" if inclusive else "the moment at which its row is over"
    options.note(f"the rows are dated by {quoted(names)}, and an end is {meaning}")
    return TimeAxis(names, dated, np.where(np.isfinite(end), start, end), end + inclusive, True)


def _model_times(table: TextTable, names: list[str], options: ReadOptions) -> TimeAxis:
    def numbers(name: str) -> Floats:
        mark = decimal_mark(table.all_cells(name), table.separator, options, counts=False)
        return np.array([to_number(cell, mark) for cell in table.columns[name]])

    edges = named_edges(names)
    if edges is None and len(names) > 1:
        raise InputError(f"{quoted(names)} all hold times; choose with {option('date_column')}")
    options.note(f"{quoted(edges or names)}: plain times, which must be in the model's own unit")
    if edges is None:
        return TimeAxis((names[0],), False, numbers(names[0]))
    return _between(edges, *map(numbers, edges), dated=False, options=options)
