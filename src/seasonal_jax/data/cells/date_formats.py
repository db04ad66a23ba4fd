"""Parsing the date in one cell. What is ambiguous is left for its column to resolve."""

import functools
import re
from typing import NamedTuple

from seasonal_jax.data.cells import vocabulary
from seasonal_jax.data.cells.numbers import whole_number


class ParsedDate(NamedTuple):
    """`form` names the numbers: y year, m month, d day, w week, q quarter, ? not yet known."""

    form: str
    numbers: tuple[int, ...]


_TIME_OF_DAY = re.compile(
    r"(?:t|,? )(\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?) ?([ap]m)? ?(z|utc|gmt|[a-z]{1,3}t)?"
    r" ?([+-]\d\d(:?\d\d)?)?$"
)
_NUMERIC = re.compile(r"\d+(?:(?:[-/.年月년월] ?| )\d+){1,2}[.日月일]?")
_RANGE = re.compile(r" (?:-|to|a|al|au|bis) |(?<=\d{4}-\d\d-\d\d)/| ?[–—] ?")
_FORMS: dict[tuple[int, ...], str] = {(4, 2, 2): "ymd", (2, 2, 4): "??y", (2, 2, 2): "???"}
_WEEK_MARKS = vocabulary.WEEK_WORDS | {"w", "s", "e", "v"}
_WEEK_FILLERS = {"epi", "iso", "mmwr", "epidemiologica", "of", "de", "no", "年", "年第", "第"}


@functools.lru_cache(maxsize=65536)
def parse_date(cell: str) -> ParsedDate | None:
    """The date, week or month in a cell. Bare numbers are left to their column's heading."""
    if len(cell) > 60:
        return None
    text = _TIME_OF_DAY.sub("", vocabulary.fold(cell)).strip("*†‡ ")
    digits = re.findall(r"\d+", text)
    names = re.findall(r"[^\W\d_]+", text)
    if _NUMERIC.fullmatch(re.sub("[‐‑–−]", "-", text)):
        return _numeric(digits)
    if not names or len(digits) > 3 or re.search(r"[;|\t]", text):
        return None
    marks = set(names) - _WEEK_FILLERS
    if digits and marks and marks <= _WEEK_MARKS:
        if re.fullmatch(r"\d{4}-?w\d\d-[1-7]", text):
            return ParsedDate("ywd", tuple(map(int, digits)))
        return _with_year("w", digits)
    if names in (["q"], ["t"], ["m"]) and len(digits) == 2:
        return _with_year("m" if names == ["m"] else "q", digits)
    return _named_month([name for name in names if name not in vocabulary.DATE_FILLERS], digits)


def has_time_of_day(cell: str) -> bool:
    found = _TIME_OF_DAY.search(cell.lower())
    return bool(found and found[1].strip("0:.,"))


def utc_hour(cell: str, unix: bool) -> float | None:
    """The time of day, if the cell says that it is in UTC or holds a Unix time."""
    if unix:
        return None if (seconds := unix_seconds(cell)) is None else seconds % 86400 / 3600
    found = _TIME_OF_DAY.search(cell.lower())
    if not found or found[2] or (found[4] or "").strip("+-0:"):
        return None
    if found[3] not in ("z", "utc", "gmt") and (found[3] or not found[4]):
        return None
    parts = found[1].replace(",", ".").split(":")
    return sum(float(part) / 60**k for k, part in enumerate(parts))


def unix_seconds(cell: str) -> int | None:
    number = whole_number(cell) or 0
    seconds = number // 1000 if number > 10**11 else number
    return seconds if 3e8 < seconds < 5e9 else None


def split_range(cell: str) -> tuple[str, str] | None:
    """The two dates of `1 Jan 2024 to 7 Jan 2024`."""
    parts = _RANGE.split(cell) if len(cell) <= 60 else []
    if len(parts) == 2 and all(is_day(parse_date(part)) for part in parts):
        return parts[0], parts[1]
    return None


def is_day(date: ParsedDate | None) -> bool:
    return date is not None and len(date.numbers) == 3


def parse_code(cell: str) -> ParsedDate | None:
    """20240105 or 202405: times only where a heading or the lack of others says so."""
    if re.fullmatch(r"\d{3}[., ]\d{3}", cell):  # a spreadsheet's thousands mark
        cell = cell[:3] + cell[4:]
    cell = str(whole_number(cell))
    if found := re.fullmatch(r"(1[6-9]\d\d|2[01]\d\d)(\d\d)(\d\d)?", cell):
        numbers = tuple(int(part) for part in found.groups() if part)
        return ParsedDate("ymd" if found[3] else "y?", numbers)
    return None


def _numeric(digits: list[str]) -> ParsedDate | None:
    sizes = tuple(max(len(part), 2) for part in digits)
    if form := _FORMS.get(sizes):
        return ParsedDate(form, tuple(map(int, digits)))
    return _with_year("?", digits) if len(digits) == 2 else None


def _with_year(letter: str, digits: list[str]) -> ParsedDate | None:
    """One small number, with a year before it, after it, or neither."""
    if len(digits) == 1 and len(digits[0]) == 6:
        digits = [digits[0][:4], digits[0][4:]]
    years = [int(part) for part in digits if len(part) == 4]
    others = [int(part) for part in digits if len(part) <= 2]
    if len(others) != 1 or len(years) != len(digits) - 1 or len(years) > 1:
        return None
    if years and not 1000 <= years[0] < 3000:
        return None
    return ParsedDate("y" * len(years) + letter, (*years, *others))


def _named_month(names: list[str], digits: list[str]) -> ParsedDate | None:
    if not 1 <= len(names) <= 2 or (len(names) == 2 and not digits):
        return None
    month = vocabulary.month_number(names[-1])
    if month is None or (len(names) == 2 and not vocabulary.is_weekday(names[0])):
        return None
    numbers = list(map(int, digits))
    match tuple(max(len(part), 2) for part in digits):
        case ():
            return ParsedDate("m", (month,))
        case (4,):
            return ParsedDate("ym", (numbers[0], month))
        case (2,):
            return ParsedDate("m?", (month, numbers[0]))
        case (4, 2):
            return ParsedDate("ymd", (numbers[0], month, numbers[1]))
        case (2, 4) | (2, 2):
            return ParsedDate("ymd", (numbers[1], month, numbers[0]))
    return None
