"""Time-varying parameters from files: seasonal forcing, or a covariate that does not repeat."""

import logging
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from seasonal_jax.clock import Clock
from seasonal_jax.data.cells.options import ReadOptions, option
from seasonal_jax.data.dates.days import Floats, format_time, to_dates, to_months, to_timestamps
from seasonal_jax.data.dates.window import in_window
from seasonal_jax.data.pipeline import read_rows
from seasonal_jax.data.row_spacing import row_edges
from seasonal_jax.data.tables.sources import Source, name_in_errors
from seasonal_jax.errors import InputError, ModelWarning, suggest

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
    """Values at times, oldest first: day numbers if `dated`, else model times."""

    times: Floats
    values: Floats
    dated: bool
    are_phases: bool
    name: str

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
    """Read seasonal forcing, such as a mosquito survey or temperature, from a file.

    Assumptions are logged to `seasonal_jax`, at level INFO.

    Args:
        source: A path, an open file or a DataFrame, as in `read_cases`.
        column: The column of values.
        where: Keeps the rows with these values, as in `{"site": "north"}`.
        period: Divides plain times into phases. Dates, or a column headed `phase`, need none.
        **options: Those of `read_cases` that are not about counts.

    Returns:
        A `Table`. With dates, weeks or months, phase 0 is 1 January and several years are averaged.

    >>> import io
    >>> survey = io.StringIO("month,females\\nJan,40\\nApr,90\\nJul,20\\nOct,10")
    >>> sj.read_season(survey).values.tolist()
    [40.0, 90.0, 20.0, 10.0]
    """
    checked = _checked(column=column, where=where, **options)
    with name_in_errors(source):
        season = as_season(read_samples(source, checked, repeats=True), period, checked)
    _report(checked)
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
    """Read a time series that does not repeat, such as yearly births, from a file.

    Args:
        source: A path, an open file or a DataFrame, as in `read_cases`.
        column: The column of values.
        where: Keeps the rows with these values, as in `{"city": "London"}`.
        year_length: The length of a year in model time. Dated rows need it, and `first_year`.
        first_year: The year whose 1 January is time 0; for a fit, that of the first row of cases.
        **options: As in `read_season`. Values keep their unit unless `scale` converts them.

    Returns:
        A `Covariate`. Assumptions are logged as in `read_season`.

    >>> import io
    >>> births = io.StringIO("year,births\\n1950,730\\n1951,1460")
    >>> sj.read_covariate(births, year_length=365, first_year=1950).times.tolist()
    [182.5, 547.5]
    """
    checked = _checked(column=column, where=where, **options)
    with name_in_errors(source):
        samples = read_samples(source, checked, repeats=False)
        covariate = as_covariate(samples, year_length, first_year, checked)
    _report(checked)
    return covariate


def _report(options: ReadOptions) -> None:
    _log.info("; ".join(options.notes))
    for message in options.warnings:
        warnings.warn(message, ModelWarning, stacklevel=3)


def read_samples(source: Source, options: ReadOptions, *, repeats: bool) -> CovariateSamples:
    options.needs_year, options.counts = not repeats, False
    axis, rows, name, values = read_rows(source, options)
    start = axis.start[rows]
    has_extent = axis.end is not None or options.dates_mark or options.row_length
    if has_extent or (axis.dated and _mark_weeks_or_months(start)):
        start, end = row_edges(axis, rows, options)
        times = (start + end) / 2
        options.note("each value stands at the middle of its row")
    else:
        times = start + 0.5 * axis.dated
        options.note(
            "each value stands at its own time; "
            f"if it is the mean of a longer row, give {option('dates_mark', 'start')}"
        )
    keep = in_window(start, values, axis.dated, options) & ~np.isnan(values)
    if keep.sum() < 2:
        raise InputError(f"{name!r} has only one value; set the parameter to that number instead")
    if options.scale is not None:
        options.note(f"the values are multiplied by {options.scale:g}")
    values, are_phases = values * (options.scale or 1), axis.names[0].lower() == "phase"
    return CovariateSamples(times[keep], values[keep], axis.dated, are_phases, name)


def as_season(samples: CovariateSamples, period: float | None, options: ReadOptions) -> "Table":
    from seasonal_jax.model.seasons import Table

    if samples.dated:
        cycles = Clock(1970, 1.0).times(to_timestamps(samples.times))
    elif samples.are_phases:
        cycles = samples.times
    else:
        cycles = samples.times / _length("period", period, "plain times need the model's period")
    phases, values = cycles % 1, samples.values
    unit = "year" if samples.dated else "period"
    if abs(np.ptp(cycles) - 1) < 1e-9 and len(cycles) <= _MAX_PHASES:
        phases, values = phases[:-1], np.append((values[0] + values[-1]) / 2, values[1:-1])
        options.note(f"the first and last values are a {unit} apart, and are averaged")
    elif np.ptp(cycles) > 1 or len(cycles) > _MAX_PHASES:
        phases, values = _averaged(cycles, values, unit)
        options.note(f"{np.ptp(cycles):.3g} {unit}s are averaged, at {len(phases)} phases")
    order = np.argsort(phases)
    phases, values = phases[order], values[order]
    widest = np.diff(phases, append=phases[0] + 1).max()
    if widest > max(0.3, 1.5 / len(phases)):
        options.warn(f"{widest:.0%} of the {unit} has no value, and is bridged by a straight line")
    return Table(phases, values)


def as_covariate(
    samples: CovariateSamples,
    year_length: float | None,
    first_year: int | None,
    options: ReadOptions,
) -> "Covariate":
    from seasonal_jax.model.seasons import Covariate

    times = samples.times
    if samples.dated:
        length = _length("year_length", year_length, "dates need a year's length in model time")
        if first_year is None or first_year not in range(1000, 3000):
            raise InputError(
                "dates need first_year=, the year whose 1 January is time 0 (for a fit, that of "
                f"the first row of cases), not {first_year!r}"
            )
        times = Clock(first_year, length).times(to_timestamps(times))
        options.note(f"time 0 is 1 January {first_year}, and a year lasts {length:g}")
    first, last = (format_time(time, samples.dated) for time in samples.times[[0, -1]])
    options.note(
        f"the values are joined by lines from {first} to {last}, and constant beyond; "
        f"they must be in the model's unit, to which {option('scale')} converts them"
    )
    return Covariate(times, samples.values)


def _checked(**options: Any) -> ReadOptions:
    for name in options:
        if name not in OPTIONS:
            raise InputError(f"this reader has no option {name!r}; {suggest(name, OPTIONS)}")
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


def _averaged(cycles: Floats, values: Floats, unit: str) -> tuple[Floats, Floats]:
    """The mean phase and value in each of as many bins as a period usually has rows."""
    bins = min(round(1 / np.median(np.diff(cycles))), _MAX_PHASES)
    if bins < 2:
        raise InputError(
            f"the rows are a {unit} or more apart, so they show no season; read them as a covariate"
        )
    position = (cycles - cycles[0]) * bins
    nearest = np.rint(position)
    used, group, sizes = np.unique(nearest % bins, return_inverse=True, return_counts=True)
    centres = used + np.bincount(group, position - nearest) / sizes
    return np.round(cycles[0] + centres / bins, 12) % 1, np.bincount(group, values) / sizes
