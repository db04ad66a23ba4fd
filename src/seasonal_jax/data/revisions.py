"""Counts that are revised: a file with the date on which each value was published."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from seasonal_jax.data.cells.options import ReadOptions, option
from seasonal_jax.data.dates.choose_time_axis import find_time_axis
from seasonal_jax.data.dates.days import Floats
from seasonal_jax.data.dates.intervals import TimeAxis
from seasonal_jax.data.series import TimeSeries
from seasonal_jax.data.tables.table import TextTable
from seasonal_jax.errors import InputError, error_prefix


class Reports(NamedTuple):
    """Every value of a file, in order of publication."""

    rows: Any  # the place of each among the rows of its series
    published: Floats
    values: Floats


def without_publication(table: TextTable, options: ReadOptions) -> tuple[TextTable, TimeAxis]:
    """The table without the column `as_of`, and the dates in that column."""
    if options.tally or options.duplicates:
        other = option("tally" if options.tally else "duplicates")
        raise InputError(f"{option('as_of')} takes one value a row and date; leave out {other}")
    with error_prefix(f"{option('as_of')}: "):
        name = table.find(str(options.as_of))

    def keeping(whole: TextTable, others: bool) -> TextTable:
        columns = {key: cells for key, cells in whole.columns.items() if (key != name) == others}
        inner = whole.whole and keeping(whole.whole, others)
        return dataclasses.replace(whole, columns=columns, whole=inner)

    own = ReadOptions(date_column=name, date_order=options.date_order, weeks=options.weeks)
    with error_prefix(f"{option('as_of')}: "):
        dates = find_time_axis(keeping(table, False), own)
    return keeping(table, True), dates


def latest(
    table: TextTable, axis: TimeAxis, dates: TimeAxis, rows: list[int], values: Floats
) -> tuple[list[int], Floats, Reports]:
    """The rows and values that were published last for their time, and all that were."""
    # What is dated by a week or a month is sure to be out only on its last day.
    published = (dates.start if dates.end is None else dates.end - dates.dated)[rows]
    if dates.dated != axis.dated:
        raise InputError(f"{dates.names[0]!r} and the rows must both have dates, or model times")
    if np.isnan(published).any():
        place = table.place(np.array(rows)[np.isnan(published)].tolist())
        raise InputError(f"{place}: {dates.names[0]!r} holds no date; give one, or remove the row")
    times, places = np.unique(axis.start[rows], return_inverse=True)
    last = np.full(len(times), -np.inf)
    np.maximum.at(last, places, published)
    kept, order = published == last[places], np.lexsort((places, published))
    reports = Reports(places[order], published[order], values[order])
    twice = np.flatnonzero((np.diff(reports.rows) == 0) & (np.diff(reports.published) == 0))
    if len(twice):
        place = table.place(np.array(rows)[order[twice[0] : twice[0] + 2]].tolist())
        raise InputError(
            f"{place} have the same time and the same {dates.names[0]!r}; remove one, or pick "
            f"one series with {option('where')}"
        )
    return np.array(rows)[kept].tolist(), values[kept], reports


@dataclasses.dataclass(frozen=True, eq=False)
class Revisions:
    """What a table of cases keeps of its file, to give the counts as they stood on any date."""

    series: TimeSeries
    reports: Reports
    options: ReadOptions
    as_table: Callable[[TimeSeries, ReadOptions], Any]

    def on(self, date: float) -> Any:
        """The table from what was published by a day number or a model time; None if nothing."""
        rows, published, values = self.reports
        out, last = np.flatnonzero(published <= date), np.full(len(self.series.values), -1)
        np.maximum.at(last, rows[out], out)
        series = dataclasses.replace(self.series, values=np.where(last < 0, np.nan, values[last]))
        if np.isnan(series.values).all():
            return None
        return self.as_table(series, self.options.trial())

    def __deepcopy__(self, _: Any) -> Self:
        """pandas copies a table's attributes at nearly every operation."""
        return self
