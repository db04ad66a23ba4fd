"""How often 95% intervals cover the truth, over simulated data sets.

    python benchmarks/interval_coverage.py [--sets 200] [--design example|reunion|noise|noise-long]

Each set is negative binomial noise round a run of a model, with process noise if it has some, and
is fitted from a first guess that is not the truth.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm import trange

import seasonal_jax as sj

GUESS = {"vectors.mean": 200_000, "vectors.amplitude": 0.5}


class Design(NamedTuple):
    changes: dict[str, float]  # to the published parameters
    weeks: int
    reporting: float
    dispersion: float
    guess: dict[str, float]  # of each free parameter
    model: str | Path = "chikungunya"
    options: tuple[tuple[str, Any], ...] = ()  # of `fit`


DESIGNS = {
    # Like the bundled series: two waves, and every case reported.
    "example": Design({}, 78, 1.0, 50, GUESS),
    # Like the Réunion 2024-25 fit: one wave that leaves the season poorly fixed.
    "reunion": Design(
        {"P": 880_000, "start": 222.8, "introduced": 101}
        | {"vectors.mean": 423_000, "vectors.amplitude": 0.763, "vectors.peak": 0.19},
        40,
        0.06,
        30,
        GUESS | {"vectors.peak": 1 / 12, "introduced": 1, "reporting": 1},
    ),
    # Three seasons of influenza, whose transmission wanders.
    "noise": Design(
        {},
        156,
        0.01,
        100,
        {"beta.mean": 0.6, "beta.amplitude": 0.1, "beta.peak": 0.1, "s0": 0.6, "i0": 1000}
        | {"reporting": 0.02, "noise.beta.sd": 0.1, "noise.beta.memory": 14},
        Path(__file__).parents[1] / "examples" / "influenza_noise.toml",
        (("starts", 1),),
    ),
}
DESIGNS["noise-long"] = DESIGNS["noise"]._replace(weeks=416)


def coverage(design: Design, sets: int) -> pd.DataFrame:
    """The percentage of intervals that hold the truth, miss it, and are from the profile."""
    model = sj.load(design.model).replace(design.changes)
    edges = model.start + 7 * np.arange(design.weeks + 1)
    truth = model.parameters | {"reporting": design.reporting, "dispersion": design.dispersion}
    truth["R0"] = float(sj.r0(model))
    if "noise" in model.children():
        runs = np.asarray(sj.simulate_stochastic(model, edges, runs=sets).cases)
    else:
        runs = np.tile(sj.simulate(model, edges).cases, (sets, 1))
        truth["final size"] = float(sj.final_size(model))
    options = {"values": design.guess, "progress": False, **dict(design.options)}
    records = []
    for seed in trange(sets, disable=None, leave=False):
        k, means = design.dispersion, design.reporting * runs[seed]
        counts = np.random.RandomState(seed).negative_binomial(k, k / (k + means))
        cases = pd.DataFrame({"start": edges[:-1], "end": edges[1:], "cases": counts})
        with warnings.catch_warnings(action="ignore", category=sj.ModelWarning):
            fit = sj.fit(model, cases, list(design.guess), **options)
        for name, found in (fit.parameters | {"R0": fit.r0, "final size": fit.final_size}).items():
            if name not in truth:
                continue
            found, true = found or sj.Interval(np.nan), truth[name]
            if name.endswith(".peak"):
                true += np.round(found.value - true)
            record = {
                "covers": found.low <= true <= found.high,
                "too low": found.high < true,
                "too high": found.low > true,
                "no interval": found.method is None,
                "by profile": found.method == "profile",
            }
            records.append({"quantity": name} | record)
    return 100 * pd.DataFrame(records).groupby("quantity", sort=False).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="The coverage of 95% intervals.")
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--design", choices=DESIGNS, help="by default, each in turn")
    options = parser.parse_args()
    for title in [options.design] if options.design else DESIGNS:
        table = coverage(DESIGNS[title], options.sets).to_string(float_format="{:.1f}".format)
        print(f"{title}, per cent of {options.sets} data sets\n{table}\n", flush=True)
