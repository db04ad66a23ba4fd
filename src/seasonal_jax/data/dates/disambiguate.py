"""Resolving a column's ambiguous dates: day or month first, weeks or months, which year."""

import datetime
import itertools
import re
from collections.abc import Sequence

from seasonal_jax.data.cells.date_formats import ParsedDate, parse_date
from seasonal_jax.data.cells.options import ReadOptions, choices, option, quoted
from seasonal_jax.data.cells.vocabulary import WEEK_WORDS, mentions, time_unit
from seasonal_jax.data.tables.table import TextTable, is_value
from seasonal_jax.errors import InputError

ParsedDates = Sequence[ParsedDate | None]
_Changes = dict[ParsedDate | None, ParsedDate]

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_ORDER_NAMES = "|".join(_ORDERS)


def disambiguate(
    parsed: ParsedDates, evidence: ParsedDates, name: str, table: TextTable, options: ReadOptions
) -> list[ParsedDate | None]:
    """Dates with no ambiguity left. `evidence` is the column before rows were picked."""
    distinct = [found for found in dict.fromkeys(evidence) if found]
    forms = {found.form for found in parsed if found}
    changes: _Changes = {}
    if forms & {"??y", "???"}:
        ambiguous = [found for found in distinct if found.form in ("??y", "???")]
        if options.date_order == "mixed":
            changes |= {x: _in_order(x, "dmy" if _as_date(x, "dmy") else "mdy") for x in ambiguous}
        else:
            order = options.date_order or _date_order(ambiguous, parsed, name, table, options)
            changes |= {found: _in_order(found, order) for found in ambiguous}
            _check_not_swapped(parsed, changes, name, table)
    if "y?" in forms:
        ambiguous = [found for found in distinct if found.form == "y?"]
        form = _weeks_or_months(ambiguous, name, options)
        changes |= {found: ParsedDate(form, found.numbers) for found in ambiguous}
    if "m?" in forms:
        changes |= _days_or_years([found for found in distinct if found.form == "m?"], options)
    resolved = [changes.get(found, found) for found in parsed]
    resolved = [_with_century(found, options) for found in resolved]
    if any(found and found.form[0] != "y" for found in resolved):
        resolved = _with_years(resolved, name, table, options)
    return resolved


def title_years(table: TextTable) -> list[int]:
    """The years in the title, but for those of full dates, which say when the file was made."""
    title = re.sub(r"\d+[-/.]\d+[-/.]\d+", "", table.title)
    for date in re.findall(r"(?=\b(\d\d? (?:de )?\w+ (?:de )?\d{4}|\w+ \d\d?,? \d{4}))", title):
        if parse_date(date) and not mentions(date, WEEK_WORDS):
            title = title.replace(date, "")
    years = {int(year) for year in re.findall(r"(?<!\d)(?:1[6-9]|20)\d\d(?!\d)", title)}
    seasons = re.findall(r"(?<!\d)((?:1[6-9]|20)\d\d)[-/–](\d\d)(?!\d)", title)
    years |= {int(year) + 1 for year, end in seasons if (int(year) + 1) % 100 == int(end)}
    return sorted(years)


def _in_order(date: ParsedDate, order: str) -> ParsedDate:
    parts = dict(zip(order, date.numbers, strict=True))
    return ParsedDate("ymd", (parts["y"], parts["m"], parts["d"]))


def _as_date(date: ParsedDate, order: str) -> datetime.date | None:
    year, month, day = _in_order(date, order).numbers
    try:
        return datetime.date(_full_year(year), month, day)
    except ValueError:
        return None


def _date_order(
    unsure: list[ParsedDate], parsed: ParsedDates, name: str, table: TextTable, options: ReadOptions
) -> str:
    short_years = all(found.form == "???" for found in unsure)
    orders = list(_ORDERS) if short_years else ["dmy", "mdy"]
    dates = {order: [_as_date(found, order) for found in unsure] for order in orders}
    valid = {order: [date for date in dates[order] if date] for order in orders}
    most = max(map(len, valid.values()))
    orders = [order for order in orders if len(valid[order]) == most]
    if most and "ymd" in orders and len(orders) > 1:
        # Taking days for years scatters the rows over decades.
        span = {order: (max(valid[order]) - min(valid[order])).days for order in orders}
        rival = min(span[order] for order in orders if order != "ymd")
        if span["ymd"] > 3 * rival:
            orders.remove("ymd")
        elif rival > 3 * span["ymd"]:
            orders = ["ymd"]
    hinted = re.sub(r"[^dmy]|(.)\1+", r"\1", "".join(re.findall("dd|mm|yy", name.lower())))
    if hinted.replace("yy", "y") in orders:
        orders = [hinted.replace("yy", "y")]
    if any(dates[order] != dates[orders[0]] for order in orders):
        rows = [row for row, found in enumerate(parsed) if found and "?" in found.form][:3]
        raise InputError(
            f"the dates {quoted(table.columns[name][row] for row in rows)} ({table.place(rows)}) "
            f"could be {' or '.join(_ORDERS[order] for order in orders)}; "
            f"say which with {option('date_order').replace(' ', f' {_ORDER_NAMES} ')}"
        )
    options.note(f"dates are read {_ORDERS[orders[0]]}, the only order that fits them")
    return orders[0]


