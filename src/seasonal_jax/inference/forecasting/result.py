"""The result of a forecast."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from seasonal_jax.errors import InputError
from seasonal_jax.inference.bayes.result import Posterior
from seasonal_jax.inference.display import PrintsAsTable, as_json, as_text
from seasonal_jax.inference.forecasting.interventions import Change
from seasonal_jax.inference.forecasting.quantiles import (
    HUB_LEVELS,
    checked_levels,
    hub_table,
    last_days,
    quantiles_of,
)
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.mle.result import Fit, details_of
from seasonal_jax.tables import aligned

CHANGED, AVERTED = "changed", "averted"
_BAND = ["expected", "expected_low", "expected_high", "low", "high"]
_LABELS = ["series", "scenario", "start", "end"]
_PAIRED = ["averted", "averted_low", "averted_high", "share", "probability"]
DIFFERENCES = ["series", "scenario", "versus", "start", "end", *_PAIRED]


def band(means: Floats, counts: Floats | None = None) -> dict[str, Any]:
    """The columns of a forecast, from draws along the first axis."""
    ends = [np.nan] * 2
    if counts is not None:
        ends = np.quantile(counts, [0.025, 0.975], axis=0, method="inverted_cdf")
    return dict(zip(_BAND, [*np.quantile(means, [0.5, 0.025, 0.975], axis=0), *ends], strict=True))


def difference(totals: Floats, others: Floats) -> dict[str, float]:
    """The cases that a scenario averts, from its totals and another's at the same draws."""
    averted = others - totals
    share = np.median(averted / np.where(others > 0, others, np.inf))
    # Less than this is the solver's error.
    fewer = np.mean(averted > 1e-6 * abs(others))
    found = [*np.quantile(averted, [0.5, 0.025, 0.975]), share, fewer]
    return dict(zip(_PAIRED, map(float, found), strict=True))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast(PrintsAsTable):
    """Predicted counts, with 95% intervals. It prints as a table.

    Attributes:
        table: One row for each `series`, `scenario` ("unchanged", "changed" or a name) and time
            from `start` to `end`. `expected` is the median over draws of the mean count, and
            `expected_low` to `expected_high` its interval. `low` to `high` is the prediction
            interval of the count. `cases` has the data where a change lies within them.
        totals: The same for the sum of those rows, with the scenario "averted" for unchanged less
            changed. A compartment's level has no total.
        source: The fit or the posterior.
        changes: The interventions of the scenario "changed".
        warnings: Reasons to doubt the forecast, those of its source included.
        scenarios: The interventions of every scenario but "unchanged", by name.
        differences: For each `scenario` `versus` each earlier one, draw by draw: the cases
            `averted`, from `averted_low` to `averted_high`, their median `share` of the other's,
            and the `probability` that there are fewer cases.
        paths: Sample paths of the counts: one row a path, and a column for each row of `table`.
        levels: The levels of the quantiles that were asked for, if any.
    """

    table: pd.DataFrame
    totals: pd.DataFrame
    source: Fit | Posterior
    changes: tuple[Change, ...]
    warnings: tuple[str, ...]
    _: dataclasses.KW_ONLY
    scenarios: dict[str, tuple[Change, ...]] = dataclasses.field(default_factory=dict)
    differences: pd.DataFrame = dataclasses.field(
        default_factory=lambda: pd.DataFrame(columns=DIFFERENCES)
    )
    paths: Floats | None = None
    levels: tuple[float, ...] | None = None

    @property
    def fit(self) -> Fit:
        return self.source.fit if isinstance(self.source, Posterior) else self.source

    def quantiles(self, levels: Sequence[float] | None = None) -> pd.DataFrame:
        """Quantiles of the counts, with the index of `table` and a column for each level.

        Args:
            levels: By default the forecast's own, or else the 23 of the hubs, from 0.01 to 0.99.
        """
        chosen = (self.levels or HUB_LEVELS) if levels is None else checked_levels(levels)
        return pd.DataFrame(quantiles_of(paths_of(self), chosen), self.table.index, list(chosen))

    def to_hub(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        target: str = "inc cases",
        location: str | None = None,
        reference_date: Any = None,
    ) -> pd.DataFrame:
        """The quantiles in the hubverse's columns, with a `scenario_id` if there are scenarios.

        Args:
            path: A CSV file to write as well.
            target: The hub's name for what is counted.
            location: The hub's name for the place; by default the name of each series.
            reference_date: A day of the row that has horizon 0; by default the last day of the
                first row after the data.
        """
        reference = last_days(self.table.loc[after_the_data(self)]).min()
        if reference_date is not None:
            spec = details_of(self.fit).spec
            reference = np.datetime64(spec.label(spec.time_of(reference_date, "reference_date")))
        return hub_table(self.table, self.quantiles(), reference, target, location, path)


