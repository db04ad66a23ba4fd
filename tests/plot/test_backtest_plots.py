"""The figures of a backtest whose quantiles are made by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import seasonal_jax as sj
from seasonal_jax.inference.forecasting.quantiles import HUB_LEVELS


@pytest.fixture
def backtest():
    """Every forecast is uniform from 0 to 100."""
    counts = np.array([40.0, 51, 61, 81, 200])
    cases = pd.DataFrame({"start": np.arange(5.0), "end": np.arange(1.0, 6), "cases": counts})
    rows = [
        {"method": method, "series": "cases", "origin": origin, "horizon": step + 1}
        | {"start": origin + step, "end": origin + step + 1, "observed": counts[origin + step]}
        | dict.fromkeys(
            ["wis", "wis_log", "crps", "coverage_50", "coverage_95"], origin + step + worse
        )
        | {level: 100 * level for level in HUB_LEVELS}
        for origin in (1, 2, 3)
        for step in (0, 1)
        for method, worse in (("model", 0), ("random walk", 10))
    ]
    return sj.Backtest(pd.DataFrame(rows), pd.DataFrame(), {"cases": cases}, (), ())


def test_bands_leave_out_forecasts_that_would_overlap(backtest, drawn):
    ax = sj.plot.backtest_bands(backtest)
    assert [list(line.get_xdata()) for line in ax.lines[:-1]] == [[1.5, 2.5], [3.5, 4.5]]
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {2.5, 97.5}
    assert_array_equal(drawn(ax)["data"][1], backtest.cases["cases"]["cases"])


def test_scores_are_means_by_horizon(backtest, drawn):
    lines = drawn(sj.plot.scores_by_horizon(backtest))
    assert_array_equal([lines["model"][1], lines["random walk"][1]], [[2, 3], [12, 13]])


def test_calibration_is_the_share_of_counts_within_each_interval(backtest, drawn):
    nominal, held = drawn(sj.plot.calibration(backtest))["horizon 2"]
    assert_allclose(nominal, [*np.arange(1, 10) / 10, 0.95, 0.98])
    assert_allclose(3 * held, [0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 2])
