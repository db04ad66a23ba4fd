"""Incidence from a file or a DataFrame: gaps, cumulative counts, corrections and rates."""

import dataclasses
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from seasonal_jax.data.batches import with_batches
from seasonal_jax.data.cells.options import ReadOptions, choices, counted, listed, option
from seasonal_jax.data.cells.vocabulary import CUMULATIVE_WORDS, RATE_WORDS, mentions
from seasonal_jax.data.dates.days import Floats, from_timestamps, to_dates, to_timestamps
from seasonal_jax.data.dates.window import in_window
from seasonal_jax.data.pipeline import read_counts
from seasonal_jax.data.revisions import Revisions
from seasonal_jax.data.row_spacing import absent_rows
from seasonal_jax.data.series import TimeSeries, check_order, unknown_place
from seasonal_jax.data.tables.sources import Source, is_example, name_in_errors
from seasonal_jax.errors import InputError, ModelWarning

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
    date_order: Literal["dmy", "mdy", "ymd", "mixed"] | None = None,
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
    as_of: str | None = None,
    batches: Literal["merge", "keep"] | None = None,
) -> pd.DataFrame:
    """Read one series of case counts from a CSV, TSV, xlsx or Parquet file, or a DataFrame.

    A file may be packed by zip or gzip, and may have 50 MB. Ordinary files need no option. Where a
    file can be read in two ways, an `InputError` or a `ModelWarning` names the rows and the option
    that settles it.

    Args:
        source: A path, an open file, a DataFrame, a Series, or `example:NAME` for a bundled file.
        column: The column of counts; a row's label where the dates run across.
        where: Keeps the rows with these values, as in `{"country": "Portugal"}`.
        weeks: The calendar of week numbers. ISO, unless the file shows otherwise.
        since: Keeps the rows that start on or after this date, month, year or model time.
        until: Keeps the rows that start on or before it.
        date_column: The column that dates the rows.
        date_order: The order of day, month and year in `01/02/2024`. With "mixed", each date is
            read so that the rows are in order.
        dates_mark: Whether a date is the first or the last day of its row.
        year: The year of the oldest row, for weeks or months that have none.
        row_length: How long every row lasts, in days or in model time.
        tally: Counts one case a row (or adds up `column`) by day, week or month.
        cumulative: The values are cumulative counts (running totals).
        duplicates: What to do with rows that share a time.
        negatives: What to do with negative counts; "subtract" takes them off the rows before.
        gaps: What absent rows and empty cells mean. Missing by default.
        dashes: What a dash means.
        scale: Multiplies the values and rounds them, to turn rates into counts.
        fractional: Keeps values that are not whole numbers.
        decimal: The decimal mark.
        sheet: The sheet of a workbook, or the file in a zip archive.
        encoding: The encoding of a text file.
        as_of: For counts that are revised, the column of the dates on which they were published.
            The table has the latest, and remembers the others for `backtest`.
        batches: "merge" joins each report with the blank or zero rows before it.

    Returns:
        The columns `start`, `end` (exclusive) and `cases` (NaN where missing), oldest first.
        Times are dates, or floats if the file has plain model times. `.attrs["notes"]` lists
        every assumption made, and `.attrs["warnings"]` the doubtful ones among them. A DataFrame
        that already has this form passes through unchanged.
    """
    given = dict(locals())
    options = ReadOptions(**{name: value for name, value in given.items() if name != "source"})
    if is_example(source):
        options.dates_mark = dates_mark or "start"
    with name_in_errors(source):
        if isinstance(source, pd.DataFrame) and _is_ready(source, options):
            return _checked(source, options)
        series, reports = read_counts(source, options)
        _note_lengths(series, options)
        frame = _as_table(series, options)
    if reports is not None:
        plain = dataclasses.replace(series, place=unknown_place)
        frame.attrs["revisions"] = Revisions(plain, reports, options, _as_table)
    for message in options.warnings:
        warnings.warn(message, ModelWarning, stacklevel=2)
    return frame


def _as_table(series: TimeSeries, options: ReadOptions) -> pd.DataFrame:
    if options.cumulative:
        series = _from_running_totals(series, options)
    else:
        _note_if_running_totals(series, options)
    keep = in_window(series.start, series.values, series.dated, options)
    series = _with_gaps(series.pick(keep), options)
    series = with_batches(_as_counts(_without_negatives(series, options), options), options)
    edges = [series.start, series.end]
    if series.dated:
        edges = [to_timestamps(edge) for edge in edges]
    frame = pd.DataFrame(dict(zip(_COLUMNS, [*edges, series.values], strict=True)))
    frame.attrs = {"notes": options.notes, "warnings": options.warnings}
    return frame


