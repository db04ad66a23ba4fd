"""The rows that follow the data."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from seasonal_jax.errors import InputError
from seasonal_jax.inference.likelihood.problem import ObservedSeries, Problem
from seasonal_jax.inference.likelihood.specification import Specification

_USUAL_ROWS, MAX_ROWS = 12, 2000


def extended(
    request: Specification, problem: Problem, until: Any
) -> tuple[Problem, list[pd.DataFrame]]:
    """The problem with further rows, whose counts are missing, and the table of each series."""
    horizon = None if until is None else request.time_of(until, "until")
    series, tables = list(problem.series), []
    for index, table in enumerate(request.tables.values()):
        edges, times = _edges(request, table, horizon)
        ahead = pd.DataFrame({"start": edges[:-1], "end": edges[1:], "cases": np.nan})
        tables.append(pd.concat([table, ahead], ignore_index=True))
        series[index] = _with_rows(series[index], times[1:])
    added = sum(map(len, tables)) - sum(map(len, request.tables.values()))
    if not added:
        end = request.label(min(one.edges[-1] for one in series if not one.is_survey))
        raise InputError(f"the data run until {end}; forecast until a later time")
    if added > MAX_ROWS:
        raise InputError(f"a forecast takes up to {MAX_ROWS:,} new rows; end it sooner")
    return dataclasses.replace(problem, series=tuple(series)), tables


def _edges(request: Specification, table: pd.DataFrame, horizon: float | None) -> tuple[Any, Any]:
    """From the end of the last row, in rows as long as the last few, as dates and as times."""
    recent, clock = table.tail(5), request.clock
    start, end = recent["start"].to_numpy(), recent["end"].to_numpy()
    steps = np.arange((_USUAL_ROWS if horizon is None else MAX_ROWS + 1) + 1)
    if clock is not None:
        # Calendar months and years differ in length.
        months = [side.astype("datetime64[M]") for side in (start, end)]
        if (months[0] == start).all() and (months[1] == end).all():
            start, end = months
    edges = end[-1] + np.sort(end - start)[len(recent) // 2] * steps
    if clock is not None:
        edges = edges.astype("datetime64[us]")
    times = edges if clock is None else clock.times(edges)
    if horizon is None:
        return edges, times
    rows = np.sum(times[:-1] < horizon - 1e-6 * (times[1] - times[0]))
    return edges[: rows + 1], times[: rows + 1]


def _with_rows(series: ObservedSeries, ends: Any) -> ObservedSeries:
    return dataclasses.replace(
        series,
        edges=np.append(series.edges, ends),
        first_edge=np.append(series.first_edge, len(series.edges) - 1 + np.arange(len(ends))),
        counts=np.append(series.counts, np.full(len(ends), np.nan)),
    )
