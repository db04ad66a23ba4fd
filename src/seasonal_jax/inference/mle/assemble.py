"""From the optima of a search to a `Fit`, with its intervals and its warnings."""

import dataclasses
import itertools
from collections.abc import Collection

import numpy as np

from seasonal_jax.errors import ComputationError, InputError
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.likelihood.problem import Problem
from seasonal_jax.inference.likelihood.specification import Specification
from seasonal_jax.inference.mle.budget import BudgetSpentError
from seasonal_jax.inference.mle.derived_quantities import (
    DERIVED,
    Estimand,
    derived,
    derived_name,
    parameter,
)
from seasonal_jax.inference.mle.diagnostics import fit_notes, fit_warnings
from seasonal_jax.inference.mle.intervals import Interval, covariance_at, intervals
from seasonal_jax.inference.mle.multistart import SAME_OPTIMUM, Multistart
from seasonal_jax.inference.mle.profile_likelihood import Z_95, Profiler, sufficient_tolerance
from seasonal_jax.inference.mle.result import Fit, FitDetails
from seasonal_jax.inference.mle.score_and_information import Point
from seasonal_jax.inference.mle.small_sample import SmallSample
from seasonal_jax.inference.mle.trust_region import LocalOptimum
from seasonal_jax.progress import Announce

_MAX_RESTARTS, _NEARBY = 4, 8
_REMEDY = "allow more time, take fewer starts, or free fewer parameters"


