"""The compiled program of a sweep: a loop over vectorised batches of points.

The values of the points and the number of batches are its arguments, so other grids and other
parameter values reuse it. It holds the methods of one `Tier`. Points that need more are redone by
another program, which is compiled when the first of them is met.
"""

import collections
import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, PartitionSpec

from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.numerics.deferral import Tier
from seasonal_jax.numerics.jaxprs.trace_cache import with_trace_cache
from seasonal_jax.numerics.xla.compiler_options import compiler_options
from seasonal_jax.numerics.xla.whole_loops import with_whole_loops
from seasonal_jax.progress import compiling
from seasonal_jax.sweeps.chunks import Span
from seasonal_jax.sweeps.evaluate_point import Variable, evaluate_point
from seasonal_jax.sweeps.fingerprint import fingerprint
from seasonal_jax.sweeps.job import Job, NamedFunction

# A small sweep takes a batch too narrow to be unrolled, which compiles sooner.
_SMALL_SWEEP, _SMALL_BATCH = 1024, 16
# The solver keeps 13 stages for each compartment, so fewer of its points fit the cache.
_CPU_BATCH, _CPU_SOLVER_BATCH = 512, 64
# With events, the number of steps differs much from point to point, and a batch waits for the most.
_CPU_EVENT_BATCH = 32
_ACCELERATOR_BATCH = 2**14
# Limits of one call: its buffers stay in the cache, and Python's overhead is small.
_CALL_POINTS, _CALL_BYTES = 2**16, 2**22
# Calls last about this long, so that the bar moves and Ctrl-C takes effect.
_CALL_SECONDS = 0.2
_MAX_CACHED, _REDONE_BATCHES = 32, 8

Deliver = Callable[[Span, list[np.ndarray]], None]
Advance = Callable[[int], None]  # takes the number of points just finished

_programs: collections.OrderedDict[Hashable, "CompiledBatch"] = collections.OrderedDict()
_lock = threading.RLock()


@dataclasses.dataclass(frozen=True)
class _Request:
    """It is no tree, so arrays in the user's functions stay constants."""

    functions: tuple[NamedFunction, ...]
    gradient: tuple[str, ...]
    tier: Tier
    whole_loops: bool


def _evaluate_batch(
    request: _Request, model: Model, changes: list[tuple[str, Array]]
) -> tuple[list[Variable], list[Array]]:
    variables: list[Variable] = []
    names, columns = zip(*changes, strict=True)

    def point(*values: Array) -> list[Array]:
        own = dict(zip(names, values, strict=True))
        given = (request.functions, model, request.gradient, own, request.tier)
        variables[:], arrays, needed = evaluate_point(*given)
        return arrays if needed is None else [*arrays, needed]

    program = jax.make_jaxpr(jax.vmap(point))(*columns)
    program = with_whole_loops(program) if request.whole_loops else program
    return variables, jaxpr_as_fun(program)(*columns)


