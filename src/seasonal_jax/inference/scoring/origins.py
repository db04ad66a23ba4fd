"""The origins of a backtest, and the data as they stood at each."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seasonal_jax.data.dates.days import from_timestamps
from seasonal_jax.errors import InputError
from seasonal_jax.inference.forecasting.climatology import with_climatology
from seasonal_jax.inference.forecasting.future_rows import next_rows, times_of
from seasonal_jax.inference.likelihood.build import build_problem
from seasonal_jax.inference.likelihood.problem import Problem
from seasonal_jax.inference.likelihood.specification import Specification
from seasonal_jax.inference.scoring.score import counts_of


class Origin(NamedTuple):
    """The first instant that a forecast has not seen."""

    moment: Any  # as the rows' own times are
    time: float  # in model time
    row: int  # how many rows of the first series end by then

    def first_unseen(self, spec: Specification, table: pd.DataFrame) -> int:
        begins, ends = times_of(spec, table)
        return int(np.sum(ends <= self.time + 1e-6 * (ends - begins)))


def origins_between(spec: Specification, span: Any, every: int) -> list[Origin]:
    """The ends of the first series' rows that lie within the span."""
    if isinstance(span, str) or np.shape(np.array(span, object)) != (2,):
        raise InputError(
            f'origins must be (first, last), as in ("2024-01-07", "2024-06-30"), not {span!r:.60}'
        )
    first, last = (spec.time_of(moment, "an origin") for moment in span)
    table = next(iter(spec.tables.values()))
    begins, ends = times_of(spec, table)
    slack = 1e-6 * (ends - begins)
    rows = np.flatnonzero((ends >= first - slack) & (ends <= last + slack))[::every]
    if not len(rows):
        nearest = spec.label(ends[abs(ends - first).argmin()])
        raise InputError(
            f"no row begins from {spec.label(first)} to {spec.label(last)}; an origin is the first "
            f"day not seen, such as {nearest}"
        )
    return [Origin(table["end"].iloc[row], float(ends[row]), int(row) + 1) for row in rows]


def reaching(spec: Specification, last: Origin, horizon: int) -> Specification:
    """With the rows that the last forecast needs, and no more. Every origin has these same rows."""

    def rows(table: pd.DataFrame) -> pd.DataFrame:
        more = next_rows(table, horizon)
        while last.first_unseen(spec, more) + horizon > len(more):  # a series that ends early
            more = next_rows(table, 2 * len(more))
        longer = pd.concat([table, more], ignore_index=True)
        longer.attrs = table.attrs
        return longer.iloc[: last.first_unseen(spec, longer) + horizon]

    return dataclasses.replace(spec, tables={name: rows(x) for name, x in spec.tables.items()})


def as_seen(spec: Specification, origin: Origin, delay: float) -> Specification:
    """With later counts missing, and revised ones as they stood `delay` after the origin."""

    def seen(name: str, table: pd.DataFrame) -> pd.DataFrame:
        counts = table["cases"].to_numpy(float, copy=True)
        if revisions := table.attrs.get("revisions"):
            day = origin.time if spec.clock is None else from_timestamps(origin.moment)
            then = revisions.on(day + delay)
            counts = counts * np.nan if then is None else counts_of(table, then)
        counts[origin.first_unseen(spec, table) :] = np.nan
        if np.isnan(counts).all():
            whose = f" of {name}" * (len(spec.tables) > 1)
            raise InputError(f"no count{whose} was known by then; begin with a later origin")
        return table.assign(cases=counts)

    return dataclasses.replace(
        spec, tables={name: seen(name, x) for name, x in spec.tables.items()}
    )


def problem_at(spec: Specification, origin: Origin, known: Collection[str], solver: Any) -> Problem:
    """From the data `as_seen`, without later serosurveys or covariates."""
    problem = build_problem(spec, solver)
    series = tuple(
        dataclasses.replace(one, counts=one.counts * np.nan)
        if one.is_survey and one.edges[0] >= origin.time
        else one
        for one in problem.series
    )
    end = max(one.edges[-1] for one in series if not one.is_survey)
    return with_climatology(dataclasses.replace(problem, series=series), origin.time, end, known)


def stopping_at(problem: Problem, time: float) -> Problem:
    """Later rows shrink to an instant: runs end there, and no array changes its shape."""
    series = [dataclasses.replace(x, edges=np.minimum(x.edges, time)) for x in problem.series]
    return dataclasses.replace(problem, series=tuple(series))
