"""Backtests of weekly influenza-like illness in Texas and dengue in Singapore.

    python benchmarks/backtests.py --data DIR [texas|singapore] [--plot FILE]

DIR holds the two files that docs/forecasts.md names. Every forecast has only the rows before it.
"""

import argparse
from pathlib import Path

import seasonal_jax as sj

EXAMPLES = Path(__file__).parents[1] / "examples"


def texas(data: Path) -> sj.Backtest:
    path = data / "cdc_ILINet_texas_2010-23.csv"
    return sj.backtest(
        sj.load(EXAMPLES / "influenza_noise.toml").replace({"N": 27e6}),
        sj.read_cases(path, column="ILITOTAL", until="2020-02"),
        ["beta", "s0", "i0", "imports", "reporting", "background"],
        values={"reporting": 0.003},
        bounds={"s0": (0.3, 1)},
        noise=["beta", "reporting"],
        origins=("2015-10-04", "2020-01-26"),
        horizon=4,
        every=2,
        refit=13,
        starts=2,
    )


def singapore(data: Path) -> sj.Backtest:
    path = data / "singapore_dengue_climate_2000-23.csv"
    return sj.backtest(
        sj.load(EXAMPLES / "dengue_noise.toml"),
        sj.read_cases(path, column="dengue_cases", since="2008"),
        ["beta", "i0", "reporting"],
        values={"reporting": 0.1},
        noise=["beta", "reporting"],
        origins=("2016-01-03", "2022-11-27"),
        horizon=4,
        every=4,
        refit=13,
        starts=2,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Backtests on real series.")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("series", nargs="?", choices=["texas", "singapore"])
    parser.add_argument("--plot", type=Path, help="draw the last backtest")
    options = parser.parse_args()
    for job in (texas, singapore):
        if options.series in (None, job.__name__):
            found = job(options.data)
            estimates = found.estimates.to_string(index=False, float_format="{:.4g}".format)
            print(job.__name__, estimates, found, sep="\n", flush=True)
            if options.plot:
                sj.plot.backtest_bands(found).figure.savefig(options.plot)
