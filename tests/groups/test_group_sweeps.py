"""A sweep's results by group have the axes as dimensions, and the labels as coordinates."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import lambertw

import seasonal_jax as sj
from seasonal_jax.model.io.model_file import parse_model

TOWNS = """period = 1
infected = ["I"]
groups.town.labels = ["north", "south"]
[parameters]
beta = { by = "town", values = [20, 30] }
[initial]
S = 0.99
I = 0.01
R = 0
[infections]
"S -> I" = "beta * S * I"
[transitions]
"I -> R" = "10 * I"
"""


def test_a_run_keeps_its_labels_in_a_store_a_file_and_a_figure(tmp_path):
    """Where nobody is infected anew, the infected fall exponentially."""
    model = parse_model(TOWNS.replace('"10 * I"', '"beta * I"').replace("beta * S", "0 * S"))
    functions, rates = {"run": lambda m: sj.simulate(m, [0, 0.1])}, np.array([1.0, 2, 4])
    table = sj.sweep(functions, model, {"beta.south": rates}, store=tmp_path / "store")
    infected = table["run_states_I"].isel(run_states_I_dim_0=1)
    assert infected.dims == ("beta.south", "town")
    assert_allclose(infected.sel(town="south"), 0.01 * np.exp(-0.1 * rates), rtol=1e-7)
    assert table["run_cases_by_group"].dims[-1] == "town"

    for name in ("table.csv", "table.nc"):
        sj.save_sweep(table, tmp_path / name)
    column = pd.read_csv(tmp_path / "table.csv")["run_states_I[1][north]"]
    assert_allclose(column, 0.01 * np.exp(-2), rtol=1e-7)
    with xr.open_dataset(tmp_path / "table.nc") as saved:
        assert saved["town"].values.tolist() == ["north", "south"]
    ax = sj.plot.sweep(table.isel(run_states_I_dim_0=1), "run_states_I")
    assert [line.get_label()[-5:] for line in ax.lines] == ["north", "south"]


def test_the_states_of_any_result_are_labelled_but_not_those_of_another_shape():
    def result(model):
        states = {"S": model.beta, "I": jnp.ones(3)}
        return sj.Attractor(states, 1, 0.0, 0.0, jnp.int32(0))

    table = sj.sweep(result, parse_model(TOWNS), {"beta.north": [1.0, 2.0]}, gradient=True)
    slopes = table["result_states_S_gradient"].sel(parameter="beta.north")
    assert slopes.sel(town="north").values.tolist() == [1, 1]
    assert slopes.sel(town="south").values.tolist() == [0, 0]
    assert "town" not in table["result_states_I"].dims


@pytest.mark.slow
def test_final_sizes_by_group():
    ratios = np.array([[1.5, 3], [2, 3]])
    table = sj.sweep(sj.final_size_by_group, parse_model(TOWNS), {"beta.north": [15.0, 20.0]})
    wanted = 1 + lambertw(-0.99 * ratios * np.exp(-ratios)).real / ratios
    assert_allclose(table["I"].sel(town=["north", "south"]), wanted, rtol=1e-7)
