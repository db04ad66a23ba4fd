"""ISO and MMWR weeks: which of the two a file uses, and the day on which each week begins."""

import datetime
import functools
import re
from collections.abc import Collection

import epiweeks

from seasonal_jax.data.cells.options import ReadOptions, option
from seasonal_jax.data.cells.vocabulary import fold

_SYSTEMS = {"iso": "iso", "mmwr": "cdc"}
_DESCRIPTIONS = {"iso": "ISO weeks (Monday to Sunday)", "mmwr": "MMWR weeks (Sunday to Saturday)"}


@functools.cache
def weeks_in(year: int, calendar: str) -> int:
    return epiweeks.Year(year, _SYSTEMS[calendar]).totalweeks()  # pyright: ignore[reportArgumentType]


def first_day(year: int, week: int, calendar: str) -> datetime.date:
    """Raises `ValueError` if the year has no such week."""
    return epiweeks.Week(year, week, _SYSTEMS[calendar]).startdate()  # pyright: ignore[reportArgumentType]


def choose_calendar(weeks: Collection[tuple[int, ...]], labels: str, reading: ReadOptions) -> str:
    """ISO, unless an option, the file's words or its years of 53 weeks show otherwise."""
    if reading.weeks:
        return reading.weeks
    calendar, reason = _evidence(weeks, fold(labels))
    other = "mmwr" if calendar == "iso" else "iso"
    use = ", as in most of the Americas," if other == "mmwr" else ""
    reading.note(
        f"weeks are read as {_DESCRIPTIONS[calendar]}{reason}; "
        f"for {_DESCRIPTIONS[other]}{use} give {option('weeks', other)}"
    )
    return calendar


def _evidence(weeks: Collection[tuple[int, ...]], labels: str) -> tuple[str, str]:
    telling = {
        year: "iso" if weeks_in(year, "iso") == 53 else "mmwr"
        for year in sorted({week[0] for week in weeks})
        if weeks_in(year, "iso") != weeks_in(year, "mmwr")
    }
    for year, calendar in telling.items():
        if (year, 53) in weeks:
            return calendar, f", because {year} has a week 53"
    if re.search(r"mmwr|cdc[ _]?week", labels):
        return "mmwr", ", because the file says so"
    short = {
        calendar: year
        for year, calendar in telling.items()
        if (year, 52) in weeks and (year + 1, 1) in weeks
    }
    if list(short) == ["iso"] and not re.search(r"(?<![a-z])iso", labels):
        return "mmwr", f", because {short['iso']} has no week 53"
    return "iso", ""
