"""Fitting a model to counts by maximum likelihood."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NoReturn

import numpy as np

from seasonal_jax.errors import ComputationError, InputError, ModelWarning, suggest
from seasonal_jax.inference.likelihood.build import build_problem
from seasonal_jax.inference.likelihood.distributions import GAUSSIAN
from seasonal_jax.inference.likelihood.observation import ANSWERS
from seasonal_jax.inference.likelihood.problem import Problem
from seasonal_jax.inference.likelihood.specification import Serosurvey, Specification
from seasonal_jax.inference.mle.assemble_result import assemble_fit
from seasonal_jax.inference.mle.derived_quantities import answer_name
from seasonal_jax.inference.mle.multistart import Searcher
from seasonal_jax.inference.mle.objective import Objective
from seasonal_jax.inference.mle.result import Fit
from seasonal_jax.inference.mle.trust_region import OPTIMISERS
from seasonal_jax.model.arguments import MAX_SEED, whole_number
from seasonal_jax.model.base import Model
from seasonal_jax.numerics.estimate import Status, epsilon, is_traced
from seasonal_jax.outbreak.model_kinds import simulator_of
from seasonal_jax.progress import stages

_MAX_STARTS = 1000


def fit(
    model: Model,
    cases: Any,
    free: Sequence[str] = (),
    *,
    separate: Sequence[str] = (),
    values: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    observe: str | Mapping[str, str] | None = None,
    likelihood: str | Mapping[str, str] = "negative-binomial",
    start: Any = None,
    serosurveys: Sequence[Serosurvey] = (),
    intervals: bool = True,
    profile: bool | Sequence[str] = False,
    starts: int | None = None,
    seed: int = 0,
    optimiser: Literal["lbfgs", "adam"] = "lbfgs",
    progress: bool | None = None,
) -> Fit:
    """Estimate the `free` parameters, R0 and the final size, each with a 95% interval.

    A row's count is negative binomial, with mean `reporting` × the model's cases in that row and
    variance mean + mean²/`dispersion`. Reasons for doubt are issued as `ModelWarning`s.

    Args:
        model: Its values are the first guess of the free parameters, and stay for the others.
        cases: A table from `read_cases` or a path, or a dict of them by series name.
        free: Dotted names of the model, or `reporting`, `reporting_delay` and `background`. A
            season's or an array's name frees all of its numbers, breaks aside. `name@series` is
            for one series.
        separate: Free parameters that each series has for itself.
        values: Sets parameters, as in `{"reporting": 0.1, "P@north": 4e5}`; for a free one, its
            first guess. `dispersion` (or the gaussian `sd`) is estimated unless it is set. A
            model whose compartments are shares needs a `population`.
        bounds: `(low, high)` by name, with None for no bound.
        observe: A flow such as `"I -> D"`, a compartment, or a sum of either; a dict by series.
        likelihood: `"negative-binomial"`, `"poisson"` or `"gaussian"`; a dict by series.
        start: The date or model time at which the run begins; by default with the first row.
        serosurveys: Further observations, of the share of hosts who have been infected.
        intervals: False gives the estimates and AIC alone, sooner.
        profile: Take all intervals, or those named (`"r0"` too), from the profile likelihood.
            Otherwise only those are for which the Hessian fails a check.
        starts: How many searches. By default 8, and up to 32 until two agree on the best optimum.
        seed: Of the starting points.
        optimiser: Optax's L-BFGS or Adam.
        progress: Whether to show a bar on standard error; by default in a terminal or notebook.

    >>> cases = sj.read_cases("example:chikungunya")  # simulated, with an amplitude of 0.887
    >>> fit = sj.fit(sj.load("chikungunya"), cases, ["vectors.mean", "vectors.amplitude"])
    >>> fit.parameters["vectors.amplitude"].low < 0.887 < fit.parameters["vectors.amplitude"].high
    True
    """
    if is_traced((model, values)):
        raise InputError("fit cannot run under a JAX transformation; use sj.log_likelihood there")
    if epsilon() > 1e-10:
        raise InputError(
            "a fit's intervals need float64; leave JAX_ENABLE_X64 unset, or set it to 1"
        )
    request = Specification.of(
        model, cases, free, separate, values, bounds, observe, likelihood, start, serosurveys
    )
    problem = build_problem(request)
    _check_search(starts, seed, optimiser)
    _check_rows(request, problem)
    if profile and not intervals:
        raise InputError("a profile gives intervals, so ask for one or turn them off, not both")
    profiled = _profiled(problem, profile) if intervals else None
    with stages(progress) as announce:
        searcher = Searcher(Objective(problem), optimiser)
        if searcher.surface.first_guess.status == Status.INVALID_MODEL:
            _explain_failure(request, searcher.surface)
        summits = searcher.summits(starts, seed, announce)
        if summits[0].point.value == -np.inf:
            _explain_failure(request, searcher.surface)
        result = assemble_fit(request, searcher, summits, profiled, announce)
    for message in result.warnings:
        warnings.warn(message, ModelWarning, stacklevel=2)
    return result


def _check_search(starts: Any, seed: Any, optimiser: Any) -> None:
    if starts is not None:
        whole_number(starts, "starts", _MAX_STARTS)
    whole_number(seed, "seed", MAX_SEED, least=0)
    if optimiser not in OPTIMISERS:
        raise InputError(f"no optimiser {optimiser!r}; {suggest(str(optimiser), OPTIMISERS)}")


def _check_rows(request: Specification, problem: Problem) -> None:
    free = len(problem.space.free)
    rows = sum(int(np.isfinite(one.counts).sum()) for one in problem.series)
    if not free:
        raise InputError("nothing is free; name the parameters to estimate")
    if rows <= free:
        raise InputError(
            f"{rows} counts cannot fix {free} parameters ({', '.join(problem.space.names[:8])}); "
            "give more rows, or free fewer"
        )
    if not any((one.counts > 0).any() for one in problem.series):
        raise InputError("every count is 0, so there is no outbreak to fit; check the column read")
    for one in problem.series_at(problem.space.guess):
        start, delay = float(one.model.start), one.observation["reporting_delay"]
        early = (
            (one.ends - delay <= start) if one.observed.accumulates else one.begins - delay < start
        )
        early &= (one.counts > 0) | (not one.observed.accumulates)
        if early.any():
            what = f"the {one.name}" if one.is_survey else "the row of"
            row = "" if one.is_survey else " " + request.label(float(one.begins[early.argmax()]))
            raise InputError(
                f"{what}{row} comes before the run, which begins at {request.label(start)}; "
                "give an earlier start, or leave out what comes before it"
            )


def _profiled(problem: Problem, profile: Any) -> list[str]:
    known = {key: answer_name(key) for key in ANSWERS} | {x: x for x in problem.space.names}
    if isinstance(profile, bool | np.bool_ | None):
        return [*known.values(), *map(answer_name, ANSWERS)] if profile else []
    listing = isinstance(profile, Iterable) and not isinstance(profile, str)
    names = list(map(str, profile if listing else [profile]))
    for name in names:
        if name not in known:
            raise InputError(f"cannot profile {name!r}; {suggest(name, known)}")
    return [known[name] for name in names]


def _explain_failure(request: Specification, surface: Objective) -> NoReturn:
    point, problem = surface.first_guess, surface.problem
    series = problem.series_at(problem.space.guess)
    if point.status == Status.INVALID_MODEL:
        for one in series:
            simulator_of(one.model).diagnose()
    if point.status:
        raise ComputationError(f"cannot run the model to fit it: {Status(point.status).reason}")
    ends = np.cumsum([len(one.counts) for one in series])
    for one, means in zip(series, np.split(point.means, ends[:-1]), strict=True):
        impossible = (one.counts > 0) & ~(means > 1e-290) & (one.family != GAUSSIAN)
        if impossible.any():
            row = impossible.argmax()
            raise InputError(
                f"the model gives 0 at {request.label(one.begins[row])}, where the data have "
                f"{one.counts[row]:g}; give an earlier start, someone infected in [initial], or "
                "a first guess at which the infection lasts"
            )
    raise ComputationError(
        "the likelihood or its slope is not finite at any start; give a closer first guess"
    )
