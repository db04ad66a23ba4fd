import io
import socket

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from seasonal_jax.cli.commands import sweep as command

# In `sir`, R0 is beta.mean / gamma. Every sweep here varies those two, and so shares one program.
GRID = ("--grid", "beta.mean=26:104:4", "--grid", "gamma=26,104/2")
RANGES = ("--range", "beta.mean=50:100", "--range", "gamma=10:100:log")


@pytest.mark.slow
def test_a_small_grid_is_printed_whole(cli):
    found = cli("sweep", "sir", *GRID)
    rows = pd.read_csv(io.StringIO(found.out), sep=r"\s+")
    assert_allclose(rows["r0"], [1, 0.5, 2, 1, 3, 1.5, 4, 2], rtol=1e-7)
    assert set(rows["r0_status"]) == {"ok"} and not found.err


@pytest.mark.slow
def test_a_large_grid_is_summed_up_saved_stored_and_drawn(cli, tmp_path):
    grid = ("--grid", "beta.mean=20:200:15:log", "--grid", "gamma=20:100:9")
    files = (
        "--output",
        tmp_path / "r0.nc",
        "--store",
        tmp_path / "s",
        "--plot",
        tmp_path / "a.png",
    )
    found = cli("sweep", "sir", *grid, *files)
    assert "greatest r0: 10 at beta.mean = 200, gamma = 20" in found.out
    table = xr.load_dataset(tmp_path / "r0.nc")
    assert_allclose(table["r0"], table["beta.mean"] / table["gamma"], rtol=1e-8)
    assert plt.imread(tmp_path / "a.png").std() > 0
    assert cli("sweep", "sir", *grid, *files).out == found.out
    refused = cli("sweep", "sir", *grid, *files, "--set", "r=0.5")
    assert refused.status == 2 and "other parameter values" in refused.err


@pytest.mark.parametrize("design", ["--sobol", "--latin"])
def test_designs_go_to_standard_output_as_csv(cli, design):
    rows = pd.read_csv(io.StringIO(cli("sweep", "sir", *RANGES, design, 32, "--output", "-").out))
    assert_allclose(rows["r0"], rows["beta.mean"] / rows["gamma"], rtol=1e-8)
    assert (rows["gamma"] < np.sqrt(1000)).sum() == 16


def test_a_file_of_points_with_one_that_fails(cli, tmp_path):
    (tmp_path / "draws.csv").write_text("chain,beta.mean,gamma\n1,60,30\n1,60,-30\n")
    found = cli("sweep", "sir", "--points", tmp_path / "draws.csv", "--json")
    assert found.json["variables"]["r0"]["values"] == [pytest.approx(2, rel=1e-8), None]
    assert found.json["failures"] == {"r0": {"invalid_model": 1}}
    assert "left out: chain" in found.err and "1 of 2 points" in found.err


def test_indices(cli, tmp_path):
    found = cli("sweep", "sir", *RANGES, "--indices", 64, "--json", "--plot", tmp_path / "a.svg")
    (beta, _), (gamma, _) = found.json["variables"]["r0"]["values"]
    assert (beta, gamma) == pytest.approx((0.08, 0.88), abs=0.08)
    assert "first order" in cli("sweep", "sir", *RANGES, "--indices", 64).out


@pytest.mark.slow
def test_when_every_point_fails_the_cause_is_the_error(cli):
    found = cli("sweep", "sir", "--grid", "beta.amplitude=2,3")
    assert found.status == 2 and "error: " in found.err and "cannot exceed 1" in found.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "say what to sweep"),
        (("--grid", "gamma"), "write NAME="),
        (("--grid", "gamma=1:2"), "LOW:HIGH:COUNT"),
        (("--grid", "gamma=1:2:0.1"), "number of values"),
        (("--grid", "gamma=1:2:1e15"), "number of values"),
        (("--grid", "gamma=0:2:5:log"), "above 0"),
        (("--grid", "gamma=open(1)"), "--grid gamma"),
        (("--grid", "gama=1"), "did you mean"),
        ((*GRID, "--grid", "gamma=1"), "twice"),
        ((*GRID, "--grid", "r=0,0.1", "--plot", "a.png"), "--plot draws"),
        ((*GRID, "--output", "a.xls"), ".csv or .nc"),
        ((*GRID, "--output", "-", "--json"), "both print"),
        ((*GRID, "--answer", "final-size", "--method", "floquet"), "--method applies"),
        ((*GRID, "--rtol", "0"), "rtol must be"),
        (RANGES, "needs a design"),
        (("--sobol", 8), "needs the ranges"),
        ((*RANGES, "--sobol", 8, "--latin", 8), "keep one"),
        ((*RANGES, "--indices", 64, "--gradient"), "neither"),
        (("--range", "gamma=2:1", "--latin", 8), "lower end"),
        (("--points", "absent.csv"), "absent.csv"),
        (("--points", "a.csv", "--output", "a.csv"), "the command uses that file"),
        ((*GRID, "--season", "beta=a,b.csv", "--output", "a,b.csv"), "the command uses that file"),
    ],
)
def test_bad_input(cli, arguments, message):
    found = cli("sweep", "sir", *arguments)
    assert (found.status, found.out) == (2, "") and message in found.err


def test_a_scheduler_that_does_not_answer(cli, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(command, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        found = cli("sweep", "sir", *GRID, "--scheduler", f"127.0.0.1:{closed.getsockname()[1]}")
    assert found.status == 2 and "cannot connect" in found.err
