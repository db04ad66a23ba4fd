"""The result of a forecast."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from seasonal_jax.inference.bayes.result import Posterior
from seasonal_jax.inference.forecasting.interventions import Change
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.mle.result import Fit, aligned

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
class Forecast:
    """Counts to come, with 95% bands. It prints as a table.

    Attributes:
        table: One row for each `series`, `scenario` ("unchanged" or "changed") and time from
            `start` to `end`. `expected` is the median over draws of the mean count, and
            `expected_low` to `expected_high` its band. `low` to `high` is the band of the count
            itself, its scatter included. `cases` has the data where a change lies within them.
        totals: The same for the sum of those rows, with the scenario "averted" for unchanged less
            changed. A compartment's level has no total.
        source: The fit or the posterior.
        warnings: Reasons to doubt the forecast, those of its source included.
    """

    table: pd.DataFrame
    totals: pd.DataFrame
    source: Fit | Posterior
    changes: tuple[Change, ...]
    warnings: tuple[str, ...]

    @classmethod
    def _of(
        cls,
        source: Fit | Posterior,
        changes: tuple[Change, ...],
        rows: list[pd.DataFrame],
        totals: list[pd.DataFrame],
        warnings: tuple[str, ...],
    ) -> "Forecast":
        table = pd.concat(rows, ignore_index=True).loc[:, [*_LABELS, "cases", *_BAND]]
        sums = pd.concat(totals or [table.iloc[:0]], ignore_index=True).loc[:, _LABELS + _BAND]
        table.attrs = {}
        return cls(table, sums, source, changes, warnings)

    @property
    def fit(self) -> Fit:
        return self.source.fit if isinstance(self.source, Posterior) else self.source

    def _summary(self) -> dict[str, Any]:
        """What the command prints as JSON."""

        def records(table: pd.DataFrame) -> Any:
            dated = [side for side in ("start", "end") if table[side].dtype.kind == "M"]
            return table.assign(**{side: table[side].map(_moment) for side in dated}).to_dict(
                "records"
            )

        return {
            "changes": list(map(str, self.changes)),
            "rows": records(self.table),
            "totals": records(self.totals),
            "warnings": self.warnings,
        }

    def _cells(self, table: pd.DataFrame) -> list[list[str]]:
        labels = ["series"] * (len(self.fit.series) > 1) + ["scenario"] * bool(self.changes)
        lines = [[*labels, "start", "end", "expected", "95% band", "95% of counts"]]
        for row in table.to_dict("records"):
            expected, *ends = (_count(row[key]) for key in _BAND)
            counts = "" if row["scenario"] == AVERTED else " to ".join(ends[2:])
            times = _moment(row["start"]), _moment(row["end"])
            lines.append(
                [*(row[key] for key in labels), *times, expected, " to ".join(ends[:2]), counts]
            )
        return lines

    def _text(self) -> str:
        parts = [f"changed: {'; '.join(map(str, self.changes))}"] if self.changes else []
        parts.append(aligned(self._cells(self.table)))
        if len(self.totals):
            parts.append("in all:\n" + aligned(self._cells(self.totals)))
        return "\n\n".join(parts)

    def __repr__(self) -> str:
        return "\n".join([self._text(), *(f"warning: {x}" for x in self.warnings)])


def _moment(time: Any) -> str:
    return f"{time:.8g}" if isinstance(time, float) else time.isoformat().removesuffix("T00:00:00")


def _count(x: float) -> str:
    return f"{x:.0f}" if 100 <= abs(x) < 1e12 else f"{x:.3g}"
