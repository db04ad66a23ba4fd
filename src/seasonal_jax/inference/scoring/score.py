"""Scoring a forecast against the counts that followed it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seasonal_jax.data.cases import read_cases
from seasonal_jax.errors import InputError, suggest
from seasonal_jax.inference.forecasting.result import (
    Forecast,
    after_the_data,
    moment_text,
    paths_of,
)
from seasonal_jax.inference.forecasting.runs import UNCHANGED
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.likelihood.specification import require_series
from seasonal_jax.inference.scoring.rules import scores_of


def score(forecast: Forecast, cases: Any, *, scenario: str = UNCHANGED) -> pd.DataFrame:
    """Score a forecast against the counts that followed it. Lower scores are better.

    The weighted interval score (WIS) is twice the mean pinball loss over the hubs' 23 quantiles.
    Rows that the fit had are never scored.

    Args:
        forecast: The result of `forecast`.
        cases: A table from `read_cases` or a path, or a dict of them by series name.
        scenario: The scenario that came about.

    Returns:
        One row for each count: its `series`, `start`, `end` and `horizon` (in rows, from 1), the
        `observed` count, `wis`, `wis_log` (on log(1 + count)), `crps` (the continuous ranked
        probability score), and `coverage_50` and `coverage_95`, which are 1 if that central
        prediction interval holds the count, and else 0. Take their means.
    """
    if not isinstance(forecast, Forecast):
        raise InputError(f"give the result of sj.forecast, not {forecast!r:.40}")
    table, scenarios = forecast.table, forecast.table["scenario"].unique().tolist()
    if scenario not in scenarios:
        raise InputError(f"no scenario {scenario!r}; {suggest(str(scenario), scenarios)}")
    chosen = after_the_data(forecast) & (table["scenario"] == scenario).to_numpy()
    rows = table.loc[chosen, ["series", "start", "end"]].reset_index(drop=True)
    rows = rows.assign(horizon=rows.groupby("series").cumcount() + 1, observed=np.nan)
    for name, given in tables_by_series(cases, list(forecast.fit.series)).items():
        own = rows["series"] == name
        rows.loc[own, "observed"] = counts_of(rows.loc[own], given)
    observed = rows["observed"].to_numpy()
    if np.isnan(observed).all():
        first = " to ".join(moment_text(rows[side].iloc[0]) for side in ("start", "end"))
        raise InputError(
            f"no count is for a row of the forecast, of which the first is {first}; give counts "
            "from after the fit's data, in rows that start and end as the forecast's do"
        )
    rows = rows.assign(**scores_of(observed, paths_of(forecast)[:, chosen]))
    return rows.loc[~np.isnan(observed)].reset_index(drop=True)


def tables_by_series(cases: Any, names: list[str]) -> dict[str, pd.DataFrame]:
    if not isinstance(cases, Mapping):
        if names[1:]:
            raise InputError(f"give a dict of counts by series name: {', '.join(names)}")
        cases = {names[0]: cases}
    for name in cases:
        require_series(name, names)
    return {name: read_cases(table) for name, table in cases.items()}


def counts_of(rows: pd.DataFrame, table: pd.DataFrame) -> Floats:
    """The table's count for each of the rows; NaN unless it has one with the same two ends."""
    if (rows["start"].dtype.kind == "M") != (table["start"].dtype.kind == "M"):
        raise InputError("of the forecast and the counts, one has dates and the other model times")
    start, end, their_start, their_end = (
        x[side].to_numpy() for x in (rows, table) for side in ("start", "end")
    )
    slack = (end - start) / 1000
    at = np.minimum(np.searchsorted(their_start, start - slack), len(table) - 1)
    same = (abs(their_start[at] - start) <= slack) & (abs(their_end[at] - end) <= slack)
    return np.where(same, table["cases"].to_numpy(float)[at], np.nan)
