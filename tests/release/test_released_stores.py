"""A sweep that release 0.1.0 left unfinished resumes, and no other sweep takes its store."""

import functools
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import released_sweeps as sweeps
from numpy.testing import assert_allclose, assert_array_equal
from released_surface import run_command

import seasonal_jax as sj

same_bytecode = pytest.mark.skipif(
    sys.version_info[:2] != sweeps.SCRIPT_PYTHON,
    reason="a sweep of a user's own code resumes only on the Python that began it",
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sweeps.prepare()


def unfinished(name):
    with zipfile.ZipFile(Path(__file__).with_name("stores.zip")) as archive:
        archive.extractall("stores", [x for x in archive.namelist() if x.startswith(f"{name}/")])
    return Path("stores", name)


def resumed(name, resume):
    """The one answer in a store after `resume`, which must keep the chunk that was done."""
    store = unfinished(name)
    with pytest.warns(sj.ModelWarning, match="has not finished"):
        before = sj.open_sweep(store).load()
    answer = next(iter(before.data_vars))
    assert before[f"{answer}_status"].values.tolist() == [0, 0, -1, -1]
    done = store / answer / "c" / "0"
    written = done.stat().st_mtime_ns
    resume(store)
    after = sj.open_sweep(store)
    assert after[f"{answer}_status"].values.tolist() == [0, 0, 0, 0]
    assert done.stat().st_mtime_ns == written
    assert_array_equal(after[answer][:2], before[answer][:2])
    return after[answer].values


@pytest.mark.parametrize(
    "name",
    [*sweeps.SWEEPS, *(pytest.param(x, marks=same_bytecode) for x in sweeps.SCRIPTED_SWEEPS)],
)
def test_a_sweep_resumes(name):
    functions, model, grid = (sweeps.SWEEPS | sweeps.SCRIPTED_SWEEPS)[name]()
    values = resumed(name, lambda store: sj.sweep(functions, model, grid, store=store, chunk=2))
    function = functions["when"] if isinstance(functions, dict) else functions
    ((parameter, points),) = grid.items()
    assert_allclose(values[-1], float(function(model.replace({parameter: points[-1]}))), rtol=1e-7)


def test_the_command_resumes():
    values = resumed("command", lambda store: run_command([*sweeps.COMMAND, "--store", str(store)]))
    assert_allclose(values, 3 * np.linspace(0.2, 0.6, 4), rtol=1e-6)


def edited_file():
    Path("flu.toml").write_text(sweeps.FILES["flu.toml"].replace("gamma * I", "2 * gamma * I"))
    return sj.load("flu.toml")


@pytest.mark.parametrize(
    ("name", "part", "other", "difference"),
    [
        ("catalog-r0", 0, lambda: functools.partial(sj.r0, rtol=1e-6), "other functions"),
        ("catalog-r0", 0, lambda: {"r0": sj.growth_rate}, "other functions"),
        ("sir", 1, lambda: sj.load("seir"), "another model"),
        ("flu.toml", 1, edited_file, "another model"),
        ("sir", 1, lambda: sj.load("sir").replace({"gamma": 3}), "other parameter values"),
        ("sir", 2, lambda: {"start": [0.0, 0.1, 0.2, 0.4]}, "another grid"),
    ],
)
def test_another_sweep_is_refused(name, part, other, difference):
    arguments = list(sweeps.SWEEPS[name]())
    arguments[part] = other()
    with pytest.raises(sj.InputError, match=difference):
        sj.sweep(*arguments, store=unfinished(name), chunk=2)
