"""King's model of cholera in Dacca, fitted by the moment filter and scored by pypomp's particles.

    python benchmarks/dacca.py [--starts 1] [--particles 3000] [--filters 4]

The deaths and the covariates are those that pypomp distributes. The fit sets out from the rough
guess of examples/dacca_cholera.toml. Its negative binomial stands for the paper's normal
distribution with a fixed coefficient of variation, by which pypomp scores the estimates.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import pypomp
from scipy.special import logsumexp

import seasonal_jax as sj

MODEL = Path(__file__).parents[1] / "examples" / "dacca_cholera.toml"
ORIGIN = 1891 + 1 / 12
FREE = ["season", "reservoir", "trend", "gamma", "waning", "deaths", "infected_share"]
BOUNDS = {"infected_share": (0.001, 0.9), "gamma": (1, 100), "waning": (0.1, 60)}
# The published measurement error. If it is free, the moment filter wrongly takes it to 0.
TAU = 0.23


def fitted(pomp: Any, starts: int) -> sj.Fit:
    edges, covariates = np.arange(len(pomp.ys) + 1) / 12 - 1 / 12, pomp.covars
    cases = pd.DataFrame({"start": edges[:-1], "end": edges[1:], "cases": pomp.ys["deaths"].values})
    times = np.arange(51) - 1 / 12
    N, growth = (
        sj.Covariate(times, np.interp(times + ORIGIN, covariates.index, covariates[name]))
        for name in ("pop", "dpopdt")
    )
    return sj.fit(
        sj.load(MODEL).replace({"N": N, "growth": growth}),
        cases,
        FREE,
        observe="I -> D",
        noise=["I -> S"],
        values={"dispersion": TAU**-2},
        bounds=BOUNDS,
        starts=starts,
        intervals=False,
    )


def in_pomps_terms(fit: sj.Fit) -> dict[str, float]:
    model: Any = fit.model
    x = {name: found.value for name, found in fit.parameters.items()}
    own = {"gamma": x["gamma"], "epsilon": x["waning"], "m": x["deaths"], "beta_trend": x["trend"]}
    own |= {
        "sigma": x["noise.I -> S.sd"] * float(model.get("exchange")),
        "tau": TAU,
    }
    own |= {"S_0": 1 - x["infected_share"], "I_0": x["infected_share"]}
    own |= dict.fromkeys(["R1_0", "R2_0", "R3_0"], 1e-9)
    for theirs, ours in {"bs": "season", "omegas": "reservoir"}.items():
        own |= {f"{theirs}{k}": float(x) for k, x in enumerate(model.get(ours).values, 1)}
    return own


def pomps_likelihood(pomp: Any, changes: dict[str, float], particles: int, filters: int) -> str:
    from pypomp.models.dacca import theta

    own = pypomp.PompParameters(theta | changes)
    pomp.pfilter(particles, key=jax.random.key(0), theta=own, reps=filters)
    values = np.ravel(pomp.results_history[-1].logLiks)
    return f"{logsumexp(values) - np.log(filters):.1f} ± {values.std(ddof=1) / filters**0.5:.1f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="A fit of King's model of cholera in Dacca.")
    parser.add_argument("--starts", type=int, default=1)
    parser.add_argument("--particles", type=int, default=3000)
    parser.add_argument("--filters", type=int, default=4)
    options = parser.parse_args()
    dacca, began = pypomp.models.dacca(), time.perf_counter()
    fit = fitted(dacca, options.starts)
    print(fit, f"{time.perf_counter() - began:.0f} s", sep="\n", flush=True)
    for title, changes in {"ours": in_pomps_terms(fit), "its stored parameters": {}}.items():
        found = pomps_likelihood(dacca, changes, options.particles, options.filters)
        print(f"pypomp at {title}: {found}", flush=True)
