"""Choosing what dates the rows: one column, several, a start and an end, or plain times."""

import dataclasses

import numpy as np

from seasonal_jax.data.cells import vocabulary as words
from seasonal_jax.data.cells.date_formats import spell, split_range
from seasonal_jax.data.cells.numbers import decimal_mark, is_number, to_number
from seasonal_jax.data.cells.options import ReadOptions, choices, option, quoted
from seasonal_jax.data.dates.days import Floats
from seasonal_jax.data.dates.disambiguate import title_years
from seasonal_jax.data.dates.intervals import Timeline, read_periods
from seasonal_jax.data.dates.time_columns import TimeColumns, calendar_columns, model_time_columns
from seasonal_jax.data.tables.table import TextTable
from seasonal_jax.errors import InputError


def find_timeline(table: TextTable, reading: ReadOptions) -> Timeline:
    found, plain = calendar_columns(table), model_time_columns(table)
    if reading.date_column is not None:
        name = table.find(reading.date_column)
        found = [columns for columns in found if columns.names[-1] == name] or [
            columns for columns in found if name in columns.names
        ]
        plain = [name] if table.share(name, is_number) > 0.5 else []
        if plain and reading.year is None and reading.needs_year and not title_years(table):
            found = [columns for columns in found if _has_years(columns, table)]
    ranked = [(len(set(columns.read(table)) - {None}), columns) for columns in found]
    most = max((variety for variety, _ in ranked), default=0)
    # Plain times give way to dates, but not to a column of years that only groups them.
    in_calendar = any(name in columns.names for name in plain for columns in found)
    if (
        plain
        and not in_calendar
        and all(
            variety == 1 < len(table.lines) or words.time_unit(columns.names[-1]) == "year"
            for variety, columns in ranked
        )
    ):
        return _model_times(table, plain, reading)
    if not found:
        raise InputError(
            f"no dates, weeks or times were recognised in {quoted(table.columns, 8)}; write dates "
            f"as 2024-01-31, head columns 'year' and 'week', or give {option('date_column')}"
        )
    # A column that hardly changes, such as the date of an update, does not date the rows.
    found = [columns for variety, columns in ranked if 2 * variety > most] or found
    days = [columns for columns in found if columns.gives_days and len(columns.names) == 1]
    if len(days) > 1:
        return _start_and_end(table, days, reading)
    others = [columns for variety, columns in ranked if variety == most]
    chosen = days[0] if days else max(others, key=lambda columns: len(columns.names) > 1)
    if table.share(chosen.names[0], split_range) > 0.5:
        return _ranges(table, chosen, reading)
    timeline = read_periods(table, chosen, reading)
    if days:
        _check_against_weeks(table, timeline, found, reading)
    if len(found) > 1 or reading.date_column is None:
        reading.note(f"the rows are dated by {quoted(chosen.names)}")
    return timeline


def _has_years(columns: TimeColumns, table: TextTable) -> bool:
    return any(found and "y" in found.form for found in columns.read(table))


def _check_against_weeks(
    table: TextTable, timeline: Timeline, found: list[TimeColumns], reading: ReadOptions
) -> None:
    """A date far from its row's week is another date, such as that of publication."""
    for columns in found:
        if words.time_unit(columns.names[-1]) == "week" and not columns.gives_days:
            try:
                weekly = read_periods(table, columns, dataclasses.replace(reading, weeks=None))
            except InputError:
                continue
            distance = np.abs(timeline.start - weekly.start - 3)
            if (distance > 5).sum() > (distance <= 5).sum():
                raise InputError(
                    f"the dates in {timeline.names[0]!r} lie outside the weeks in "
                    f"{columns.names[-1]!r}; choose one with {option('date_column')}"
                )


def _edges(names: list[str]) -> tuple[str, str] | None:
    """The columns of starts and of ends, where the headings say which they are."""
    starts = [name for name in names if words.mentions(name, words.START)]
    ends = [name for name in names if words.mentions(name, words.END) and name not in starts]
    return (starts[0], ends[0]) if len(starts) == len(ends) == 1 else None


def _start_and_end(table: TextTable, days: list[TimeColumns], reading: ReadOptions) -> Timeline:
    by_name = {columns.names[0]: columns for columns in days}
    edges = _edges(list(by_name))
    if edges is None:
        raise InputError(
            f"{quoted(by_name, 8)} all hold dates; choose one with {option('date_column')}, "
            f"adding {choices('tally')} if each row is one case, or head two 'start' and 'end'"
        )
    start, end = (read_periods(table, by_name[name], reading).start for name in edges)
    return _between(edges, start, end, dated=True, reading=reading)


def _ranges(table: TextTable, columns: TimeColumns, reading: ReadOptions) -> Timeline:
    last = dataclasses.replace(
        columns, speller=lambda cell: spell((split_range(cell) or ["", ""])[1])
    )
    start, end = (read_periods(table, edge, reading).start for edge in (columns, last))
    return _between(columns.names, start, end, dated=True, reading=reading)


def _between(
    names: tuple[str, ...], start: Floats, end: Floats, dated: bool, reading: ReadOptions
) -> Timeline:
    """Rows with both edges. An end is the last day of its row, or else the next row's first."""
    touching, adjacent = np.isin(end, start).sum(), np.isin(end + 1, start).sum()
    if dated and not touching and not adjacent:
        inclusive = not ((end - start) % 7 == 0).all()
    else:
        inclusive = adjacent > touching and (dated or not touching)
    inclusive = bool(inclusive or (dated and (end == start).any()))
    meaning = "the last day of its row" if inclusive else "the moment at which its row is over"
    reading.note(f"the rows are dated by {quoted(names)}, and an end is {meaning}")
    return Timeline(names, dated, np.where(np.isnan(end), np.nan, start), end + inclusive, True)


def _model_times(table: TextTable, names: list[str], reading: ReadOptions) -> Timeline:
    def numbers(name: str) -> Floats:
        mark = decimal_mark(table.everywhere(name), table.separator, reading, counts=False)
        return np.array([to_number(cell, mark) for cell in table.columns[name]])

    edges = _edges(names)
    if edges is None and len(names) > 1:
        raise InputError(f"{quoted(names)} all hold times; choose with {option('date_column')}")
    reading.note(f"{quoted(edges or names)}: plain times, which must be in the model's own unit")
    if edges is None:
        return Timeline((names[0],), False, numbers(names[0]))
    return _between(edges, *map(numbers, edges), dated=False, reading=reading)
