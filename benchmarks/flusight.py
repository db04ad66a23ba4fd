"""Forecasts of weekly influenza admissions for every round of a season of CDC's FluSight.

    python benchmarks/flusight.py --data DIR --season 2024-25 --output FILE

DIR holds `as_of.csv.gz` (reference_date, location, date, value: each count as it stood at each
round) and `locations.csv` (location, population). If it has `scores.csv.gz` too, the forecasts are
scored beside CDC's. Every season has the same model and settings; docs/forecasts.md says which of
them were tuned, and on what.
"""

import argparse
import re
from pathlib import Path

import numpy as np
import pandas as pd

import seasonal_jax as sj

MODEL = Path(__file__).with_suffix(".toml")
FIRST_DAY = "2022-07-03"
FREE = ["beta", "i0", "noise.beta.sd", "noise.reporting", "reporting.level", "reporting.base"]
# More of the infected are admitted in the fortnight from 21 December.
VALUES = {"reporting": sj.Campaign(354 / 365.25, 14 / 365.25, 2e-3, 1.7e-3), "dispersion": 500}
# A round's newest count ends on the Saturday before it, six days after the first day not seen.
DELAY = pd.Timedelta(days=6)
TASK = ["reference_date", "location", "horizon"]


def read(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, dtype={"location": str})


def forecasts(data: Path, season: str) -> pd.DataFrame:
    counts, people = read(data / "as_of.csv.gz"), read(data / "locations.csv")
    year = int(season[:4])
    counts = counts[(counts["location"] != "US") & (counts["reference_date"] < f"{year + 1}-08")]
    rounds = sorted(x for x in counts["reference_date"].unique() if x >= f"{year}-08")
    if not rounds:
        raise SystemExit(f"{data} has no round of the season {season}")
    reading = {"column": "value", "date_column": "date", "dates_mark": "end", "since": FIRST_DAY}
    tables = {
        location: sj.read_cases(rows.drop(columns="location"), as_of="reference_date", **reading)
        for location, rows in counts.groupby("location")
    }
    sizes = people.set_index("location")["population"]
    found = sj.backtest(
        sj.load(MODEL),
        tables,
        FREE,
        values=VALUES | {f"N@{location}": float(sizes[location]) for location in tables},
        observe="S -> I",
        origins=tuple(str((pd.Timestamp(x) - DELAY).date()) for x in (rounds[0], rounds[-1])),
        delay=DELAY.days,
        horizon=4,
        refit=4,
        starts=1,
    )
    print(found.estimates.to_string(index=False, float_format="{:.4g}".format))
    table = found.to_hub(target="wk inc flu hosp")
    return table[table["reference_date"].isin(rounds)]


def scores(table: pd.DataFrame, known: pd.DataFrame) -> pd.DataFrame:
    """Mean scores on CDC's tasks, with each WIS over that of its baseline."""
    tasks = known.loc[known["model"] == "FluSight-baseline", [*TASK, "truth"]]
    quantiles = table.pivot(index=TASK, columns="output_type_id", values="value")
    quantiles = quantiles.loc[pd.MultiIndex.from_frame(tasks[TASK])]
    levels, truth = quantiles.columns.to_numpy(), tasks["truth"].to_numpy()
    means = known.groupby("model")[["wis", "wis_log", "in95"]].mean()
    for key, scale in {"wis": np.asarray, "wis_log": np.log1p}.items():
        errors = scale(truth)[:, None] - scale(quantiles.to_numpy())
        means.loc["seasonal-jax", key] = 2 * np.mean(errors * (levels - (errors < 0)))
        means[key] /= means.loc["FluSight-baseline", key]
    held = (quantiles[0.025].to_numpy() <= truth) & (truth <= quantiles[0.975].to_numpy())
    means.loc["seasonal-jax", "in95"] = held.mean()
    return means.assign(tasks=len(tasks))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Forecasts for a season of FluSight.")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--season", required=True, help="such as 2024-25")
    parser.add_argument("--output", type=Path, required=True, help="a CSV file in the hub's format")
    options = parser.parse_args()
    if not re.fullmatch(r"\d{4}-\d\d", options.season):
        parser.error("write the season like 2024-25")
    written = forecasts(options.data, options.season)
    written.to_csv(options.output, index=False)
    if (path := options.data / "scores.csv.gz").exists():
        published = read(path).query("season == @options.season")
        if len(published):
            print(scores(written, published).round(3).to_string())
