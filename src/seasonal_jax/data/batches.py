"""Batch reports: the cases of several days on one, with blanks or zeros on the others."""

import dataclasses

import numpy as np

from seasonal_jax.data.cells.options import ReadOptions, counted, option
from seasonal_jax.data.series import TimeSeries

_NEIGHBOURS = 7
# A run of zeros is no chance where this many cases were to be expected in it.
_EXPECTED = 10


def with_batches(series: TimeSeries, options: ReadOptions) -> TimeSeries:
    """Merge them on request, and else warn of them."""
    reports = np.flatnonzero(series.values > 0)
    runs = np.diff(reports, prepend=-1) - 1  # the blank or zero rows before each report
    if options.batches == "merge" and runs.any():
        return _merged(series, reports, runs, options)
    if options.batches is None and series.dated and options.tally is None:
        found = _suspects(series, reports, runs)
        if found.any():
            options.warn(
                f"{counted(int(found.sum()), 'count')} after blank or zero days may be batch "
                f"reports: {series.describe(found)}; {option('batches', 'merge')} joins each with "
                f"the days before it, and {option('batches', 'keep')} reads them as they are"
            )
    return series


def _suspects(series: TimeSeries, reports: np.ndarray, runs: np.ndarray) -> np.ndarray:
    values, daily = series.values, series.end - series.start == 1
    singles, verdicts, longest = reports[runs == 0], {}, 0
    for row, run in zip(reports[1:].tolist(), runs[1:].tolist(), strict=True):
        if not run or not daily[row] or values[row] * run / (run + 1) < _EXPECTED:
            continue
        near = singles[slice(*singles.searchsorted([row - run - _NEIGHBOURS, row + _NEIGHBOURS]))]
        if len(near) >= 2:
            level = np.median(values[near])
            # Nearer to the cases of all those days than to those of one.
            verdicts[row] = level * run >= _EXPECTED and values[row] > level * (run + 1) ** 0.6
            longest = max(longest, run * verdicts[row])
        else:
            verdicts[row] = run <= 2 * _NEIGHBOURS and not (values[row + 1 : row + 2] > 0).any()
    found = np.zeros(len(values), bool)
    found[[row for row, is_batch in verdicts.items() if is_batch]] = True
    return found & (longest >= 3 or found.sum() >= max(2, len(verdicts) / 3))


def _merged(
    series: TimeSeries, reports: np.ndarray, runs: np.ndarray, options: ReadOptions
) -> TimeSeries:
    # Runs at either end that are longer than any between reports lie outside the reporting.
    longest, values = runs[1:].max(initial=0), series.values.copy()
    runs[0] *= runs[0] <= longest
    if len(values) - 1 - reports[-1] <= longest:
        values[reports[-1] + 1 :] = np.nan
    start, keep = series.start.copy(), np.ones(len(values), bool)
    start[reports] = series.start[reports - runs]
    keep[reports[0] - runs[0] : reports[-1]] = False
    keep[reports] = True
    joined = counted(int((runs > 0).sum()), "report")
    options.note(f"{joined} joined with the blank or zero rows before, as one longer row each")
    return dataclasses.replace(series, start=start, values=values).pick(keep)
