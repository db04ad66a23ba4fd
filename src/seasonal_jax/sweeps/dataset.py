"""The xarray dataset of a sweep, and the count of its failures."""

import collections
import contextlib
import functools
import json
import os
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from seasonal_jax import __version__
from seasonal_jax.errors import ComputationError, InputError
from seasonal_jax.numerics.status import Status
from seasonal_jax.sweeps.chunks import Span, boxes
from seasonal_jax.sweeps.compiled_batch import CompiledBatch
from seasonal_jax.sweeps.evaluate_point import PARAMETER, Variable
from seasonal_jax.sweeps.job import Job

FORMAT = 1
FORMAT_KEY = "seasonal_jax_sweep_format"
# The status, in a store, of a point that has not been reached.
PENDING = -1
STATUS_NAMES = {PENDING: "pending"} | {int(status): status.name.lower() for status in Status}


def _group_coordinates(
    job: Job, variables: Iterable[Variable]
) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    used = {dim for variable in variables for dim in variable.dims}
    return {
        x.name: ((x.name,), np.array(x.labels, object)) for x in job.model._axes() if x.name in used
    }


def coordinates(
    job: Job, variables: Iterable[Variable]
) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    labels = {PARAMETER: ((PARAMETER,), np.array(job.gradient, object))} if job.gradient else {}
    return job.points.coordinates() | labels | _group_coordinates(job, variables)


def attributes(job: Job) -> dict[str, Any]:
    """What the table came from. All are text or numbers, which every file format can hold."""
    values = {name: np.asarray(x).tolist() for name, x in job.model.parameters.items()}
    return {
        FORMAT_KEY: FORMAT,
        "seasonal_jax_version": __version__,
        "model": job.model.where.rstrip(": "),
        "model_parameters": json.dumps(values, ensure_ascii=False),
    }


def variable_attributes(variable: Variable) -> dict[str, Any]:
    if variable.role != "status":
        return {}
    return {"flag_values": list(STATUS_NAMES), "flag_meanings": " ".join(STATUS_NAMES.values())}


def answers_in(table: xr.Dataset) -> list[str]:
    """The variables that hold outputs, and not their errors, gradients or statuses."""
    names = [str(name) for name in table.data_vars]
    return [name for name in names if f"{name}_status" in names]


def refuse_shared_names(job: Job, variables: list[Variable]) -> None:
    names = [variable.name for variable in variables]
    names += {*job.points.dims, *job.points.coordinates()}
    names += [PARAMETER] * bool(job.gradient)
    names += _group_coordinates(job, variables)
    for name, uses in collections.Counter(names).items():
        if uses > 1:
            raise InputError(
                f"two things in the result would be named {name!r}; name the functions yourself, "
                'as in sweep({"first": f, "second": g}, ...)'
            )


class Failures:
    """How many points failed, for each output and reason, and the first of each."""

    def __init__(self, variables: list[Variable]) -> None:
        self._variables = variables
        self._lock = threading.Lock()
        self._found: dict[tuple[str, int], tuple[int, int]] = {}
        self.points = 0

    def add(self, span: Span, arrays: list[np.ndarray]) -> None:
        pairs = zip(self._variables, arrays, strict=True)
        failing = [(v.output, codes) for v, codes in pairs if v.role == "status" and codes.any()]
        if not failing:
            return
        with self._lock:
            self.points += int(np.any([codes for _, codes in failing], axis=0).sum())
            for output, codes in failing:
                for code in np.unique(codes[codes != 0]).tolist():
                    where = span.start + np.flatnonzero(codes == code)
                    count, first = self._found.get((output, code), (0, where[0]))
                    self._found[output, code] = count + where.size, int(min(first, where[0]))

    def attributes(self) -> dict[str, Any]:
        counts: dict[str, dict[str, int]] = {}
        for (output, code), (count, _) in sorted(self._found.items()):
            counts.setdefault(output, {})[STATUS_NAMES[code]] = count
        return {"failed": self.points, "failures": json.dumps(counts, ensure_ascii=False)}

    def describe(self, job: Job) -> Iterator[str]:
        alike: dict[tuple[int, int, int], list[str]] = {}
        for (output, code), (count, first) in sorted(self._found.items()):
            alike.setdefault((code, count, first), []).append(output)
        for (code, count, first), outputs in alike.items():
            point = {name: x[0] for name, x in job.points.at(Span(first, first + 1)).items()}
            reason = Status(code).reason
            if code == Status.NOT_FINITE:
                reason = "the result is not a number"
            try:
                job.model.replace(point)
            except InputError as error:
                reason = str(error)
            where = ", ".join(f"{name}={np.round(x, 12)}" for name, x in point.items())
            yield (
                f"{count:,} of {job.points.size:,} points are marked {STATUS_NAMES[code]} for "
                f"{', '.join(outputs)}; the first is {where}: {reason}"
            )


