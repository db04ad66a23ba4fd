import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import seasonal_jax as sj

RUNS = sj.Ensemble(
    times=np.array([0.0, 10]),
    states={},
    cases=np.zeros((4, 1)),
    sizes=np.array([1, 1, 2, 500]),
    gone_at=np.array([1, 2, np.inf, 8]),
    takeoff=np.array(100),
    stopped_at_takeoff=np.array(False),
    status=np.array(0),
)


def test_the_extinction_probability_is_drawn_against_its_dates():
    chances = sj.Estimate(np.array([0.25, 0.75]), np.zeros(2), np.zeros(2, int))
    ax = sj.plot.extinction_curve([0, 0.5], chances)
    assert_array_equal(ax.lines[0].get_xydata(), [[0, 0.25], [0.5, 0.75]])
    assert ax.get_ylabel() == "extinction probability"
    with pytest.raises(sj.InputError, match="give the dates"):
        sj.plot.extinction_curve([0], chances)


def test_outbreak_sizes_are_shares_of_all_runs_on_each_side_of_takeoff():
    minor, major = (steps.get_data() for steps in sj.plot.outbreak_sizes(RUNS).patches)
    assert_array_equal(minor.edges[:3], [0.5, 1.5, 2.5])
    assert_array_equal(minor.values[:3], [0.5, 0.25, 0])
    assert major.values[-1] == major.values.sum() == 0.25


def test_persistence_falls_as_each_run_goes_extinct(drawn):
    lines = drawn(sj.plot.persistence(RUNS))
    assert_allclose(lines["all runs"], [[0, 1, 2, 8, 10], [1, 0.75, 0.5, 0.25, 0.25]])
    assert_allclose(lines["runs that took off"][1], [1, 1, 1, 0, 0])
