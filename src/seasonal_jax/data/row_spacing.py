"""How long a row lasts when the file gives only one time for it, and which rows are absent."""

import itertools

import numpy as np

from seasonal_jax.data.cells.options import MAX_ROWS, ReadOptions, listed, option
from seasonal_jax.data.cells.vocabulary import END_WORDS, START_WORDS, mentions
from seasonal_jax.data.dates.days import Floats, format_time, from_months, to_months
from seasonal_jax.data.dates.intervals import TimeAxis
from seasonal_jax.errors import InputError

# Months, half-months and the nine-day week that ends a year stay within this ratio of their kind.
_MAX_STEP_RATIO = 1.34
# A new spacing needs a run of this many like steps.
_MIN_RUN = 3
# Between finer rows, a few equal steps are more likely reports left out than a new spacing.
_MIN_INNER_RUN = 5


def row_edges(axis: TimeAxis, rows: list[int], options: ReadOptions) -> tuple[Floats, Floats]:
    times, dated = axis.start[rows], axis.dated
    if axis.end is not None:
        end = axis.end[rows]
        if options.row_length is None or axis.end_given:
            return times, end
        return times, times + options.row_length
    backwards = (options.dates_mark or _what_times_mark(axis, times, options)) == "end"
    if dated:
        times = _snap_to_grid(times, options)
    times = times + (dated and backwards)
    if options.row_length is None:
        others = _other_edges(times, dated, backwards)
    else:
        others = times + (-options.row_length if backwards else options.row_length)
    return (others, times) if backwards else (times, others)


def _snap_to_grid(days: Floats, options: ReadOptions) -> Floats:
    """A lone date off an even grid, with no row added or lost, is mistyped or a late report."""
    if len(days) < 7:
        return days
    steps = np.lib.stride_tricks.sliding_window_view(np.diff(days), 6)
    usual = steps[:, 0]
    even_around = (steps[:, [1, 4, 5]] == usual[:, None]).all(axis=1)
    off_grid = (steps[:, 2] != usual) & (steps[:, 2] + steps[:, 3] == 2 * usual)
    strays = np.flatnonzero(even_around & off_grid) + 3
    moved = days.copy()
    moved[strays] = (days[strays - 1] + days[strays + 1]) / 2
    if len(strays):
        changes = listed(
            f"{format_time(days[row], True)} as {format_time(moved[row], True)}" for row in strays
        )
        options.warn(
            f"a date out of step with its neighbours is moved into step: {changes}; "
            "to keep it, give the file columns 'start' and 'end'"
        )
    return moved


def _what_times_mark(axis: TimeAxis, times: Floats, options: ReadOptions) -> str:
    if mentions(axis.names[-1], END_WORDS):
        mark, reason = "end", ", as the heading says"
    elif axis.dated and len(times) > 1 and not to_months(times + 1)[1].any():
        mark, reason = "end", ", since each is the last of a month"
    else:
        mark, reason = "start", ""
    if not (axis.dated and len(times) > 1 and np.diff(times).max() == 1):
        meaning = {"start": "the first day of", "end": "the last day of"}[mark]
        subject = f"a date is {meaning}" if axis.dated else f"a time is the {mark} of"
        other = option("dates_mark", "end" if mark == "start" else "start")
        options.note(f"{subject} its row{reason}; else give {other}")
    saturdays = axis.dated and len(times) > 2 and (times % 7 == 2).all()  # day 0 was a Thursday
    if saturdays and mark == "start" and not mentions(axis.names[-1], START_WORDS):
        options.warn(
            f"all dates are Saturdays ({format_time(times[0], True)} and on), which usually end "
            f"an MMWR week, but are read as first days; give {option('dates_mark', 'end')}, or "
            f"{option('dates_mark', 'start')} if they are"
        )
    return mark


def _other_edges(times: Floats, dated: bool, backwards: bool) -> Floats:
    """The ends of rows that start at increasing `times`, or the starts of rows that end there."""
    if len(times) < 2:
        raise InputError(
            f"a single row does not show how long it lasts; give {option('row_length')}"
        )
    if dated:
        months, offsets = to_months(times)
        if np.ptp(offsets) == 0 and offsets[0] < 28:
            return from_months(_by_usual_step(months, True, backwards)) + offsets[0]
    return _by_usual_step(times, dated, backwards)


def _by_usual_step(times: Floats, whole: bool, backwards: bool) -> Floats:
    if backwards:
        return -_by_usual_step(-times[::-1], whole, False)[::-1]
    steps = np.diff(times)
    usual = _usual_steps(steps)
    usual = np.rint(usual) if whole else usual
    ends = np.where(steps > _MAX_STEP_RATIO * usual, times[:-1] + usual, times[1:])
    return np.append(ends, times[-1] + usual[-1])


def _usual_steps(steps: Floats) -> Floats:
    """For each step, the median of the latest long run of like steps."""
    bounds = [0]
    for index, step in enumerate(steps):
        if not 1 / _MAX_STEP_RATIO <= step / steps[bounds[-1]] <= _MAX_STEP_RATIO:
            bounds.append(index)
    usual = np.full(len(steps), np.nan)
    for first, stop in itertools.pairwise([*bounds, len(steps)]):
        inner = first > 0 and stop < len(steps) and max(steps[[first - 1, stop]]) < steps[first]
        if stop - first >= (_MIN_INNER_RUN if inner else _MIN_RUN):
            usual[first:stop] = np.median(steps[first:stop])
    known = np.flatnonzero(~np.isnan(usual))
    if not len(known):
        multiples = np.allclose(steps / steps.min(), np.rint(steps / steps.min()), atol=0.1)
        return np.full(len(steps), steps.min() if multiples else np.quantile(steps, 0.25))
    latest = np.searchsorted(known, np.arange(len(steps)), side="right") - 1
    return usual[known[np.maximum(latest, 0)]]


def absent_rows(start: Floats, end: Floats, dated: bool) -> tuple[Floats, Floats]:
    """Rows that fill the gaps: as long as the row before where that fits, else one for the gap."""
    starts, ends, total = [np.empty(0)], [np.empty(0)], len(start)
    for row in np.flatnonzero(start[1:] - end[:-1] > 1e-9 * (end - start)[:-1]):
        edges = np.array([start[row], end[row], start[row + 1]])
        months, offsets = to_months(edges) if dated else (edges, edges)
        monthly = dated and np.ptp(offsets) == 0
        before, first, last = months if monthly else edges
        ratio = (last - first) / (first - before)
        count = round(ratio) if abs(ratio - round(ratio)) < (1e-9 if dated else 0.1) else 1
        if (total := total + count) > MAX_ROWS:
            raise InputError(
                f"with gaps the series has over {MAX_ROWS:,} rows; look for a mistyped date"
            )
        filling = np.linspace(first, last, max(count, 1) + 1)
        filling = from_months(filling) + offsets[0] if monthly else filling
        starts.append(filling[:-1])
        ends.append(filling[1:])
    return np.concatenate(starts), np.concatenate(ends)