class CompiledBatch:
    """Traced when made, and compiled at its first use."""

    def __init__(self, job: Job, batch: int, devices: tuple[Any, ...], tier: Tier) -> None:
        self.devices = devices
        self.width = batch * len(devices)
        self.variables: list[Variable] = []
        columns = job.points.columns
        leaves, static = eqx.partition(job.model, eqx.is_array)
        leaves, structure = jax.tree.flatten(leaves)
        self._wide = batch > _SMALL_BATCH
        marked = self._wide and devices[0].platform == "cpu"
        evaluate = with_trace_cache(_evaluate_batch) if len(devices) == 1 else _evaluate_batch

        def points(leaves: list[Array], values: list[Array]) -> list[Array]:
            model = eqx.combine(jax.tree.unflatten(structure, leaves), static)
            changes = list(zip(columns, values, strict=True))
            request = _Request(job.functions, job.gradient, tier, marked)
            self.variables, arrays = evaluate(request, model, changes)
            return arrays

        self._float = jnp.result_type(float)
        self._shapes = [values.shape[1:] for values in columns.values()]
        self._leaves = [jax.ShapeDtypeStruct(x.shape, jnp.result_type(x)) for x in leaves]
        with compiling():
            traced = jax.jit(points).trace(self._leaves, self._inputs(batch))
        self._results = [(x.shape[1:], x.dtype) for x in traced.jaxpr.out_avals]
        self._batch = jaxpr_as_fun(traced.jaxpr)
        sizes = [math.prod(v.shape) * np.dtype(v.dtype).itemsize for v in self.variables]
        self.point_bytes = sum(sizes)
        moved = self.point_bytes + sum(8 * math.prod(shape) for shape in self._shapes)
        self._steps = max(1, min(_CALL_POINTS, _CALL_BYTES // moved) // batch)
        self.capacity = self._steps * self.width
        self._compiled = None

    def _inputs(self, *leading: int) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct((*leading, *shape), self._float) for shape in self._shapes]

    def _loop(self, leaves: list[Array], values: list[Array], steps: Array) -> list[Array]:
        def step(index: Array, results: list[Array]) -> list[Array]:
            found = self._batch(*leaves, *(column[index] for column in values))
            pairs = zip(results, found, strict=True)
            return [lax.dynamic_update_index_in_dim(all_, new, index, 0) for all_, new in pairs]

        empty = [jnp.zeros((*values[0].shape[:2], *shape), kind) for shape, kind in self._results]
        return lax.fori_loop(0, steps, step, empty)

    def compile(self) -> Callable[..., list[Array]]:
        with _lock:
            if self._compiled is None:
                loop = self._loop
                if len(self.devices) > 1:
                    whole, split = PartitionSpec(), PartitionSpec(None, "devices")
                    loop = jax.shard_map(
                        loop,
                        mesh=Mesh(np.array(self.devices), ("devices",)),
                        in_specs=(whole, split, whole),
                        out_specs=split,
                        check_vma=False,
                    )
                inputs = self._inputs(self._steps, self.width)
                with compiling():
                    lowered = jax.jit(loop).lower(self._leaves, inputs, np.int32(0))
                    self._compiled = lowered.compile(compiler_options(self._wide))
            return self._compiled

    def call(self, leaves: list[Any], columns: list[np.ndarray]) -> list[np.ndarray]:
        """The variables at up to `capacity` points, and then any tiers that they need."""
        size, inputs = len(columns[0]), []
        steps = -(-size // self.width)
        for values, shape in zip(columns, self._shapes, strict=True):
            buffer = np.empty((self.capacity, *shape), self._float)
            buffer[:size], buffer[size : steps * self.width] = values, values[-1]
            inputs.append(buffer.reshape(self._steps, self.width, *shape))
        results = (self._compiled or self.compile())(leaves, inputs, np.int32(steps))
        return [np.asarray(x).reshape(-1, *x.shape[2:])[:size] for x in results]


class Runner:
    """Evaluates spans of one job, from any thread."""

    def __init__(self, job: Job) -> None:
        self.job = job
        leaves, static = eqx.partition(job.model, eqx.is_array)
        self._leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(leaves)]
        devices = _devices()
        self._program_for = functools.partial(_cached_program, job, static, self._leaves, devices)
        self.program = self._program_for(_batch_size(job, devices), Tier.SPECIAL)
        self._programs = {Tier.SPECIAL: self.program}
        self._batches = 1

    def _program_of(self, tier: Tier) -> CompiledBatch:
        if tier not in self._programs:
            batch = self.program.width // len(self.program.devices)
            on_cpu = self.program.devices[0].platform == "cpu"
            # The fallbacks of compartment models take a few points at a time in any case.
            if on_cpu and tier >= Tier.ROBUST and isinstance(self.job.model, CompartmentModel):
                batch = min(batch, _SMALL_BATCH)
            self._programs[tier] = self._program_for(batch, tier)
        return self._programs[tier]

    def _solve(self, span: Span, advance: Advance) -> list[np.ndarray]:
        columns, count = list(self.job.points.at(span).values()), len(self.program.variables)
        arrays = self.program.call(self._leaves, columns)
        needed = arrays.pop() if len(arrays) > count else np.zeros(0)
        waiting = int(np.count_nonzero(needed < len(Tier)))
        advance(span.size - waiting)
        if not waiting:
            return arrays
        arrays, needed = [array.copy() for array in arrays], needed.copy()
        for tier in list(Tier)[1:]:
            if not (points := np.flatnonzero(needed == tier)).size:
                continue
            program = self._program_of(tier)
            most = program.width * (1 if program.width <= _SMALL_BATCH else _REDONE_BATCHES)
            most = min(most, program.capacity)
            for rows in np.split(points, range(most, points.size, most)):
                redone = program.call(self._leaves, [values[rows] for values in columns])
                needed[rows] = redone.pop() if len(redone) > count else len(Tier)
                for array, new in zip(arrays, redone, strict=True):
                    array[rows] = new
                advance(int(np.sum(needed[rows] == len(Tier))))
        return arrays

    def evaluate(self, span: Span, advance: Advance = lambda _: None) -> list[np.ndarray]:
        program, pieces, start = self.program, [], span.start
        while start < span.stop:
            size = min(self._batches * program.width, program.capacity, span.stop - start)
            began = time.perf_counter()
            pieces.append(self._solve(Span(start, start + size), advance))
            rate = size / max(time.perf_counter() - began, 1e-6)
            self._batches = max(1, int(rate * _CALL_SECONDS / program.width))
            if start + size < span.stop and 2 * size < program.capacity:
                # A view would keep the whole of a nearly empty buffer alive.
                pieces[-1] = [array.copy() for array in pieces[-1]]
            start += size
        if len(pieces) == 1:
            return pieces[0]
        return [np.concatenate(arrays) for arrays in zip(*pieces, strict=True)]


def _devices() -> tuple[Any, ...]:
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


@eqx.filter_jit  # which remembers the answer: tracing takes longer than a small sweep
def _has_events(model: CompartmentModel) -> bool:
    return Dynamics(model).has_events


def _batch_size(job: Job, devices: tuple[Any, ...]) -> int:
    if job.batch is not None:
        return job.batch
    if job.points.size <= _SMALL_SWEEP:
        return _SMALL_BATCH
    if devices[0].platform == "cpu":
        if not isinstance(job.model, CompartmentModel):
            return _CPU_BATCH
        return _CPU_EVENT_BATCH if _has_events(job.model) else _CPU_SOLVER_BATCH
    return min(_ACCELERATOR_BATCH, 1 << (job.points.size // len(devices)).bit_length())


def _cached_program(
    job: Job,
    static: Any,
    leaves: list[np.ndarray],
    devices: tuple[Any, ...],
    batch: int,
    tier: Tier,
) -> CompiledBatch:
    others, structure = jax.tree.flatten(static)
    layout = (
        structure,
        tuple((leaf.shape, leaf.dtype) for leaf in leaves),
        tuple((name, values.shape[1:]) for name, values in job.points.columns.items()),
        (job.gradient, batch, devices, tier, jnp.result_type(float)),
    )

    def key() -> Hashable:
        # By content: `jit` would go on using the old value of a global that a function reads.
        return layout, fingerprint((list(map(tuple, job.functions)), others))

    with _lock:
        program = _programs.pop(found := key(), None)
        if program is None:
            program = CompiledBatch(job, batch, devices, tier)
            found = key()  # tracing may have filled a cache that the functions reach
        _programs[found] = program
        if len(_programs) > _MAX_CACHED:
            _programs.popitem(last=False)
    return program
