"""The draws of a posterior and their summary."""

import dataclasses
import warnings
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from seasonal_jax.extras import require_extra
from seasonal_jax.inference.display import PrintsAsTable, as_json, as_text
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.mle.derived_quantities import DERIVED
from seasonal_jax.inference.mle.intervals import Interval, interval_texts
from seasonal_jax.inference.mle.result import Fit, details_of
from seasonal_jax.tables import aligned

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
    derived: tuple[str, int] | None  # its key in DERIVED and its series; None for a parameter


def variables_of(fit: Fit) -> list[PosteriorVariable]:
    """The free parameters in order, then the derived quantities that the fit has."""
    # NetCDF forbids a slash, and the two dimensions have their names.
    found = [
        PosteriorVariable(name.replace("/", "∕") + "_" * (name in ("chain", "draw")), name, x, None)
        for name, x in fit.parameters.items()
    ]
    separate = details_of(fit).problem.separate_models
    runs = list(details_of(fit).derived.items())[: None if separate else 1]
    for key, quantity in DERIVED.items():
        for index, (series, own) in enumerate(runs):
            whose = f"@{series}" * separate
            taken = any(name.partition("@")[0] == key for name in fit.parameters)
            name = "derived_" * taken + key + whose.replace("/", "∕")
            if (fitted := own[key]) is not None:
                found.append(PosteriorVariable(name, quantity.title + whose, fitted, (key, index)))
    return found


class SummaryRow(NamedTuple):
    title: str
    draws: Floats  # chains × draws
    interval: Interval
    r_hat: float
    ess: float  # the lesser of the bulk and the tail effective sample size
    fitted: Interval
    prior: str | None  # None for a derived quantity


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior(PrintsAsTable):
    """Draws from a posterior. It prints as a table of medians and 95% credible intervals (CrI).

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
        """The median and the central 95% credible interval of each free parameter."""
        return {row.title: row.interval for row in summary_rows(self) if row.prior}

    @property
    def r0(self) -> Interval | None:
        """None where the model has none, or where each series has its own: see `draws`."""
        return self._derived("r0")

    @property
    def final_size(self) -> Interval | None:
        """None where the model has none, or where each series has its own: see `draws`."""
        return self._derived("final_size")

    @property
    def r_hat(self) -> float:
        """The largest rank-normalised split R-hat of a parameter. Trust it below 1.01."""
        return float(np.max([row.r_hat for row in summary_rows(self) if row.prior]))

    @property
    def divergences(self) -> int:
        return int(self._tree["sample_stats"]["diverging"].to_numpy().sum())

    def _derived(self, key: str) -> Interval | None:
        rows = {row.title: row.interval for row in summary_rows(self) if not row.prior}
        return rows.get(DERIVED[key].title)


def tree_of(posterior: Posterior) -> xr.DataTree:
    """The groups `posterior` and `sample_stats`, which need no ArviZ."""
    return posterior._tree


def summary_rows(posterior: Posterior) -> list[SummaryRow]:
    """One for each of `variables_of` its fit."""
    rows, sampled = [], posterior.draws
    for name, title, fitted, derived in variables_of(posterior.fit):
        draws, about = sampled[name].transpose("chain", "draw").to_numpy(), sampled[name].attrs
        known = np.isfinite(draws)
        kept = draws[known] if known.mean() >= _LEAST_KNOWN else draws
        median, low, high = np.quantile(kept, [0.5, 0.025, 0.975]).tolist()
        interval = Interval(median, low, high, "posterior" if low <= high else None)
        ess = min(float(about["ess_bulk"]), float(about["ess_tail"]))
        prior = None if derived else str(about["prior"])
        rows.append(SummaryRow(title, draws, interval, float(about["r_hat"]), ess, fitted, prior))
    return rows


def posterior_cells(posterior: Posterior) -> list[list[str]]:
    lines = [["", "median", "95% CrI", "R-hat", "ESS", "95% CI (ML fit)", "prior"]]
    for row in summary_rows(posterior):
        checks = (f"{row.r_hat:.3f}", f"{row.ess:.0f}") if row.r_hat > 0 else ("", "")
        fitted = interval_texts(row.fitted)[1]
        lines.append([row.title, *interval_texts(row.interval), *checks, fitted, row.prior or ""])
    return lines


def convergence_text(posterior: Posterior) -> str:
    chains = "{chain} chains of {draw} draws".format_map(posterior.draws.sizes)
    return f"{chains}, largest R-hat {posterior.r_hat:.3f}, {posterior.divergences} divergent"


@as_text.register
def _(posterior: Posterior) -> str:
    return f"{aligned(posterior_cells(posterior))}\n\n{convergence_text(posterior)}"


@as_json.register
def _(posterior: Posterior) -> dict[str, Any]:
    def plain(row: SummaryRow) -> dict[str, Any]:
        ends = {key: getattr(row.interval, key) for key in ("value", "low", "high")}
        prior = {"prior": row.prior} if row.prior else {}
        return ends | {"r_hat": row.r_hat, "effective_draws": row.ess} | prior

    fit, rows = posterior.fit, summary_rows(posterior)
    each = {x.derived: plain(row) for x, row in zip(variables_of(fit), rows, strict=True)}
    separate = details_of(fit).problem.separate_models
    return {
        "r_hat": posterior.r_hat,
        "divergences": posterior.divergences,
        "parameters": {row.title: plain(row) for row in rows if row.prior},
        **{key: None if separate else each.get((key, 0)) for key in DERIVED},
        "series": {
            name: {key: each.get((key, index * separate)) for key in DERIVED}
            for index, name in enumerate(fit.series)
        },
        "warnings": posterior.warnings,
    }