class MemoryTable:
    """Results gathered in memory."""

    def __init__(self, job: Job, program: CompiledBatch) -> None:
        self._job, self._variables = job, program.variables
        size = job.points.size
        if size * program.point_bytes > _memory() / 2:
            raise InputError(
                f"the results of {size:,} points take {size * program.point_bytes / 1e9:,.1f} GB, "
                "over half of the memory at hand; write them to a store, or take fewer points"
            )
        self._arrays = [np.empty((size, *v.shape), v.dtype) for v in self._variables]

    def write(self, span: Span, arrays: list[np.ndarray]) -> None:
        for whole, part in zip(self._arrays, arrays, strict=True):
            whole[span.start : span.stop] = part

    def finish(self, failures: Failures) -> xr.Dataset:
        dims, shape = self._job.points.dims, self._job.points.shape
        data = {
            v.name: (dims + v.dims, array.reshape(shape + v.shape), variable_attributes(v))
            for v, array in zip(self._variables, self._arrays, strict=True)
        }
        attrs = attributes(self._job) | failures.attributes()
        return xr.Dataset(data, coordinates(self._job, self._variables), attrs)


@functools.cache
def _memory(root: Path = Path("/")) -> float:
    """The machine's, or less if a container or a job's control group sets a limit."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    groups = ["/"]
    with contextlib.suppress(OSError):
        groups += [
            x.split(":", 2)[-1] for x in (root / "proc/self/cgroup").read_text().splitlines()
        ]
    for group in {x for own in map(PurePosixPath, groups) for x in (own, *own.parents)}:
        for file in ("{}/memory.max", "memory/{}/memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int(Path(f"{root}/sys/fs/cgroup/{file.format(group)}").read_text()))
    return min(limits)


def extremes(values: xr.DataArray) -> dict[str, Any]:
    """The least and greatest value and where they are, without loading a whole store."""
    best: dict[str, tuple[float, dict[str, int]]] = {}
    for box in boxes(values.shape, 2**20):
        block = values.variable[box].values
        for key, sign in (("least", 1), ("greatest", -1)):
            signed = np.where(np.isnan(block), np.inf, sign * block)
            place = np.unravel_index(signed.argmin(), block.shape)
            if signed[place] < best.get(key, (np.inf,))[0]:
                sides = zip(values.dims, box, place, strict=True)
                best[key] = signed[place], {str(dim): side.start + i for dim, side, i in sides}
    points = {key: values.isel(place) for key, (_, place) in best.items()}
    return {
        key: {"value": x.item(), "at": {name: label.item() for name, label in x.coords.items()}}
        for key, x in points.items()
    }


def require_a_result(table: Any, functions: dict[str, Any], model: Any) -> None:
    """Where an answer failed at every point, a plain call at the first says most about why."""
    for name, counts in json.loads(table.attrs["failures"]).items():
        status = table[f"{name}_status"]
        if sum(counts.values()) == status.size and "truncated" not in counts:
            first = status[(0,) * status.ndim].coords
            functions[name](model.replace({k: x.item() for k, x in first.items()}))
            raise ComputationError(f"{name} failed at every point")
