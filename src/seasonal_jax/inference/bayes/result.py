"""The draws of a posterior and their summary."""

import dataclasses
import warnings
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from seasonal_jax.extras import require_extra
from seasonal_jax.inference.likelihood.observation import ANSWERS
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.mle.intervals import Interval
from seasonal_jax.inference.mle.result import Fit, aligned, range_text

# With more failures than this leaves, they could make up most of a tail.
_LEAST_KNOWN = 0.99


def import_arviz() -> ModuleType:
    # On being imported, ArviZ 0.23 announces its successor.
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return require_extra("arviz", "bayes")


class PosteriorVariable(NamedTuple):
    name: str  # among the draws
    title: str
    fitted: Interval
    answer: tuple[str, int] | None  # its key in ANSWERS and its series; None for a parameter


def variables_of(fit: Fit) -> list[PosteriorVariable]:
    """The free parameters in order, then the answers that the fit has."""
    # NetCDF forbids a slash, and the two dimensions have their names.
    found = [
        PosteriorVariable(name.replace("/", "∕") + "_" * (name in ("chain", "draw")), name, x, None)
        for name, x in fit.parameters.items()
    ]
    runs = list(fit._answers.items())[: None if fit._problem.apart else 1]
    for key, answer in ANSWERS.items():
        for index, (series, answers) in enumerate(runs):
            whose = f"@{series}" * fit._problem.apart
            taken = any(name.partition("@")[0] == key for name in fit.parameters)
            name = "derived_" * taken + key + whose.replace("/", "∕")
            if (fitted := answers[key]) is not None:
                found.append(PosteriorVariable(name, answer.title + whose, fitted, (key, index)))
    return found


class SummaryRow(NamedTuple):
    title: str
    draws: Floats  # chains × draws
    interval: Interval
    r_hat: float
    effective: float  # the lesser of the bulk's and the tails' effective sample sizes
    fitted: Interval
    prior: str | None  # None for an answer


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws from a posterior. It prints as a table of medians and central 95% intervals.

    Attributes:
        fit: The fit whose likelihood was sampled.
        warnings: Reasons to doubt the draws, the fit's own included.
    """

    fit: Fit
    warnings: tuple[str, ...]
    _tree: xr.DataTree

    @property
    def draws(self) -> xr.Dataset:
        """Each free parameter, `r0` and `final_size`, by `chain` and `draw`."""
        return self._tree["posterior"].to_dataset()

    @property
    def inference_data(self) -> Any:
        """The groups `posterior` and `sample_stats`, as the installed ArviZ's functions take them.

        That is an `InferenceData` before ArviZ 1, and an `xarray.DataTree` since.
        """
        arviz, tree = import_arviz(), self._tree.copy()
        return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree

    @property
    def parameters(self) -> dict[str, Interval]:
        return {row.title: row.interval for row in self._rows() if row.prior}

    @property
    def r0(self) -> Interval | None:
        """None where the model has none, or where each series has its own: see `draws`."""
        return self._answer("r0")

    @property
    def final_size(self) -> Interval | None:
        """None where the model has none, or where each series has its own: see `draws`."""
        return self._answer("final_size")

    @property
    def r_hat(self) -> float:
        """The largest rank-normalised split R-hat of a parameter. Trust it below 1.01."""
        return float(np.max([row.r_hat for row in self._rows() if row.prior]))

    @property
    def divergences(self) -> int:
        return int(self._tree["sample_stats"]["diverging"].to_numpy().sum())

    @property
    def _values(self) -> Floats:
        """One row a draw, chain after chain."""
        return np.stack([row.draws.ravel() for row in self._rows() if row.prior], axis=1)

    def _answer(self, key: str) -> Interval | None:
        own = (row for row in self._rows() if not row.prior and row.title == ANSWERS[key].title)
        return next((row.interval for row in own), None)

    def _rows(self) -> list[SummaryRow]:
        rows, sampled = [], self.draws
        for name, title, fitted, answer in variables_of(self.fit):
            draws, attributes = (
                sampled[name].transpose("chain", "draw").to_numpy(),
                sampled[name].attrs,
            )
            known = np.isfinite(draws)
            kept = draws[known] if known.mean() >= _LEAST_KNOWN else draws
            median, low, high = np.quantile(kept, [0.5, 0.025, 0.975]).tolist()
            interval = Interval(median, low, high, "posterior" if low <= high else None)
            effective = min(float(attributes["ess_bulk"]), float(attributes["ess_tail"]))
            prior = None if answer else str(attributes["prior"])
            rows.append(
                SummaryRow(
                    title, draws, interval, float(attributes["r_hat"]), effective, fitted, prior
                )
            )
        return rows

    def _summary(self) -> dict[str, Any]:
        """What the command prints as JSON."""

        def plain(row: SummaryRow) -> dict[str, Any]:
            ends = {key: getattr(row.interval, key) for key in ("value", "low", "high")}
            prior = {"prior": row.prior} if row.prior else {}
            return ends | {"r_hat": row.r_hat, "effective_draws": row.effective} | prior

        pairs = list(zip(variables_of(self.fit), self._rows(), strict=True))
        each = {variable.answer: plain(row) for variable, row in pairs}
        apart = self.fit._problem.apart
        return {
            "r_hat": self.r_hat,
            "divergences": self.divergences,
            "parameters": {row.title: plain(row) for _, row in pairs if row.prior},
            **{key: None if apart else each.get((key, 0)) for key in ANSWERS},
            "series": {
                name: {key: each.get((key, index * apart)) for key in ANSWERS}
                for index, name in enumerate(self.fit.series)
            },
            "warnings": self.warnings,
        }

    def _cells(self) -> list[tuple[str, ...]]:
        lines: list[tuple[str, ...]] = [
            ("", "median", "95% interval", "R-hat", "effective", "the fit's", "prior")
        ]
        for row in self._rows():
            checks = (f"{row.r_hat:.3f}", f"{row.effective:.0f}") if row.r_hat > 0 else ("", "")
            ranges = range_text(row.interval), *checks, range_text(row.fitted)
            lines.append((row.title, row.interval._texts()[0], *ranges, row.prior or ""))
        return lines

    def _verdict(self) -> str:
        sizes = self.draws.sizes
        return (
            f"{sizes['chain']} chains of {sizes['draw']} draws, largest R-hat {self.r_hat:.3f}, "
            f"{self.divergences} divergent"
        )

    def _text(self) -> str:
        return f"{aligned(self._cells())}\n\n{self._verdict()}"

    def __repr__(self) -> str:
        return "\n".join([self._text(), *(f"warning: {x}" for x in self.warnings)])
