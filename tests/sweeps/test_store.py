import json
import os
import shutil
import signal
import subprocess
import sys
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sweep_toys import GRID, MODEL, Toy, curve, expected_ratio, ratio

import seasonal_jax as sj
from seasonal_jax.numerics.status import Status
from seasonal_jax.sweeps.dataset import _memory
from seasonal_jax.sweeps.store.stored_table import StoredTable

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL and file-size limits")


@pytest.fixture
def store(tmp_path):
    return tmp_path / "sweep.zarr"


@pytest.fixture
def writes(monkeypatch):
    """The spans that are written to stores."""
    spans, write = [], StoredTable.write

    def recorded(self, span, arrays):
        spans.append(span)
        write(self, span, arrays)

    monkeypatch.setattr(StoredTable, "write", recorded)
    return spans


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("chunk", [None, 10, 40])
def test_a_store_equals_memory_and_opens_in_xarray(store, chunk):
    table = sj.sweep([ratio, curve], MODEL, GRID, gradient=True, store=store, chunk=chunk)
    in_memory = sj.sweep([ratio, curve], MODEL, GRID, gradient=True)
    xr.testing.assert_equal(table, in_memory)
    assert list(table) == list(in_memory)
    plain = xr.open_zarr(store, consolidated=False, chunks=None)
    assert_allclose(plain["ratio"], expected_ratio())
    assert plain.attrs["seasonal_jax_sweep_format"] == 1
    assert json.loads(plain.attrs["model_parameters"])["beta.amplitude"] == 0.5


def test_a_finished_store_is_not_written_again_and_keeps_its_failures(store, writes):
    rows = {"gamma": [-1, -2, 1, 2]}  # the first chunk holds nothing but NaN
    for _ in range(2):
        with pytest.warns(sj.ModelWarning, match="2 of 4 points"):
            table = sj.sweep(ratio, MODEL, points=rows, store=store, chunk=2)
        assert table.attrs["failed"] == 2 and len(writes) == 2
        assert list(table.coords["gamma"]) == rows["gamma"]


def test_memory_is_set_by_the_chunk(store):
    grid = {"beta.mean": np.linspace(1, 5, 2000), "gamma": np.linspace(1, 2, 1000)}
    sj.sweep(ratio, MODEL, GRID, store=store.with_name("warm"))
    tracemalloc.start()
    table = sj.sweep(ratio, MODEL, grid, store=store, chunk=40_000, cores=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < table["ratio"].nbytes / 2
    assert_allclose(table["ratio"][-1], expected_ratio(grid)[-1])


def scaled_by(factor):
    def ratio(model):
        return model.beta.mean * (factor if model is None else 1)

    return ratio


class Other(Toy):
    pass


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": MODEL.replace({"beta.amplitude": 0.5 + 1e-15})}, "other parameter values"),
        ({"model": Other(MODEL.beta, 2.0, [1.0, 2.0], period=1)}, "another model"),
        ({"grid": GRID | {"gamma": GRID["gamma"] + 1e-9}}, "another grid"),
        ({"grid": dict(reversed(GRID.items()))}, "another grid"),
        ({"functions": scaled_by(2)}, "other functions"),
        ({"gradient": True}, "gradients"),
    ],
)
def test_the_store_of_another_sweep_is_refused_and_untouched(store, changes, message):
    first = {"functions": scaled_by(1), "model": MODEL, "grid": GRID, "store": store}
    sj.sweep(**first)
    before = contents(store)
    with pytest.raises(sj.InputError, match=message):
        sj.sweep(**first | changes)
    assert contents(store) == before


def test_a_changed_flow_in_a_model_file_is_another_model(store, written, reference):
    text = (reference / "models" / "sir.toml").read_text(encoding="utf-8")
    arguments = {"grid": {"i": [0.1]}, "store": store}
    sj.sweep(scaled_by(1), written(text), **arguments)
    sj.sweep(scaled_by(1), written(f"# a comment changes nothing\n{text}"), **arguments)
    with pytest.raises(sj.InputError, match="another model"):
        sj.sweep(scaled_by(1), written(text.replace("gamma * I", "2 * gamma * I")), **arguments)


def test_a_change_that_no_digest_sees_is_caught_by_recomputing(store, tmp_path):
    from seasonal_jax.sweeps import compiled_batch

    source = tmp_path / "factor.txt"

    def from_file(model):
        return float(source.read_text()) * model.gamma

    source.write_text("2")
    sj.sweep(from_file, MODEL, {"gamma": [1, 2]}, store=store)
    source.write_text("3")
    compiled_batch._programs.popitem()  # as in a new process
    with pytest.raises(sj.InputError, match="other values of from_file"):
        sj.sweep(from_file, MODEL, {"gamma": [1, 2]}, store=store)


