"""Why a fit cannot begin, or found no likelihood."""

from typing import NoReturn

import numpy as np

from seasonal_jax.errors import ComputationError, InputError
from seasonal_jax.inference.likelihood.distributions import GAUSSIAN
from seasonal_jax.inference.likelihood.problem import Problem, split_means
from seasonal_jax.inference.likelihood.specification import Specification
from seasonal_jax.inference.mle.objective import Objective
from seasonal_jax.model.io.ode_model import require_flows
from seasonal_jax.numerics.status import Status
from seasonal_jax.outbreak.model_kinds import simulator_of


def check_observed(spec: Specification) -> None:
    for text in spec.observe.values():
        if "->" in str(text).replace("→", "->"):
            require_flows(spec.model, f"observing {text!r}")


def check_rows(spec: Specification, problem: Problem) -> None:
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


def explain_failure(spec: Specification, objective: Objective) -> NoReturn:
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
