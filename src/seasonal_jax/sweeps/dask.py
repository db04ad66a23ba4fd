"""A sweep on Dask. Workers compute and the caller writes, so they need share no disk."""

import concurrent.futures
import dataclasses
import inspect
import io
import itertools
import pickle
import secrets
import threading
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from seasonal_jax import __version__
from seasonal_jax.errors import ComputationError, InputError
from seasonal_jax.extras import require_extra
from seasonal_jax.sweeps.chunks import Span
from seasonal_jax.sweeps.compiled_batch import Advance, Deliver, Runner
from seasonal_jax.sweeps.job import Job

_MAX_CACHED_JOBS = 4
_runners: dict[str, Runner] = {}
_lock = threading.Lock()


def require_client(client: Any) -> None:
    if not isinstance(client, require_extra("distributed", "dask").Client):
        raise InputError(f"client must be a dask.distributed.Client, not {client!r:.40}")
    if client.status != "running" or client.asynchronous:
        raise InputError("client must be open and not asynchronous; make a new Client")


def worker_threads(client: Any) -> int:
    return sum(client.nthreads().values())


def run_on_cluster(
    client: Any, job: Job, spans: Iterable[Span], deliver: Deliver, advance: Advance
) -> None:
    distributed = require_extra("distributed", "dask")
    token, x64 = secrets.token_hex(8), jax.config.read("jax_enable_x64")
    waiting, running = iter(spans), {}
    try:
        # A task and not scattered data, which would be lost with the worker that held it.
        packed = client.submit(bytes, _pack(job), key=f"sweep-job-{token}")
        finished = distributed.as_completed(loop=client.loop)

        def submit_more() -> None:
            # Few tasks are queued at a time, so memory does not grow with the grid.
            room = max(0, 3 * worker_threads(client) + 2 - len(running))
            for span in itertools.islice(waiting, room):
                arguments = (token, packed, x64, __version__, *span)
                future = client.submit(_evaluate, *arguments, key=f"sweep-{token}{span.start:x}")
                running[future] = span
                finished.add(future)

        submit_more()
        for future in finished:
            span, arrays = running.pop(future), future.result()
            future.release()
            submit_more()
            deliver(span, arrays)
            advance(span.size)
    except distributed.KilledWorker as error:
        raise ComputationError(
            "one chunk was running on several Dask workers as they died; give the workers more "
            "memory, or pass a smaller chunk"
        ) from error
    except Exception as error:
        disconnections = (concurrent.futures.CancelledError, distributed.comm.CommClosedError)
        if client.status == "running" and not isinstance(error, disconnections):
            raise
        raise ComputationError(
            f"the Dask scheduler was lost ({error}); run the sweep again, with a store to keep "
            "what has finished"
        ) from error
    finally:
        for future in running:
            future.release()


def _pack(job: Job) -> bytes:
    class Pickler(require_extra("cloudpickle", "dask").Pickler):
        def reducer_override(self, value: Any) -> Any:
            reduced = super().reducer_override(value)
            if isinstance(value, type) and issubclass(value, eqx.Module) and type(reduced) is tuple:
                # A class from a notebook is rebuilt empty and filled in later, which is too late
                # for Equinox: it reads the fields when a class is made.
                namespace = next(part for part in reduced[1] if isinstance(part, dict))
                namespace |= _declared_fields(value)
            return reduced

    try:
        Pickler(buffer := io.BytesIO()).dump(job)
        return buffer.getvalue()
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(
            f"cannot send the functions and the model to Dask workers ({error}); make them "
            "refer only to numbers, arrays and other functions"
        ) from error


def _declared_fields(module: Any) -> dict[str, Any]:
    own = [f for f in dataclasses.fields(module) if f.name in inspect.get_annotations(module)]
    declared = {
        f.name: dataclasses.field(kw_only=True, default=None, metadata=dict(f.metadata))
        for f in own
    }
    return {"__annotations__": dict.fromkeys(declared, Any), **declared}


def _evaluate(
    token: str, packed: bytes, x64: bool, version: str, start: int, stop: int
) -> list[np.ndarray]:
    """Runs on a worker."""
    if version != __version__:
        raise InputError(
            f"a Dask worker has seasonal-jax {__version__}, and this program {version}; "
            "install one version everywhere"
        )
    with _lock:
        if token not in _runners:
            # Before unpickling, which would otherwise round JAX arrays to single precision.
            jax.config.update("jax_enable_x64", x64)
            _runners[token] = Runner(_unpack(packed))
            if len(_runners) > _MAX_CACHED_JOBS:
                del _runners[next(iter(_runners))]
        runner = _runners[token]
    return runner.evaluate(Span(start, stop))


def _unpack(packed: bytes) -> Job:
    try:
        return pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"a Dask worker cannot load the functions or the model ({error}); install their "
            "module on every worker, or send it with client.upload_file"
        ) from error
