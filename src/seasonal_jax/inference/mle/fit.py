"""Fitting a model to counts by maximum likelihood."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import optax

from seasonal_jax.errors import InputError, ModelWarning, suggest
from seasonal_jax.inference.likelihood.build import build_problem
from seasonal_jax.inference.likelihood.by_group import read_groups
from seasonal_jax.inference.likelihood.problem import Problem
from seasonal_jax.inference.likelihood.specification import Serosurvey, Specification
from seasonal_jax.inference.mle.assemble import assemble_fit
from seasonal_jax.inference.mle.budget import Budget
from seasonal_jax.inference.mle.derived_quantities import (
    DERIVED,
    derived_name,
)
from seasonal_jax.inference.mle.multistart import Multistart
from seasonal_jax.inference.mle.objective import Objective
from seasonal_jax.inference.mle.refusals import check_observed, check_rows, explain_failure
from seasonal_jax.inference.mle.result import Fit
from seasonal_jax.inference.mle.trust_region import check_optimiser
from seasonal_jax.model.arguments import MAX_SEED, whole_number
from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.explicit_first import users_solver
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.status import Status
from seasonal_jax.progress import stages

_MAX_STARTS = 1000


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
    time_limit: float | None = None,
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
        time_limit: Seconds after which the fit returns its best point so far, with a warning.
        progress: Whether to show a bar on standard error; by default in a terminal or notebook.
            A long fit also logs its progress to `seasonal_jax.progress`, at level INFO.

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
    check_observed(spec)
    problem = build_problem(spec, users_solver(model, solver))
    budget = Budget(len(problem.space.free), time_limit)
    if starts is not None:
        whole_number(starts, "starts", _MAX_STARTS)
    whole_number(seed, "seed", MAX_SEED, least=0)
    check_optimiser(optimiser)
    check_rows(spec, problem)
    if profile and not intervals:
        raise InputError("a profile gives intervals, so ask for one or turn them off, not both")
    profiled = _profiled(problem, profile) if intervals else None
    with stages(progress) as announce:
        multistart = Multistart(Objective(problem, budget), optimiser)
        if multistart.objective.first_guess.status == Status.INVALID_MODEL:
            explain_failure(spec, multistart.objective)
        optima = multistart.optima(starts, seed, announce)
        if optima[0].point.value == -np.inf:
            explain_failure(spec, multistart.objective)
        result = assemble_fit(spec, multistart, optima, profiled, announce)
    for message in result.warnings:
        warnings.warn(message, ModelWarning, stacklevel=2)
    return result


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