def _is_ready(frame: pd.DataFrame, options: ReadOptions) -> bool:
    """Whether the frame has the form of a result, and nothing is asked that would change it."""
    if not frame.columns.is_unique or not set(_COLUMNS) <= set(frame.columns):
        return False
    kinds = "".join(frame[name].dtype.kind for name in _COLUMNS)
    plain = ReadOptions(since=options.since, until=options.until, fractional=options.fractional)
    if options != plain or not re.fullmatch("(MM|[iuf]{2})[iuf]", kinds):
        return False
    if kinds[0] != "M":
        return True
    # Ends that are last days, as agencies write them, are left to the general rules.
    start, end = (np.sort(from_timestamps(frame[n].dt.tz_localize(None))) for n in _COLUMNS[:2])
    lasting = len(frame) > 1 and (end - start != 1).all()
    return not (lasting and (start[1:] - end[:-1] == 1).all())


def _checked(source: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    frame = source.loc[:, _COLUMNS].sort_values("start", kind="stable")
    dated = frame["start"].dtype.kind == "M"
    for name in _COLUMNS:
        is_date = dated and name != "cases"
        frame[name] = frame[name].dt.tz_localize(None) if is_date else frame[name].astype(float)
    start, end, cases = (frame[name].to_numpy() for name in _COLUMNS)
    start, end = (from_timestamps(start), from_timestamps(end)) if dated else (start, end)
    if not len(frame) or not np.isfinite([start, end]).all() or np.isinf(cases).any():
        raise InputError("the table needs rows, each with a start, an end, and cases or NaN")
    series = TimeSeries("cases", dated, start, end, cases)
    check_order(series)
    keep = in_window(start, cases, dated, options)
    _without_negatives(series.pick(keep), options)
    options.notes = list(source.attrs.get("notes", []))
    frame = frame.loc[keep].reset_index(drop=True)
    frame.attrs = {**source.attrs, "notes": options.notes}
    return frame


def _note_lengths(series: TimeSeries, options: ReadOptions) -> None:
    lengths = series.end - series.start
    changes = np.flatnonzero(np.abs(np.log(lengths[1:] / lengths[:-1])) > 0.15) + 1

    def length(row: int) -> str:
        if not series.dated:
            return f"{lengths[row]:.6g}"
        if not changes.size and np.ptp(lengths) and lengths[row] >= 28:
            return counted(round(lengths[row] / 30.44), "month")
        return counted(round(lengths[row]), "day")

    if changes.size:
        runs = listed(f"{length(row)} from {series.label(row)}" for row in [0, *changes])
        remedy = "" if series.closed else f"; {option('row_length')} gives all one length"
        options.note(f"rows last {runs}{remedy}")
    else:
        about = "about " if np.ptp(lengths) > 1e-6 * lengths[0] and "month" not in length(0) else ""
        options.note(f"each row lasts {about}{length(0)}")


def _with_gaps(series: TimeSeries, options: ReadOptions) -> TimeSeries:
    """Add the rows that the file leaves out."""
    start, end = absent_rows(series.start, series.end, series.dated)
    if not len(start):
        return series
    zero = options.gaps == "zero"
    absent = TimeSeries("", series.dated, start, end, np.full(len(start), 0.0 if zero else np.nan))
    labels = listed(map(absent.label, range(len(start))))
    message = f"{counted(len(start), 'row')} absent from the file ({labels})"
    remedy = f"; if no row means no cases, give {option('gaps', 'zero')}"
    if not series.closed and (series.start[1:] > series.end[:-1]).all():
        remedy += f"; if the rows last longer, give {option('row_length')}"
    options.note(f"{message}, read as 0" if zero else f"{message}, read as missing{remedy}")
    joined = dataclasses.replace(
        series,
        start=np.append(series.start, start),
        end=np.append(series.end, end),
        values=np.append(series.values, absent.values),
    )
    return joined.pick(np.argsort(joined.start))


def _from_running_totals(series: TimeSeries, options: ReadOptions) -> TimeSeries:
    """Incidence. The rise over a gap is known only as a whole, so it becomes one long row."""
    known = series.pick(~np.isnan(series.values))
    totals = known.values
    new = np.diff(totals, prepend=0.0)
    options.note("the values are running totals, and each row's cases are the rise since the last")
    start = np.append(known.start[0], known.end[:-1])
    if series.restarts:
        origins = np.array(series.restarts)
        origins = origins[origins.searchsorted(known.start, "right") - 1]
        first = np.diff(origins, prepend=-np.inf) > 0
        new[first], start[first] = totals[first], origins[first]
        options.note(f"the total starts again with each new start: {known.describe(first)}")
    else:
        _restart_by_values(known, new, options)
    result = dataclasses.replace(known, start=start, values=new)
    if (longer := known.start - start > 1e-9 * (known.end - known.start)).any():
        options.note(
            f"after a missing total one row covers the whole rise: {result.describe(longer)}"
        )
    return result


def _restart_by_values(known: TimeSeries, new: Floats, options: ReadOptions) -> None:
    """Correct the rises in `new` where totals start, if no column says so."""
    totals = known.values
    if known.dated:
        years = to_dates((known.start + known.end) / 2).astype("datetime64[Y]")
        restarts = np.append(False, (years[1:] != years[:-1]) & (totals[1:] < totals[:-1] / 2))
        if restarts.any():
            new[restarts] = totals[restarts]
            options.note(f"the total starts again with the year: {known.describe(restarts)}")
    if new[0] > new[1:].max(initial=0):
        new[0] = np.nan
        options.note(f"the first total, {totals[0]:g}, may hold earlier cases; its row is missing")
    elif new[0]:
        options.note(f"the first total, {totals[0]:g}, is taken as the cases of its own row")


def _note_if_running_totals(series: TimeSeries, options: ReadOptions) -> None:
    rises = np.diff(series.values[~np.isnan(series.values)])
    rising = len(rises) >= 5 and (rises < 0).mean() <= 0.03 and (rises > 0).sum() >= 4
    named = mentions(series.name, CUMULATIVE_WORDS)
    if named or (rising and -rises.min() <= 0.1 * rises.sum()):
        options.warn(
            "the series looks cumulative, but is read as new cases; "
            f"if it holds running totals, give {option('cumulative', True)}"
        )


def _without_negatives(series: TimeSeries, options: ReadOptions) -> TimeSeries:
    negative = series.values < 0
    if not negative.any():
        return series
    found = series.describe(negative)
    if options.negatives is None:
        raise InputError(
            f"negative counts, usually corrections of earlier reports: {found}; give "
            f"{choices('negatives')}, where subtract takes them off the rows before"
        )
    values = np.where(negative, np.nan if options.negatives == "missing" else 0.0, series.values)
    if options.negatives == "subtract":
        owed = 0.0
        for row in np.flatnonzero(~np.isnan(values))[::-1]:
            balance = series.values[row] - owed
            values[row], owed = max(balance, 0.0), max(-balance, 0.0)
        if owed:
            raise InputError(
                f"the corrections ({found}) exceed the cases before them; "
                f"give {option('negatives', 'missing')}"
            )
    action = {"missing": "read as missing", "zero": "read as 0"}.get(options.negatives)
    options.note(f"negative counts are {action or 'taken off the rows before'}: {found}")
    return dataclasses.replace(series, values=values)


def _as_counts(series: TimeSeries, options: ReadOptions) -> TimeSeries:
    """Scale rates into counts on request; refuse fractions unless `fractional` is set."""
    values = series.values * (options.scale or 1.0)
    if options.scale is not None:
        rounded = "" if options.fractional else " and rounded"
        options.note(f"the values are multiplied by {options.scale:g}{rounded}")
    if options.fractional:
        return dataclasses.replace(series, values=values)
    if options.scale is None:
        remedy = (
            f"turn rates into counts with {option('scale')}, which is population / 100000 "
            "for a rate per 100,000"
        )
        if (fractions := np.abs(values - np.rint(values)) > 1e-6).any():
            raise InputError(
                f"{series.name!r} holds fractions, not counts: {series.describe(fractions)}; "
                f"{remedy}, or keep them with {option('fractional', True)}"
            )
        per_capita = re.search(r"%|100[ ,._]?(k|000)", series.name)
        if per_capita or mentions(series.name, RATE_WORDS):
            options.warn(f"{series.name!r} sounds like a rate, but is read as counts; {remedy}")
    return dataclasses.replace(series, values=np.rint(values))
