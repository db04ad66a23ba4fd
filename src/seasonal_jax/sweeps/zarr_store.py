"""A sweep's results in a Zarr folder, which is also its checkpoint.

Every file is written atomically and has a checksum, and a chunk's status is written after its
values. So there is no separate journal to disagree with the data: a chunk is done if it reads back.
"""

import contextlib
import functools
import json
import os
import secrets
import shutil
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from seasonal_jax.errors import ComputationError, InputError, ModelWarning
from seasonal_jax.sweeps import dataset
from seasonal_jax.sweeps.chunks import Span, box_at, chunk_shape, chunk_spans
from seasonal_jax.sweeps.evaluate_point import PARAMETER, Variable
from seasonal_jax.sweeps.fingerprint import comparable, fingerprint
from seasonal_jax.sweeps.job import Job

_DIFFERENCES = {
    "model_structure": "another model",
    "model_values": "other parameter values",
    "points": "another grid",
    "functions": "other functions, options or gradients",
    "variables": "other results or another precision",
}
_START_AGAIN = "give another path, or delete the store to start again"
_CONFIRMED_CHUNKS = 32


def open_sweep(store: str | os.PathLike[str]) -> xr.Dataset:
    """Open the results in a sweep's store. Values are read from disk as they are used.

    Args:
        store: The Zarr folder that `sweep` wrote.

    Returns:
        The dataset. In an unfinished sweep, the points still to come are NaN and have status −1.
    """
    path = _store_path(store)
    if not path.exists():
        raise InputError(f"there is no store at {path}; check the path")
    attrs = _read_group(path, "r", "give the folder that a sweep wrote").attrs
    if "failed" not in attrs:
        message = f"the sweep in {path} has not finished; run it again to complete it"
        warnings.warn(message, ModelWarning, stacklevel=2)
    found = xr.open_dataset(path, engine="zarr", consolidated=False, cache=False, chunks=None)
    found = found.drop_encoding()
    order, labelled = (json.loads(str(attrs[key])) for key in ("variables", "labels"))
    if missing := {*order, *labelled} - set(found.variables):
        raise InputError(f"{path} is damaged: it has lost {min(missing)}; {_START_AGAIN}")
    data = {name: found.variables[name] for name in order}
    labels = {name: found.variables[name] for name in labelled}
    return xr.Dataset(data, labels, found.attrs)


def _store_path(store: Any) -> Path:
    if not isinstance(store, str | os.PathLike) or not str(store) or "://" in str(store):
        raise InputError(f'store must be a folder on disk, such as "r0.zarr", not {store!r:.60}')
    return Path(store).expanduser().resolve()


def store_opener(store: Any, job: Job) -> Callable[[list[Variable], int], "StoredTable"]:
    """Digest all that decides the results. Call it before tracing, which may fill caches."""
    path = _store_path(store)
    values, structure = eqx.partition(job.model, eqx.is_array)
    digests = {
        "model_structure": fingerprint(structure),
        "model_values": fingerprint(jax.tree.leaves(values)),
        "points": fingerprint([tuple(axis) for axis in job.points.axes]),
        "functions": fingerprint((list(map(tuple, job.functions)), job.gradient)),
    }
    return functools.partial(StoredTable, path, job, digests)


def _read_group(path: Path, mode: Any, remedy: str) -> zarr.Group:
    try:
        group = zarr.open_group(path, mode=mode, zarr_format=3, use_consolidated=False)
        version = group.attrs[dataset.FORMAT_KEY]
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (OSError, ValueError, KeyError, TypeError, AssertionError) as error:
        raise InputError(f"{path} is not the store of a sweep; {remedy}") from error
    if version != dataset.FORMAT:
        raise InputError(
            f"{path} has format {version!r}, and this version reads format {dataset.FORMAT}; "
            "upgrade seasonal-jax"
        )
    return group


