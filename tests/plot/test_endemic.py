import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import seasonal_jax as sj

OK = jnp.asarray(0)
CYCLE = sj.EndemicCycle(
    times=np.arange(3.0),
    states={"I": np.array([[1.0, 2], [3, 4], [1, 2]]), "D": np.zeros(3)},
    periods=2,
    stable=False,
    modulus=1.5,
    neutral=1,
    error=0.0,
    status=OK,
    _multipliers=np.array([-1.5, 0.25j, 1]),
)
DIAGRAM = sj.Diagram(
    states={"I": np.array([[5.0, 7], [2, 2]])},
    periods=np.array([0, 1]),
    lyapunov=np.array([0.5, -1]),
    error=np.array([0.125, 0]),
    status=np.zeros(2, int),
    values=np.array([0.3, 0.1]),
    parameter="beta.amplitude",
)


def test_multipliers_are_drawn_with_the_unit_circle_and_neutral_ones_apart():
    ax = sj.plot.eigenvalues(CYCLE)
    circle, own, neutral = (line.get_xydata() for line in ax.lines)
    assert_allclose(np.hypot(*circle.T), 1)
    assert_array_equal(own, [[-1.5, 0], [0, 0.25]])
    assert_array_equal(neutral, [[1, 0]])
    assert ax.get_title() == "multipliers: unstable"


def test_eigenvalues_of_very_different_sizes_get_a_logarithmic_axis():
    unused = ["slowest_decay", "damped_period", "damping_rate", "age_at_infection", "r0_from_age"]
    found = sj.Equilibrium(
        {},
        True,
        **dict.fromkeys(unused, 1.0),
        neutral=0,
        error=0.0,
        status=OK,
        _eigenvalues=np.array([-0.02, -50 + 3j]),
    )
    ax = sj.plot.eigenvalues(found)
    assert_array_equal(ax.lines[1].get_xydata(), [[-0.02, 0], [-50, 3]])
    assert (ax.get_title(), ax.get_xscale()) == ("eigenvalues: stable", "symlog")


def test_a_cycle_shows_the_total_of_each_compartment_that_is_not_empty():
    ax = sj.plot.endemic_cycle(CYCLE)
    (line,) = ax.lines
    assert_array_equal(line.get_ydata(), [3, 7, 3])
    assert (line.get_label(), line.get_linestyle()) == ("I", "--")
    assert ax.get_title() == "unstable cycle of 2 periods"


def test_a_bifurcation_diagram_separates_cycles_from_the_rest(drawn):
    ax = sj.plot.bifurcation_diagram(DIAGRAM, "I")
    assert_array_equal(drawn(ax)["cycle"], [[0.1, 0.1], [2, 2]])
    assert_array_equal(drawn(ax)["no cycle"], [[0.3, 0.3], [5, 7]])
    assert ax.get_xlabel() == "beta.amplitude"
    with pytest.raises(sj.InputError, match="no compartment 'E'"):
        sj.plot.bifurcation_diagram(DIAGRAM, "E")


def test_lyapunov_exponents_are_in_order_with_two_standard_errors():
    ax = sj.plot.lyapunov(DIAGRAM)
    assert_array_equal(ax.lines[0].get_xydata(), [[0.1, -1], [0.3, 0.5]])
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {-1, 0.25, 0.75}
