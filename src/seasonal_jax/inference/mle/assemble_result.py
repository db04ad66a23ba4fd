"""From where the searches ended to a `Fit`."""

import dataclasses
import itertools
from collections.abc import Collection, Iterator

import numpy as np

from seasonal_jax.errors import ComputationError, InputError
from seasonal_jax.inference.likelihood.distributions import GAUSSIAN
from seasonal_jax.inference.likelihood.observation import ANSWERS
from seasonal_jax.inference.likelihood.parameter_names import OBSERVATION, PREFIX
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.likelihood.problem import Problem
from seasonal_jax.inference.likelihood.specification import Specification
from seasonal_jax.inference.mle import diagnostics
from seasonal_jax.inference.mle.covariance import covariance_at
from seasonal_jax.inference.mle.derived_quantities import Quantity, answer_name, derived, parameter
from seasonal_jax.inference.mle.intervals import Interval, intervals
from seasonal_jax.inference.mle.multistart import SAME, Searcher
from seasonal_jax.inference.mle.profile_likelihood import CUT, Profiler, sufficient_tolerance
from seasonal_jax.inference.mle.result import Fit
from seasonal_jax.inference.mle.trust_region import LocalOptimum
from seasonal_jax.progress import Announce

_MAX_RESTARTS = 4


def assemble_fit(
    request: Specification,
    searcher: Searcher,
    summits: list[LocalOptimum],
    profiled: Collection[str] | None,
    announce: Announce,
) -> Fit:
    """With `profiled` None, no intervals are computed."""
    surface, problem = searcher.surface, searcher.surface.problem
    space, best = problem.space, summits[0].point
    # A refit for an interval may come upon a better optimum; then all is done again from there.
    restart = 0
    while True:
        summit = searcher.polish(best.at, summits[0].box[1])
        at, box = summit.point.at, summit.box
        covariance = np.full((len(at),) * 2, np.nan)
        if summit.converged:
            covariance = covariance_at(surface, summit.point, box)
        announce("R0 and final size", 1)
        answers, notes = _answers(problem, summit, covariance)
        quantities = [parameter(problem, index, at) for index in range(len(at))] + answers
        found = {q.name: Interval(q.natural(q.measure(at))) for q in quantities}
        if not summit.converged or restart == _MAX_RESTARTS:
            summit = summit._replace(converged=False)
            break
        if profiled is None:
            break
        rivals = [
            other.point._replace(at=space.folded(other.point.at, near=at))
            for other in summits
            if other.point.value > summit.point.value - CUT**2 / 2
        ]
        guess, tolerance = surface.first_guess.at, sufficient_tolerance(surface, summit.point)
        profiler = Profiler(summit.point, covariance, box, guess, rivals, tolerance)
        wanted = [q.name for q in quantities if {q.name, q.name.partition("@")[0]} & {*profiled}]
        found = intervals(surface, profiler, quantities, wanted, announce)
        best = max([summit.point, *profiler.witnesses], key=lambda point: point.value)
        if best.value < summit.point.value + SAME:
            break
        restart += 1

    by_series = {
        name: {key: found.get(_answer_name(problem, key, name)) for key in ANSWERS}
        for name in request.tables
    }
    draft = Fit(
        {name: found[name] for name in space.names},
        summit.point.value,
        summit.converged,
        tuple(other.point.value for other in summits),
        (),
        (),
        request,
        by_series,
        summit.point.means,
        covariance,
    )
    vars(draft)["_problem"] = problem  # spares posing it again
    warnings = _warnings(draft, summit, summits)
    remarks = [tuple(dict.fromkeys(texts)) for texts in (warnings, [*_notes(draft), *notes])]
    return dataclasses.replace(draft, warnings=remarks[0], notes=remarks[1])


def _answer_name(problem: Problem, key: str, series: str) -> str:
    return answer_name(key) + (f"@{series}" if problem.apart else "")


def _answers(
    problem: Problem, summit: LocalOptimum, covariance: Floats
) -> tuple[list[Quantity], list[str]]:
    runs = [i for i, one in enumerate(problem.series) if not one.is_survey]
    found, lacking = [], {}
    for index, key in itertools.product(runs if problem.apart else runs[:1], ANSWERS):
        name = _answer_name(problem, key, problem.series[index].name)
        try:
            found.append(
                derived(problem, index, key, name, summit.point.at, covariance, summit.box)
            )
        except (InputError, ComputationError) as error:
            cause = str(error).removeprefix(problem.series[index].model.where)
            # The remedy is for those who asked for this answer; it may even be to use `fit`.
            cause = cause.partition("; ")[0] if isinstance(error, InputError) else cause
            lacking.setdefault(cause, {})[ANSWERS[key].title] = None
    return found, [f"no {' or '.join(titles)} is given: {why}" for why, titles in lacking.items()]


def _warnings(fit: Fit, summit: LocalOptimum, summits: list[LocalOptimum]) -> Iterator[str]:
    if fit.converged:
        space = fit._problem.space
        yield from diagnostics.about_parameters(space, summit, fit._covariance, fit.parameters)
    else:
        yield (
            "the fit did not converge, so these values are no estimates and have no intervals; "
            "give a closer first guess, bounds that keep the model valid, or fewer free parameters"
        )
    yield from diagnostics.about_starts(summits, fit.log_likelihood)
    for one, means in fit._fitted:
        yield from diagnostics.about_residuals(one, means, len(fit.parameters), len(fit.series) > 1)
        if one.family != GAUSSIAN and (one.counts % 1 > 0).any():
            yield (
                f"some counts are not whole numbers, as the {one.family} likelihood assumes; "
                "for rates or averages use the gaussian one"
            )
        yield from one.model.cautions()
    sizes = [one.final_size for one in fit.series.values() if one.final_size]
    yield from diagnostics.about_exhaustion(sizes)


def _notes(fit: Fit) -> Iterator[str]:
    request = fit._request
    for name, one in fit.series.items():
        whose, start = f" of {name}" if fit._problem.apart else "", float(one.model.start)
        when = f"on {request.label(start)}, at " if request.clock else "at "
        yield f"the run{whose} begins {when}t = {start:.6g}"
    for free in fit._problem.space.free:
        index = fit._problem.space.names.index(free.name)
        at_limit = fit.parameters[free.name].high >= fit._problem.space.high[index]
        if free.target == "dispersion" and not free.of_model and at_limit:
            yield f"{free.name} has no upper limit: the counts scatter no more than Poisson ones"
    for name in sorted({*OBSERVATION} & {*request.model.children()} - {"population"}):
        yield f"{name} is the model's parameter; that of the observation is {PREFIX}{name}"
    for name, found in fit._rows():
        if found.method and found.high - found.low <= 1e-6 * abs(found.value):
            if name not in fit.parameters:
                yield f"{name} hardly depends on the free parameters: the fixed ones decide it"
        elif not found.method and any(other.method for other in fit.parameters.values()):
            yield f"{name} has no interval: it cannot be computed close to the estimates"
