"""The days that a column's dates, weeks, months or years stand for."""

import datetime
import itertools
from dataclasses import dataclass

import numpy as np

from seasonal_jax.data.cells.date_formats import Spelling, has_time_of_day
from seasonal_jax.data.cells.options import ReadOptions, choices, option
from seasonal_jax.data.dates import weeks
from seasonal_jax.data.dates.days import Floats, day_number
from seasonal_jax.data.dates.disambiguate import settle
from seasonal_jax.data.dates.time_columns import TimeColumns
from seasonal_jax.data.tables.table import TextTable
from seasonal_jax.errors import InputError


@dataclass
class Timeline:
    """Day numbers if `dated`, else model times; NaN for a row that has no time."""

    names: tuple[str, ...]
    dated: bool
    start: Floats
    end: Floats | None = None
    """Known for weeks, months and years, and where the file gives it."""
    end_given: bool = False


def read_periods(table: TextTable, columns: TimeColumns, reading: ReadOptions) -> Timeline:
    name, whole = columns.names[-1], table.whole or table
    spelt = columns.read(table)
    evidence = spelt if whole is table else columns.read(whole)
    spellings = settle(spelt, evidence, name, table, reading)
    calendar = "iso"
    if any(found and found.form == "yw" for found in spellings):
        numbers = {s.numbers for s in {*spellings, *evidence} if s and s.form in ("yw", "y?")}
        labels = " ".join([table.title, *columns.names])
        calendar = weeks.choose_calendar(numbers, labels, reading)
        _check_year_turns(table, spellings)
    extents: dict[Spelling | None, tuple[float, float]] = {None: (np.nan, np.nan)}
    for row, found in enumerate(spellings):
        if found and found not in extents:
            try:
                extents[found] = _extent(found, calendar)
            except (ValueError, OverflowError):
                raise _no_such_time(table, columns, row, found, calendar) from None
    if columns.remark:
        reading.note(columns.remark)
    if any(map(has_time_of_day, set(table.columns[name]))):
        reading.note("times of day and time zones are ignored: each date is taken as written")
    start, end = np.array([extents[found] for found in spellings], dtype=float).T
    are_days = np.isnan(end[~np.isnan(start)]).any()
    return Timeline(columns.names, True, start, None if are_days else end)


def _extent(spelling: Spelling, calendar: str) -> tuple[float, float]:
    """The first day, and the day after the last unless the spelling is of a single date."""
    year, *rest = spelling.numbers
    if not 1000 <= year < 3000:
        raise ValueError(year)

    def month(number: int) -> int:
        return day_number(datetime.date(year + (number == 13), 1 if number == 13 else number, 1))

    match spelling.form, rest:
        case "ymd", [number, day]:
            return day_number(datetime.date(year, number, day)), np.nan
        case "ywd", [week, day]:
            return day_number(datetime.date.fromisocalendar(year, week, day)), np.nan
        case "yj", [day] if 1 <= day <= month(13) - month(1):
            return month(1) + day - 1, np.nan
        case "yw", [week]:
            first = day_number(weeks.first_day(year, week, calendar))
            return first, first + 7
        case "yf", [number] if 1 <= number <= 26:
            first = month(1) + 14 * (number - 1)
            return first, month(13) if number == 26 else first + 14
        case "ym", [number]:
            return month(number), month(number + 1)
        case "yq", [number]:
            return month(3 * number - 2), month(3 * number + 1)
        case "y", []:
            return month(1), month(13)
    raise ValueError(spelling)


def _no_such_time(
    table: TextTable, columns: TimeColumns, row: int, spelling: Spelling, calendar: str
) -> InputError:
    place = table.place([row])
    if spelling.form == "yw":
        year, week = spelling.numbers
        other = "mmwr" if calendar == "iso" else "iso"
        exists = 1 <= week <= weeks.weeks_in(year, other)
        remedy = f"give {option('weeks', other)}" if exists else "correct it"
        return InputError(f"{place}: {year} has no {calendar.upper()} week {week}; {remedy}")
    cells = " ".join(table.columns[name][row] for name in columns.names)
    return InputError(
        f"{place}: {cells!r} is not in the calendar, read as the other rows are; "
        f"correct it, or give {choices('date_order')}"
    )


def _check_year_turns(table: TextTable, spellings: list[Spelling | None]) -> None:
    """Weeks 51, 52, 1, 2 under one year: the year is that of a season, not of the week."""
    rows = [(row, found.numbers) for row, found in enumerate(spellings) if found]
    if len({numbers for _, numbers in rows}) < len(rows):
        return
    steps = list(itertools.pairwise(rows))
    in_order = sum(abs(first[-1] - second[-1]) == 1 for (_, first), (_, second) in steps)
    for (above, first), (below, second) in steps:
        turns = {first[-1], second[-1]} in ({52, 1}, {53, 1})
        if first[0] == second[0] and turns and in_order > 0.8 * len(steps):
            raise InputError(
                f"{table.place([above, below])}: the weeks start again but the year stays "
                f"{first[0]}; give each week its own year"
            )
