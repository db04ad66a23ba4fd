"""He, Ionides and King's measles model, fitted to their 20 towns and checked by pypomp's filter.

    python benchmarks/measles_towns.py [TOWN ...] [--starts 2] [--speed]

The counts, the covariates and the published estimates are those that pypomp distributes. Each fit
sets out from the rough guess of examples/measles_noise.toml. With --speed it times one warm start
on London against one pass of pypomp's filter with 3,000 particles.
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import pypomp
from pypomp.models.measles.uk_measles import UKMeasles
from scipy.special import logsumexp

import seasonal_jax as sj

MODEL = Path(__file__).parents[1] / "examples" / "measles_noise.toml"
PUBLISHED = pd.read_csv(Path(pypomp.__file__).parent / "data/uk_measles/AK_mles.csv", index_col=0)
FREE = "R0,amplitude,sigma,gamma,alpha,iota,cohort,susceptible,exposed,infectious,reporting"
DAY, FIRST_YEAR = 1 / 365.25, 1950
# A stage cannot be shorter than pypomp's step of a day.
BOUNDS = {"amplitude": (0, 1), "cohort": (0, 1), "sigma": (5, 300), "gamma": (5, 300)}
BOUNDS |= {"exposed": (1e-7, 1e-2), "infectious": (1e-7, 1e-2), "iota": (1e-3, 100)}


def published_model(town: str, parameters: dict[str, float] | None = None) -> Any:
    own = PUBLISHED.loc[town].drop(["loglik", "loglik.sd", "delay"]).to_dict()
    theta = pypomp.PompParameters(own | (parameters or {}))
    return UKMeasles.pomp(town, theta=theta, model="001", clean=True)


def fitted(pomp: Any, **options: Any) -> sj.Fit:
    ends, covariates = pomp.ys.index.to_numpy() - FIRST_YEAR, pomp.covars.iloc[::6]
    starts = np.append(pomp.t0 - FIRST_YEAR, ends[:-1])
    cases = pd.DataFrame({"start": starts, "end": ends, "cases": pomp.ys["cases"].to_numpy()})
    times = np.linspace(-0.5, 14.5, 31)
    N, births = (
        sj.Covariate(times, np.interp(times + FIRST_YEAR, covariates.index, covariates[name]))
        for name in ("pop", "birthrate")
    )
    model = sj.load(MODEL).replace({"N": N, "births": births})
    settings = {"observe": "I ->", "values": {"reporting": 0.5}, "bounds": BOUNDS}
    return sj.fit(model, cases, FREE.split(","), noise=["S -> E"], **settings | options)


def in_pomps_terms(fit: sj.Fit) -> dict[str, float]:
    """Its stages are geometric in days, so the same mean duration has another rate."""
    x = {name: found.value for name, found in fit.parameters.items()}
    shares = {"S_0": x["susceptible"], "E_0": x["exposed"], "I_0": x["infectious"]}
    return {
        **{name: x[name] for name in ("R0", "amplitude", "alpha", "iota", "cohort")},
        **{name: -np.log1p(-x[name] * DAY) / DAY for name in ("sigma", "gamma")},
        **{"rho": x["reporting"], "psi": x["dispersion"] ** -0.5, "sigmaSE": x["noise.S -> E.sd"]},
        **shares | {"R_0": 1 - sum(shares.values())},
    }


def pomps_likelihood(pomp: Any, particles: int, filters: int) -> float:
    pomp.pfilter(particles, key=jax.random.key(0), reps=filters)
    values = np.ravel(pomp.results_history[-1].logLiks)
    return float(logsumexp(values) - np.log(len(values)))


def row(town: str, starts: int, particles: int, filters: int) -> dict[str, Any]:
    pomp = published_model(town)
    fit = fitted(pomp, starts=starts, intervals=town == "London")
    check = sj.particle_filter(fit, particles)
    found = {
        "people": f"{pomp.covars['pop'].mean():,.0f}",
        "R0": fit.parameters["R0"],
        "published R0": PUBLISHED.loc[town, "R0"],
        "converged": fit.converged,
        "moment filter": f"{fit.log_likelihood:.1f}",
        "particles": f"{check.log_likelihood:.1f} ± {check.error:.1f}",
        "agrees": check.agrees,
        "published": PUBLISHED.loc[town, "loglik"],
    }
    if filters:
        ours = published_model(town, in_pomps_terms(fit))
        found["pypomp at ours"] = round(pomps_likelihood(ours, 3000, filters), 1)
        found["pypomp at theirs"] = round(pomps_likelihood(pomp, 3000, filters), 1)
    return found


def speed() -> None:
    pomp = published_model("London")
    for title, job in {
        "one start": lambda: fitted(pomp, starts=1, intervals=False).log_likelihood,
        "one pass of pypomp": lambda: pomps_likelihood(pomp, 3000, 1),
    }.items():
        for state in ("cold", "warm"):
            began, value = time.perf_counter(), job()
            print(f"{title}, {state}: {time.perf_counter() - began:.1f} s, to {value:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Fits of He, Ionides and King's measles model.")
    parser.add_argument("towns", nargs="*", default=list(PUBLISHED.index))
    parser.add_argument("--starts", type=int, default=2)
    parser.add_argument("--particles", type=int, default=2000)
    parser.add_argument("--filters", type=int, default=0, help="passes of pypomp's own filter")
    parser.add_argument("--speed", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sj.ModelWarning)
    if options.speed:
        speed()
    for town in [] if options.speed else options.towns:
        print(town, row(town, options.starts, options.particles, options.filters), flush=True)
