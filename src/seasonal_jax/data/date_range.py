"""Keeping the rows between two dates."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seasonal_jax.data.cells.options import ReadOptions, option
from seasonal_jax.data.dates.days import Floats, from_moments, show
from seasonal_jax.errors import InputError


def in_window(
    start: Floats, values: Floats, dated: bool, reading: ReadOptions
) -> NDArray[np.bool_]:
    """Which rows start between `since` and `until`."""
    keep = np.ones(len(start), dtype=bool)
    if reading.since is not None:
        keep &= start >= _limits("since", reading.since, dated)[0]
    if reading.until is not None:
        keep &= start <= _limits("until", reading.until, dated)[1]
    if np.isnan(values[keep]).all():
        raise InputError(
            f"there is no value to read; the rows run from {show(start[0], dated)} to "
            f"{show(start[-1], dated)}: see {option('since')} and {option('until')}"
        )
    return keep


def _limits(name: str, value: Any, dated: bool) -> tuple[float, float]:
    """The first and last moment of a day, a month or a year."""
    try:
        if not dated:
            return float(value), float(value)
        if found := re.fullmatch(r"(\d{4}(-\d\d){0,2})([ T][\d:.]+)?", str(value)):
            period = np.datetime64(found[1])
            unit: Any = np.datetime_data(period.dtype)[0]
            first, after = from_moments(np.array([period, period + np.timedelta64(1, unit)]))
            return first, after - 1e-6
    except (TypeError, ValueError):
        pass
    wanted = "a date such as 2024-01-31, 2024-01 or 2024" if dated else "a number, as the times are"
    raise InputError(f"{option(name)} must be {wanted}, not {value!r}")
