"""Simulate the bundled series `example:chikungunya` from the published parameters.

python examples/simulate_chikungunya.py > src/seasonal_jax/data/examples/chikungunya.csv
"""

import numpy as np

import seasonal_jax as sj
from seasonal_jax.clock import Clock

FIRST_DAY, WEEKS, DISPERSION, SEED = "2005-01-29", 78, 50, 0


def series() -> str:
    model = sj.load("chikungunya")
    days = np.datetime64(FIRST_DAY) + np.timedelta64(7, "D") * np.arange(WEEKS + 1)
    times = Clock(int(FIRST_DAY[:4]), float(model.period)).times(days)
    means = np.asarray(sj.simulate(model.replace({"start": times[0]}), times).cases)
    # The legacy generator, whose stream NumPy keeps the same from version to version.
    counts = np.random.RandomState(SEED).negative_binomial(
        DISPERSION, DISPERSION / (DISPERSION + means)
    )
    vectors = model.get("vectors")
    lines = [
        "# SIMULATED weekly cases: these are not surveillance data.",
        "# From the chikungunya model of Bacaer (2007) at its published parameters",
        f"# (vectors.mean {vectors.mean:.0f} and vectors.amplitude {vectors.amplitude:.4f})",
        f"# with negative binomial noise of dispersion {DISPERSION}.",
        "date,simulated_cases",
        *(f"{day},{count}" for day, count in zip(days[:-1], counts, strict=True)),
    ]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(series(), end="")
