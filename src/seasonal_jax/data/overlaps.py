"""Rows that overlap in time, as year-to-date totals do."""

import numpy as np

from seasonal_jax.data.cells.options import ReadOptions, option, quoted
from seasonal_jax.data.dates.days import format_time
from seasonal_jax.data.dates.intervals import TimeAxis
from seasonal_jax.data.tables.table import TextTable
from seasonal_jax.errors import InputError


def without_overlaps(
    table: TextTable, axis: TimeAxis, rows: list[int], name: str | None, options: ReadOptions
) -> tuple[TimeAxis, tuple[float, ...]]:
    """Each running total from the end of the one before; and the times from which they count."""
    if axis.end is None or not axis.end_given:
        return axis, ()
    edges = np.c_[axis.start[rows], axis.end[rows]]
    pairs, first, places = np.unique(edges, axis=0, return_index=True, return_inverse=True)
    start, end = pairs.T
    overlap, shared = end[:-1] - start[1:] > 1e-9 * (end - start)[:-1], np.diff(start) == 0
    if not overlap.any():
        return axis, ()
    crossing = overlap & ~shared
    at = int(np.argmax(crossing if crossing.any() else overlap))
    two = [rows[index] for index in first[at : at + 2]]
    fault = f"{table.place(sorted(two))} overlap"
    if crossing.any() or not options.counts or options.tally:
        labels = [
            label
            for label, cells in table.columns.items()
            if label not in (*axis.names, name) and cells[two[0]] != cells[two[1]]
        ]
        series = f"pick one series with {option('where')} from {quoted(labels)}, or " * bool(labels)
        raise InputError(
            f"{fault}, so the same cases could count twice; {series}keep rows that follow one "
            "another"
        )
    if not options.cumulative:
        raise InputError(
            f"{fault}: both start at {format_time(start[at], axis.dated)}, as running totals do; "
            f"give {option('cumulative', True)}, or if they are new cases remove {axis.names[0]!r}"
        )
    own = axis.start.copy()
    own[rows] = np.append(start[0], np.where(shared, end[:-1], start[1:]))[places.ravel()]
    return TimeAxis(axis.names, axis.dated, own, axis.end, True), tuple(np.unique(start).tolist())
