"""Local midnights that were stored in UTC, which east of Greenwich fall on the day before."""

import numpy as np

from seasonal_jax.data.cells.date_formats import has_time_of_day, utc_hour
from seasonal_jax.data.cells.options import ReadOptions
from seasonal_jax.data.dates.days import Floats

# Midnights in summer and in winter, in New Zealand and in Australia. From 21:00 on is Europe.
_PACIFIC = ({11.0, 12.0}, {13.0, 14.0}, {13.5, 14.5})


def days_to_add(cells: list[str], unix: bool, options: ReadOptions) -> Floats:
    """1 for each cell that is the next day's local midnight, else 0."""
    hours = {cell: utc_hour(cell, unix) for cell in set(cells)}
    local = any(hour is None and has_time_of_day(cell) for cell, hour in hours.items())
    clocks = {hour for hour in hours.values() if hour is not None}
    if not local and clocks - {0.0} and (clocks <= {0.0, 21.0, 22.0, 23.0} or clocks in _PACIFIC):
        late = {clock or 24.0 for clock in clocks}
        if max(late) - min(late) <= 1:
            options.note("the times are local midnights in UTC, so each counts for its local day")
            return np.array([float(bool(hours[cell])) for cell in cells])
    if not local and len(clocks) == 1 and 12 < (clock := min(clocks)) < 21 and clock % 0.25 == 0:
        options.warn(
            f"every time is {int(clock)}:{int(clock % 1 * 60):02d} UTC, and its date is taken as "
            "written; if that is local midnight, all are a day early, so write plain dates"
        )
    elif local or clocks - {0.0}:
        options.note("times of day and time zones are ignored: each date is taken as written")
    return np.zeros(len(cells))
