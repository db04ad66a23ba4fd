"""From calendar dates to a model's time, and back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True)
class Clock:
    """t = year_length × (whole years since `first_year` + the elapsed share of the date's year).

    Every calendar year, leap or not, lasts `year_length`, so seasons never drift.
    """

    first_year: int
    year_length: float

    def times(self, dates: Any) -> NDArray[np.float64]:
        """The model times of dates: ISO text, `datetime`s, or arrays or columns of them."""
        moments = np.asarray(dates, dtype="datetime64[s]")
        years = moments.astype("datetime64[Y]")
        new_year, seconds = _extent(years)
        share = (moments - new_year) / np.timedelta64(1, "s") / seconds
        return self.year_length * (years.astype(np.int64) + 1970 - self.first_year + share)

    def dates(self, times: ArrayLike) -> NDArray[np.datetime64]:
        """The dates of model times, to the nearest second."""
        whole, share = np.divmod(np.asarray(times, dtype=float) / self.year_length, 1.0)
        years = (whole.astype(np.int64) + self.first_year - 1970).astype("datetime64[Y]")
        new_year, seconds = _extent(years)
        return new_year + np.rint(share * seconds).astype("timedelta64[s]")


def _extent(years: NDArray[np.datetime64]) -> tuple[NDArray[np.datetime64], NDArray[np.float64]]:
    """When each year begins, and how many seconds it has."""
    begins = years.astype("datetime64[s]")
    ends = (years + np.timedelta64(1, "Y")).astype("datetime64[s]")
    return begins, (ends - begins) / np.timedelta64(1, "s")
