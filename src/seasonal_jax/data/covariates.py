"""Parameters from files: a season that repeats, or a covariate that does not."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from seasonal_jax.clock import Clock
from seasonal_jax.data.cells.options import ReadOptions, option
from seasonal_jax.data.date_range import in_window
from seasonal_jax.data.dates.days import Floats, show, to_dates, to_moments, to_months
from seasonal_jax.data.pipeline import read_rows
from seasonal_jax.data.row_spacing import row_edges
from seasonal_jax.data.tables.sources import Source, naming
from seasonal_jax.errors import InputError, suggest

if TYPE_CHECKING:
    from seasonal_jax.model.seasons import Covariate, Table

OPTIONS = (
    *("column", "where", "weeks", "since", "until", "date_column", "date_order", "dates_mark"),
    *("year", "row_length", "duplicates", "dashes", "scale", "decimal", "sheet", "encoding"),
)
_MAX_PHASES = 366
_log = logging.getLogger("seasonal_jax")


@dataclass
class CovariateSamples:
    """Values at moments, oldest first: day numbers if `dated`, else model times."""

    times: Floats
    values: Floats
    dated: bool
    are_phases: bool

    @property
    def first_year(self) -> int | None:
        return to_dates(self.times[:1])[0].item().year if self.dated else None


def read_season(
    source: Source,
    *,
    column: str | None = None,
    where: Mapping[str, Any] | Sequence[str] | None = None,
    period: float | None = None,
    **options: Any,
) -> "Table":
    """Read a seasonal driver, such as a mosquito survey or temperature, into a `Table`.

    With dates, weeks or months, phase 0 is 1 January, and several years are averaged. Plain
    times are divided by `period`; a column headed `phase` needs none. `options` are those of
    `read_cases` that are not about counts. Assumptions go to the logger `seasonal_jax`, as INFO.

    >>> import io
    >>> survey = io.StringIO("month,females\\nJan,40\\nApr,90\\nJul,20\\nOct,10")
    >>> sj.read_season(survey).values.tolist()
    [40.0, 90.0, 20.0, 10.0]
    """
    reading = _reading(column=column, where=where, **options)
    with naming(source):
        season = as_season(read_points(source, reading, repeats=True), period, reading)
    _log.info("; ".join(reading.notes))
    return season


def read_covariate(
    source: Source,
    *,
    column: str | None = None,
    where: Mapping[str, Any] | Sequence[str] | None = None,
    year_length: float | None = None,
    first_year: int | None = None,
    **options: Any,
) -> "Covariate":
    """Read a series that does not repeat, such as yearly births, into a `Covariate`.

    Dated rows need `year_length`, a year in the model's time, and `first_year`, whose 1 January
    is time 0: for a fit, the year of the first row of cases. Values keep their unit; `scale`
    converts them. Other options and assumptions are as for `read_season`.

    >>> import io
    >>> births = io.StringIO("year,births\\n1950,730\\n1951,1460")
    >>> sj.read_covariate(births, year_length=365, first_year=1950).times.tolist()
    [182.5, 547.5]
    """
    reading = _reading(column=column, where=where, **options)
    with naming(source):
        points = read_points(source, reading, repeats=False)
        covariate = as_covariate(points, year_length, first_year, reading)
    _log.info("; ".join(reading.notes))
    return covariate


def read_points(source: Source, reading: ReadOptions, *, repeats: bool) -> CovariateSamples:
    reading.needs_year = not repeats
    timeline, rows, name, values = read_rows(source, reading)
    start = timeline.start[rows]
    told = timeline.end is not None or reading.dates_mark or reading.row_length
    if told or (timeline.dated and _mark_weeks_or_months(start)):
        start, end = row_edges(timeline, rows, reading)
        times = (start + end) / 2
        reading.note("each value stands at the middle of its row")
    else:
        times = start + 0.5 * timeline.dated
        reading.note(
            "each value stands at its own time; "
            f"if it is the mean of a longer row, give {option('dates_mark', 'start')}"
        )
    keep = in_window(start, values, timeline.dated, reading) & ~np.isnan(values)
    if keep.sum() < 2:
        raise InputError(f"{name!r} has only one value; set the parameter to that number instead")
    if reading.scale is not None:
        reading.note(f"the values are multiplied by {reading.scale:g}")
    are_phases = timeline.names[0].lower() == "phase"
    return CovariateSamples(
        times[keep], values[keep] * (reading.scale or 1), timeline.dated, are_phases
    )


def as_season(points: CovariateSamples, period: float | None, reading: ReadOptions) -> "Table":
    from seasonal_jax.model.seasons import Table

    if points.dated:
        turns = Clock(1970, 1.0).times(to_moments(points.times))
    elif points.are_phases:
        turns = points.times
    else:
        turns = points.times / _length("period", period, "plain times need the model's period")
    phases, values = turns % 1, points.values
    unit = "year" if points.dated else "period"
    if abs(np.ptp(turns) - 1) < 1e-9 and len(turns) <= _MAX_PHASES:
        phases, values = phases[:-1], np.append((values[0] + values[-1]) / 2, values[1:-1])
        reading.note(f"the first and last values are a {unit} apart, and are averaged")
    elif np.ptp(turns) > 1 or len(turns) > _MAX_PHASES:
        phases, values = _averaged(turns, values, unit)
        reading.note(f"{np.ptp(turns):.3g} {unit}s are averaged, at {len(phases)} phases")
    order = np.argsort(phases)
    phases, values = phases[order], values[order]
    widest = np.diff(phases, append=phases[0] + 1).max()
    if widest > max(0.3, 1.5 / len(phases)):
        reading.note(f"{widest:.0%} of the {unit} has no value, and is bridged by a straight line")
    return Table(phases, values)


def as_covariate(
    points: CovariateSamples,
    year_length: float | None,
    first_year: int | None,
    reading: ReadOptions,
) -> "Covariate":
    from seasonal_jax.model.seasons import Covariate

    times = points.times
    if points.dated:
        length = _length("year_length", year_length, "dates need a year's length in model time")
        if first_year is None or first_year not in range(1000, 3000):
            raise InputError(
                "dates need first_year=, the year whose 1 January is time 0 (for a fit, that of "
                f"the first row of cases), not {first_year!r}"
            )
        times = Clock(first_year, length).times(to_moments(times))
        reading.note(f"time 0 is 1 January {first_year}, and a year lasts {length:g}")
    first, last = (show(time, points.dated) for time in points.times[[0, -1]])
    reading.note(
        f"the values are joined by lines from {first} to {last}, and constant beyond; "
        f"they must be in the model's unit, to which {option('scale')} converts them"
    )
    return Covariate(times, points.values)


def _reading(**options: Any) -> ReadOptions:
    for name in options:
        if name not in OPTIONS:
            raise InputError(f"a driver has no option {name!r}; {suggest(name, OPTIONS)}")
    return ReadOptions(**options)


def _length(name: str, value: Any, need: str) -> float:
    if value is None or isinstance(value, str) or not 0 < float(value) < math.inf:
        raise InputError(f"{need}; give a positive {name}=, not {value!r}")
    return float(value)


def _mark_weeks_or_months(days: Floats) -> bool:
    """Whether dates look like the edges of rows, and not like the days of a survey's visits."""
    if len(days) < 3:
        return False
    on_edges = not to_months(days)[1].any() or not to_months(days + 1)[1].any()
    return bool(on_edges or (np.diff(days) == 7).mean() > 0.8)


def _averaged(turns: Floats, values: Floats, unit: str) -> tuple[Floats, Floats]:
    """The mean phase and value in each of as many bins as a period usually has rows."""
    bins = min(round(1 / np.median(np.diff(turns))), _MAX_PHASES)
    if bins < 2:
        raise InputError(
            f"the rows are a {unit} or more apart, so they show no season; read them as a covariate"
        )
    position = (turns - turns[0]) * bins
    nearest = np.rint(position)
    used, group, sizes = np.unique(nearest % bins, return_inverse=True, return_counts=True)
    centres = used + np.bincount(group, position - nearest) / sizes
    return np.round(turns[0] + centres / bins, 12) % 1, np.bincount(group, values) / sizes
