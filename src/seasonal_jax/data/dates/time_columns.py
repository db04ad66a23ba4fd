"""Which columns tell the time, and what each row of them says."""

import datetime
import functools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from seasonal_jax.data.cells.date_formats import (
    ParsedDate,
    is_day,
    parse_code,
    parse_date,
    split_range,
    unix_seconds,
)
from seasonal_jax.data.cells.numbers import is_number, whole_number
from seasonal_jax.data.cells.options import ReadOptions
from seasonal_jax.data.cells.vocabulary import names_only_time, time_unit
from seasonal_jax.data.dates.date_parts import DateParts, completed_by_values
from seasonal_jax.data.tables.table import TextTable, filled_down

DateParser = Callable[..., ParsedDate | None]


@dataclass
class TimeColumns:
    """Columns that together date a row; the last is the finest. `parser` takes their cells."""

    names: tuple[str, ...]
    parser: DateParser
    gives_days: bool
    remark: str = ""
    doubt: str = ""

    @property
    def holds_unix_times(self) -> bool:
        return self.parser is _unix

    def read(self, table: TextTable) -> list[ParsedDate | None]:
        *coarse, finest = (table.columns[name] for name in self.names)
        rows = list(zip(*map(filled_down, coarse), finest, strict=True))
        dates = {cells: self.parser(*cells) for cells in set(rows)}
        return [dates[cells] for cells in rows]


def calendar_columns(table: TextTable, options: ReadOptions) -> list[TimeColumns]:
    """Every way in which the table dates its rows, single columns first."""
    found = list(_text_columns(table))
    if not any(columns.gives_days for columns in found):
        found += _coded_columns(table, guess=False)
    found += _split_columns(table, None if found else options)
    return found or list(_coded_columns(table, guess=True))


def range_parser(side: int) -> DateParser:
    """Reads the first (0) or the last (1) date of a range."""
    return lambda cell: parse_date((split_range(cell) or ("", ""))[side])


def model_time_columns(table: TextTable) -> list[str]:
    """Numeric columns headed `time`, `day`, `start` and the like, or years with decimals."""
    names = [n for n in table.columns if names_only_time(n) and table.mostly(n, is_number)]
    decimal_years = [n for n in names if time_unit(n) == "year" and not table.mostly(n, _year)]
    return [n for n in names if time_unit(n) in ("time", "day", None) or n in decimal_years]


def _text_columns(table: TextTable) -> Iterator[TimeColumns]:
    for name in table.columns:
        weekly = time_unit(name) == "week" and names_only_time(name)
        cut = _lost_trailing_zeros(set(table.all_cells(name))) if weekly else set()

        def parser(cell: str, weekly: bool = weekly, cut: set[str] = cut) -> ParsedDate | None:
            cell += "0" * (cell in cut)
            date = parse_date(cell)
            return date if weekly or not is_number(cell) or is_day(date) else None

        if table.mostly(name, split_range):
            yield TimeColumns((name,), range_parser(0), True)
        elif table.mostly(name, lambda cell: _is_complete(parser(cell))):
            days = table.mostly(name, lambda cell: is_day(parse_date(cell)))
            yield TimeColumns((name,), parser, days)


def _lost_trailing_zeros(cells: set[str]) -> set[str]:
    """Cells such as 2024.1 that were 2024.10 before they were saved as numbers."""
    short = {cell for cell in cells if re.fullmatch(r"\d{4}\.\d", cell)}
    padded = any(re.fullmatch(r"\d{4}\.0\d", cell) for cell in cells)
    in_a_run = all(
        cell + "0" not in cells and {cell + "1", f"{float(cell) - 0.01:.2f}"} & cells
        for cell in short
    )
    return short if padded or in_a_run else set()


def _is_complete(date: ParsedDate | None) -> bool:
    """False of a bare week or month, and of an age group such as `5-14`."""
    return date is not None and len(date.numbers) > 1


