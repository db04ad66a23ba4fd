"""Quantiles of sample paths, and the table of them that forecast hubs take."""

import os
from typing import Any

import numpy as np
import pandas as pd

from seasonal_jax.errors import InputError
from seasonal_jax.files import atomic_path, escape_formula
from seasonal_jax.inference.likelihood.parameter_transforms import Floats

# Those of CDC's hubs: a median and 11 central intervals.
HUB_LEVELS = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)
_DAY = np.timedelta64(1, "D")


def checked_levels(levels: Any) -> tuple[float, ...]:
    try:
        found = np.unique(np.asarray(levels, float))
    except (TypeError, ValueError):
        found = np.zeros(0)
    if not (0 < len(found) <= 1000 and ((found > 0) & (found < 1)).all()):
        raise InputError(
            f"quantiles must be up to 1,000 levels between 0 and 1, such as 0.05, 0.5 and 0.95, "
            f"not {levels!r:.60}"
        )
    return tuple(found.round(12).tolist())


def quantiles_of(paths: Floats, levels: Any) -> Floats:
    """One row for each column of `paths`. Each is a sampled value, so counts stay whole."""
    return np.quantile(paths, levels, axis=0, method="inverted_cdf").T


def require_dates(rows: pd.DataFrame) -> None:
    if rows["end"].dtype.kind != "M":
        raise InputError("a hub's table needs dates, and these rows have model times; use --csv")


def require_one_series(location: str | None, count: int) -> None:
    if location is not None and count > 1:
        raise InputError("with several series, their names are the locations; leave location out")


def last_days(rows: pd.DataFrame) -> Any:
    require_dates(rows)
    return (rows["end"].to_numpy() - np.timedelta64(1, "s")).astype("datetime64[D]")


def hub_table(
    rows: pd.DataFrame,
    quantiles: pd.DataFrame,
    reference: Any,
    target: str,
    location: str | None,
    path: str | os.PathLike[str] | None,
) -> pd.DataFrame:
    """The hubverse's long form, which is written if there is a `path`.

    A horizon is the number of rows from the one that holds the `reference` date.
    """
    require_one_series(location, len(set(rows["series"])))
    ends, length = last_days(rows), (rows["end"] - rows["start"]).to_numpy() / _DAY
    horizon = np.floor((ends - reference) / _DAY / length).astype(int)
    if (length > 27).any():  # calendar months differ in length
        months = [np.asarray(x, "datetime64[M]") for x in (ends, reference, rows["start"])]
        apart, span = (months[0] - months[1]).astype(int), (months[0] - months[2]).astype(int) + 1
        horizon = np.where((length > 27) & (months[2] == rows["start"]), apart // span, horizon)
    table = pd.DataFrame(
        {
            "reference_date": np.broadcast_to(reference, ends.shape).astype(str),
            "target": str(target),
            "horizon": horizon,
            "target_end_date": ends.astype(str),
            "location": rows["series"].to_numpy() if location is None else str(location),
        }
    )
    if "scenario" in rows and len(set(rows["scenario"])) > 1:
        table["scenario_id"] = rows["scenario"].to_numpy()
    table = table.loc[table.index.repeat(quantiles.shape[1])].reset_index(drop=True)
    table["output_type"] = "quantile"
    table["output_type_id"] = np.tile(quantiles.columns.to_numpy(float), len(rows))
    table["value"] = quantiles.to_numpy().ravel()
    if path is not None:
        write_table(table, path)
    return table


def write_table(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """As CSV, whole or not at all, with no cell that a spreadsheet would run."""
    texts = [name for name in table if table[name].dtype.kind not in "fiubM"]
    safe = table.assign(**{str(name): table[name].map(escape_formula) for name in texts})
    with atomic_path(path) as scratch:
        safe.to_csv(scratch, index=False, lineterminator="\n")
