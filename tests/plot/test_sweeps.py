import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sweep_toys import GRID, MODEL, ratio

import seasonal_jax as sj


def swept(grid=None, **options):
    return sj.sweep({"r0": ratio}, MODEL, grid, **options)


def test_the_contour_lies_where_r0_is_one_even_on_an_unsorted_grid():
    gammas = np.random.default_rng(0).permutation(np.linspace(1, 9, 17))
    ax = sj.plot.sweep(swept(GRID | {"gamma": gammas}))
    beta, gamma = ax.collections[-1].get_paths()[0].vertices.T
    assert len(beta) > 10
    assert_allclose(1.5 * beta / gamma, 1, rtol=0.03)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("beta.mean", "gamma")


def test_a_short_axis_gives_one_curve_each_and_failures_show():
    with pytest.warns(sj.ModelWarning):
        ax = sj.plot.sweep(swept({"beta.mean": [1, 2], "gamma": np.arange(-1, 9)}))
    lines = {line.get_label(): line for line in ax.lines}
    assert_allclose(lines["beta.mean = 2"].get_ydata()[2:], 3 / np.arange(1, 9))
    assert list(lines["failed"].get_xdata()) == [-1, 0]


def test_a_geometric_axis_is_logarithmic():
    ax = sj.plot.sweep(swept({"beta.mean": [2], "gamma": np.geomspace(1, 100, 9)}))
    assert ax.get_xscale() == "log"


@pytest.mark.parametrize(("count", "label"), [(1, "$R_0$"), (2, "beta.mean"), (3, "points")])
def test_tables_of_points(count, label):
    ranges = dict.fromkeys(["gamma", "beta.mean", "start"][:count], (1, 2))
    assert sj.plot.sweep(swept(points=sj.sobol_points(ranges, 16))).get_ylabel() == label


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(sj.InputError, match=r"table\.sel"):
        sj.plot.sweep(swept({"gamma": [1, 2], "beta.mean": [1, 2], "start": [0, 1]}))
    with pytest.raises(sj.InputError, match="did you mean 'r0'"):
        sj.plot.sweep(swept(GRID), "R0")


def test_sobol_indices_are_bars_with_their_intervals():
    values = xr.DataArray(
        [[0.5, 0.7], [0.2, 0.4]], {"parameter": ["beta", "gamma"], "order": ["first", "total"]}
    )
    indices = xr.Dataset({"r0": values, "r0_low": values - 0.1, "r0_high": values + 0.05})
    ax = sj.plot.sobol_indices(indices)
    bars = {group.get_label(): [bar.get_width() for bar in group] for group in ax.containers}
    assert bars == {"first order": [0.5, 0.2], "total": [0.7, 0.4]}
    assert_allclose(np.array(ax.collections[1].get_segments())[..., 0], [[0.6, 0.75], [0.3, 0.45]])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["beta", "gamma"]
