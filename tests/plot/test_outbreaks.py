import numpy as np
import pytest
from fit_toys import PEOPLE, shares, sir
from numpy.testing import assert_allclose, assert_array_equal

import seasonal_jax as sj

STATES = {"S": np.array([9.0, 7, 2]), "I": np.array([[1.0, 0], [2, 1], [3, 4]])}
RUN = sj.Run(np.array([0.0, 1, 3]), STATES, np.array([2.0, 5]), np.zeros(3), np.array(0))


def estimate(value, name="value"):
    value = np.asarray(value, float)
    return sj.Estimate(value, 0 * value, np.zeros(value.shape, int), name)


def test_compartments_are_drawn_by_name_and_an_array_as_its_total(drawn):
    assert list(drawn(sj.plot.compartments(RUN))) == ["S", "I"]
    (line,) = drawn(sj.plot.compartments(RUN, "I")).values()
    assert_array_equal(line, [[0, 1, 3], [1, 3, 7]])
    with pytest.raises(sj.InputError, match="no compartment 'R'"):
        sj.plot.compartments(RUN, ["R"])


def test_new_cases_are_steps_or_a_running_total():
    steps = sj.plot.new_cases(RUN).patches[0].get_data()
    assert (list(steps.edges), list(steps.values)) == ([0, 1, 3], [2, 5])
    assert_array_equal(sj.plot.new_cases(RUN, cumulative=True).lines[0].get_ydata(), [0, 2, 7])


def test_the_effective_reproduction_number_has_its_threshold():
    curve, threshold = sj.plot.effective_r([0, 2], estimate([3, 0.5])).lines
    assert_array_equal(curve.get_xydata(), [[0, 3], [2, 0.5]])
    assert list(threshold.get_ydata()) == [1, 1]


def test_each_group_has_a_named_bar():
    ax = sj.plot.group_sizes({"S": estimate([0.2, 0.4]), "V": estimate(0.1)})
    assert [bar.get_height() for bar in ax.patches] == [0.2, 0.4, 0.1]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["S[0]", "S[1]", "V"]


def test_matches_are_marked_at_the_observed_size():
    matches = estimate([1.5, 2.5], "beta.mean")
    ax = sj.plot.size_curve([1, 2, 3], [0, 0.8, 0], observed=0.4, matches=matches)
    assert_array_equal(ax.lines[0].get_ydata(), [0, 0.8, 0])
    assert_array_equal(ax.lines[2].get_xydata(), [[1.5, 0.4], [2.5, 0.4]])
    assert ax.get_xlabel() == "beta.mean"


def test_waves_are_marked_on_the_prevalence_in_people(drawn):
    marks = map(estimate, [[0.25], [9000], [0.0], [10]])
    found = sj.Waves(*marks, count=np.array(1), until=np.array(0.5), status=np.array(0))
    ax = sj.plot.waves(sir(start=0), found, population=PEOPLE)
    times, prevalence = ax.lines[0].get_xydata().T
    assert_allclose(prevalence, PEOPLE * shares(times)[1], rtol=1e-4)
    assert_array_equal(drawn(ax)["peak"], [[0.25], [9000]])
    assert_array_equal(drawn(ax)["trough"], [[0], [10]])
    assert (ax.get_ylabel(), ax.get_yscale()) == ("infected hosts", "log")
