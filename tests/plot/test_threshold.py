import numpy as np
import pandas as pd
import pytest
from fit_toys import sir
from numpy.testing import assert_allclose, assert_array_equal

import seasonal_jax as sj


@pytest.mark.parametrize(("least", "scale"), [(0.5, "linear"), (0.001, "log")])
def test_a_profile_is_logarithmic_if_it_varies_a_hundredfold(least, scale):
    times, values = np.array([0, 0.5]), np.array([least, 2])
    ax = sj.plot.profile(sj.Profile(times, values, {}, np.array(0.0), np.array(0), "eigenfunction"))
    assert_array_equal(ax.lines[0].get_xydata().T, [times, values])
    assert (ax.get_yscale(), ax.get_ylabel().split(":")[0]) == (scale, "eigenfunction")


def test_elasticities_are_ranked_by_size_without_those_that_are_zero():
    table = pd.DataFrame({"r0": [0.5, 0, -1], "growth_rate": [2, 0, -3]}, ["beta", "i", "gamma"])
    ax = sj.plot.elasticities(table)
    bars = {group.get_label(): [bar.get_width() for bar in group] for group in ax.containers}
    assert bars == {"R0": [0.5, -1], "growth rate": [2, -3]}
    assert [label.get_text() for label in ax.get_yticklabels()] == ["beta", "gamma"]


def test_sensitivity_draws_the_column_asked_for():
    table = pd.DataFrame({"start": [0, 1], "end": [1, 3], "elasticity": 1, "derivative": [4, 5]})
    table.attrs["parameter"] = "beta"
    ax = sj.plot.sensitivity(table, "derivative")
    steps = ax.patches[0].get_data()
    assert (list(steps.edges), list(steps.values)) == ([0, 1, 3], [4, 5])
    assert ax.get_ylabel() == "change in R0 per unit\nadded to beta in one interval"
    with pytest.raises(sj.InputError, match="column must be"):
        sj.plot.sensitivity(table, "start")


def test_a_season_is_relative_to_its_mean(drawn):
    phases, values = drawn(sj.plot.seasons(sir()))["beta (mean 72)"]
    assert_allclose(values, 1 + 0.3 * np.cos(2 * np.pi * (phases - 0.25)))


def test_seasonality_runs_from_no_forcing_to_full_with_a_gap_where_there_is_no_answer(drawn):
    def amplitude(model):
        if 0.1 < model.beta.amplitude < 0.11:
            raise sj.ComputationError("none here")
        return sj.Estimate(1 + model.beta.amplitude, np.array(0.0), np.array(0), "R0")

    ax = sj.plot.seasonality(sir(), amplitude)
    strengths, values = ax.lines[0].get_xydata().T
    assert_allclose(values, np.where(np.isclose(strengths, 0.35), np.nan, 1 + 0.3 * strengths))
    assert {"time-averaged: 1", "seasonal: 1.3", "threshold"} < set(drawn(ax))


def test_r0_is_drawn_across_the_present_and_the_critical_value(drawn):
    ax = sj.plot.critical_value(sir(), "gamma", 72)
    gamma, r0 = ax.lines[0].get_xydata().T
    assert (gamma[0], gamma[-1]) == (47, 77)
    assert_allclose(r0, 72 / gamma, rtol=1e-7)
    assert_allclose(drawn(ax)["present: 52"], [[52], [72 / 52]], rtol=1e-7)
    assert_array_equal(drawn(ax)["critical: 72"], [[72], [1]])


@pytest.mark.slow
def test_early_growth_gives_the_r0_of_an_observation_at_each_time():
    model = sir()
    curve, observed, _ = sj.plot.early_growth(model, 20, 1.25).lines
    times, r0 = curve.get_xydata().T
    assert_allclose(r0[::26], [float(sj.r0_from_growth(model, 20, t)) for t in times[::26]])
    assert np.ptp(r0) > 0.1
    assert_allclose(observed.get_xydata(), [[0.25, r0[26]]], rtol=1e-6)