def _coded_columns(table: TextTable, guess: bool) -> Iterator[TimeColumns]:
    """Numbers that stand for times, under a heading that says so or else in the first column."""
    for name in list(table.columns)[:1] if guess else table.columns:
        unit = time_unit(name)
        edge = names_only_time(name) and unit is None
        if not (guess or unit or edge):
            continue
        if table.share(name, parse_code) > 0.8:
            days = table.mostly(name, lambda cell: is_day(parse_code(cell)))
            yield TimeColumns((name,), parse_code, days)
        elif unit in ("date", "week", "month") and table.share(name, _serial) > 0.8:
            example = 43830 if table.from_1904 else 45292
            remark = f"{name!r} is read as Excel's day numbers, in which {example} is 2024-01-01"
            parser = functools.partial(_serial, from_1904=table.from_1904)
            yield TimeColumns((name,), parser, True, remark)
        elif unit and table.share(name, _unix) > 0.8:
            yield TimeColumns((name,), _unix, True, f"{name!r} is read as Unix times, in UTC")


def _split_columns(table: TextTable, options: ReadOptions | None) -> Iterator[TimeColumns]:
    """A year beside a week, a fortnight, a month, or a month and a day.

    With `options`, parts that no heading names are looked for by their values.
    """

    def column(unit: str, parse: Callable[[str], object]) -> str | None:
        names = [n for n in table.columns if time_unit(n) == unit and table.mostly(n, parse)]
        return max(names, key=names_only_time, default=None)

    def with_form(form: str) -> str | None:
        def test(cell: str) -> bool:
            return (found := parse_date(cell)) is not None and found.form == form

        return next((name for name in table.columns if table.share(name, test) > 0.7), None)

    year = column("year", _year)
    week = column("week", _part("w", 53)) or with_form("w")
    month = column("month", _part("m", 12)) or with_form("m")
    day = column("day", _part("d", 366))
    fortnight = column("fortnight", _part("f", 27))
    if year is None and (week or month):
        year = next((name for name in table.columns if _is_unnamed_year(table, name)), None)
    if day and not names_only_time(day):
        day = None
    named = DateParts(year, month, day, week, fortnight)
    year, month, day, week, fortnight, remark, doubt = (
        named if options is None else completed_by_values(table, named, options)
    )
    parts = {"md": (month, day), "w": (week,), "f": (fortnight,), "m": (month,), "j": (day,)}
    for form, names in parts.items():
        if not all(names) or (form == "j" and (month or week)):
            continue
        if year or form in ("md", "w", "m"):
            full = tuple(name for name in (year, *names) if name)
            parser = _joined("y" * bool(year) + form)
            yield TimeColumns(full, parser, form in ("md", "j"), remark, doubt)
    if year:
        yield TimeColumns((year,), _joined("y"), False)


def _is_unnamed_year(table: TextTable, name: str) -> bool:
    cells = table.columns[name]
    recent = table.share(name, lambda cell: 1600 < (_year(cell) or 0) < 2100)
    return name.startswith("column ") and recent > 0.7 and 2 * len(set(cells)) < len(cells)


def _joined(form: str) -> DateParser:
    def parser(*cells: str) -> ParsedDate | None:
        parsers = [_year if letter == "y" else _part(letter, 999) for letter in form]
        numbers = [parse(cell) for parse, cell in zip(parsers, cells, strict=True)]
        known = tuple(number for number in numbers if number is not None)
        return ParsedDate(form, known) if len(known) == len(form) else None

    return parser


def _year(cell: str) -> int | None:
    number = whole_number(cell.replace(",", "") if len(cell) == 5 else cell)
    return number if number is not None and 1000 <= number < 3000 else None


def _part(form: str, largest: int) -> Callable[[str], int | None]:
    def parse(cell: str) -> int | None:
        number = whole_number(cell)
        if number is None and (found := parse_date(cell)) and found.form == form:
            number = found.numbers[0]
        return number if number is not None and number <= largest else None

    return parse


def _serial(cell: str, from_1904: bool = False) -> ParsedDate | None:
    days = whole_number(cell.partition(".")[0])
    if days is None or not 10_000 <= days < 80_000:
        return None
    return _day(datetime.date(1904, 1, 1) if from_1904 else datetime.date(1899, 12, 30), days)


def _unix(cell: str) -> ParsedDate | None:
    seconds = unix_seconds(cell)
    return None if seconds is None else _day(datetime.date(1970, 1, 1), seconds // 86400)


def _day(origin: datetime.date, days: int) -> ParsedDate:
    return ParsedDate("ymd", (origin + datetime.timedelta(days)).timetuple()[:3])
