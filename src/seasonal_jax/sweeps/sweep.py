"""Any answer at many parameter values."""

import functools
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from seasonal_jax.errors import InputError, ModelWarning
from seasonal_jax.model.arguments import whole_number
from seasonal_jax.model.base import Model
from seasonal_jax.progress import progress_bar
from seasonal_jax.sweeps import dask as cluster
from seasonal_jax.sweeps.compiled_batch import CompiledBatch, Runner
from seasonal_jax.sweeps.dataset import Failures, MemoryTable, refuse_shared_names
from seasonal_jax.sweeps.job import Functions, make_job
from seasonal_jax.sweeps.points import Span, read_points
from seasonal_jax.sweeps.threads import (
    Advance,
    Deliver,
    run_on_threads,
    shrinking_spans,
    thread_count,
)

_CHUNK_POINTS, _CHUNK_BYTES = 2**18, 2**24
# A cluster may still be starting, so its chunks are cut for at least this many threads.
_FEWEST_REMOTE_THREADS = 8


def sweep(
    functions: Functions,
    model: Model,
    grid: Mapping[str, ArrayLike] | None = None,
    *,
    points: Any = None,
    gradient: bool | str | Sequence[str] = False,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    cores: int | None = None,
    chunk: int | None = None,
    batch: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Evaluate functions of a model at many parameter values, compiled once, on every core.

    `functions` is one function, a list, or a dictionary that names them. Each takes a model, is
    written in JAX, and returns an `Estimate`, an array or a dictionary of those. `grid` maps dotted
    names to values, and every combination is taken. `points` is a table with one scenario a row,
    such as a posterior sample or `sobol_points`. Given both, each row meets the whole grid.

    For a function `f` the result holds `f`, `f_status` (0 is success), `f_error` if it returns an
    `Estimate`, and `f_gradient` if `gradient` is True (the swept parameters) or lists parameters.
    A point that fails is marked, counted in `attrs["failed"]` and reported in a warning.

    `store` is a Zarr folder that takes results as they finish, `chunk` points to a file; the same
    call resumes it. `client` is a Dask client to run on; otherwise `cores` limits the threads.
    `batch` points are vectorised together. `progress` forces the bar on or off.

    >>> model = sj.Renewal(sj.Cosine(2, 0.5), sj.Exponential(1))
    >>> table = sj.sweep(sj.r0, model, grid={"contact.mean": [2, 3], "kernel.rate": [1, 4]})
    >>> table["r0"].values.round(6).tolist()
    [[2.0, 0.5], [3.0, 0.75]]
    """
    for name, value, most in (
        ("cores", cores, 4096),
        ("chunk", chunk, 2**26),
        ("batch", batch, 2**20),
    ):
        if value is not None:
            whole_number(value, name, most)
    if client is not None:
        cluster.require_client(client)
        if cores is not None:
            raise InputError("cores limits this machine, not a cluster; leave out one of the two")
    job = make_job(functions, model, read_points(grid, points), gradient, batch)
    open_store = None
    if store is not None:
        from seasonal_jax.sweeps.zarr_store import (
            StoredTable,
            identity,
            store_path,  # Zarr loads slowly
        )

        open_store = functools.partial(StoredTable, store_path(store), job, identity(job))
    runner = Runner(job)
    kernel, size = runner.kernel, job.points.size
    refuse_shared_names(job, kernel.variables)
    failures = Failures(kernel.variables)
    if client is None:
        workers = thread_count(kernel, cores)
    else:
        workers = max(cluster.worker_threads(client), _FEWEST_REMOTE_THREADS)

    def run(spans: Iterable[Span], deliver: Deliver, advance: Advance = lambda _: None) -> None:
        if client is None:
            run_on_threads(runner, spans, deliver, advance, workers)
        else:
            cluster.run_on_cluster(client, job, spans, deliver, advance)

    if open_store is None:
        table, left = MemoryTable(job, kernel), size
        most = kernel.capacity if client is None else _chunk_size(kernel, size, workers)
        spans = shrinking_spans(size, kernel.width, chunk or most, workers)
    else:
        chunk = chunk or _chunk_size(kernel, size, workers)
        table = stored = open_store(kernel.variables, chunk)
        done, spans = stored.survey(failures)
        left = sum(span.size for span in spans)
        for known in stored.to_confirm(done):
            sample = Span(known.start, min(known.stop, known.start + kernel.width))
            run([sample], lambda _, arrays, known=known: stored.confirm(known, arrays))

    def deliver(span: Span, arrays: list[np.ndarray]) -> None:
        table.write(span, arrays)
        failures.add(span, arrays)

    if client is None:
        kernel.compile()  # before the bar starts its clock
    with progress_bar(size, size - left, progress) as advance:
        run(spans, deliver, advance)
    for message in failures.describe(job):
        warnings.warn(message, ModelWarning, stacklevel=2)
    return table.finish(failures)


def _chunk_size(kernel: CompiledBatch, size: int, workers: int) -> int:
    """Several chunks for each worker, each of bounded memory."""
    most = min(_CHUNK_POINTS, _CHUNK_BYTES // kernel.point_bytes, size // (4 * workers))
    return max(1, most // kernel.width) * kernel.width