@dataclasses.dataclass
class _Inference:
    """What is known at the best optimum. It stays usable if the budget runs out at any step."""

    multistart: Multistart
    optima: list[LocalOptimum]
    announce: Announce

    def __post_init__(self) -> None:
        self.objective, self.problem = self.multistart.objective, self.multistart.objective.problem
        self.move_to(self.optima[0]._replace(converged=False))

    def move_to(self, optimum: LocalOptimum) -> None:
        self.optimum, self.found, self.notes = optimum, dict[str, Interval](), list[str]()
        self.lacking: dict[str, tuple[str, str]] = {}  # by name, a title and the cause
        self.covariance = np.full((len(optimum.point.at),) * 2, np.nan)

    def run(self, profiled: Collection[str] | None) -> None:
        # A refit for an interval may come upon a better optimum; then all is done again from there.
        best = self.optimum.point
        for restart in range(_MAX_RESTARTS + 1):
            optimum = self.multistart.refine(best.at, self.optima[0].box[1])
            self.move_to(optimum._replace(converged=False))
            if not optimum.converged or restart == _MAX_RESTARTS:
                return
            self.covariance = covariance_at(self.objective, optimum.point, optimum.box)
            self.optimum = optimum
            if profiled is None:
                return
            best = self._add_intervals(profiled)
            if best.value < optimum.point.value + SAME_OPTIMUM:
                return

    def estimands(self) -> tuple[list[Estimand], list[tuple[int, str, str]]]:
        """Also the series, key and name of each derived quantity whose computation failed."""
        problem, at = self.problem, self.optimum.point.at
        self.announce("R0 and final size", 1)
        runs = [i for i, one in enumerate(problem.series) if not one.is_survey]
        found, failed = [parameter(problem, i, at) for i in range(len(at))], []
        for index, key in itertools.product(runs if problem.separate_models else runs[:1], DERIVED):
            name = _derived_name_in(problem, key, problem.series[index].name)
            try:
                found.append(self._derived(index, key, name, at))
            except (InputError, ComputationError) as error:
                cause = str(error).removeprefix(problem.series[index].model.where)
                # The remedy is for those who asked for this quantity; it may even be to use `fit`.
                cause = cause.partition("; ")[0] if isinstance(error, InputError) else cause
                self.lacking[name] = DERIVED[key].title, cause
                failed.append((index, key, name))
        self.found = {q.name: Interval(q.natural(q.measure(at))) for q in found}
        return found, failed

    def _derived(self, series: int, key: str, name: str, at: Floats) -> Estimand:
        return derived(self.problem, series, key, name, at, self.covariance, self.optimum.box)

    def _add_intervals(self, profiled: Collection[str]) -> Point:
        """Returns the best point that was met."""
        (estimands, failed), objective, point = self.estimands(), self.objective, self.optimum.point
        rivals = [
            other.point._replace(at=self.problem.space.canonical(other.point.at, near=point.at))
            for other in self.optima
            if other.point.value > point.value - Z_95**2 / 2
        ]
        guess, tolerance = objective.first_guess.at, sufficient_tolerance(objective, point)
        profiler = Profiler(point, self.covariance, self.optimum.box, guess, rivals, tolerance)
        wanted = [q.name for q in estimands if {q.name, q.name.partition("@")[0]} & {*profiled}]
        small = SmallSample(objective, point, self.covariance)
        self.found = intervals(objective, profiler, estimands, wanted, self.announce, small)
        for own in failed:
            self._add_nearby(profiler, small, *own)
        return max([point, *profiler.near_optimal_points], key=lambda point: point.value)

    def _add_nearby(
        self, profiler: Profiler, small: SmallSample, series: int, key: str, name: str
    ) -> None:
        """On a bound, a model may fail after the data where those that fit as well do not."""
        at, (low, high) = profiler.optimum.at, self.optimum.box
        on_bound = (at <= low) | (at >= high)
        points = [x for x in profiler.points_within(Z_95) if (x.at != at)[on_bound].any()]
        points.sort(key=lambda point: -point.value)
        for point in points[:: len(points) // _NEARBY + 1]:
            try:
                estimand = self._derived(series, key, name, point.at)
            except (InputError, ComputationError):
                continue
            there = dataclasses.replace(
                profiler, optimum=point._replace(value=profiler.optimum.value)
            )
            self.found |= intervals(self.objective, there, [estimand], [name], self.announce, small)
            title, cause = self.lacking.pop(name)
            self.notes.append(
                f"the {title} is that of a fit nearby, whose log-likelihood is lower by "
                f"{profiler.optimum.value - point.value:.2f}, since at the estimates {cause}"
            )
            return

    def about_lacking(self) -> list[str]:
        titles: dict[str, dict[str, None]] = {}
        for title, cause in self.lacking.values():
            titles.setdefault(cause, {})[title] = None
        return [f"no {' or '.join(own)} is given: {why}" for why, own in titles.items()]


def assemble_fit(
    spec: Specification,
    multistart: Multistart,
    optima: list[LocalOptimum],
    profiled: Collection[str] | None,
    announce: Announce,
) -> Fit:
    """With `profiled` None, no intervals are computed."""
    known, problem = _Inference(multistart, optima, announce), multistart.objective.problem
    limits = []
    if multistart.stopped_by:
        limits = [f"{multistart.stopped_by} left starts unfinished, so a better optimum may exist"]
    try:
        known.run(profiled)
    except BudgetSpentError as spent:
        best = multistart.objective.best_so_far()
        if known.optimum.converged and best.value < known.optimum.point.value + SAME_OPTIMUM:
            limits.append(f"{spent} came before the intervals, so there are none; {_REMEDY}")
        else:
            known.move_to(LocalOptimum(best, np.inf, False, problem.space.box))
            limits = [
                f"the fit stopped at {spent} and did not converge, so these values are its best so "
                f"far, not estimates; start again from them, or {_REMEDY}"
            ]
        cut_short = True
    else:
        cut_short = False
    if not known.found:
        known.estimands()
    optimum, covariance, found = known.optimum, known.covariance, known.found
    by_series = {
        name: {key: found.get(_derived_name_in(problem, key, name)) for key in DERIVED}
        for name in spec.tables
    }
    parameters, point = {name: found[name] for name in problem.space.names}, optimum.point
    details = FitDetails(
        spec, problem, parameters, by_series, point.means, covariance, point.noises
    )
    cautions = tuple(dict.fromkeys([*limits, *fit_warnings(details, optimum, optima, cut_short)]))
    notes = tuple(dict.fromkeys([*fit_notes(details), *known.notes, *known.about_lacking()]))
    search = point.value, optimum.converged, tuple(other.point.value for other in optima)
    answers = spec, by_series, point.means, covariance
    return Fit(parameters, *search, cautions, notes, *answers, _noises=point.noises)


def _derived_name_in(problem: Problem, key: str, series: str) -> str:
    return derived_name(key) + (f"@{series}" if problem.separate_models else "")
