"""Days as numbers (counted from 1 January 1970), and months of them."""

import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_EPOCH = datetime.date(1970, 1, 1).toordinal()


def day_number(date: datetime.date) -> int:
    return date.toordinal() - _EPOCH


def to_dates(days: Floats) -> NDArray[np.datetime64]:
    return np.floor(days).astype(np.int64).astype("datetime64[D]")


def to_timestamps(days: Floats) -> NDArray[np.datetime64]:
    return np.rint(days * 86400e6).astype("datetime64[us]")


def from_timestamps(times: Any) -> Floats:
    return (np.asarray(times, "datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def to_months(days: Floats) -> tuple[Floats, Floats]:
    """Whole months since January 1970, and days since the first of the month."""
    months = to_dates(days).astype("datetime64[M]").astype(np.int64).astype(float)
    return months, days - from_months(months)


def from_months(months: Floats) -> Floats:
    first_days = np.rint(months).astype(np.int64).astype("datetime64[M]").astype("datetime64[D]")
    return first_days.astype(np.int64).astype(float)


def format_time(time: float, dated: bool) -> str:
    return str(np.datetime64(int(np.floor(time)), "D")) if dated else f"{time:.10g}"