def test_what_is_not_our_store_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    xr.Dataset({"x": ("y", [1.0])}).to_zarr(tmp_path / "other.zarr", consolidated=False)
    before = contents(tmp_path)
    for path in (tmp_path, tmp_path / "thesis.tex", tmp_path / "other.zarr"):
        with pytest.raises(sj.InputError, match="not the store of a sweep"):
            sj.sweep(ratio, MODEL, GRID, store=path)
    with pytest.raises(sj.InputError, match="cannot write"):
        sj.sweep(ratio, MODEL, GRID, store=tmp_path / "thesis.tex" / "inside")
    with pytest.raises(sj.InputError, match="no store"):
        sj.open_sweep(tmp_path / "absent")
    assert contents(tmp_path) == before


def test_format_1_opens_whole():
    """The sample stands for users' stores, so it must never be written again."""
    table = sj.open_sweep(Path(__file__).with_name("store-format-1.zarr"))
    means, rates = np.array([1.0, 3.0]), np.array([-1.0, 2.0, 4.0])
    expected = np.where(rates > 0, expected_ratio({"beta.mean": means, "gamma": rates}), np.nan)
    assert table["ratio"].dims == ("point", "gamma")
    assert_allclose(table["beta.mean"], means)
    assert_allclose(table["gamma"], rates)
    assert_allclose(table["ratio"], expected)
    assert_allclose(table["ratio_error"], 1e-12 * expected)
    assert_allclose(table["ratio_gradient"].sel(parameter="gamma"), -expected / rates)
    assert table["ratio_status"].values.tolist() == [[Status.NO_CYCLE, 0, 0]] * 2
    assert json.loads(table.attrs["failures"]) == {"ratio": {"no_cycle": 2}}
    assert json.loads(table.attrs["model_parameters"])["beta.amplitude"] == 0.5


def test_a_later_format_is_refused(store):
    sj.sweep(ratio, MODEL, GRID, store=store)
    header = store / "zarr.json"
    header.write_text(header.read_text().replace('sweep_format": 1', 'sweep_format": 3'))
    with pytest.raises(sj.InputError, match="format 3"):
        sj.open_sweep(store)


def test_damaged_chunks_are_computed_again(store, writes):
    sj.sweep(ratio, MODEL, GRID, store=store, chunk=40)
    writes.clear()
    (store / "ratio/c/0/0").unlink()
    (store / "ratio_status/c/3/0").write_bytes(b"")
    last = store / "ratio_error/c/11/0"
    last.write_bytes(bytes(last.stat().st_size))  # as a power cut may leave it
    table = sj.sweep(ratio, MODEL, GRID, store=store)
    assert len(writes) == 3
    xr.testing.assert_equal(table, sj.sweep(ratio, MODEL, GRID))


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


