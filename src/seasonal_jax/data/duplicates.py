"""Rows that share a time: duplicates, and line lists (one row a case)."""

import numpy as np

from seasonal_jax.data.cells.options import MAX_ROWS, ReadOptions, choices, option, quoted
from seasonal_jax.data.cells.vocabulary import TOTAL_WORDS, tokens
from seasonal_jax.data.dates.days import Floats, format_time, from_months, to_months
from seasonal_jax.data.dates.intervals import TimeAxis
from seasonal_jax.data.select import series_labels
from seasonal_jax.data.series import TimeSeries
from seasonal_jax.data.tables.table import TextTable
from seasonal_jax.data.tables.wide_format import WIDE_VALUES
from seasonal_jax.errors import InputError


def merge_duplicates(
    table: TextTable,
    axis: TimeAxis,
    name: str,
    rows: list[int],
    values: Floats,
    options: ReadOptions,
) -> tuple[list[int], Floats]:
    """Rows in order of time, with those that share a time merged as asked."""
    times, first, group, sizes = np.unique(
        axis.start[rows], return_index=True, return_inverse=True, return_counts=True
    )
    if len(times) > MAX_ROWS:
        raise InputError(f"the series has more than {MAX_ROWS:,} rows; add them up or split it")
    kept = [rows[index] for index in first]
    if len(times) == len(rows):
        _check_no_outlier(table, axis, rows)
        return kept, values[first]
    repeated = int(np.argmax(sizes > 1))
    sharing = [rows[index] for index in np.flatnonzero(group == repeated)]
    when = format_time(times[repeated], axis.dated)
    ignored = [*axis.names, name]
    if options.duplicates is None:
        remedy = f"merge them with {choices('duplicates')}"
        if labels := series_labels(table, sharing, ignored):
            found = "; ".join(
                f"{label}: {quoted(dict.fromkeys(table.columns[label]), 4)}" for label in labels[:4]
            )
            remedy = f"pick one series with {option('where')} from ({found}), or {remedy}"
        if options.counts and not labels and name != WIDE_VALUES:
            remedy += (
                f", pick a series with {option('where')}, "
                f"or, if each row is one case, give {option('tally', 'day')}"
            )
        raise InputError(f"{table.place(sharing)} have the same time, {when}; {remedy}")
    how = "added up" if options.duplicates == "sum" else "reduced to the last in the file"
    options.note(f"rows that share a time are {how} ({(sizes > 1).sum()} times, first {when})")
    if options.duplicates == "last":
        last = np.zeros(len(times), dtype=int)
        np.maximum.at(last, group, np.arange(len(rows)))
        return kept, values[last]
    check_no_totals(table, rows, ignored)
    if np.ptp(sizes):
        options.warn(
            f"the sums are of {sizes.min()} to {sizes.max()} rows each, so some may lack a part"
        )
    sums = np.bincount(group, values).astype(float)
    if (partial := np.isnan(sums) & (np.bincount(group, ~np.isnan(values)) > 0)).any():
        place = table.place(np.array(rows)[partial[group] & np.isnan(values)].tolist())
        remedy = "write 0 where there were no cases"
        if options.counts and options.gaps != "zero":
            remedy = f"if an empty cell means no cases, give {option('gaps', 'zero')}"
        message = f"sums lack a value ({place}), and so are missing; {remedy}"
        if np.isnan(sums).all():
            raise InputError(f"all {message}")
        options.warn(f"{partial.sum()} of {len(sums)} {message}")
    return kept, sums


def _check_no_outlier(table: TextTable, axis: TimeAxis, rows: list[int]) -> None:
    """A time far beyond all others, amid rows that are otherwise in order, is mistyped."""
    times = axis.start[rows]
    for index in (int(times.argmin()), int(times.argmax())):
        if len(rows) < 5 or index in (0, len(rows) - 1):
            continue
        others = np.delete(times, index)
        steps = np.diff(others)
        far = np.abs(others - times[index]).min() > 5 * np.abs(np.median(steps))
        if far and ((steps > 0).all() or (steps < 0).all()):
            raise InputError(
                f"{table.place([rows[index]])}: {format_time(times[index], axis.dated)} is far "
                "from the rows around it; correct it, or move the row to its place in the order"
            )


def check_no_totals(table: TextTable, rows: list[int], ignored: list[str]) -> None:
    for label in series_labels(table, rows, ignored):
        for cell in {table.columns[label][row] for row in rows}:
            if TOTAL_WORDS.intersection(tokens(cell)[:1]):
                raise InputError(
                    f"adding up would count cases twice, since {label!r} has rows of {cell!r}; "
                    f"pick those with {option('where')}"
                )


def tally(axis: TimeAxis, rows: list[int], values: Floats, options: ReadOptions) -> TimeSeries:
    """Add up cases by day, week or month. Where there is no row there was no case."""
    times = axis.start[rows]
    unit = options.tally or "day"
    if not axis.dated:
        raise InputError(f"{option('tally')} needs dates; count the cases in each interval first")
    if axis.end is not None:
        spans = axis.end[rows] - times
        own = "week" if (spans == 7).all() else "month" if (np.abs(spans - 30) < 3).all() else ""
        if not own or (options.tally or own) != own:
            raise InputError(f"the rows are not dated finely enough to tally them by {unit}")
        unit = own
    if unit == "month":
        months = to_months(times)[0]
        edges = from_months(np.arange(months.min(), months.max() + 2))
    else:
        step, first = 7 if unit == "week" else 1, times.min()
        if unit == "week" and axis.end is None:
            sunday = options.weeks == "mmwr"
            first -= (first + 3 + sunday) % 7  # day 0 was a Thursday
            options.note(
                f"weeks begin on {'Sunday' if sunday else 'Monday'}; see {choices('weeks')}"
            )
        edges = np.arange(first, times.max() + step + 1, step)
    if len(edges) > MAX_ROWS:
        raise InputError(f"the dates span more than {MAX_ROWS:,} rows; look for a mistyped one")
    totals = np.bincount(np.searchsorted(edges, times, side="right") - 1, values, len(edges) - 1)
    options.note(f"cases are added up by {unit}; a {unit} with no row has 0")
    partial = times.min() > edges[0] or times.max() + 1 < edges[-1]
    if partial and unit != "day" and axis.end is None:
        options.note(f"the file may cover only part of the first and of the last {unit}")
    return TimeSeries("cases", True, edges[:-1], edges[1:], totals.astype(float))
