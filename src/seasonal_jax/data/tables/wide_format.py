"""Wide tables, whose dates run across, and grids of years by weeks or months."""

import dataclasses
import itertools
import re
from collections.abc import Sequence

from seasonal_jax.data.cells.date_formats import is_day, parse_code, parse_date, split_range
from seasonal_jax.data.cells.numbers import is_number, whole_number
from seasonal_jax.data.cells.options import ReadOptions, option, quoted
from seasonal_jax.data.cells.vocabulary import TOTAL_WORDS, WEEK_WORDS, mentions, names_only_time
from seasonal_jax.data.tables.table import TextTable, check_size, is_value, same_label
from seasonal_jax.errors import InputError, suggest

WIDE_VALUES = "values across"

# Between a spreadsheet's day numbers: days, weeks, fortnights or months.
_SERIAL_STEPS = {1, 7, 14, 28, 29, 30, 31}


def axis_unit(headings: Sequence[str], below: Sequence[str]) -> str | None:
    """What the headings count, if most of them are times and the row below holds no dates."""
    axis = [heading for heading in headings if _is_time(heading)]
    others = sum(map(bool, headings)) - len(axis)
    if len(axis) < 3 or (others > len(axis) and len(axis) < 6):
        return None
    if any(is_day(parse_date(cell)) for cell in below):
        return None
    dates = [heading for heading in axis if _is_date(heading)]
    if 2 * len(dates) > len(axis):
        return "period"
    if dates:
        return None
    numbers = [whole_number(heading) or 0 for heading in axis]
    steps = [second - first for first, second in itertools.pairwise(numbers)]
    if all(map(parse_code, axis)):
        return "period" if min(steps) > 0 or max(steps) < 0 else None
    if all(20_000 < number < 60_000 for number in numbers) and set(steps) <= _SERIAL_STEPS:
        return "date"
    if all(1500 < number < 2200 for number in numbers):
        return "year" if set(steps) in ({1}, {-1}) else None
    in_order = all(second in (first + 1, 1) for first, second in itertools.pairwise(numbers))
    if not in_order or steps.count(1) < max(5, len(steps) / 2):
        return None
    return {12: "month", 52: "week", 53: "week"}.get(max(numbers), "time")


def is_wide(table: TextTable) -> bool:
    return axis_unit(_headings(table), table.row(0)) is not None


def to_long(table: TextTable, options: ReadOptions) -> TextTable:
    """The chosen row (or rows, one a year) in long format, with its counts in `WIDE_VALUES`."""
    unit = axis_unit(_headings(table), table.row(0)) or "period"
    if unit == "time" and (options.weeks or mentions(table.title, WEEK_WORDS)):
        unit = "week"
    times = dict(zip(table.columns, _headings(table), strict=True))
    axis = [name for name, time in times.items() if _is_time(time)]
    others = [name for name in table.columns if name not in axis]
    time_names = [name for name in others if _is_time_column(table, name)]
    position = {name: index for index, name in enumerate(table.columns)}
    labels = [n for n in others if n not in time_names and position[n] < position[axis[0]]]
    body = zip(*(table.columns[name] for name in axis), strict=True)
    rows = [row for row, cells in enumerate(body) if any(map(is_number, cells)) or "-" in cells]
    if time_names and str(options.column) in axis:  # one year of a grid
        axis, options.column = [str(options.column)], None
    rows = _choose(table, rows, labels, options)
    check_size(len(rows) * len(axis) * (len(others) + 2))
    if left_out := [name for name in others if name not in time_names + labels]:
        inside = [name for name in left_out if position[name] < position[axis[-1]]]
        if flawed := [n for n in inside if re.search(r"\d", n) and not mentions(n, TOTAL_WORDS)]:
            raise InputError(f"the heading {quoted(flawed)} is no date, week or month; correct it")
        options.note(f"columns that are no dates are left out: {quoted(left_out)}")
    options.note("the dates run across the table")
    repeated = [row for row in rows for _ in axis]
    columns = {name: [table.columns[name][row] for row in repeated] for name in labels + time_names}
    heading = f"{unit} number" if unit in columns else unit
    columns[heading] = [times[name] for name in axis] * len(rows)
    columns[WIDE_VALUES] = [table.columns[name][row] for row in rows for name in axis]
    lines = [table.lines[row] for row in repeated]
    return dataclasses.replace(table, columns=columns, lines=lines, whole=None)


def _headings(table: TextTable) -> list[str]:
    return [re.sub(r" \(column \d+\)$", "", name) for name in table.columns]


def _is_time(heading: str) -> bool:
    return whole_number(heading) is not None or _is_date(heading)


def _is_date(heading: str) -> bool:
    if is_number(heading):
        return is_day(parse_date(heading))  # 31.01.2024
    return bool(parse_date(heading) or split_range(heading))


def _is_time_column(table: TextTable, name: str) -> bool:
    """A column of years, weeks or months, which completes the times in the headings."""
    if names_only_time(name):
        return table.mostly(name, is_value)
    first, year = next(iter(table.columns)), r"(1[6-9]|20)\d\d"
    return (
        name == first and table.share(name, lambda c: parse_date(c) or re.fullmatch(year, c)) > 0.7
    )


def _choose(
    table: TextTable, rows: list[int], labels: list[str], options: ReadOptions
) -> list[int]:
    def label(row: int) -> list[str]:
        return [table.columns[name][row] for name in labels if table.columns[name][row]]

    known = list(dict.fromkeys(cell for row in rows for cell in label(row) if not is_number(cell)))
    if options.column is not None:
        wanted = str(options.column)
        # Labels often begin with a code: `310620 Belo Horizonte`.
        for pattern in ("^$", r"^[.\s]*\d+ "):
            bare = {row: [re.sub(pattern, "", cell) for cell in label(row)] for row in rows}
            if chosen := [row for row in rows if any(same_label(c, wanted) for c in bare[row])]:
                return chosen
        advice = suggest(wanted, known) if known else f"leave out {option('column')}"
        raise InputError(f"the dates run across, and no row is labelled {wanted!r}; {advice}")
    if len({tuple(label(row)) for row in rows}) > 1 and options.duplicates != "sum":
        totals_first = sorted(known, key=lambda cell: not mentions(cell, TOTAL_WORDS))
        raise InputError(
            f"the dates run across {len(rows)} rows ({quoted(totals_first or label(rows[0]))}); "
            f"choose one by its label with {option('column')}"
        )
    if not rows:
        raise InputError(
            "the dates run across, but no row below them holds numbers; add the counts"
        )
    return rows
