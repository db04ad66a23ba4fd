"""The result of a backtest."""

import dataclasses
import os
from typing import Any

import numpy as np
import pandas as pd

from seasonal_jax.inference.display import PrintsAsTable, as_json, as_text
from seasonal_jax.inference.forecasting.quantiles import HUB_LEVELS, hub_table, last_days
from seasonal_jax.inference.forecasting.result import count_text, records
from seasonal_jax.inference.scoring.rules import SCORES
from seasonal_jax.tables import aligned

MODEL = "model"
_TASK = ["series", "origin", "horizon"]
_HEADINGS = ["WIS", "log WIS", "CRPS", "in 50%", "in 95%"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest(PrintsAsTable):
    """Forecasts from past origins, and their scores. It prints as a table.

    Attributes:
        forecasts: One row for each `method` ("model", "random walk" or "earlier years"), `series`,
            `origin` and `horizon`. It has the row's `start`, `end` and `observed` count, the
            columns of `score`, and one for each of the hubs' 23 quantiles, such as `0.5`.
        estimates: At each `origin` with a fit, its `log_likelihood`, whether it `converged`, and
            the free parameters.
        cases: The latest counts of each series, up to the last row that was forecast.
        warnings: Reasons to doubt some of the forecasts.
        notes: What was done with the covariates.
    """

    forecasts: pd.DataFrame
    estimates: pd.DataFrame
    cases: dict[str, pd.DataFrame]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def scores(self) -> pd.DataFrame:
        """The mean scores of each `horizon` and `method`, and the `count` of forecasts in them.

        `relative_wis` and `relative_wis_log` are the model's score over the method's, on the
        forecasts that both made: below 1, the model did better.
        """
        scored = self.forecasts.dropna(subset="observed")
        own = scored.loc[scored["method"] == MODEL, [*_TASK, "wis", "wis_log"]]
        groups = scored.merge(own, on=_TASK, suffixes=("", "_model")).groupby(
            ["horizon", "method"], sort=False
        )
        means: Any = groups[[*SCORES, "wis_model", "wis_log_model"]].mean()
        means.insert(0, "count", groups.size())
        for key in ("wis", "wis_log"):
            means[f"relative_{key}"] = means.pop(f"{key}_model") / means[key]
        return means.reset_index().sort_values("horizon", kind="stable", ignore_index=True)

    def to_hub(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        target: str = "inc cases",
        location: str | None = None,
    ) -> pd.DataFrame:
        """The model's quantiles in the hubverse's columns.

        The reference date is the last day of the first row after an origin, whose horizon is 0.

        Args:
            path: A CSV file to write as well.
            target: The hub's name for what is counted.
            location: The hub's name for the place; by default the name of each series.
        """
        rows = model_forecasts(self)
        first = rows.assign(end=rows.groupby("origin")["end"].transform("min"))
        quantiles = rows.loc[:, list(HUB_LEVELS)]
        return hub_table(rows, quantiles, last_days(first), target, location, path)


def model_forecasts(backtest: Backtest) -> pd.DataFrame:
    return backtest.forecasts.loc[backtest.forecasts["method"] == MODEL].reset_index(drop=True)


def score_cells(scores: Any) -> dict[str, str]:
    """Some mean scores as text, by heading."""
    texts = [count_text(scores[key]) for key in SCORES[:3]]
    return dict(zip(_HEADINGS, texts + [f"{scores[key]:.0%}" for key in SCORES[3:]], strict=True))


@as_text.register
def _(backtest: Backtest) -> str:
    lines = [["horizon", "method", "count", *_HEADINGS, "relative WIS", "relative log WIS"]]
    for row in backtest.scores.to_dict("records"):
        ratios = [row[f"relative_{key}"] for key in ("wis", "wis_log")]
        relative = ["" if row["method"] == MODEL or np.isnan(x) else f"{x:.2f}" for x in ratios]
        place = [str(row[key]) for key in ("horizon", "method", "count")]
        lines.append([*place, *score_cells(row).values(), *relative])
    if not lines[1:]:
        return "No forecast has a count to score it by."
    meaning = "A relative score is the model's over the baseline's: below 1, the model did better."
    return f"{aligned(lines)}\n\n{meaning}"


@as_json.register
def _(backtest: Backtest) -> dict[str, Any]:
    rows, levels = model_forecasts(backtest), list(HUB_LEVELS)
    return {
        "scores": records(backtest.scores),
        "forecasts": records(rows.drop(columns=["method", *levels]), rows.loc[:, levels]),
        "estimates": records(backtest.estimates),
        "warnings": backtest.warnings,
        "notes": backtest.notes,
    }
