"""Dates that were probably mistyped, or changed by a spreadsheet."""

import itertools

import numpy as np

from seasonal_jax.data.cells.options import ReadOptions, listed, option
from seasonal_jax.data.dates.days import Floats, format_time, from_months, to_months
from seasonal_jax.data.dates.window import inside
from seasonal_jax.data.tables.table import TextTable

_MIN_ROWS, _MAX_STRAYS = 5, 5


def with_swaps_undone(days: Floats, table: TextTable, options: ReadOptions) -> Floats:
    """On request, exchange day and month where that puts the rows in order; else warn of it."""
    rows = np.flatnonzero(np.isfinite(days))
    steps, mixed = np.diff(days[rows]), options.date_order == "mixed"
    if not mixed and (len(rows) < _MIN_ROWS or (steps >= 0).all() or (steps <= 0).all()):
        return days
    months, offsets = to_months(days[rows])
    exchanged = from_months(months - months % 12 + offsets) + months % 12
    readings = np.stack([days[rows], np.where(offsets < 12, exchanged, days[rows])], axis=1)
    found = _in_order(readings)
    if found is None and (found := _in_order(readings[::-1])) is not None:
        found = found[::-1]
    if found is None or not (changed := found != days[rows]).any():
        return days
    first = int(np.argmax(changed))
    old, new = (format_time(x[first], True) for x in (days[rows], found))
    place = f"{table.place(rows[changed].tolist())}, where {old} would be {new}"
    if mixed:
        options.note(f"day and month are exchanged in {place}")
        days = days.copy()
        days[rows] = found
    elif (inside(found, True, options) | inside(days[rows], True, options))[changed].any():
        options.warn(
            f"day and month seem swapped in {place}; {option('date_order', 'mixed')} reads each "
            "date so that the rows are in order"
        )
    return days


def _in_order(readings: Floats) -> Floats | None:
    """One of each row's two readings, so that they ascend in the most even steps (Viterbi)."""
    costs, choices, pairs = [0.0, 1e-6], [], readings.tolist()
    for before, now in itertools.pairwise(pairs):
        routes = [
            min(
                (cost + (day - earlier) ** 2 + 1e-6 * own if day >= earlier else np.inf, k)
                for k, (cost, earlier) in enumerate(zip(costs, before, strict=True))
            )
            for own, day in enumerate(now)
        ]
        costs = [cost for cost, _ in routes]
        if min(costs) == np.inf:
            return None
        choices.append([k for _, k in routes])
    path = [int(np.argmin(costs))]
    for previous in reversed(choices):
        path.append(previous[path[-1]])
    return readings[np.arange(len(pairs)), path[::-1]] if pairs else None


def warn_of_strays(days: Floats, rows: list[int], table: TextTable, options: ReadOptions) -> None:
    """Of a few dates, before or after the rest, that a long gap divides from them."""
    own = days[rows]
    distinct = np.unique(own[inside(own, True, options)])
    gaps = np.diff(distinct)
    for name, ordered, steps in (("since", distinct, gaps), ("until", distinct[::-1], gaps[::-1])):
        for count in range(min(_MAX_STRAYS, len(distinct) // 3), 0, -1):
            gap, rest = steps[count - 1], steps[count:]
            beside_span = gap > max(2 * rest.sum(), 20 * np.median(rest), 60)
            if beside_span or gap > max(20 * np.sort(rest)[-1], 300):
                strays = np.sort(ordered[:count])
                place = table.place(np.array(rows)[np.isin(own, strays)].tolist())
                options.warn(
                    f"{listed(format_time(day, True) for day in strays)} ({place}) "
                    f"{'is' if count == 1 else 'are'} far from all other dates; correct that, or "
                    f"leave it out with {option(name, format_time(ordered[count], True))}"
                )
                break
