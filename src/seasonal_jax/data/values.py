"""The numbers in the chosen column, and the rows that are not part of the series."""

import re

import numpy as np

from seasonal_jax.data.cells import fill_values, numbers
from seasonal_jax.data.cells.options import ReadOptions, counted, option, quoted
from seasonal_jax.data.cells.vocabulary import (
    FLAG_WORDS,
    TOTAL_WORDS,
    UNKNOWN_WORDS,
    fold,
    mentions,
    tokens,
)
from seasonal_jax.data.dates.days import Floats
from seasonal_jax.data.dates.intervals import TimeAxis
from seasonal_jax.data.tables.table import TextTable
from seasonal_jax.errors import InputError

UNSTORED_REMEDY = "open the workbook in a spreadsheet, and save it again"


def dated_rows(
    table: TextTable, axis: TimeAxis, name: str | None, options: ReadOptions
) -> list[int]:
    """The rows that have a time. Totals and remarks are skipped; undated counts are refused."""
    rows = np.flatnonzero(~np.isnan(axis.start)).tolist()
    skipped: dict[str, list[int]] = {}
    for row in np.flatnonzero(np.isnan(axis.start)).tolist():
        time = " ".join(table.columns[column][row] for column in axis.names).strip()
        is_prose = bool(re.search(r"[^\W\d]{3}", time)) and not re.fullmatch(r"\W*\d.{,20}", time)
        below = not rows or row > rows[-1]
        value = table.columns[name][row] if name else ""
        if any(mentions(cell, TOTAL_WORDS) for cell in table.row(row)[:4]):
            kind = "totals"
        elif name is None:
            undated = numbers.is_missing(time) or is_prose
            kind = "rows with no date, which are not counted," if undated else None
        elif not numbers.is_number(value):
            kind = "rows with neither a date nor a value"
        elif mentions(time, UNKNOWN_WORDS):
            kind = "cases of unknown date"
        elif below and is_prose and (":" in time or not re.search(r"\d", time)):
            kind = "footnotes"
        elif below and not time and _is_sum(value, [table.columns[name][above] for above in rows]):
            kind = "totals"
        else:
            kind = None
        if kind is None:
            raise InputError(
                f"{table.place([row])}: {quoted([time])} is not a time like those of the other "
                "rows; correct it or delete the row"
            )
        skipped.setdefault(kind, []).append(row)
    for kind, found in skipped.items():
        options.note(f"{kind} skipped: {table.place(found)}")
    if not rows:
        raise InputError(f"no row has a time in {quoted(axis.names)}; see {option('date_column')}")
    return rows


def _is_sum(total: str, cells: list[str]) -> bool:
    sums = {mark: np.nansum([numbers.to_number(cell, mark) for cell in cells]) for mark in ".,"}
    return any(sums[mark] == numbers.to_number(total, mark) for mark in sums)


def dashes_are_zeros(table: TextTable) -> bool:
    """Tabulation programs that print a dash for zero never print 0, and add totals."""
    cells = {cell for column in table.columns.values() for cell in column}
    if "0" in cells or not any(map(numbers.is_dash, cells)):
        return False
    labels = [*table.columns, *next(iter(table.columns.values()))]
    return any(fold(label) in TOTAL_WORDS for label in labels)


def _flags_of(table: TextTable, name: str) -> dict[int, str]:
    """By row, the dashes in a column of flags that belongs to this one."""
    names, own = list(table.columns), set(tokens(name))
    following = names[names.index(name) + 1 :][:1]
    for other in [*following, *names]:
        subject = set(tokens(other)) - FLAG_WORDS
        if mentions(other, FLAG_WORDS) and (subject == own or (other in following and not subject)):
            return {row: x for row, x in enumerate(table.columns[other]) if numbers.is_dash(x)}
    return {}


def read_values(
    table: TextTable, name: str, rows: list[int], options: ReadOptions, dash_zero: bool = False
) -> Floats:
    flags = _flags_of(table, name)
    cells = [table.columns[name][row] or flags.get(row, "") for row in rows]
    mark = numbers.decimal_mark(
        table.all_cells(name), table.separator, options, counts=options.counts
    )
    known = {cell: numbers.to_number(cell, mark) for cell in dict.fromkeys(cells)}
    unread = [cell for cell, value in known.items() if np.isnan(value)]

    def place(texts: list[str]) -> str:
        wanted = set(texts)
        return table.place(row for row, cell in zip(rows, cells, strict=True) if cell in wanted)

    if bad := [c for c in unread if not numbers.is_missing(c) and not numbers.is_censored(c)]:
        if any("%" in cell for cell in bad):
            remedy = f"remove the % signs and give {option('scale')}, or choose a column of counts"
        elif any(map(numbers.is_number, bad)):
            remedy = f"write all numbers alike, or name the decimal mark with {option('decimal')}"
        else:
            remedy = "write a number, or leave the cell empty if it is missing"
        raise InputError(f"{place(bad)}: cannot read {quoted(bad, 3)} in {name!r}; {remedy}")
    if dashes := [cell for cell in unread if numbers.is_dash(cell)]:
        zero = options.dashes == "zero" or (options.dashes is None and dash_zero)
        known |= dict.fromkeys(dashes, 0.0 if zero else np.nan)
        meaning, other = ("0", "missing") if zero else ("missing", "zero")
        (options.note if zero or options.dashes else options.warn)(
            f"a dash is read as {meaning} ({place(dashes)}); else give {option('dashes', other)}"
        )
    if censored := [cell for cell in unread if numbers.is_censored(cell)]:
        options.warn(
            f"withheld values such as {censored[0]!r} are read as missing ({place(censored)}); "
            "leaving out the small counts biases a fit upwards"
        )
    if numbers.UNSTORED in known:
        options.warn(
            f"a formula with no stored value is read as missing ({place([numbers.UNSTORED])}); "
            + UNSTORED_REMEDY
        )
        unread.remove(numbers.UNSTORED)
    declared = fill_values.declared_in(table.title)
    guessed = set() if options.counts else fill_values.customary_in(np.array([*known.values()]))
    if filled := [cell for cell, value in known.items() if value in declared | guessed]:
        known |= dict.fromkeys(filled, np.nan)
        message = f"the fill value {quoted(filled)} is read as missing ({place(filled)})"
        if guessed <= declared:
            options.note(f"{message}, as the header declares")
        else:
            options.warn(f"{message}; if it is a measurement, change it slightly")
    if absent := [cell for cell in unread if cell not in dashes and cell not in censored]:
        if options.gaps == "zero" and "" in absent:
            known[""] = 0.0
            absent.remove("")
            options.note(f"empty cells are read as 0 ({place([''])})")
        if absent:
            total = counted(sum(map(cells.count, absent)), "value")
            options.note(f"{total} missing, written {quoted(absent)} ({place(absent)})")
    if marked := [cell for cell in known if numbers.has_footnote(cell)]:
        options.note(f"footnote signs are ignored, as in {marked[0]!r} ({place(marked)})")
    values = np.array([known[cell] for cell in cells])
    if np.isnan(values).all():
        raise InputError(f"{name!r} holds no numbers; choose another with {option('column')}")
    return values
