"""The result of a fit."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from seasonal_jax import __version__
from seasonal_jax.errors import InputError
from seasonal_jax.inference.display import PrintsAsTable, as_json, as_text
from seasonal_jax.inference.latent.states import Estimated, bands, compartments_and_parameters
from seasonal_jax.inference.likelihood.build import build_problem
from seasonal_jax.inference.likelihood.distributions import FAMILIES, Family
from seasonal_jax.inference.likelihood.log_likelihood import LogLikelihood
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.likelihood.problem import ObservedSeries, Problem, split_means
from seasonal_jax.inference.likelihood.specification import Specification
from seasonal_jax.inference.mle.derived_quantities import DERIVED
from seasonal_jax.inference.mle.intervals import Interval, interval_texts
from seasonal_jax.model.base import Model
from seasonal_jax.numerics.estimate import tolerance
from seasonal_jax.progress import silent
from seasonal_jax.tables import aligned

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False)
class FittedSeries:
    """One series: its model at the estimates, and its rows with the `fitted` mean of each."""

    model: Model
    table: "pd.DataFrame"
    r0: Interval | None
    final_size: Interval | None


@dataclasses.dataclass(frozen=True, eq=False)
class FitDetails:
    """What the rest of the library reads of a `Fit`, through `details_of`."""

    spec: Specification
    problem: Problem
    parameters: dict[str, Interval]
    derived: dict[str, dict[str, Interval | None]]  # by series, then by key of DERIVED
    means: Floats  # of all rows, series after series, serosurveys last
    covariance: Floats  # in the coordinates of the problem's space; NaN unless converged
    noises: Floats | None = None  # with process noise, those of the rows' predictive distributions

    @property
    def estimates(self) -> Floats:
        return np.array([found.value for found in self.parameters.values()])

    @functools.cached_property
    def fitted(self) -> list[tuple[ObservedSeries, Floats]]:
        """Each series and serosurvey at the estimates, with the means of its rows."""
        return split_means(self.problem.series_at(self.estimates), self.means)

    @property
    def estimated(self) -> Estimated:
        return Estimated(self.spec, self.problem, self.estimates, self.covariance)

    def predictive(self, name: str) -> tuple[Family, Any]:
        """The distribution of a series' counts round their fitted means, and its noise."""
        index = [one.name for one in self.problem.series].index(name)
        one = self.fitted[index][0]
        if self.noises is None:
            return FAMILIES[one.family], one.noise
        noises = split_means(self.problem.series, self.noises)[index][1]
        return FAMILIES[one.predictive_family], noises

    def common(self, key: str) -> Interval | None:
        """A derived quantity, if it is the same in every series."""
        own = [found for each in self.derived.values() if (found := each[key]) is not None]
        if len(own) < len(self.derived):
            return None
        same = np.allclose([found.value for found in own], own[0].value, rtol=1e-7, atol=0)
        return max(own, key=lambda found: found.high - found.low) if same else None

    def rows(self) -> list[tuple[str, Interval]]:
        """Every estimate under the name that users see."""
        rows = list(self.parameters.items())
        for key, quantity in DERIVED.items():
            each = {f"@{name}": own[key] for name, own in self.derived.items()}
            shown = {"": common} if (common := self.common(key)) else each
            rows += [(quantity.title + suffix, found) for suffix, found in shown.items() if found]
        return rows


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(PrintsAsTable):
    """Maximum-likelihood estimates with 95% confidence intervals. It prints as a table.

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
    # Released arguments of the constructor, so they keep these names. See `FitDetails`.
    _request: Specification
    _answers: dict[str, dict[str, Interval | None]]
    _means: Floats
    _covariance: Floats
    _noises: Floats | None = dataclasses.field(default=None, kw_only=True)

    @functools.cached_property
    def _details(self) -> FitDetails:
        found = self.parameters, self._answers, self._means, self._covariance, self._noises
        return FitDetails(self._request, build_problem(self._request), *found)

    @functools.cached_property
    def series(self) -> dict[str, FittedSeries]:
        """Each series by its name; a single one is called `"cases"`."""
        pairs = zip(self._request.tables.items(), self._details.fitted, strict=False)
        return {
            name: FittedSeries(one.model, table.assign(fitted=means), **self._answers[name])
            for (name, table), (one, means) in pairs
        }

    @property
    def model(self) -> Model:
        """The model at the estimates, with the `start` of its run."""
        if self._details.problem.separate_models:
            raise InputError("each series has its own model; use fit.series[name].model")
        return self._details.fitted[0][0].model

    @property
    def table(self) -> "pd.DataFrame":
        """The rows with the `fitted` mean of each; of several series, with a column `series`.

        With process noise, that mean is predicted from the rows before it.
        """
        import pandas as pd

        one, *rest = [own.table.assign(series=name) for name, own in self.series.items()]
        return pd.concat([one, *rest], ignore_index=True) if rest else one.drop(columns="series")

    @functools.cached_property
    def states(self) -> "pd.DataFrame":
        """The compartments, and each parameter that has noise, given all the counts.

        `states["I"]` has the median `value` and the 95% band from `low` to `high`, by `date` (or
        `time`) at the edges of the rows; and by `series` first, if each has its own run.
        """
        return bands(self._details.estimated, compartments_and_parameters, silent)

    @property
    def r0(self) -> Interval | None:
        """None where the model has none, or where it differs between series."""
        return self._details.common("r0")

    @property
    def final_size(self) -> Interval | None:
        """None where the model has none, or where it differs between series."""
        return self._details.common("final_size")

    @property
    def aic(self) -> float:
        """2 × free parameters − 2 × log-likelihood. Of fits to the same rows, lower is better."""
        return 2 * len(self.parameters) - 2 * self.log_likelihood

    @property
    def likelihood(self) -> LogLikelihood:
        """The function that was maximised."""
        return LogLikelihood(self._details.problem, tolerance(None))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RecordedFit(Fit):
    """A fit that knows the `command` (if any) and the `version` of seasonal-jax that made it."""

    command: str | None = None
    version: str = __version__


def details_of(fit: Fit) -> FitDetails:
    return fit._details


def recorded(fit: Fit, command: str | None = None) -> RecordedFit:
    if not isinstance(fit, Fit):
        raise InputError(f"give the result of sj.fit or sj.load_fit, not {fit!r:.40}")
    if isinstance(fit, RecordedFit):
        return fit
    fields = {field.name: getattr(fit, field.name) for field in dataclasses.fields(fit)}
    return RecordedFit(**fields, command=command)


@as_json.register
def _(fit: Fit) -> dict[str, Any]:
    def plain(intervals: dict[str, Any]) -> dict[str, Any]:
        return {name: found and dataclasses.asdict(found) for name, found in intervals.items()}

    return {
        "converged": fit.converged,
        "log_likelihood": fit.log_likelihood,
        "aic": fit.aic,
        "parameters": plain(fit.parameters),
        **plain({key: details_of(fit).common(key) for key in DERIVED}),
        "series": {name: plain(own) for name, own in details_of(fit).derived.items()},
        "optima": fit.optima,
        "warnings": fit.warnings,
        "notes": fit.notes,
    }


@as_text.register
def _(fit: Fit) -> str:
    rows = details_of(fit).rows()
    cells = [(name, *interval_texts(x), "by profile" * (x.method == "profile")) for name, x in rows]
    table = aligned([("", "estimate", "95% CI", ""), *cells])
    verdict = "converged" if fit.converged else "NOT converged"
    return f"{table}\n\nlog-likelihood {fit.log_likelihood:.3f}, AIC {fit.aic:.2f}, {verdict}"
