"""What makes a series one of new cases: gaps, running totals, corrections and rates."""

import dataclasses
import re

import numpy as np

from seasonal_jax.data.cells import vocabulary as words
from seasonal_jax.data.cells.options import ReadOptions, choices, counted, listed, option
from seasonal_jax.data.dates.days import to_dates
from seasonal_jax.data.row_spacing import absent_rows
from seasonal_jax.data.series import TimeSeries
from seasonal_jax.errors import InputError


def note_lengths(series: TimeSeries, reading: ReadOptions) -> None:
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
        reading.note(f"rows last {runs}{remedy}")
    else:
        about = "about " if np.ptp(lengths) > 1e-6 * lengths[0] and "month" not in length(0) else ""
        reading.note(f"each row lasts {about}{length(0)}")


def with_gaps(series: TimeSeries, reading: ReadOptions) -> TimeSeries:
    """Add the rows that the file leaves out."""
    start, end = absent_rows(series.start, series.end, series.dated)
    if not len(start):
        return series
    zero = reading.gaps == "zero"
    absent = TimeSeries("", series.dated, start, end, np.full(len(start), 0.0 if zero else np.nan))
    labels = listed(map(absent.label, range(len(start))))
    message = f"{counted(len(start), 'row')} absent from the file ({labels})"
    remedy = f"; if no row means no cases, give {option('gaps', 'zero')}"
    if not series.closed and (series.start[1:] > series.end[:-1]).all():
        remedy += f"; if the rows last longer, give {option('row_length')}"
    reading.note(f"{message}, read as 0" if zero else f"{message}, read as missing{remedy}")
    joined = dataclasses.replace(
        series,
        start=np.append(series.start, start),
        end=np.append(series.end, end),
        values=np.append(series.values, absent.values),
    )
    return joined.pick(np.argsort(joined.start))


def from_running_totals(series: TimeSeries, reading: ReadOptions) -> TimeSeries:
    """New cases. The rise over a gap is known only as a whole, so it becomes one long row."""
    known = series.pick(~np.isnan(series.values))
    totals = known.values
    new = np.diff(totals, prepend=0.0)
    reading.note("the values are running totals, and each row's cases are the rise since the last")
    if series.dated:
        years = to_dates((known.start + known.end) / 2).astype("datetime64[Y]")
        restarts = np.append(False, (years[1:] != years[:-1]) & (totals[1:] < totals[:-1] / 2))
        if restarts.any():
            new[restarts] = totals[restarts]
            reading.note(f"the total starts again with the year: {known.describe(restarts)}")
    if new[0] > new[1:].max(initial=0):
        new[0] = np.nan
        reading.note(f"the first total, {totals[0]:g}, may hold earlier cases; its row is missing")
    elif new[0]:
        reading.note(f"the first total, {totals[0]:g}, is taken as the cases of its own row")
    start = np.append(known.start[0], known.end[:-1])
    result = dataclasses.replace(known, start=start, values=new)
    if (longer := known.start - start > 1e-9 * (known.end - known.start)).any():
        reading.note(
            f"after a missing total one row covers the whole rise: {result.describe(longer)}"
        )
    return result


def note_if_running_totals(series: TimeSeries, reading: ReadOptions) -> None:
    rises = np.diff(series.values[~np.isnan(series.values)])
    rising = len(rises) >= 5 and (rises < 0).mean() <= 0.03 and (rises > 0).sum() >= 4
    if (rising and -rises.min() <= 0.1 * rises.sum()) or words.mentions(
        series.name, words.CUMULATIVE
    ):
        reading.note(
            "the series looks cumulative, but is read as new cases; "
            f"if it holds running totals, give {option('cumulative', True)}"
        )


def without_negatives(series: TimeSeries, reading: ReadOptions) -> TimeSeries:
    negative = series.values < 0
    if not negative.any():
        return series
    found = series.describe(negative)
    if reading.negatives is None:
        raise InputError(
            f"negative counts, usually corrections of earlier reports: {found}; give "
            f"{choices('negatives')}, where subtract takes them off the rows before"
        )
    values = np.where(negative, np.nan if reading.negatives == "missing" else 0.0, series.values)
    if reading.negatives == "subtract":
        owed = 0.0
        for row in np.flatnonzero(~np.isnan(values))[::-1]:
            balance = series.values[row] - owed
            values[row], owed = max(balance, 0.0), max(-balance, 0.0)
        if owed:
            raise InputError(
                f"the corrections ({found}) exceed the cases before them; "
                f"give {option('negatives', 'missing')}"
            )
    action = {
        "missing": "read as missing",
        "zero": "read as 0",
        "subtract": "taken off the rows before",
    }
    reading.note(f"negative counts are {action[reading.negatives]}: {found}")
    return dataclasses.replace(series, values=values)


def as_counts(series: TimeSeries, reading: ReadOptions) -> TimeSeries:
    """Scale rates into counts on request; refuse fractions that nobody vouched for."""
    values = series.values * (reading.scale or 1.0)
    if reading.scale is not None:
        rounded = "" if reading.fractional else " and rounded"
        reading.note(f"the values are multiplied by {reading.scale:g}{rounded}")
    if reading.fractional:
        return dataclasses.replace(series, values=values)
    if reading.scale is None:
        remedy = (
            f"turn rates into counts with {option('scale')}, which is population / 100000 "
            "for a rate per 100,000"
        )
        if (fractions := np.abs(values - np.rint(values)) > 1e-6).any():
            raise InputError(
                f"{series.name!r} holds fractions, not counts: {series.describe(fractions)}; "
                f"{remedy}, or keep them with {option('fractional', True)}"
            )
        if words.mentions(series.name, words.RATE) or re.search(
            r"%|100[ ,._]?(k|000)", series.name
        ):
            reading.note(f"{series.name!r} sounds like a rate, but is read as counts; {remedy}")
    return dataclasses.replace(series, values=np.rint(values))
