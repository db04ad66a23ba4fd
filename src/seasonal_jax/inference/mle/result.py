"""The result of a fit."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from seasonal_jax.errors import InputError
from seasonal_jax.inference.likelihood.build import build_problem
from seasonal_jax.inference.likelihood.log_likelihood import LogLikelihood
from seasonal_jax.inference.likelihood.observation import ANSWERS
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.likelihood.problem import ObservedSeries, Problem
from seasonal_jax.inference.likelihood.specification import Specification
from seasonal_jax.inference.mle.intervals import Interval
from seasonal_jax.model.base import Model
from seasonal_jax.numerics.estimate import tolerance

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False)
class FittedSeries:
    """One series: its model at the estimates, and its rows with the `fitted` mean of each."""

    model: Model
    table: "pd.DataFrame"
    r0: Interval | None
    final_size: Interval | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates with 95% intervals. It prints as a table.

    Attributes:
        parameters: An `Interval` (`value`, `low`, `high`) for each free parameter.
        log_likelihood: At the estimates, constants included.
        converged: Whether the estimates are a maximum. If not, there are no intervals.
        optima: The log-likelihood at which each start ended, best first.
        warnings: Reasons to doubt the estimates or their intervals.
        notes: Choices made, and why there is no R0 or final size.
    """

    parameters: dict[str, Interval]
    log_likelihood: float
    converged: bool
    optima: tuple[float, ...]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _request: Specification
    _answers: dict[str, dict[str, Interval | None]]  # by series, then by key of ANSWERS
    _means: Floats  # of all rows, series after series, serosurveys last
    _covariance: Floats  # in the coordinates of the problem's space; NaN unless converged

    @functools.cached_property
    def _problem(self) -> Problem:
        return build_problem(self._request)

    @property
    def _values(self) -> Floats:
        return np.array([estimate.value for estimate in self.parameters.values()])

    @functools.cached_property
    def _fitted(self) -> list[tuple[ObservedSeries, Floats]]:
        """Each series and serosurvey at the estimates, with the means of its rows."""
        series = self._problem.series_at(self._values)
        ends = np.cumsum([len(one.counts) for one in series])
        return list(zip(series, np.split(self._means, ends[:-1]), strict=True))

    @functools.cached_property
    def series(self) -> dict[str, FittedSeries]:
        """Each series by its name; a single one is called `"cases"`."""
        tables = self._request.tables
        return {
            one.name: FittedSeries(
                one.model, tables[one.name].assign(fitted=means), **self._answers[one.name]
            )
            for one, means in self._fitted
            if not one.is_survey
        }

    @property
    def model(self) -> Model:
        """The model at the estimates, with the `start` of its run."""
        if self._problem.apart:
            raise InputError("each series has its own model; use fit.series[name].model")
        return self._fitted[0][0].model

    @property
    def table(self) -> "pd.DataFrame":
        """The rows with the `fitted` mean of each; of several series, with a column `series`."""
        import pandas as pd

        tables = [one.table.assign(series=name) for name, one in self.series.items()]
        return (
            pd.concat(tables, ignore_index=True) if tables[1:] else tables[0].drop(columns="series")
        )

    @property
    def r0(self) -> Interval | None:
        """None where the model has none, or where it differs between series."""
        return self._common("r0")

    @property
    def final_size(self) -> Interval | None:
        """None where the model has none, or where it differs between series."""
        return self._common("final_size")

    @property
    def aic(self) -> float:
        """2 × free parameters − 2 × log-likelihood. Of fits to the same rows, lower is better."""
        return 2 * len(self.parameters) - 2 * self.log_likelihood

    @property
    def likelihood(self) -> LogLikelihood:
        """The function that was maximised."""
        return LogLikelihood(self._problem, tolerance(None))

    def _common(self, key: str) -> Interval | None:
        own = [found for answers in self._answers.values() if (found := answers[key]) is not None]
        if len(own) < len(self._answers):
            return None
        same = np.allclose([found.value for found in own], own[0].value, rtol=1e-7, atol=0)
        return max(own, key=lambda found: found.high - found.low) if same else None

    def _rows(self) -> list[tuple[str, Interval]]:
        """Every estimate under the name that users see."""
        rows = list(self.parameters.items())
        for key, answer in ANSWERS.items():
            each = {f"@{name}": answers[key] for name, answers in self._answers.items()}
            shown = {"": common} if (common := self._common(key)) else each
            rows += [(answer.title + suffix, found) for suffix, found in shown.items() if found]
        return rows

    def _summary(self) -> dict[str, Any]:
        """What the command prints as JSON."""

        def plain(found: Interval | None) -> dict[str, Any] | None:
            return None if found is None else dataclasses.asdict(found)

        return {
            "converged": self.converged,
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "parameters": {name: plain(found) for name, found in self.parameters.items()},
            **{key: plain(self._common(key)) for key in ANSWERS},
            "series": {
                name: {key: plain(found) for key, found in answers.items()}
                for name, answers in self._answers.items()
            },
            "optima": self.optima,
            "warnings": self.warnings,
            "notes": self.notes,
        }

    def _text(self) -> str:
        lines = [("", "estimate", "95% interval", "")]
        for name, found in self._rows():
            method = "by profile" * (found.method == "profile")
            lines.append((name, found._texts()[0], range_text(found), method))
        table = aligned(lines)
        verdict = "converged" if self.converged else "NOT converged"
        return f"{table}\n\nlog-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.2f}, {verdict}"

    def __repr__(self) -> str:
        remarks = [f"note: {x}" for x in self.notes] + [f"warning: {x}" for x in self.warnings]
        return "\n".join([self._text(), *remarks])


def range_text(found: Interval) -> str:
    return " to ".join(found._texts()[1:]) if found.method else "none"


def aligned(lines: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
