"""Rows that share a time: duplicates, and lists with one row a case."""

import numpy as np

from seasonal_jax.data.cells import vocabulary as words
from seasonal_jax.data.cells.options import MAX_ROWS, ReadOptions, choices, option, quoted
from seasonal_jax.data.dates.days import Floats, from_months, show, to_months
from seasonal_jax.data.dates.intervals import Timeline
from seasonal_jax.data.select import series_labels
from seasonal_jax.data.series import TimeSeries
from seasonal_jax.data.tables import wide_format as across
from seasonal_jax.data.tables.table import TextTable
from seasonal_jax.errors import InputError


def one_row_a_time(
    table: TextTable,
    timeline: Timeline,
    name: str,
    rows: list[int],
    values: Floats,
    reading: ReadOptions,
    *,
    counts: bool,
) -> tuple[list[int], Floats]:
    """Rows in order of time, with those that share a time merged as asked."""
    times, first, group, sizes = np.unique(
        timeline.start[rows], return_index=True, return_inverse=True, return_counts=True
    )
    if len(times) > MAX_ROWS:
        raise InputError(f"the series has more than {MAX_ROWS:,} rows; add them up or split it")
    kept = [rows[index] for index in first]
    if len(times) == len(rows):
        _check_no_outlier(table, timeline, rows)
        return kept, values[first]
    repeated = int(np.argmax(sizes > 1))
    sharing = [rows[index] for index in np.flatnonzero(group == repeated)]
    when = show(times[repeated], timeline.dated)
    ignored = [*timeline.names, name]
    if reading.duplicates is None:
        remedy = f"merge them with {choices('duplicates')}"
        if labels := series_labels(table, sharing, ignored):
            found = "; ".join(
                f"{label}: {quoted(dict.fromkeys(table.columns[label]), 4)}" for label in labels[:4]
            )
            remedy = f"pick one series with {option('where')} from ({found}), or {remedy}"
        if counts and not labels and name != across.VALUES:
            remedy += (
                f", pick a series with {option('where')}, "
                f"or, if each row is one case, give {option('tally', 'day')}"
            )
        raise InputError(f"{table.place(sharing)} have the same time, {when}; {remedy}")
    if timeline.end is not None and (timeline.end[rows] != timeline.end[kept][group]).any():
        raise InputError(
            f"rows that start together end apart; pick a series with {option('where')}"
        )
    how = "added up" if reading.duplicates == "sum" else "reduced to the last in the file"
    reading.note(f"rows that share a time are {how} ({(sizes > 1).sum()} times, first {when})")
    if reading.duplicates == "last":
        last = np.zeros(len(times), dtype=int)
        np.maximum.at(last, group, np.arange(len(rows)))
        return kept, values[last]
    check_no_totals(table, rows, ignored)
    if np.ptp(sizes):
        reading.note(f"the sums are of {sizes.min()} to {sizes.max()} rows each")
    return kept, np.bincount(group, values).astype(float)


def _check_no_outlier(table: TextTable, timeline: Timeline, rows: list[int]) -> None:
    """A time far beyond all others, amid rows that are otherwise in order, is mistyped."""
    times = timeline.start[rows]
    for index in (int(times.argmin()), int(times.argmax())):
        if len(rows) < 5 or index in (0, len(rows) - 1):
            continue
        others = np.delete(times, index)
        steps = np.diff(others)
        far = np.abs(others - times[index]).min() > 5 * np.abs(np.median(steps))
        if far and ((steps > 0).all() or (steps < 0).all()):
            raise InputError(
                f"{table.place([rows[index]])}: {show(times[index], timeline.dated)} is far from "
                "the rows around it; correct it, or move the row to its place in the order"
            )


def check_no_totals(table: TextTable, rows: list[int], ignored: list[str]) -> None:
    for label in series_labels(table, rows, ignored):
        for cell in {table.columns[label][row] for row in rows}:
            if words.TOTAL.intersection(words.tokens(cell)[:1]):
                raise InputError(
                    f"adding up would count cases twice, since {label!r} has rows of {cell!r}; "
                    f"pick those with {option('where')}"
                )


def tally(timeline: Timeline, rows: list[int], values: Floats, reading: ReadOptions) -> TimeSeries:
    """Add up cases by day, week or month. Where there is no row there was no case."""
    times = timeline.start[rows]
    unit = reading.tally or "day"
    if not timeline.dated:
        raise InputError(f"{option('tally')} needs dates; count the cases in each interval first")
    if timeline.end is not None:
        spans = timeline.end[rows] - times
        own = "week" if (spans == 7).all() else "month" if (np.abs(spans - 30) < 3).all() else ""
        if not own or (reading.tally or own) != own:
            raise InputError(f"the rows are not dated finely enough to tally them by {unit}")
        unit = own
    if unit == "month":
        months = to_months(times)[0]
        edges = from_months(np.arange(months.min(), months.max() + 2))
    else:
        step, first = 1, times.min()
        if unit == "week":
            step = 7
            if timeline.end is None:
                sunday = reading.weeks == "mmwr"
                first -= (first + 3 + sunday) % 7  # day 0 was a Thursday
                reading.note(
                    f"weeks begin on {'Sunday' if sunday else 'Monday'}; see {choices('weeks')}"
                )
        edges = np.arange(first, times.max() + step + 1, step)
    if len(edges) > MAX_ROWS:
        raise InputError(f"the dates span more than {MAX_ROWS:,} rows; look for a mistyped one")
    totals = np.bincount(np.searchsorted(edges, times, side="right") - 1, values, len(edges) - 1)
    reading.note(f"cases are added up by {unit}; a {unit} with no row has 0")
    if (
        unit != "day"
        and timeline.end is None
        and (times.min() > edges[0] or times.max() + 1 < edges[-1])
    ):
        reading.note(f"the file may cover only part of the first and of the last {unit}")
    return TimeSeries("cases", True, edges[:-1], edges[1:], totals.astype(float))