class StoredTable:
    """Results written chunk by chunk, to a new store or to one that the same sweep began."""

    def __init__(
        self, path: Path, job: Job, digests: dict[str, str], variables: list[Variable], chunk: int
    ) -> None:
        self.path, self._variables, self._shape = path, variables, job.points.shape
        digests = digests | {"variables": fingerprint(list(map(tuple, variables)))}
        with self._writing(InputError, "choose a path in a folder that can be written"):
            self._fresh = not path.exists() or (path.is_dir() and not any(path.iterdir()))
            if self._fresh:
                self._create(job, digests, chunk_shape(self._shape, chunk))
        self._group = _read_group(path, "r+", "it was left as it is, so give another path")
        self._identified = True
        for part, difference in _DIFFERENCES.items():
            stored = str(self._group.attrs.get(f"{part}_digest"))
            if not comparable(stored, digests[part]):
                self._identified = False
            elif stored != digests[part]:
                raise InputError(f"{path} holds a sweep with {difference}; {_START_AGAIN}")
        try:
            with zarr.config.set({"array.write_empty_chunks": True}):
                self._arrays: list[Any] = [self._group[variable.name] for variable in variables]
            labels: Any = self._group[PARAMETER] if job.gradient else []
        except (KeyError, ValueError, TypeError) as error:
            raise InputError(f"{path} is damaged ({error}); {_START_AGAIN}") from error
        # Neither `confirm` nor a digest from another version tells one gradient from another.
        if not self._identified and tuple(labels[:]) != job.gradient:
            raise InputError(f"{path} holds a sweep with other gradients; {_START_AGAIN}")
        self._chunk = self._arrays[0].chunks[: len(self._shape)]

    def _create(self, job: Job, digests: dict[str, str], chunk: tuple[int, ...]) -> None:
        """Create the empty store atomically, by renaming a scratch folder."""
        scratch = self.path.with_name(f".{self.path.name}.{secrets.token_hex(4)}")
        labels = dataset.coordinates(job, self._variables)
        attrs = dataset.attributes(job) | {f"{part}_digest": x for part, x in digests.items()}
        attrs["variables"] = json.dumps([variable.name for variable in self._variables])
        attrs["labels"] = json.dumps(list(labels))
        unindexed = " ".join(name for name, (dims, _) in labels.items() if dims != (name,))
        try:
            group = zarr.create_group(scratch, zarr_format=3, attributes=attrs)
            for name, (dims, values) in labels.items():
                text = values.dtype == object
                group.create_array(
                    name,
                    shape=values.shape,
                    dtype=str if text else values.dtype,
                    fill_value="" if text else np.nan,
                    dimension_names=dims,
                )[...] = values
            for variable in self._variables:
                status = variable.role == "status"
                group.create_array(
                    variable.name,
                    shape=self._shape + variable.shape,
                    chunks=chunk + variable.shape,
                    dtype=variable.dtype,
                    fill_value=dataset.PENDING if status else np.nan,
                    # Computed floats barely compress, and trying costs as much as a fast R0.
                    compressors=[ZstdCodec(level=1)] * status + [Crc32cCodec()],
                    dimension_names=job.points.dims + variable.dims,
                    attributes=dataset.variable_attributes(variable) | {"coordinates": unindexed},
                )
            with contextlib.suppress(FileNotFoundError):
                self.path.rmdir()
            scratch.rename(self.path)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    @contextlib.contextmanager
    def _writing(
        self,
        kind: type[Exception] = ComputationError,
        remedy: str = "finished chunks are kept, so make room and run the same sweep again",
    ) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise kind(f"cannot write {self.path}: {error.strerror or error}; {remedy}") from error

    def scan_chunks(self, failures: dataset.Failures) -> tuple[list[Span], list[Span]]:
        """The chunks that are done and those that are not. Failures in the first are counted."""
        done, missing = [], []
        for span in chunk_spans(self._shape, self._chunk):
            arrays = None if self._fresh else self.read(span)
            (missing if arrays is None else done).append(span)
            if arrays is not None:
                failures.add(span, arrays)
        if missing and "failed" in self._group.attrs:
            with self._writing():
                del self._group.attrs["failed"]
        return done, missing

    def read(self, span: Span) -> list[np.ndarray] | None:
        """A chunk's variables, unless a file of it is missing or damaged."""
        box = box_at(span.start, self._shape, self._chunk)
        place = [side.start // step for side, step in zip(box, self._chunk, strict=True)]
        pairs = list(zip(self._variables, self._arrays, strict=True))
        files = [
            self.path / v.name / array.metadata.encode_chunk_key((*place, *[0] * len(v.shape)))
            for v, array in pairs
        ]
        if not all(file.is_file() for file in files):
            return None
        try:
            return [array[box].reshape(span.size, *v.shape) for v, array in pairs]
        except (ValueError, RuntimeError):
            return None

    def write(self, span: Span, arrays: list[np.ndarray]) -> None:
        box = box_at(span.start, self._shape, self._chunk)
        sides = tuple(side.stop - side.start for side in box)
        with self._writing():
            for stored, values in zip(self._arrays, arrays, strict=True):
                stored[box] = values.reshape(sides + values.shape[1:])

    def to_confirm(self, done: list[Span]) -> list[Span]:
        """The chunks to check: more of them where digests could not identify the sweep."""
        count = min(len(done), 1 if self._identified else _CONFIRMED_CHUNKS)
        return [done[(2 * k + 1) * len(done) // (2 * count)] for k in range(count)]

    def confirm(self, span: Span, arrays: list[np.ndarray]) -> None:
        """Refuse the store unless it holds these results at the first points of a chunk.

        This catches what no digest sees, such as a function that reads a file.
        """
        stored = zip(self._variables, self.read(span) or [], arrays, strict=True)
        for variable, old, new in stored:
            if variable.role != "value" or variable.name.endswith("_error"):
                continue
            # Another processor or batch size may round differently.
            rtol = np.finfo(new.dtype).eps ** 0.4
            scale = np.abs(new[np.isfinite(new)]).max(initial=np.finfo(new.dtype).eps ** 0.25)
            if not np.allclose(old[: len(new)], new, 0, rtol * scale, equal_nan=True):
                raise InputError(
                    f"{self.path} holds other values of {variable.name} than its function now "
                    f"gives; {_START_AGAIN}"
                )

    def finish(self, failures: dataset.Failures) -> xr.Dataset:
        if "failed" not in self._group.attrs:
            with self._writing():
                self._group.update_attributes(failures.attributes())
        return open_sweep(self.path)
