"""Case counts from a file or a DataFrame."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from seasonal_jax.data import counts
from seasonal_jax.data.cells.options import ReadOptions
from seasonal_jax.data.date_range import in_window
from seasonal_jax.data.dates.days import from_moments, to_moments
from seasonal_jax.data.pipeline import read_counts
from seasonal_jax.data.series import TimeSeries, check_order
from seasonal_jax.data.tables.sources import Source, naming
from seasonal_jax.errors import InputError

_COLUMNS = ["start", "end", "cases"]


def read_cases(
    source: Source,
    *,
    column: str | None = None,
    where: Mapping[str, Any] | Sequence[str] | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    since: Any = None,
    until: Any = None,
    date_column: str | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    dates_mark: Literal["start", "end"] | None = None,
    year: int | None = None,
    row_length: float | None = None,
    tally: Literal["day", "week", "month"] | None = None,
    cumulative: bool = False,
    duplicates: Literal["sum", "last"] | None = None,
    negatives: Literal["missing", "zero", "subtract"] | None = None,
    gaps: Literal["missing", "zero"] | None = None,
    dashes: Literal["missing", "zero"] | None = None,
    scale: float | None = None,
    fractional: bool = False,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read one series of case counts from a CSV, TSV or xlsx file (up to 50 MB) or a DataFrame.

    Ordinary files need no option. Where a file can be read in two ways, an `InputError` names
    the rows and the option that settles it.

    Args:
        source: A path, an open file, a DataFrame, a Series, or `example:NAME` for a bundled file.
        column: The column of counts; a row's label where the dates run across.
        where: Keeps the rows with these values, as in `{"country": "Portugal"}`.
        weeks: The calendar of week numbers. ISO, unless the file shows otherwise.
        since: Keeps the rows that start on or after this date, month, year or model time.
        until: Keeps the rows that start on or before it.
        date_column: The column that dates the rows.
        date_order: The order of day, month and year in `01/02/2024`.
        dates_mark: Whether a date is the first or the last day of its row.
        year: The year of the oldest row, for weeks or months that have none.
        row_length: How long every row lasts, in days or in model time.
        tally: Counts one case a row (or adds up `column`) by day, week or month.
        cumulative: The values are running totals.
        duplicates: What to do with rows that share a time.
        negatives: What to do with negative counts; "subtract" takes them off the rows before.
        gaps: What absent rows and empty cells mean. Missing by default.
        dashes: What a dash means.
        scale: Multiplies the values and rounds them, to turn rates into counts.
        fractional: Keeps values that are not whole numbers.
        decimal: The decimal mark.
        sheet: The sheet of a workbook.
        encoding: The encoding of a text file.

    Returns:
        The columns `start`, `end` (exclusive) and `cases` (NaN where missing), oldest first.
        Times are dates, or floats if the file has plain model times. `.attrs["notes"]` lists
        every assumption made. A DataFrame that already has this form passes through unchanged.
    """
    options = dict(locals())
    reading = ReadOptions(**{name: value for name, value in options.items() if name != "source"})
    with naming(source):
        if isinstance(source, pd.DataFrame) and _is_ready(source, reading):
            return _checked(source, reading)
        series = read_counts(source, reading)
        counts.note_lengths(series, reading)
        if cumulative:
            series = counts.from_running_totals(series, reading)
        else:
            counts.note_if_running_totals(series, reading)
        keep = in_window(series.start, series.values, series.dated, reading)
        series = counts.with_gaps(series.pick(keep), reading)
        series = counts.as_counts(counts.without_negatives(series, reading), reading)
    edges = [series.start, series.end]
    if series.dated:
        edges = [to_moments(edge) for edge in edges]
    frame = pd.DataFrame(dict(zip(_COLUMNS, [*edges, series.values], strict=True)))
    frame.attrs["notes"] = reading.notes
    return frame


def _is_ready(frame: pd.DataFrame, reading: ReadOptions) -> bool:
    """Whether the frame has the form of a result, and nothing is asked that would change it."""
    if not frame.columns.is_unique or not set(_COLUMNS) <= set(frame.columns):
        return False
    kinds = "".join(frame[name].dtype.kind for name in _COLUMNS)
    plain = ReadOptions(since=reading.since, until=reading.until, fractional=reading.fractional)
    if reading != plain or not re.fullmatch("(MM|[iuf]{2})[iuf]", kinds):
        return False
    if kinds[0] != "M":
        return True
    # Ends that are last days, as agencies write them, are left to the general rules.
    start, end = (np.sort(from_moments(frame[name].dt.tz_localize(None))) for name in _COLUMNS[:2])
    lasting = len(frame) > 1 and (end - start != 1).all()
    return not (lasting and (start[1:] - end[:-1] == 1).all())


def _checked(source: pd.DataFrame, reading: ReadOptions) -> pd.DataFrame:
    frame = source.loc[:, _COLUMNS].sort_values("start", kind="stable")
    dated = frame["start"].dtype.kind == "M"
    for name in _COLUMNS:
        is_date = dated and name != "cases"
        frame[name] = frame[name].dt.tz_localize(None) if is_date else frame[name].astype(float)
    start, end, cases = (frame[name].to_numpy() for name in _COLUMNS)
    start, end = (from_moments(start), from_moments(end)) if dated else (start, end)
    if not len(frame) or not np.isfinite([start, end]).all() or np.isinf(cases).any():
        raise InputError("the table needs rows, each with a start, an end, and cases or NaN")
    series = TimeSeries("cases", dated, start, end, cases)
    check_order(series)
    keep = in_window(start, cases, dated, reading)
    counts.without_negatives(series.pick(keep), reading)
    reading.notes = list(source.attrs.get("notes", []))
    frame = frame.loc[keep].reset_index(drop=True)
    frame.attrs = {**source.attrs, "notes": reading.notes}
    return frame
