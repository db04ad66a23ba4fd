"""Against a real cluster of two processes on the loopback interface."""

import os
import signal
import sys
import threading

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from sweep_toys import GRID, MODEL, curve, ratio

import seasonal_jax as sj
from seasonal_jax.sweeps.store.stored_table import StoredTable

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            env={"JAX_ENABLE_X64": "0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.exhaustive
def test_workers_in_single_precision_give_the_same_doubles(client):
    offset = jnp.asarray(1 + 1e-12)
    functions = [ratio, curve, lambda model: offset * model.gamma]
    remote = sj.sweep(functions, MODEL, GRID, gradient=True, client=client)
    xr.testing.assert_identical(remote, sj.sweep(functions, MODEL, GRID, gradient=True))


@pytest.mark.slow
def test_a_class_from_a_notebook_reaches_the_workers(client):
    class Local(sj.Model):
        rate: float
        shift: float = 5.0
        copies: int = eqx.field(static=True, default=1)
        period = 7

        def total(self):
            return sum([self.rate] * self.copies) + self.shift + self.period

    table = sj.sweep(Local.total, Local(1, 3, copies=2), {"rate": [1, 2]}, client=client)
    assert list(table["total"]) == [12, 14]


@pytest.mark.slow
def test_the_command_sends_a_model_file_to_a_scheduler(client, cli, reference):
    path, address = reference / "models" / "sir.toml", client.scheduler.address
    found = cli("sweep", path, "--grid", "gamma=26,52", "--scheduler", address, "--json").json
    assert found["variables"]["r0"]["values"] == pytest.approx([4, 2], rel=1e-8)


def test_what_cannot_be_sent_is_refused(client):
    lock = threading.Lock()
    with pytest.raises(sj.InputError, match="cannot send"):
        sj.sweep(lambda model: lock and model.gamma, MODEL, GRID, client=client)
    with pytest.raises(sj.InputError, match="must be a dask"):
        sj.sweep(ratio, MODEL, GRID, client=client.scheduler.address)


@pytest.mark.exhaustive
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_sweep_that_loses_a_worker_equals_an_undisturbed_one(client, tmp_path, monkeypatch):
    grid = {"beta.mean": np.linspace(1, 5, 40), "gamma": np.linspace(1, 2, 300)}
    processes, killed, write = client.run(os.getpid), [], StoredTable.write

    def killing(self, span, arrays):
        if not killed:
            # The worker that holds the job itself, and results not yet collected.
            holders = {key: who for key, who in client.who_has().items() if "job" in key}
            killed.append(next(who[0] for who in holders.values() if who))
            os.kill(processes[killed[0]], signal.SIGKILL)
        write(self, span, arrays)

    monkeypatch.setattr(StoredTable, "write", killing)
    table = sj.sweep(ratio, MODEL, grid, client=client, store=tmp_path / "s.zarr", chunk=300)
    assert killed[0] not in client.nthreads()
    xr.testing.assert_equal(table, sj.sweep(ratio, MODEL, grid))


@pytest.mark.slow
def test_a_closed_client_is_an_error_and_the_store_resumes(client, tmp_path, monkeypatch):
    second = distributed.Client(client.scheduler.address, set_as_default=False)
    write = StoredTable.write

    def closing(self, span, arrays):
        write(self, span, arrays)
        second.close()

    monkeypatch.setattr(StoredTable, "write", closing)
    with pytest.raises(sj.ComputationError, match="scheduler was lost"):
        sj.sweep(ratio, MODEL, GRID, client=second, store=tmp_path / "s.zarr", chunk=17)
    resumed = sj.sweep(ratio, MODEL, GRID, client=client, store=tmp_path / "s.zarr")
    xr.testing.assert_equal(resumed, sj.sweep(ratio, MODEL, GRID))


def test_without_dask_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(sj.InputError, match=r'pip install "seasonal-jax\[dask\]"'):
        sj.sweep(ratio, MODEL, GRID, client=object())
