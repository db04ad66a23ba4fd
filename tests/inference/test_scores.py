"""Scoring rules, baselines, climatologies and hub tables, none of which needs a run."""

import numpy as np
import pandas as pd
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from posterior_toys import GROWTH, TOWNS

import seasonal_jax as sj
from seasonal_jax.inference.forecasting.climatology import climatology
from seasonal_jax.inference.forecasting.quantiles import HUB_LEVELS
from seasonal_jax.inference.scoring.baselines import PastCounts, earlier_years, random_walk
from seasonal_jax.inference.scoring.rules import scores_of

COUNTS = st.integers(0, 10**5)


def interval_form(observed, quantiles):
    """WIS as Bracher et al. (2021) define it, from scoringrules' scores of the 11 intervals."""
    alphas = 2 * np.array(HUB_LEVELS[:11])
    each = scoringrules.interval_score(observed, quantiles[:11], quantiles[:11:-1], alphas)
    return (abs(observed - quantiles[11]) / 2 + np.ravel(each) @ alphas / 2) / 11.5


@given(st.lists(COUNTS, min_size=2, max_size=60), COUNTS)
def test_scores_are_those_of_scoringrules(samples, observed):
    samples, observed = np.array(samples, float), np.array([observed], float)
    found = scores_of(observed, samples[:, None])
    quantiles = np.quantile(samples, HUB_LEVELS, method="inverted_cdf")
    assert found["wis"] == pytest.approx(interval_form(observed, quantiles))
    assert found["wis_log"] == pytest.approx(interval_form(*map(np.log1p, (observed, quantiles))))
    crps = scoringrules.crps_ensemble(observed[0], samples, estimator="nrg")
    assert found["crps"] == pytest.approx(crps, abs=1e-9)
    assert found["coverage_95"] == (quantiles[1] <= observed <= quantiles[-2])


def made(path, edges, paths, series="cases"):
    rows = {"series": series, "scenario": "unchanged", "start": edges[:-1], "end": edges[1:]}
    return sj.Forecast(pd.DataFrame(rows), pd.DataFrame(), sj.load_fit(path), (), (), paths=paths)


def test_only_unseen_rows_with_the_same_ends_are_scored():
    forecast = made(GROWTH, np.arange(18.0, 29, 2), np.full((9, 5), 10.0))
    rows = {"start": [18, 20, 22, 24, 26], "end": [20, 22, 24, 26, 27]}
    cases = pd.DataFrame(rows | {"cases": [1, np.nan, 10, 17, 5]})
    found = sj.score(forecast, cases)
    expected = {"horizon": [2, 3], "wis": [0, 7], "crps": [0, 7], "coverage_50": [1, 0]}
    for key, values in expected.items():
        assert found[key].tolist() == pytest.approx(values, abs=1e-12)
    with pytest.raises(sj.InputError, match="no count is for a row of the forecast"):
        sj.score(forecast, cases[:2])
    with pytest.raises(sj.InputError, match="needs dates"):
        forecast.to_hub()


def test_a_hub_table_counts_calendar_months_and_holds_no_formula(tmp_path):
    edges, path = pd.date_range("2025-01", "2026-04", freq="MS"), tmp_path / "hub.csv"
    forecast = made(TOWNS, edges, np.tile(np.arange(1.0, 201)[:, None], 15), "São Paulo")
    table = forecast.to_hub(path, target="=1+1", location="01")
    assert list(table) == [
        *("reference_date", "target", "horizon", "target_end_date", "location"),
        *("output_type", "output_type_id", "value"),
    ]
    assert table["horizon"].tolist() == np.repeat(range(15), 23).tolist()
    assert table["value"].tolist() == pytest.approx(200 * table["output_type_id"], abs=1)
    first = path.read_text().splitlines()[1]
    assert first == "2025-01-31,'=1+1,0,2025-01-31,01,quantile,0.01,2.0"
    assert forecast.to_hub(reference_date="2024-12-05")["horizon"][0] == 1


def test_the_baselines():
    counts = np.array([0, 1, 3, 15, np.nan, np.nan])
    history = PastCounts(np.arange(6.0), np.arange(1.0, 7), counts, True)
    assert sorted(random_walk(history, 4) + 1) == [4, 8, 8, 16, 32, 32, 64]
    assert sorted(random_walk(history, 5) + 1) == [2, 4, 16, 64, 128]
    weeks = np.arange(120.0)
    history = PastCounts(weeks, weeks + 1, np.where(weeks < 108, weeks, np.nan), True)
    assert earlier_years(history, 110, 52).tolist() == [4, 5, 6, 7, 8, 56, 57, 58, 59, 60]
    assert not len(earlier_years(history, 30, 52))


def test_a_climatology_is_the_mean_of_the_earlier_years_alone():
    months = np.arange(48) + 0.5
    covariate = sj.Covariate(months, months % 12 + 100 * (months // 12))
    found = climatology(covariate, 30, 12, 55)
    assert found(months[:30]).tolist() == covariate.values[:30].tolist()
    assert found(np.array([30.5, 36.5, 54.5])).tolist() == pytest.approx([56.5, 100.5, 56.5])
    # Past its middle, a month's mean is still unknown.
    assert climatology(covariate, 29.7, 12, 55)(29.5) == pytest.approx(55.5)
    assert climatology(covariate, 5, 12, 55)(8.5) == 4.5