def _check_not_swapped(parsed: ParsedDates, changes: _Changes, name: str, table: TextTable) -> None:
    """A spreadsheet in another locale converts the dates up to the 12th, wrongly, and no others."""
    converted = {row: x.numbers[2] for row, x in enumerate(parsed) if x and x.form == "ymd"}
    if not converted or max(converted.values()) > 12:
        return
    dates = [changes.get(found, found).numbers for found in parsed if found]
    if dates not in (sorted(dates), sorted(dates, reverse=True)):
        raise InputError(
            f"{name!r} mixes two date formats and is out of order: a spreadsheet may have swapped "
            f"day and month in {table.place(converted)}; write all dates as year-month-day, or "
            f"give {option('date_order', 'mixed')}"
        )


def _weeks_or_months(ambiguous: list[ParsedDate], name: str, options: ReadOptions) -> str:
    unit = time_unit(name)
    if unit in ("week", "month"):
        return "y" + unit[0]
    if options.weeks or any(found.numbers[1] > 12 for found in ambiguous):
        options.note(f"{name!r} is read as years and weeks")
        return "yw"
    options.note(f"{name!r} is read as years and months; for weeks give {choices('weeks')}")
    return "ym"


def _days_or_years(ambiguous: list[ParsedDate], options: ReadOptions) -> _Changes:
    """`Jan-24`, `Feb-24` are months; `Jan 17`, `Jan 24` are days."""
    steps = list(itertools.pairwise(found.numbers for found in ambiguous))
    monthly = sum(first[0] != second[0] for first, second in steps) > 0.75 * len(steps)
    if monthly and options.year is None:
        return {found: ParsedDate("ym", found.numbers[::-1]) for found in ambiguous}
    return {found: ParsedDate("md", found.numbers) for found in ambiguous}


def _full_year(year: int) -> int:
    latest = datetime.date.today().year + 1
    return year if year >= 100 else latest - (latest - year) % 100


def _with_century(date: ParsedDate | None, options: ReadOptions) -> ParsedDate | None:
    if date is None or date.form[0] != "y" or date.numbers[0] >= 100:
        return date
    options.note("years have two digits, and are read as the latest such years up to next year")
    return ParsedDate(date.form, (_full_year(date.numbers[0]), *date.numbers[1:]))


def _with_years(
    parsed: ParsedDates, name: str, table: TextTable, options: ReadOptions
) -> list[ParsedDate | None]:
    """Give a year to bare weeks, months or days; it moves on where they start again."""
    bare = {row: found for row, found in enumerate(parsed) if found and found.form[0] != "y"}
    if 2 * len(bare) < sum(map(bool, parsed)):
        return [None if row in bare else found for row, found in enumerate(parsed)]
    rows = list(bare)
    steps = list(itertools.pairwise(found.numbers for found in bare.values()))
    if sum(new < old for old, new in steps) > sum(new > old for old, new in steps):
        rows.reverse()
    half_year = 26 if bare[rows[0]].form == "w" else 6
    offsets = [0]
    for earlier, later in itertools.pairwise(bare[row].numbers[0] for row in rows):
        offsets.append(offsets[-1] + (earlier - later > half_year))
    if offsets[-1] and len(set(bare.values())) < len(bare) and _has_several_series(table, rows):
        offsets = [0] * len(rows)  # they repeat for each series, and are reported as duplicates
    years = title_years(table)
    if options.year is not None:
        first = options.year
    elif heading := re.fullmatch(r"(1[6-9]|20)\d\d", str(options.column)):
        first = int(heading[0])
        options.note(f"the year {first} is taken from the name of the series")
    elif not options.needs_year:
        # 2001 begins on a Monday; 2004 has a 29 February and a week 53.
        first = 2004 if any(found.numbers in ((53,), (2, 29)) for found in bare.values()) else 2001
    elif years and years[-1] - years[0] == offsets[-1]:
        first = years[0]
        options.note(f"the year {first} is taken from the title; {option('year')} gives another")
    else:
        raise InputError(
            f"{name!r} has no year; give that of the oldest row with {option('year')}, "
            f"or, if these are the model's own times, name the column with {option('date_column')}"
        )
    result = list(parsed)
    for row, offset in zip(rows, offsets, strict=True):
        result[row] = ParsedDate("y" + bare[row].form, (first + offset, *bare[row].numbers))
    return result


def _has_several_series(table: TextTable, rows: list[int]) -> bool:
    return any(
        len({cells[row] for row in rows}) > 1
        and table.mostly(name, lambda cell: not is_value(cell) and re.search(r"[^\W\d]", cell))
        for name, cells in table.columns.items()
    )
