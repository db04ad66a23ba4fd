"""One series of values over consecutive time intervals, and the range of dates to keep."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from seasonal_jax.data.cells.options import listed, option
from seasonal_jax.data.dates.days import Floats, format_time
from seasonal_jax.errors import InputError


def unknown_place(_: float) -> str:
    return ""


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
    place: Callable[[float], str] = unknown_place
    """Where the row with a given start stands in the file, if that is known."""
    restarts: tuple[float, ...] = ()
    """The times from which running totals count, where the file gives them."""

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
