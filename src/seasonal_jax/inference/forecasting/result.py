"""The result of a forecast."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from seasonal_jax.inference.bayes.result import Posterior
from seasonal_jax.inference.display import PrintsAsTable, as_json, as_text
from seasonal_jax.inference.forecasting.interventions import Change
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.mle.result import Fit
from seasonal_jax.tables import aligned

UNCHANGED, CHANGED, AVERTED = "unchanged", "changed", "averted"
_BAND = ["expected", "expected_low", "expected_high", "low", "high"]
_LABELS = ["series", "scenario", "start", "end"]


def band(means: Floats, counts: Floats | None = None) -> dict[str, Any]:
    """The columns of a forecast, from draws along the first axis."""
    ends = [np.nan] * 2
    if counts is not None:
        ends = np.quantile(counts, [0.025, 0.975], axis=0, method="inverted_cdf")
    return dict(zip(_BAND, [*np.quantile(means, [0.5, 0.025, 0.975], axis=0), *ends], strict=True))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast(PrintsAsTable):
    """Predicted counts, with 95% intervals. It prints as a table.

    Attributes:
        table: One row for each `series`, `scenario` ("unchanged" or "changed") and time from
            `start` to `end`. `expected` is the median over draws of the mean count, and
            `expected_low` to `expected_high` its interval. `low` to `high` is the prediction
            interval of the count. `cases` has the data where a change lies within them.
        totals: The same for the sum of those rows, with the scenario "averted" for unchanged less
            changed. A compartment's level has no total.
        source: The fit or the posterior.
        changes: The interventions of the scenario "changed".
        warnings: Reasons to doubt the forecast, those of its source included.
    """

    table: pd.DataFrame
    totals: pd.DataFrame
    source: Fit | Posterior
    changes: tuple[Change, ...]
    warnings: tuple[str, ...]

    @property
    def fit(self) -> Fit:
        return self.source.fit if isinstance(self.source, Posterior) else self.source


def joined(
    rows: list[pd.DataFrame], totals: list[pd.DataFrame]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A forecast's `table` and `totals`, from those of each series and scenario."""
    table = pd.concat(rows, ignore_index=True).loc[:, [*_LABELS, "cases", *_BAND]]
    sums = pd.concat(totals or [table.iloc[:0]], ignore_index=True).loc[:, _LABELS + _BAND]
    table.attrs = {}
    return table, sums


def forecast_cells(forecast: Forecast, table: pd.DataFrame) -> list[list[str]]:
    labels = ["series"] * (len(forecast.fit.series) > 1) + ["scenario"] * bool(forecast.changes)
    lines = [[*labels, "start", "end", "expected", "95% interval", "95% prediction interval"]]
    for row in table.to_dict("records"):
        expected, *ends = (_count(row[key]) for key in _BAND)
        counts = "" if row["scenario"] == AVERTED else " to ".join(ends[2:])
        place = [*(row[key] for key in labels), _moment(row["start"]), _moment(row["end"])]
        lines.append([*place, expected, " to ".join(ends[:2]), counts])
    return lines


@as_text.register
def _(forecast: Forecast) -> str:
    parts = [f"changed: {'; '.join(map(str, forecast.changes))}"] if forecast.changes else []
    parts.append(aligned(forecast_cells(forecast, forecast.table)))
    if len(forecast.totals):
        parts.append("totals:\n" + aligned(forecast_cells(forecast, forecast.totals)))
    return "\n\n".join(parts)


@as_json.register
def _(forecast: Forecast) -> dict[str, Any]:
    def records(table: pd.DataFrame) -> Any:
        dated = [side for side in ("start", "end") if table[side].dtype.kind == "M"]
        return table.assign(**{side: table[side].map(_moment) for side in dated}).to_dict("records")

    return {
        "changes": list(map(str, forecast.changes)),
        "rows": records(forecast.table),
        "totals": records(forecast.totals),
        "warnings": forecast.warnings,
    }


def _moment(time: Any) -> str:
    return f"{time:.8g}" if isinstance(time, float) else time.isoformat().removesuffix("T00:00:00")


def _count(x: float) -> str:
    return f"{x:.0f}" if 100 <= abs(x) < 1e12 else f"{x:.3g}"
