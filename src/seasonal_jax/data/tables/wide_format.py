"""Tables whose dates run across, and grids of years by weeks or months."""

import itertools
import re
from collections.abc import Sequence

from seasonal_jax.data.cells import vocabulary as words
from seasonal_jax.data.cells.date_formats import is_day, spell, spell_code, split_range
from seasonal_jax.data.cells.numbers import is_number, whole_number
from seasonal_jax.data.cells.options import ReadOptions, option, quoted
from seasonal_jax.data.tables.grid import check_size, is_value
from seasonal_jax.data.tables.table import TextTable, same_label
from seasonal_jax.errors import InputError, suggest

VALUES = "values across"

# Between a spreadsheet's day numbers: days, weeks, fortnights or months.
_SERIAL_STEPS = {1, 7, 14, 28, 29, 30, 31}


def axis_unit(headings: Sequence[str], below: Sequence[str]) -> str | None:
    """What the headings count, if most of them are times and the row below holds no dates."""
    axis = [heading for heading in headings if _is_time(heading)]
    others = sum(map(bool, headings)) - len(axis)
    if len(axis) < 3 or (others > len(axis) and len(axis) < 6):
        return None
    if any(is_day(spell(cell)) for cell in below):
        return None
    spelt = [heading for heading in axis if _is_spelt(heading)]
    if 2 * len(spelt) > len(axis):
        return "period"
    if spelt:
        return None
    numbers = [whole_number(heading) or 0 for heading in axis]
    steps = [second - first for first, second in itertools.pairwise(numbers)]
    if all(map(spell_code, axis)):
        return "period" if min(steps) > 0 or max(steps) < 0 else None
    if all(20_000 < number < 60_000 for number in numbers) and set(steps) <= _SERIAL_STEPS:
        return "date"
    if all(1500 < number < 2200 for number in numbers):
        return "year" if set(steps) in ({1}, {-1}) else None
    in_order = all(
        step == 1 or number == 1 for step, number in zip(steps, numbers[1:], strict=True)
    )
    if not in_order or steps.count(1) < max(5, len(steps) / 2):
        return None
    return {12: "month", 52: "week", 53: "week"}.get(max(numbers), "time")


def runs_across(table: TextTable) -> bool:
    return axis_unit(_headings(table), table.row(0)) is not None


def stack(table: TextTable, reading: ReadOptions) -> TextTable:
    """The chosen row (or rows, one a year) as an ordinary table, with its counts in `VALUES`."""
    unit = axis_unit(_headings(table), table.row(0)) or "period"
    if unit == "time" and (reading.weeks or words.mentions(table.title, words.WEEK)):
        unit = "week"
    times = dict(zip(table.columns, _headings(table), strict=True))
    axis = [name for name, time in times.items() if _is_time(time)]
    others = [name for name in table.columns if name not in axis]
    clocks = [name for name in others if _is_clock(table, name)]
    labels = [
        name
        for name in others
        if name not in clocks and (name in list(times)[: list(times).index(axis[0])])
    ]
    rows = [
        row
        for row in range(len(table.lines))
        if any(
            is_number(table.columns[name][row]) or table.columns[name][row] == "-" for name in axis
        )
    ]
    if clocks and str(reading.column) in axis:  # one year of a grid
        axis, reading.column = [str(reading.column)], None
    rows = _choose(table, rows, labels, reading)
    check_size(len(rows) * len(axis) * (len(others) + 2))
    if left_out := [name for name in others if name not in clocks + labels]:
        if flawed := [
            name for name in left_out if re.search(r"\d", name) and _inside(name, times, axis)
        ]:
            raise InputError(f"the heading {quoted(flawed)} is no date, week or month; correct it")
        reading.note(f"columns that are no dates are left out: {quoted(left_out)}")
    reading.note("the dates run across the table")
    columns = {
        name: [table.columns[name][row] for row in rows for _ in axis] for name in labels + clocks
    }
    columns[unit if unit not in columns else f"{unit} number"] = [times[n] for n in axis] * len(
        rows
    )
    columns[VALUES] = [table.columns[name][row] for row in rows for name in axis]
    lines = [table.lines[row] for row in rows for _ in axis]
    return TextTable(columns, lines, table.title, table.separator)


def _headings(table: TextTable) -> list[str]:
    return [re.sub(r" \(column \d+\)$", "", name) for name in table.columns]


def _is_time(heading: str) -> bool:
    return whole_number(heading) is not None or _is_spelt(heading)


def _is_spelt(heading: str) -> bool:
    if is_number(heading):
        return is_day(spell(heading))  # 31.01.2024
    return bool(spell(heading) or split_range(heading))


def _is_clock(table: TextTable, name: str) -> bool:
    """A column of years, weeks or months, which completes the times in the headings."""
    if words.names_only_time(name):
        return table.share(name, is_value) > 0.5
    first = name == next(iter(table.columns))
    return (
        first
        and table.share(name, lambda cell: spell(cell) or re.fullmatch(r"(1[6-9]|20)\d\d", cell))
        > 0.7
    )


def _inside(name: str, names: dict[str, str], axis: list[str]) -> bool:
    order = list(names)
    return order.index(name) < order.index(axis[-1]) and not words.mentions(name, words.TOTAL)


def _choose(
    table: TextTable, rows: list[int], labels: list[str], reading: ReadOptions
) -> list[int]:
    def label(row: int) -> list[str]:
        return [table.columns[name][row] for name in labels if table.columns[name][row]]

    known = list(dict.fromkeys(cell for row in rows for cell in label(row) if not is_number(cell)))
    if reading.column is not None:
        wanted = str(reading.column)
        # Labels often begin with a code: `310620 Belo Horizonte`.
        for pattern in ("^$", r"^[.\s]*\d+ "):
            chosen = [
                row
                for row in rows
                if any(same_label(re.sub(pattern, "", cell), wanted) for cell in label(row))
            ]
            if chosen:
                return chosen
        advice = suggest(wanted, known) if known else f"leave out {option('column')}"
        raise InputError(f"the dates run across, and no row is labelled {wanted!r}; {advice}")
    if len({tuple(label(row)) for row in rows}) > 1 and reading.duplicates != "sum":
        totals_first = sorted(known, key=lambda cell: not words.mentions(cell, words.TOTAL))
        raise InputError(
            f"the dates run across {len(rows)} rows ({quoted(totals_first or label(rows[0]))}); "
            f"choose one by its label with {option('column')}"
        )
    if not rows:
        raise InputError(
            "the dates run across, but no row below them holds numbers; add the counts"
        )
    return rows
