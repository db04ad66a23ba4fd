"""The rows that follow the data."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from seasonal_jax.errors import InputError
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.likelihood.problem import Problem
from seasonal_jax.inference.likelihood.specification import Specification

_DEFAULT_ROWS, _MAX_NEW_ROWS = 12, 2000


def extended(
    spec: Specification, problem: Problem, until: Any
) -> tuple[Problem, list[pd.DataFrame]]:
    """The problem with further rows, whose counts are missing, and the table of each series."""
    horizon = None if until is None else spec.time_of(until, "until")
    series, tables = list(problem.series), []
    for index, table in enumerate(spec.tables.values()):
        ahead = next_rows(table, _DEFAULT_ROWS if horizon is None else _MAX_NEW_ROWS + 1)
        begins, ends = times_of(spec, ahead)
        if horizon is not None:
            ahead = ahead.loc[begins < horizon - 1e-6 * (ends[0] - begins[0])]
        tables.append(pd.concat([table, ahead], ignore_index=True))
        one, count = series[index], len(ahead)
        series[index] = dataclasses.replace(
            one,
            edges=np.append(one.edges, ends[:count]),
            first_edge=np.append(one.first_edge, len(one.edges) - 1 + np.arange(count)),
            counts=np.append(one.counts, np.full(count, np.nan)),
        )
    added = sum(map(len, tables)) - sum(map(len, spec.tables.values()))
    if not added:
        end = spec.label(min(one.edges[-1] for one in series if not one.is_survey))
        raise InputError(f"the data run until {end}; forecast until a later time")
    if added > _MAX_NEW_ROWS:
        raise InputError(f"a forecast takes up to {_MAX_NEW_ROWS:,} new rows; end it sooner")
    return dataclasses.replace(problem, series=tuple(series)), tables


def next_rows(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """From the end of the last row, each as long as the last few, with missing counts."""
    recent = table.tail(5)
    start, end = recent["start"].to_numpy(), recent["end"].to_numpy()
    dated = start.dtype.kind == "M"
    if dated:
        # Calendar months and years differ in length.
        months = [side.astype("datetime64[M]") for side in (start, end)]
        if (months[0] == start).all() and (months[1] == end).all():
            start, end = months
    edges = end[-1] + np.sort(end - start)[len(recent) // 2] * np.arange(count + 1)
    if dated:
        edges = edges.astype("datetime64[us]")
    return pd.DataFrame({"start": edges[:-1], "end": edges[1:], "cases": np.nan})


def times_of(spec: Specification, table: pd.DataFrame) -> tuple[Floats, Floats]:
    """When each row begins and ends, in model time."""
    clock, sides = spec.clock, (table["start"], table["end"])
    begins, ends = (x.to_numpy(float) if clock is None else clock.times(x) for x in sides)
    return begins, ends
