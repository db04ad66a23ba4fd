"""The figures of saved fits and draws, which need no run of the model."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from posterior_toys import DRAWS, GROWTH, TOWNS
from scipy import stats

import seasonal_jax as sj


def heights(band):
    return set(band.get_paths()[0].vertices[:, 1])


def test_the_fitted_curve_holds_the_counts_their_means_and_the_prediction_interval(drawn):
    fit = sj.load_fit(GROWTH)
    ax, rows = sj.plot.fitted_curve(fit), fit.table
    assert ax.get_ylabel() == "cases per 2 days"
    assert_array_equal(drawn(ax)["data"], [rows["start"] + 1, rows["cases"]])
    assert_array_equal(drawn(ax)["fitted mean"][1], rows["fitted"])
    assert heights(ax.collections[0]) == set(np.ravel(stats.poisson.interval(0.95, rows["fitted"])))
    logged = sj.plot.fitted_curve(fit, log=True)
    assert logged.get_yscale() == "log"
    assert 1 < rows["cases"].min() / logged.get_ylim()[0] < 2
    ax.figure.canvas.draw()
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())
    with pytest.raises(sj.InputError, match="no series 'north'"):
        sj.plot.fitted_curve(fit, series="north")


def test_a_fitted_season_spans_one_period_in_its_own_units(drawn):
    fit = sj.load_fit(TOWNS)
    lines = drawn(sj.plot.fitted_seasons(fit, series="São Paulo"))
    times, season = lines["β@São Paulo"]
    assert (times[0], times[-1]) == pytest.approx((0, 365), abs=0.5)
    mean = fit.parameters["β.mean"].value
    assert_allclose(season, mean * (1 + 0.2 * np.cos(2 * np.pi * (times / 365 - 0.1))))
    _, births = drawn(sj.plot.fitted_seasons(fit, series="São Paulo", name="births")).popitem()[1]
    assert 1 < births[0] < births[-1] < 3
    with pytest.raises(sj.InputError, match="several series"):
        sj.plot.fitted_seasons(fit)


def test_a_marginal_counts_every_draw_and_shows_the_credible_interval(drawn):
    posterior = sj.load_posterior(DRAWS)
    ax, draws = sj.plot.marginal(posterior, "beta"), posterior.draws["beta"].to_numpy()
    assert_array_equal([bar.get_height() for bar in ax.patches], np.histogram(draws, 40)[0])
    assert_allclose(drawn(ax)["95% CrI"][0], np.quantile(draws, [0.025, 0.975]))
    assert ax.get_xlabel() == "beta"
    with pytest.raises(sj.InputError, match="the posterior has no 'gamma'"):
        sj.plot.marginal(posterior, "gamma")


def test_a_trace_has_a_line_for_each_chain():
    posterior = sj.load_posterior(DRAWS)
    ax = sj.plot.trace(posterior)
    assert_array_equal([line.get_ydata() for line in ax.lines[:2]], posterior.draws["r0"])
    assert ax.get_ylabel() == "R0"


def test_a_forecast_shows_each_scenario_with_both_intervals_and_the_date_of_the_change(drawn):
    means = np.array([100.0, 200, 90, 80])
    table = pd.DataFrame(
        {"series": "cases", "scenario": np.repeat(["unchanged", "changed"], 2), "expected": means}
        | {"start": [20.0, 22] * 2, "end": [22.0, 24] * 2, "low": means - 9, "high": means + 9}
        | {"expected_low": means - 1, "expected_high": means + 1}
    )
    change = sj.Change(20.5, scale={"beta": 0.5})
    forecast = sj.Forecast(table, table[:0], sj.load_fit(GROWTH), (change,), ())
    ax = sj.plot.forecast_bands(forecast)
    assert_array_equal(drawn(ax)["unchanged"], [[21, 23], [100, 200]])
    assert_array_equal(drawn(ax)["changed"], [[21, 23], [90, 80]])
    assert list(map(heights, ax.collections[:2])) == [{91, 109, 191, 209}, {99, 101, 199, 201}]
    assert list(ax.lines[-1].get_xdata()) == [20.5, 20.5]
    plain = dataclasses.replace(forecast, table=table[:2], changes=())
    assert set(drawn(sj.plot.forecast_bands(plain))) == {"data", "fitted mean", "forecast"}
    later = pd.DataFrame({"start": [18, 22], "end": [20, 24], "cases": [5, 0]})
    ax = sj.plot.forecast_bands(plain, observed=later, log=True)
    assert_array_equal(drawn(ax)["held out"], [[21, 23], [np.nan, 0]])
    assert (ax.get_yscale(), ax.get_ylim()[0]) == ("symlog", 0)
