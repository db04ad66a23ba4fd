"""One series of values over consecutive time intervals, and the range of dates to keep."""

import dataclasses
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seasonal_jax.data.cells.options import ReadOptions, listed, option
from seasonal_jax.data.dates.days import Floats, format_time, from_timestamps
from seasonal_jax.errors import InputError


@dataclass
class TimeSeries:
    """Oldest first. Times are day numbers if `dated`, else the model's."""

    name: str
    dated: bool
    start: Floats
    end: Floats
    values: Floats
    closed: bool = False
    """Whether the file gave both ends of each row."""
    place: Callable[[float], str] = lambda _: ""
    """Where the row with a given start stands in the file, if that is known."""

    def pick(self, rows: NDArray[np.bool_] | NDArray[np.intp]) -> "TimeSeries":
        return dataclasses.replace(
            self, start=self.start[rows], end=self.end[rows], values=self.values[rows]
        )

    def label(self, row: int) -> str:
        return format_time(self.start[row], self.dated)

    def describe(self, chosen: NDArray[np.bool_]) -> str:
        """Some rows with their values, for a message."""

        def describe(row: int) -> str:
            place = self.place(self.start[row])
            return f"{self.values[row]:.10g} at {self.label(row)}" + (place and f" ({place})")

        return listed(map(describe, np.flatnonzero(chosen).tolist()))


def check_order(series: TimeSeries) -> None:
    length = series.end - series.start
    if (bad := ~(length > 0)).any():
        raise InputError(
            f"rows must end after they start, unlike {series.describe(bad)}; correct the ends"
        )
    if (bad := series.end[:-1] - series.start[1:] > 1e-9 * length[:-1]).any():
        raise InputError(
            f"rows overlap the next ({series.describe(bad)}); correct their ends or their "
            f"length, or pick one series with {option('where')}"
        )


def in_window(
    start: Floats, values: Floats, dated: bool, options: ReadOptions
) -> NDArray[np.bool_]:
    """Which rows start between `since` and `until`."""
    keep = np.ones(len(start), dtype=bool)
    if options.since is not None:
        keep &= start >= _limits("since", options.since, dated)[0]
    if options.until is not None:
        keep &= start <= _limits("until", options.until, dated)[1]
    if np.isnan(values[keep]).all():
        raise InputError(
            f"there is no value to read; the rows run from {format_time(start[0], dated)} to "
            f"{format_time(start[-1], dated)}: see {option('since')} and {option('until')}"
        )
    return keep


def _limits(name: str, value: Any, dated: bool) -> tuple[float, float]:
    """The first and last instant of a day, a month or a year."""
    try:
        if not dated:
            return float(value), float(value)
        if found := re.fullmatch(r"(\d{4}(-\d\d){0,2})([ T][\d:.]+)?", str(value)):
            period = np.datetime64(found[1])
            unit: Any = np.datetime_data(period.dtype)[0]
            first, after = from_timestamps(np.array([period, period + np.timedelta64(1, unit)]))
            return first, after - 1e-6
    except (TypeError, ValueError):
        pass
    wanted = "a date such as 2024-01-31, 2024-01 or 2024" if dated else "a number, as the times are"
    raise InputError(f"{option(name)} must be {wanted}, not {value!r}")
