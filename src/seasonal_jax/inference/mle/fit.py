"""Fitting a model to counts by maximum likelihood."""

import itertools
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Literal, NoReturn

import numpy as np
import optax

from seasonal_jax.errors import ComputationError, InputError, ModelWarning, suggest
from seasonal_jax.inference.likelihood.build import build_problem
from seasonal_jax.inference.likelihood.by_group import read_groups
from seasonal_jax.inference.likelihood.distributions import GAUSSIAN
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.likelihood.problem import Problem, split_means
from seasonal_jax.inference.likelihood.specification import Serosurvey, Specification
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
from seasonal_jax.inference.mle.objective import Objective
from seasonal_jax.inference.mle.profile_likelihood import Z_95, Profiler, sufficient_tolerance
from seasonal_jax.inference.mle.result import Fit, FitDetails
from seasonal_jax.inference.mle.trust_region import LocalOptimum, check_optimiser
from seasonal_jax.model.arguments import MAX_SEED, whole_number
from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.explicit_first import users_solver
from seasonal_jax.model.io.ode_model import require_flows
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.status import Status
from seasonal_jax.outbreak.model_kinds import simulator_of
from seasonal_jax.progress import Announce, stages

_MAX_STARTS, _MAX_RESTARTS = 1000, 4


def fit(
    model: Model,
    cases: Any,
    free: Sequence[str] = (),
    *,
    series: str | None = None,
    separate: Sequence[str] = (),
    values: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    observe: str | Mapping[str, str] | None = None,
    likelihood: Any = "negative-binomial",
    start: Any = None,
    serosurveys: Sequence[Serosurvey] = (),
    noise: Sequence[str] = (),
    intervals: bool = True,
    profile: bool | Sequence[str] = False,
    starts: int | None = None,
    seed: int = 0,
    optimiser: Literal["lbfgs", "adam"] | optax.GradientTransformation = "lbfgs",
    solver: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Maximum-likelihood estimates of parameters, R0 and final size, with confidence intervals.

    A row's count is negative binomial, with mean `reporting` × the model's cases in that row and
    variance mean + mean²/`dispersion`. Reasons for doubt are issued as `ModelWarning`s.

    Args:
        model: Its values are the first guess of the free parameters, and stay for the others.
        cases: A table from `read_cases` or a path, or a dict of them by series name.
        free: Dotted names of the model, or `reporting`, `reporting_delay` and `background`. A
            season's or an array's name frees all of its numbers, breaks aside. `name@series` is
            for one series.
        series: An axis of the model, such as `"age"`, by whose labels one long or wide table is
            split into series. A series that is named after a group observes that group.
        separate: Free parameters that each series has for itself.
        values: Sets parameters, as in `{"reporting": 0.1, "P@north": 4e5}`; for a free one, its
            first guess. `dispersion` (or the gaussian `sd`) is estimated unless it is set. A
            model whose compartments are shares needs a `population`.
        bounds: `(low, high)` by name, with None for no bound.
        observe: A flow such as `"I -> D"`, a compartment, or a sum of either; a dict by series.
        likelihood: `"negative-binomial"`, `"poisson"`, `"gaussian"`, `"lognormal"`, or a function
            of `(mean, sd)` that returns a NumPyro distribution; a dict by series.
        start: The date or model time at which the run begins; by default with the first row.
        serosurveys: Seroprevalence surveys, which add binomial terms to the likelihood.
        noise: Process noise to add, and to estimate: on a parameter such as `"beta"`, on a flow
            such as `"S -> E"`, on `"reporting"`, or `"demographic"`. With these or the model's
            own, the likelihood is that of a Gaussian moment filter.
        intervals: False gives the estimates and AIC alone, sooner.
        profile: Use the profile likelihood for all intervals, or for those named (`"r0"` too). By
            default it replaces a Wald interval only where the quadratic approximation fails.
        starts: The number of local searches. By default 8, and up to 32 until the best two agree.
        seed: The random seed of the starting points.
        optimiser: `"lbfgs"`, `"adam"` or any Optax `GradientTransformation`. It steers each
            search, and the trust region sets the scale of its steps.
        solver: An adaptive Diffrax solver for the runs, as for `simulate`.
        progress: Whether to show a bar on standard error; by default in a terminal or notebook.

    Returns:
        A `Fit`, with 95% intervals.

    >>> cases = sj.read_cases("example:chikungunya")  # simulated, with an amplitude of 0.887
    >>> fit = sj.fit(sj.load("chikungunya"), cases, ["vectors.mean", "vectors.amplitude"])
    >>> fit.parameters["vectors.amplitude"].low < 0.887 < fit.parameters["vectors.amplitude"].high
    True
    """
    if is_traced((model, values)):
        raise InputError("fit cannot run under a JAX transformation; use sj.log_likelihood there")
    if epsilon() > 1e-10:
        raise InputError("a fit's intervals need float64; unset JAX_ENABLE_X64, or set it to 1")
    cases = cases if series is None else read_groups(model, cases, series)
    spec = Specification.of(
        model, cases, free, separate, values, bounds, observe, likelihood, start, serosurveys, noise
    )
    _check_observed(spec)
    problem = build_problem(spec, users_solver(model, solver))
    if starts is not None:
        whole_number(starts, "starts", _MAX_STARTS)
    whole_number(seed, "seed", MAX_SEED, least=0)
    check_optimiser(optimiser)
    _check_rows(spec, problem)
    if profile and not intervals:
        raise InputError("a profile gives intervals, so ask for one or turn them off, not both")
    profiled = _profiled(problem, profile) if intervals else None
    with stages(progress) as announce:
        multistart = Multistart(Objective(problem), optimiser)
        if multistart.objective.first_guess.status == Status.INVALID_MODEL:
            _explain_failure(spec, multistart.objective)
        optima = multistart.optima(starts, seed, announce)
        if optima[0].point.value == -np.inf:
            _explain_failure(spec, multistart.objective)
        result = _assemble_fit(spec, multistart, optima, profiled, announce)
    for message in result.warnings:
        warnings.warn(message, ModelWarning, stacklevel=2)
    return result


def _check_observed(spec: Specification) -> None:
    for text in spec.observe.values():
        if "->" in str(text).replace("→", "->"):
            require_flows(spec.model, f"observing {text!r}")


def _check_rows(spec: Specification, problem: Problem) -> None:
    free = len(problem.space.free)
    rows = sum(int(np.isfinite(one.counts).sum()) for one in problem.series)
    if not free:
        raise InputError("nothing is free; name the parameters to estimate")
    if rows <= free:
        raise InputError(
            f"{rows} counts cannot identify {free} parameters "
            f"({', '.join(problem.space.names[:8])}); give more rows, or free fewer"
        )
    if not any((one.counts > 0).any() for one in problem.series):
        raise InputError("every count is 0, so there is no outbreak to fit; check the column read")
    for one in problem.series_at(problem.space.guess):
        start, delay = float(one.model.start), one.observation["reporting_delay"]
        early = one.begins - delay < start
        if one.observed.accumulates:
            early = (one.ends - delay <= start) & (one.counts > 0)
        if early.any():
            what = f"the {one.name}" if one.is_survey else "the row of"
            row = "" if one.is_survey else " " + spec.label(float(one.begins[early.argmax()]))
            raise InputError(
                f"{what}{row} comes before the run, which begins at {spec.label(start)}; "
                "give an earlier start, or leave out what comes before it"
            )


def _profiled(problem: Problem, profile: Any) -> list[str]:
    known = {key: derived_name(key) for key in DERIVED} | {x: x for x in problem.space.names}
    if isinstance(profile, bool | np.bool_ | None):
        return [*known.values(), *map(derived_name, DERIVED)] if profile else []
    listing = isinstance(profile, Iterable) and not isinstance(profile, str)
    names = list(map(str, profile if listing else [profile]))
    for name in names:
        if name not in known:
            raise InputError(f"cannot profile {name!r}; {suggest(name, known)}")
    return [known[name] for name in names]


def _explain_failure(spec: Specification, objective: Objective) -> NoReturn:
    point, problem = objective.first_guess, objective.problem
    series = problem.series_at(problem.space.guess)
    if point.status == Status.INVALID_MODEL:
        for one in series:
            simulator_of(one.model).diagnose()
    if point.status:
        raise ComputationError(f"cannot run the model to fit it: {Status(point.status).reason}")
    for one, means in split_means(series, point.means):
        impossible = (one.counts > 0) & ~(means > 1e-290) & (one.family != GAUSSIAN)
        if impossible.any():
            row = impossible.argmax()
            raise InputError(
                f"the model gives 0 at {spec.label(one.begins[row])}, where the data have "
                f"{one.counts[row]:g}; give an earlier start, someone infected in [initial], or "
                "a first guess at which the infection lasts"
            )
    raise ComputationError(
        "the likelihood or its gradient is not finite at any start; give a closer first guess"
    )


def _assemble_fit(
    spec: Specification,
    multistart: Multistart,
    optima: list[LocalOptimum],
    profiled: Collection[str] | None,
    announce: Announce,
) -> Fit:
    """With `profiled` None, no intervals are computed."""
    objective, problem = multistart.objective, multistart.objective.problem
    space, best = problem.space, optima[0].point
    # A refit for an interval may come upon a better optimum; then all is done again from there.
    restart = 0
    while True:
        optimum = multistart.refine(best.at, optima[0].box[1])
        at, box = optimum.point.at, optimum.box
        covariance = np.full((len(at),) * 2, np.nan)
        if optimum.converged:
            covariance = covariance_at(objective, optimum.point, box)
        announce("R0 and final size", 1)
        derived_ones, notes = _derived_estimands(problem, optimum, covariance)
        estimands = [parameter(problem, index, at) for index in range(len(at))] + derived_ones
        found = {q.name: Interval(q.natural(q.measure(at))) for q in estimands}
        if not optimum.converged or restart == _MAX_RESTARTS:
            optimum = optimum._replace(converged=False)
            break
        if profiled is None:
            break
        rivals = [
            other.point._replace(at=space.canonical(other.point.at, near=at))
            for other in optima
            if other.point.value > optimum.point.value - Z_95**2 / 2
        ]
        guess, tolerance = objective.first_guess.at, sufficient_tolerance(objective, optimum.point)
        profiler = Profiler(optimum.point, covariance, box, guess, rivals, tolerance)
        wanted = [q.name for q in estimands if {q.name, q.name.partition("@")[0]} & {*profiled}]
        found = intervals(objective, profiler, estimands, wanted, announce)
        best = max([optimum.point, *profiler.near_optimal_points], key=lambda point: point.value)
        if best.value < optimum.point.value + SAME_OPTIMUM:
            break
        restart += 1

    by_series = {
        name: {key: found.get(_derived_name_in(problem, key, name)) for key in DERIVED}
        for name in spec.tables
    }
    parameters, means = {name: found[name] for name in space.names}, optimum.point.means
    details = FitDetails(spec, problem, parameters, by_series, means, covariance)
    cautions = tuple(dict.fromkeys(fit_warnings(details, optimum, optima)))
    notes = tuple(dict.fromkeys([*fit_notes(details), *notes]))
    search = optimum.point.value, optimum.converged, tuple(other.point.value for other in optima)
    return Fit(parameters, *search, cautions, notes, spec, by_series, means, covariance)


def _derived_name_in(problem: Problem, key: str, series: str) -> str:
    return derived_name(key) + (f"@{series}" if problem.separate_models else "")


def _derived_estimands(
    problem: Problem, optimum: LocalOptimum, covariance: Floats
) -> tuple[list[Estimand], list[str]]:
    runs = [i for i, one in enumerate(problem.series) if not one.is_survey]
    found, lacking, at = [], {}, optimum.point.at
    for index, key in itertools.product(runs if problem.separate_models else runs[:1], DERIVED):
        name = _derived_name_in(problem, key, problem.series[index].name)
        try:
            found.append(derived(problem, index, key, name, at, covariance, optimum.box))
        except (InputError, ComputationError) as error:
            cause = str(error).removeprefix(problem.series[index].model.where)
            # The remedy is for those who asked for this quantity; it may even be to use `fit`.
            cause = cause.partition("; ")[0] if isinstance(error, InputError) else cause
            lacking.setdefault(cause, {})[DERIVED[key].title] = None
    return found, [f"no {' or '.join(titles)} is given: {why}" for why, titles in lacking.items()]
