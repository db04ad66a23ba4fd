"""R0 and its gradient in sweeps of other forms of model: births, school terms, vectors and ages."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
from harness import Row, require_agreement, timed
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import seasonal_jax as sj

POINTS, SAMPLE = 2048, slice(0, None, 256)
_MODELS = Path(__file__).parents[1] / "tests" / "reference" / "models"


def _root(multiplier: Callable[[float], float], averaged: float) -> float:
    log = math.log(averaged)
    return math.exp(brentq(lambda z: math.log(multiplier(z)), log - 0.7, log + 0.3, xtol=1e-9))


def school_terms_r0(model: Any) -> float:
    """By a product of matrix exponentials."""
    sigma, gamma, mu = (float(model.get(name)) for name in ("sigma", "gamma", "mu"))
    breaks, levels = np.asarray(model.get("beta.breaks")), np.asarray(model.get("beta.levels"))
    lengths = np.diff(breaks, append=breaks[0] + 1)

    def multiplier(z: float) -> float:
        rates = np.array([[[-sigma - mu, b / math.exp(z)], [sigma, -gamma - mu]] for b in levels])
        product = np.linalg.multi_dot(list(expm(rates * lengths[:, None, None])[::-1]))
        return np.linalg.eigvals(product).real.max()

    return _root(multiplier, levels @ lengths / gamma)


def ross_r0(model: Any) -> float:
    """With the mosquitoes' cycle in closed form, and the monodromy matrix by LSODA."""
    names = ("emergence.mean", "emergence.amplitude", "bite", "q", "q_vector", "mu", "alpha", "P")
    mean, amplitude, bite, q, q_vector, mu, alpha, hosts = (float(model.get(x)) for x in names)
    swing, infecting = (
        amplitude * mu / math.hypot(mu, math.tau),
        bite * q_vector * mean / mu / hosts,
    )

    def multiplier(z: float) -> float:
        def field(t: float, x: np.ndarray) -> list[float]:
            a, b = infecting * (1 + swing * math.cos(math.tau * t)), bite * q / math.exp(z)
            i, people, j, others = x.tolist()
            first, second = a * people - mu * i, a * others - mu * j
            return [first, b * i - alpha * people, second, b * j - alpha * others]

        end = solve_ivp(field, (0, 1), [1, 0, 0, 1], "LSODA", [1], rtol=1e-10, atol=1e-14).y
        return np.linalg.eigvals(end.reshape(2, 2)).real.max()

    return _root(multiplier, infecting * bite * q / mu / alpha)


def _with_gradient(model: sj.Model, factor: str) -> dict[str, Any]:
    value, slopes = eqx.filter_value_and_grad(lambda m: sj.r0(m).value)(model)
    found = {f"by_{k}": slopes.get(name) for k, name in enumerate(model.parameters)}
    # R0 is proportional to `factor`, which checks the gradient.
    return {"r0": value, "again": (slopes.get(factor) * model.get(factor)).sum(), **found}


def _rows(title: str, model: Any, swept: str, factor: str, by_scipy: Any = None) -> list[Row]:
    grid = {swept: float(model.get(swept)) * np.linspace(0.8, 1.2, POINTS)}
    value, both = (
        timed(lambda f=f: sj.sweep(f, model, grid, cores=1, progress=False), 3)
        for f in (sj.r0, functools.partial(_with_gradient, factor=factor))
    )
    found, each, rows = value.result["r0"].values, value.warm / POINTS, []
    if by_scipy:
        models = [model.replace({swept: x}) for x in grid[swept][SAMPLE]]
        theirs = timed(lambda: list(map(by_scipy, models)), 2)
        agreement = require_agreement(found[SAMPLE], theirs.result, 2e-8)
        seconds = theirs.warm / len(models)
        rows = [Row(f"R0, {title}", each, seconds, compile=value.compile, agreement=agreement)]
    agreement = require_agreement(both.result["again"].values, found, 1e-6)
    job = f"R0 and its gradient in all parameters, {title}"
    cost = (both.warm / POINTS, each, "the value", 3, 1.5, both.compile, agreement, True)
    return [*rows, Row(job, *cost)]


def rows() -> list[Row]:
    births, terms, ross = (
        sj.load(_MODELS / f"{name}.toml") for name in ("measles_cycles", "measles_terms", "ross")
    )
    return [
        *_rows("births and a cosine", births, "gamma", "beta.mean"),
        *_rows("births and school terms", terms, "gamma", "beta.levels", school_terms_r0),
        *_rows("seasonal vectors", ross, "mu", "emergence.mean", ross_r0),
        *_rows("RSV by age", sj.load("rsv-ages"), "gamma", "q.mean"),
    ]
