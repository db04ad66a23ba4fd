"""The days that a column's dates, ISO or MMWR weeks, months or years stand for."""

import datetime
import functools
import itertools
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import epiweeks
import numpy as np

from seasonal_jax.data.cells.date_formats import ParsedDate, has_time_of_day
from seasonal_jax.data.cells.options import ReadOptions, choices, option
from seasonal_jax.data.cells.vocabulary import fold
from seasonal_jax.data.dates.days import Floats, day_number
from seasonal_jax.data.dates.disambiguate import disambiguate
from seasonal_jax.data.dates.time_columns import TimeColumns
from seasonal_jax.data.tables.table import TextTable
from seasonal_jax.errors import InputError

_SYSTEMS: dict[str, Any] = {"iso": "iso", "mmwr": "cdc"}
_DESCRIPTIONS = {"iso": "ISO weeks (Monday to Sunday)", "mmwr": "MMWR weeks (Sunday to Saturday)"}


@dataclass
class TimeAxis:
    """Day numbers if `dated`, else model times; NaN for a row that has no time."""

    names: tuple[str, ...]
    dated: bool
    start: Floats
    end: Floats | None = None
    """Known for weeks, months and years, and where the file gives it."""
    end_given: bool = False


def read_intervals(table: TextTable, columns: TimeColumns, options: ReadOptions) -> TimeAxis:
    name, whole = columns.names[-1], table.whole or table
    dates = columns.read(table)
    evidence = dates if whole is table else columns.read(whole)
    parsed = disambiguate(dates, evidence, name, table, options)
    calendar = "iso"
    if any(found and found.form == "yw" for found in parsed):
        numbers = {s.numbers for s in {*parsed, *evidence} if s and s.form in ("yw", "y?")}
        labels = " ".join([table.title, *columns.names])
        calendar = _choose_calendar(numbers, labels, options)
        _check_new_years(table, parsed)
    extents: dict[ParsedDate | None, tuple[float, float]] = {None: (np.nan, np.nan)}
    for row, found in enumerate(parsed):
        if found and found not in extents:
            try:
                extents[found] = _extent(found, calendar)
            except (ValueError, OverflowError):
                raise _no_such_time(table, columns, row, found, calendar) from None
    if columns.remark:
        options.note(columns.remark)
    if any(map(has_time_of_day, set(table.columns[name]))):
        options.note("times of day and time zones are ignored: each date is taken as written")
    start, end = np.array([extents[found] for found in parsed], dtype=float).T
    are_days = np.isnan(end[~np.isnan(start)]).any()
    return TimeAxis(columns.names, True, start, None if are_days else end)


def _extent(date: ParsedDate, calendar: str) -> tuple[float, float]:
    """The first day, and the day after the last unless it is a single date."""
    year, *rest = date.numbers
    if not 1000 <= year < 3000:
        raise ValueError(year)

    def month(number: int) -> int:
        return day_number(datetime.date(year + (number == 13), 1 if number == 13 else number, 1))

    match date.form, rest:
        case "ymd", [number, day]:
            return day_number(datetime.date(year, number, day)), np.nan
        case "ywd", [week, day]:
            return day_number(datetime.date.fromisocalendar(year, week, day)), np.nan
        case "yj", [day] if 1 <= day <= month(13) - month(1):
            return month(1) + day - 1, np.nan
        case "yw", [week]:
            first = day_number(epiweeks.Week(year, week, _SYSTEMS[calendar]).startdate())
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
    raise ValueError(date)


def _no_such_time(
    table: TextTable, columns: TimeColumns, row: int, date: ParsedDate, calendar: str
) -> InputError:
    place = table.place([row])
    if date.form == "yw":
        year, week = date.numbers
        other = "mmwr" if calendar == "iso" else "iso"
        exists = 1 <= week <= _weeks_in(year, other)
        remedy = f"give {option('weeks', other)}" if exists else "correct it"
        return InputError(f"{place}: {year} has no {calendar.upper()} week {week}; {remedy}")
    cells = " ".join(table.columns[name][row] for name in columns.names)
    return InputError(
        f"{place}: {cells!r} is not in the calendar, read as the other rows are; "
        f"correct it, or give {choices('date_order')}"
    )


def _check_new_years(table: TextTable, parsed: list[ParsedDate | None]) -> None:
    """Weeks 51, 52, 1, 2 under one year: the year is that of a season, not of the week."""
    rows = [(row, found.numbers) for row, found in enumerate(parsed) if found]
    if len({numbers for _, numbers in rows}) < len(rows):
        return
    steps = list(itertools.pairwise(rows))
    in_order = sum(abs(first[-1] - second[-1]) == 1 for (_, first), (_, second) in steps)
    for (above, first), (below, second) in steps:
        restarts = {first[-1], second[-1]} in ({52, 1}, {53, 1})
        if first[0] == second[0] and restarts and in_order > 0.8 * len(steps):
            raise InputError(
                f"{table.place([above, below])}: the weeks start again but the year stays "
                f"{first[0]}; give each week its own year"
            )


@functools.cache
def _weeks_in(year: int, calendar: str) -> int:
    return epiweeks.Year(year, _SYSTEMS[calendar]).totalweeks()


def _choose_calendar(weeks: Collection[tuple[int, ...]], labels: str, options: ReadOptions) -> str:
    """ISO, unless an option, the file's words or its years of 53 weeks show otherwise."""
    if options.weeks:
        return options.weeks
    calendar, reason = _infer_calendar(weeks, fold(labels))
    other = "mmwr" if calendar == "iso" else "iso"
    use = ", as in most of the Americas," if other == "mmwr" else ""
    options.note(
        f"weeks are read as {_DESCRIPTIONS[calendar]}{reason}; "
        f"for {_DESCRIPTIONS[other]}{use} give {option('weeks', other)}"
    )
    return calendar


def _infer_calendar(weeks: Collection[tuple[int, ...]], labels: str) -> tuple[str, str]:
    decisive = {
        year: "iso" if _weeks_in(year, "iso") == 53 else "mmwr"
        for year in sorted({week[0] for week in weeks})
        if _weeks_in(year, "iso") != _weeks_in(year, "mmwr")
    }
    for year, calendar in decisive.items():
        if (year, 53) in weeks:
            return calendar, f", because {year} has a week 53"
    if re.search(r"mmwr|cdc[ _]?week", labels):
        return "mmwr", ", because the file says so"
    short = {
        calendar: year
        for year, calendar in decisive.items()
        if (year, 52) in weeks and (year + 1, 1) in weeks
    }
    if list(short) == ["iso"] and not re.search(r"(?<![a-z])iso", labels):
        return "mmwr", f", because {short['iso']} has no week 53"
    return "iso", ""