def paths_of(forecast: Forecast) -> Floats:
    if forecast.paths is None:
        raise InputError("this forecast has no sample paths; make it with sj.forecast")
    return forecast.paths


def after_the_data(forecast: Forecast) -> Any:
    """Which rows of the table the fit did not have."""
    ends = {name: x["end"].iloc[-1] for name, x in details_of(forecast.fit).spec.tables.items()}
    return (forecast.table["end"] > forecast.table["series"].map(ends.__getitem__)).to_numpy()


def scenarios_of(forecast: Forecast) -> dict[str, tuple[Change, ...]]:
    """A forecast that was constructed as in release 0.1.0 has `changes` alone."""
    return forecast.scenarios or ({CHANGED: forecast.changes} if forecast.changes else {})


def scenario_lines(forecast: Forecast) -> list[str]:
    return [f"{name}: {'; '.join(map(str, own))}" for name, own in scenarios_of(forecast).items()]


def joined(
    rows: list[pd.DataFrame], totals: list[pd.DataFrame]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A forecast's `table` and `totals`, from those of each series and scenario."""
    table = pd.concat(rows, ignore_index=True).loc[:, [*_LABELS, "cases", *_BAND]]
    sums = pd.concat(totals or [table.iloc[:0]], ignore_index=True).loc[:, _LABELS + _BAND]
    table.attrs = {}
    return table, sums


def _label_columns(forecast: Forecast) -> list[str]:
    several = len(forecast.fit.series) > 1
    return ["series"] * several + ["scenario"] * bool(scenarios_of(forecast))


def forecast_cells(forecast: Forecast, table: pd.DataFrame) -> list[list[str]]:
    labels = _label_columns(forecast)
    lines = [[*labels, "start", "end", "expected", "95% interval", "95% prediction interval"]]
    for row in table.to_dict("records"):
        expected, *ends = (count_text(row[key]) for key in _BAND)
        counts = "" if row["scenario"] == AVERTED else " to ".join(ends[2:])
        place = [*(row[key] for key in labels), moment_text(row["start"]), moment_text(row["end"])]
        lines.append([*place, expected, " to ".join(ends[:2]), counts])
    if forecast.levels and table is forecast.table:
        more = [[f"{x:g}" for x in forecast.levels]]
        more += [list(map(count_text, row)) for row in forecast.quantiles().to_numpy()]
        lines = [line + own for line, own in zip(lines, more, strict=True)]
    return lines


def difference_cells(forecast: Forecast) -> list[list[str]]:
    """Empty where `totals` already says it all."""
    labels = [*_label_columns(forecast), "versus"]
    lines = [[*labels, "cases averted", "95% interval", "share", "probability of fewer"]]
    for row in forecast.differences.to_dict("records"):
        averted, *ends = (count_text(row[key]) for key in _PAIRED[:3])
        shares = f"{row['share']:.1%}", f"{row['probability']:.2f}"
        lines.append([*(row[key] for key in labels), averted, " to ".join(ends), *shares])
    return lines if lines[1:] and set(forecast.scenarios) != {CHANGED} else []


@as_text.register
def _(forecast: Forecast) -> str:
    parts = ["\n".join(scenario_lines(forecast)), aligned(forecast_cells(forecast, forecast.table))]
    if len(forecast.totals):
        parts.append("totals:\n" + aligned(forecast_cells(forecast, forecast.totals)))
    if cells := difference_cells(forecast):
        parts.append("paired differences:\n" + aligned(cells))
    return "\n\n".join(filter(None, parts))


@as_json.register
def _(forecast: Forecast) -> dict[str, Any]:
    return {
        "changes": list(map(str, forecast.changes)),
        "scenarios": {name: list(map(str, own)) for name, own in scenarios_of(forecast).items()},
        "rows": records(forecast.table, forecast.quantiles() if forecast.levels else None),
        "totals": records(forecast.totals),
        "differences": records(forecast.differences),
        "warnings": forecast.warnings,
    }


def records(table: pd.DataFrame, quantiles: pd.DataFrame | None = None) -> list[dict[Any, Any]]:
    """The rows for JSON, with dates as text."""
    dated = {str(x): table[x].map(moment_text) for x in table if table[x].dtype.kind == "M"}
    rows = table.assign(**dated).to_dict("records")
    if quantiles is None:
        return rows
    each = quantiles.rename(columns=str).to_dict("records")
    return [row | {"quantiles": own} for row, own in zip(rows, each, strict=True)]


def moment_text(time: Any) -> str:
    return f"{time:.8g}" if isinstance(time, float) else time.isoformat().removesuffix("T00:00:00")


def count_text(x: float) -> str:
    return f"{x:.0f}" if 100 <= abs(x) < 1e12 else f"{x:.3g}"
