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

from seasonal_jax.data.cells.date_formats import ParsedDate, parse_date
from seasonal_jax.data.cells.options import ReadOptions, option, quoted
from seasonal_jax.data.cells.vocabulary import fold
from seasonal_jax.data.dates.days import Floats, day_number, from_months
from seasonal_jax.data.dates.disambiguate import disambiguate
from seasonal_jax.data.dates.mistakes import with_swaps_undone
from seasonal_jax.data.dates.time_columns import TimeColumns
from seasonal_jax.data.dates.time_zones import days_to_add
from seasonal_jax.data.dates.window import window_of
from seasonal_jax.data.tables.table import TextTable
from seasonal_jax.errors import InputError

_SYSTEMS: dict[str, Any] = {"iso": "iso", "mmwr": "cdc"}
_DESCRIPTIONS = {"iso": "ISO weeks (Monday to Sunday)", "mmwr": "MMWR weeks (Sunday to Saturday)"}


@dataclass
class TimeAxis:
    """Day numbers if `dated`, else model times; NaN for a row that has no time.

    A date that is not in the calendar, and lies before or after the window, is −∞ or ∞.
    """

    names: tuple[str, ...]
    dated: bool
    start: Floats
    end: Floats | None = None
    """Known for weeks, months and years, and where the file gives it."""
    end_given: bool = False

    def pick(self, rows: Any) -> "TimeAxis":
        end = None if self.end is None else self.end[rows]
        return TimeAxis(self.names, self.dated, self.start[rows], end, self.end_given)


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
        _check_new_years(table, parsed, options)
    extents: dict[ParsedDate | None, tuple[float, float]] = {None: (np.nan, np.nan)}
    for row, found in enumerate(parsed):
        if found and found not in extents:
            try:
                extents[found] = _extent(found, calendar)
            except (ValueError, OverflowError):
                if not (side := _side_of_window(found, options)):
                    raise _no_such_time(table, columns, row, parsed, calendar, options) from None
                extents[found] = side * np.inf, side * np.inf
    if columns.remark:
        options.note(columns.remark)
    if columns.doubt:
        options.warn(columns.doubt)
    start, end = np.array([extents[found] for found in parsed], dtype=float).T
    are_days = np.isnan(end[~np.isnan(start)]).any()
    start += days_to_add(table.columns[name], columns.holds_unix_times, options)
    if are_days and len(columns.names) == 1:
        start = with_swaps_undone(start, table, options)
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


def _side_of_window(date: ParsedDate, options: ReadOptions) -> int:
    """−1 or 1 if a date, which need not be in the calendar, lies before or after the window."""
    year, part = (*date.numbers, 0)[:2]
    january = float(from_months(np.array(12.0 * (min(year, 9999) - 1970))))
    early, late = january, january + 365
    if date.form in ("yw", "ywd") and 1 <= part <= 53:
        early, late = january + 7 * (part - 1) - 3, min(january + 7 * (part - 1) + 3, january + 364)
    elif date.form == "ymd" and 1 <= part <= 12:
        early, late = from_months(12.0 * (min(year, 9999) - 1970) + np.array([part - 1, part]))
        late -= 1
    elif year % 4 or year % 400 in (100, 200, 300):
        late -= 1
    first, last = window_of(options, True)
    return int(early > last) - int(late < first)


def _no_such_time(
    table: TextTable,
    columns: TimeColumns,
    row: int,
    parsed: list[Any],
    calendar: str,
    options: ReadOptions,
) -> InputError:
    place, date = table.place([row]), parsed[row]
    if date.form == "yw":
        (year, week), other = date.numbers, "mmwr" if calendar == "iso" else "iso"
        fault = f"{place}: {year} has no {calendar.upper()} week {week}"
        if not 1000 <= year < 3000 or not 1 <= week <= _weeks_in(year, other):
            return InputError(f"{fault}; correct it")
        long = {x for x in parsed if x and x.form == "yw" and x.numbers[1] == 53}
        years = sorted(x.numbers[0] for x in long if not _side_of_window(x, options))
        if clash := [x for x in years if 1000 <= x < 3000 and _weeks_in(x, other) < 53]:
            return InputError(
                f"{fault}, and {clash[0]} has no {other.upper()} week 53, so neither calendar "
                f"fits all rows; correct one, or leave it out with {option('since')} or "
                f"{option('until')}"
            )
        return InputError(f"{fault}; give {option('weeks', other)}")
    cells = " ".join(table.columns[name][row] for name in columns.names)
    remedy = "correct it"
    if date.form == "ymd" and 1 <= date.numbers[2] <= 12 < date.numbers[1] <= 31:
        written = parse_date(cells)
        if written and "?" in written.form and options.date_order != "mixed":
            remedy += f", or if day and month are swapped give {option('date_order', 'mixed')}"
    if options.date_order in ("dmy", "mdy", "ymd"):
        remedy += f", or leave out {option('date_order')}"
    return InputError(
        f"{place}: {quoted([cells])} is not in the calendar, read as the other rows are; {remedy}"
    )


def _check_new_years(
    table: TextTable, parsed: list[ParsedDate | None], options: ReadOptions
) -> None:
    """Weeks 51, 52, 1, 2 under one year: the year is that of a season, not of the week."""
    rows = [(row, found.numbers) for row, found in enumerate(parsed) if found]
    if len({numbers for _, numbers in rows}) < len(rows):
        return
    steps = list(itertools.pairwise(rows))
    in_order = sum(abs(first[-1] - second[-1]) == 1 for (_, first), (_, second) in steps)
    for (above, first), (below, second) in steps:
        restarts = {first[-1], second[-1]} in ({52, 1}, {53, 1})
        if first[0] == second[0] and restarts and in_order > 0.8 * len(steps):
            # Either year may be the one that the rows belong to.
            years = [ParsedDate("y", (first[0] + k,)) for k in (-1, 1)]
            if abs(sum(_side_of_window(year, options) for year in years)) == 2:
                continue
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
