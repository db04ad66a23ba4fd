"""The Réunion 2024-25 fit against SciPy from the same starts, and the cost of many parameters.

The case file states no licence and is not distributed. Name it in SEASONAL_JAX_REUNION.
"""

import functools
import os
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import references_fit
from harness import Row, require_agreement, timed

import seasonal_jax as sj
from seasonal_jax.inference.mle.multistart import starting_points

BESIDE_CHECKOUT = Path(__file__).parents[2] / "shared" / "data" / "reunion_chik_2024-25.csv"
FREE, STARTS = ["vectors", "introduced", "reporting"], 8
# SciPy's searches are held within this many units of the first guess, or they overflow.
REACH = 12


def by_scipy(model: sj.Model, cases: pd.DataFrame) -> float:
    """The best log-likelihood from the starts that `fit` takes, in its coordinates."""
    problem = sj.log_likelihood(model, cases, FREE)._problem
    space, (rows,) = problem.space, problem.series
    fixed = {name: float(value) for name, value in model.parameters.items()}
    logged, names, units = space.unit == 0, space.names, space.unit
    edges, counts = rows.edges, rows.counts

    def log_likelihood(x: np.ndarray) -> float:
        free = zip(names, np.where(logged, np.exp(x), x * units).tolist(), strict=True)
        return references_fit.chikungunya_log_likelihood(fixed | dict(free), edges, counts)

    guess, (low, high) = space.coordinates(space.guess), space.search_box()
    starts = [guess, *starting_points(problem, STARTS - 1, np.random.default_rng(0))]
    box = np.maximum(low, guess - REACH), np.minimum(high, guess + REACH)
    return references_fit.maximise(log_likelihood, starts, *box)


def reunion_rows() -> list[Row]:
    path = Path(os.environ.get("SEASONAL_JAX_REUNION", BESIDE_CHECKOUT))
    if not path.is_file():
        print("note: no Réunion rows; name the case file in SEASONAL_JAX_REUNION", file=sys.stderr)
        return []
    model, cases = sj.load("chikungunya").replace({"P": 880_000}), sj.read_cases(path)
    fit = functools.partial(sj.fit, model, cases, FREE, starts=STARTS)
    with warnings.catch_warnings(action="ignore", category=sj.ModelWarning):
        search, whole = timed(lambda: fit(intervals=False)), timed(fit, 3)
    reference = timed(lambda: by_scipy(model, cases), 0)
    agreement = require_agreement(search.result.log_likelihood, reference.result, 1e-5)
    row = functools.partial(Row, reference=reference.warm, agreement=agreement)
    return [
        row("The Réunion fit, 8 starts", search.warm, must=20, aim=100, compile=search.compile),
        row("The same with all intervals", whole.warm, against="SciPy, with no intervals"),
    ]


def gradient_seconds(levels: int) -> float:
    """Of the log-likelihood of 14 years of weekly measles, in every level of a `Steps`."""
    contact = 1200 + 200 * np.cos(2 * np.pi * np.arange(levels) / levels)
    model = sj.load("measles").replace({"beta": sj.Steps(np.arange(levels) / levels, contact)})
    edges = np.arange(14 * 52 + 1) / 52
    cases = pd.DataFrame({"start": edges[:-1], "end": edges[1:], "cases": 1000})
    likelihood = sj.log_likelihood(
        model, cases, "beta", values={"population": 3e6, "dispersion": 3}
    )
    gradient = jax.jit(jax.grad(likelihood))
    return timed(lambda: gradient(contact)).warm


def rows() -> list[Row]:
    many, few = gradient_seconds(52), gradient_seconds(13)
    job = "Gradient of a log-likelihood in 52 levels of a season"
    return [*reunion_rows(), Row(job, many, few, "13 levels", must=1.5, cost=True)]
