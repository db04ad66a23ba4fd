"""Make `example:rsv-ages`: simulated weekly counts by age, from the catalog's `rsv-ages`."""

from pathlib import Path

import numpy as np
import pandas as pd

import seasonal_jax as sj

TRUTH = {"q.mean": 0.022, "q.amplitude": 0.25, "q.peak": 0.9}
REPORTING = {"under 1": 0.2, "1-4": 0.05, "5-17": 0.01, "18+": 0.004}
DISPERSION, WEEKS = 50, 104
PATH = Path(sj.__file__).parent / "data" / "examples" / "rsv-ages.csv"

if __name__ == "__main__":
    # Both years have 365 days, so the model's time is the day since 1 January 2018.
    days = 7 * np.arange(WEEKS + 1)
    run = sj.simulate(sj.load("rsv-ages").replace(TRUTH), days)
    means = np.asarray(run.cases_by_group) * list(REPORTING.values())
    counts = np.random.default_rng(0).negative_binomial(
        DISPERSION, DISPERSION / (DISPERSION + means)
    )
    weeks = pd.date_range("2018-01-01", periods=WEEKS, freq="7D")
    rows = pd.MultiIndex.from_product([weeks, REPORTING], names=["week_start", "age_group"])
    table = pd.DataFrame({"cases": counts.ravel()}, rows).to_csv(lineterminator="\n")
    PATH.write_text(
        "# Simulated by examples/simulate_rsv_ages.py; not surveillance data.\n" + table
    )
