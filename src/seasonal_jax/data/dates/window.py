"""The window of time that `since` and `until` choose."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seasonal_jax.data.cells.options import ReadOptions, option
from seasonal_jax.data.dates.days import Floats, format_time, from_timestamps
from seasonal_jax.errors import InputError


def window_of(options: ReadOptions, dated: bool) -> tuple[float, float]:
    """The earliest and the latest start."""
    first = -np.inf if options.since is None else _limits("since", options.since, dated)[0]
    last = np.inf if options.until is None else _limits("until", options.until, dated)[1]
    return first, last


def inside(start: Floats, dated: bool, options: ReadOptions) -> NDArray[np.bool_]:
    first, last = window_of(options, dated)
    return (first <= start) & (start <= last)


def in_window(
    start: Floats, values: Floats, dated: bool, options: ReadOptions
) -> NDArray[np.bool_]:
    """Which rows are `inside`; one of them must have a value."""
    keep = inside(start, dated, options)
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
