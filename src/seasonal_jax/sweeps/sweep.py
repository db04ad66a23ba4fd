"""Parameter sweeps: functions of a model at many parameter values."""

import os
import threading
import warnings
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from seasonal_jax.errors import InputError, ModelWarning
from seasonal_jax.model.arguments import whole_number
from seasonal_jax.model.base import Model
from seasonal_jax.progress import progress_bar
from seasonal_jax.sweeps.chunks import Span, shrinking_spans
from seasonal_jax.sweeps.compiled_batch import Advance, CompiledBatch, Deliver, Runner
from seasonal_jax.sweeps.dask import require_client, run_on_cluster, worker_threads
from seasonal_jax.sweeps.dataset import Failures, MemoryTable, refuse_shared_names
from seasonal_jax.sweeps.job import Functions, make_job
from seasonal_jax.sweeps.points import read_points
from seasonal_jax.threads import map_in

_CHUNK_POINTS, _CHUNK_BYTES = 2**18, 2**24
# A cluster may still be starting, so its chunks are sized for at least this many threads.
_MIN_REMOTE_THREADS = 8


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

    Args:
        functions: One function, a list, or a dictionary that names them. Each takes a model, is
            written in JAX, and returns an `Estimate`, an array or a dictionary of those.
        model: Gives the parameters that are not swept.
        grid: Maps dotted parameter names to values. Every combination is taken.
        points: A table with one scenario a row, such as a posterior sample or `sobol_points`.
            With `grid`, each row is combined with the whole grid.
        gradient: The parameters to differentiate by, or True for the swept ones.
        store: A Zarr folder that takes results as they finish. The same call resumes it.
        client: A Dask client to run on.
        cores: The most threads to use on this machine.
        chunk: The number of points in one task, and in one file of the store.
        batch: The number of points that are vectorised together.
        progress: Whether to show a bar on standard error; by default in a terminal or notebook.

    Returns:
        For a function `f`, the variables `f`, `f_status` (0 is success), `f_error` if it returns
        an `Estimate`, and `f_gradient` on request. A point that fails is marked, counted in
        `attrs["failed"]` and reported in a warning.

    >>> model = sj.Renewal(sj.Cosine(2, 0.5), sj.Exponential(1))
    >>> table = sj.sweep(sj.r0, model, grid={"contact.mean": [2, 3], "kernel.rate": [1, 4]})
    >>> table["r0"].values.round(6).tolist()
    [[2.0, 0.5], [3.0, 0.75]]
    """
    limits = (("cores", cores, 4096), ("chunk", chunk, 2**26), ("batch", batch, 2**20))
    for name, value, most in limits:
        if value is not None:
            whole_number(value, name, most)
    if client is not None:
        require_client(client)
        if cores is not None:
            raise InputError("cores limits this machine, not a cluster; leave out one of the two")
    job = make_job(functions, model, read_points(grid, points), gradient, batch)
    open_store = None
    if store is not None:
        from seasonal_jax.sweeps.store.stored_table import store_opener  # Zarr is slow to import

        open_store = store_opener(store, job)
    runner = Runner(job)
    program, size = runner.program, job.points.size
    refuse_shared_names(job, program.variables)
    failures = Failures(program.variables)
    if client is None:
        workers = _thread_count(program, cores)
    else:
        workers = max(worker_threads(client), _MIN_REMOTE_THREADS)

    def run(spans: Iterable[Span], deliver: Deliver, advance: Advance = lambda _: None) -> None:
        if client is None:
            _run_on_threads(runner, spans, deliver, advance, workers)
        else:
            run_on_cluster(client, job, spans, deliver, advance)

    if open_store is None:
        table, left = MemoryTable(job, program), size
        most = program.capacity if client is None else _chunk_size(program, size, workers)
        spans = shrinking_spans(size, program.width, chunk or most, workers)
    else:
        table = stored = open_store(program.variables, chunk or _chunk_size(program, size, workers))
        done, spans = stored.scan_chunks(failures)
        left = sum(span.size for span in spans)
        for known in stored.to_confirm(done):
            sample = Span(known.start, min(known.stop, known.start + program.width))
            run([sample], lambda _, arrays, known=known: stored.confirm(known, arrays))
        stored.resume(complete=not spans)

    def deliver(span: Span, arrays: list[np.ndarray]) -> None:
        table.write(span, arrays)
        failures.add(span, arrays)

    if client is None:
        program.compile()  # before the bar starts its clock
    style = {"desc": "sweep", "unit": " points", "unit_scale": size >= 1000, "smoothing": 0.05}
    with progress_bar(progress, total=size, initial=size - left, **style) as bar:
        run(spans, deliver, bar.update)
    for message in failures.describe(job):
        warnings.warn(message, ModelWarning, stacklevel=2)
    return table.finish(failures)


def _chunk_size(program: CompiledBatch, size: int, workers: int) -> int:
    """Several chunks for each worker, each of bounded memory."""
    most = min(_CHUNK_POINTS, _CHUNK_BYTES // program.point_bytes, size // (4 * workers))
    return max(1, most // program.width) * program.width


def _thread_count(program: CompiledBatch, cores: int | None) -> int:
    if program.devices[0].platform != "cpu":
        return 2  # one call runs on the devices while the next is prepared
    if cores is None:
        known = hasattr(os, "sched_getaffinity")
        cores = len(os.sched_getaffinity(0)) if known else os.cpu_count() or 1
    return -(-cores // len(program.devices))


def _run_on_threads(
    runner: Runner, spans: Iterable[Span], deliver: Deliver, advance: Advance, threads: int
) -> None:
    """Compiled code releases the GIL, so each thread keeps one core busy."""
    waiting, lock, stopped = iter(spans), threading.Lock(), threading.Event()

    def advance_or_stop(points: int) -> None:
        if stopped.is_set():
            raise CancelledError
        with lock:
            advance(points)

    def work(_: int) -> None:
        while not stopped.is_set():
            with lock:
                span = next(waiting, None)
            if span is None:
                return
            deliver(span, runner.evaluate(span, advance_or_stop))

    runner.program.compile()
    with ThreadPoolExecutor(threads, "sweep") as pool:
        try:
            map_in(pool, work, range(threads))
        finally:
            stopped.set()