DAMAGE = {
    "lost": lambda file: file.unlink(),
    "truncated": lambda file: file.write_bytes(file.read_bytes()[:-5]),
    "zeroed": lambda file: file.write_bytes(bytes(file.stat().st_size)),
    "flipped": lambda file: file.write_bytes(flipped(file.read_bytes())),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_to_any_file_is_reported_and_repaired(store, writes, kind):
    arguments = (ratio, MODEL, {"beta.mean": [1.0, 3.0], "gamma": [2.0, 4.0]})
    whole = sj.sweep(*arguments, store=store, chunk=2).load()
    for file in contents(store):
        DAMAGE[kind](file)
        with (
            warnings.catch_warnings(action="error"),
            pytest.raises((sj.InputError, sj.ModelWarning), match=r"damaged.*again"),
        ):
            sj.open_sweep(store)
        writes.clear()
        sj.sweep(*arguments, store=store)
        assert len(writes) == (file.parts[-3] == "c"), file
        with warnings.catch_warnings(action="error"):
            xr.testing.assert_identical(sj.open_sweep(store), whole)


def test_the_points_of_a_lost_file_are_pending_and_the_others_readable(store):
    sj.sweep(ratio, MODEL, GRID, store=store, chunk=40)
    (store / "ratio/c/0/0").unlink()
    (store / "ratio_error/c/1/0").write_bytes(b"")
    with pytest.warns(sj.ModelWarning, match="ratio/c/0/0 and 1 more"):
        table = sj.open_sweep(store).load()
    assert (table["ratio_status"][:4] == -1).all() and table["ratio"][:4].isnull().all()
    assert_allclose(table["ratio"][4:], expected_ratio()[4:])


def test_lost_coordinates_of_a_released_store_are_reported(store):
    shutil.copytree(Path(__file__).with_name("store-format-1.zarr"), store)
    (store / "gamma/c/0").unlink()
    with pytest.raises(sj.InputError, match="damaged: gamma"):
        sj.open_sweep(store)


def test_a_store_without_its_header_is_not_taken_over_by_another_sweep(store):
    sj.sweep(ratio, MODEL, GRID, store=store, chunk=40)
    (store / "zarr.json").unlink()
    before = contents(store)
    with pytest.raises(sj.InputError, match="other values"):
        sj.sweep(
            {"ratio": lambda model: ratio(model.replace({"gamma": 7}))}, MODEL, GRID, store=store
        )
    assert contents(store) == before


def test_names_that_differ_only_in_case_have_folders_that_differ_more(store):
    functions = {"Gamma": lambda model: 2 * model.gamma, "GAMMA": lambda model: 3 * model.gamma}
    for _ in range(2):
        sj.sweep(functions, MODEL, {"gamma": [1.0, 2.0]}, store=store)
    names = [path.name.lower() for path in store.iterdir()]
    assert len(set(names)) == len(names)
    table = sj.open_sweep(store)
    assert [table[x].values.tolist() for x in ("gamma", *functions)] == [[1, 2], [2, 4], [3, 6]]


def test_the_memory_of_a_container_is_its_limit(tmp_path):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text("0::/job/step\n")
    (tmp_path / "sys/fs/cgroup/job/step").mkdir(parents=True)
    (tmp_path / "sys/fs/cgroup/job/step/memory.max").write_text("max\n")
    (tmp_path / "sys/fs/cgroup/job/memory.max").write_text("5000000\n")
    assert _memory(tmp_path) == 5e6


@posix_only
def test_a_full_disk_gives_a_clear_error_and_a_store_that_resumes(store, monkeypatch):
    import resource

    limits, write = resource.getrlimit(resource.RLIMIT_FSIZE), StoredTable.write

    def filling(self, span, arrays):
        if span.start > 100:
            resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
        try:
            write(self, span, arrays)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    with monkeypatch.context() as patch:
        patch.setattr(StoredTable, "write", filling)
        with pytest.raises(sj.ComputationError, match=r"cannot write.*make room"):
            sj.sweep(ratio, MODEL, GRID, store=store, chunk=40, cores=1)
    with pytest.warns(sj.ModelWarning, match="has not finished"):
        partial = sj.open_sweep(store)
    assert partial["ratio"].count() == (partial["ratio_status"] == 0).sum() == 102
    xr.testing.assert_equal(sj.sweep(ratio, MODEL, GRID, store=store), sj.sweep(ratio, MODEL, GRID))


# The process kills itself when a chunk's values are on disk and its status is half written.
KILLED = """
import os, pathlib, signal, sys
import numpy as np, seasonal_jax as sj
rename = pathlib.Path.replace
def replace(source, target):
    if str(target).endswith("r0_status/c/5/0"):
        os.truncate(source, 3)
        os.kill(os.getpid(), signal.SIGKILL)
    return rename(source, target)
pathlib.Path.replace = replace
grid = {"beta.mean": np.linspace(30, 90, 12), "beta.amplitude": np.linspace(0, 0.9, 16)}
sj.sweep(sj.r0, sj.load(sys.argv[1]), grid, store=sys.argv[2], chunk=16, cores=2)
"""


@pytest.mark.slow
@posix_only
def test_a_sweep_killed_with_sigkill_resumes_and_equals_an_undisturbed_one(
    store, writes, reference
):
    path = reference / "models" / "seir.toml"
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    killed = subprocess.run([sys.executable, "-c", KILLED, path, store], env=environment)
    assert killed.returncode == -signal.SIGKILL
    with pytest.warns(sj.ModelWarning, match="has not finished"):
        pending = int((sj.open_sweep(store)["r0_status"] == -1).sum())
    assert 0 < pending < 12 * 16
    grid = {"beta.mean": np.linspace(30, 90, 12), "beta.amplitude": np.linspace(0, 0.9, 16)}
    resumed = sj.sweep(sj.r0, sj.load(path), grid, store=store)
    assert sum(span.size for span in writes) == pending
    xr.testing.assert_equal(resumed, sj.sweep(sj.r0, sj.load(path), grid))


def test_ctrl_c_keeps_finished_chunks(store, writes, monkeypatch):
    write = StoredTable.write

    def interrupted(self, span, arrays):
        write(self, span, arrays)
        if len(writes) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(StoredTable, "write", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sj.sweep(ratio, MODEL, GRID, store=store, chunk=40, cores=1)
    assert len(writes) == 3
    assert_allclose(sj.sweep(ratio, MODEL, GRID, store=Path(store))["ratio"], expected_ratio())
    assert len(writes) == 12
