"""Writing a sweep's results to a store, and resuming or repairing one.

Every file is written atomically and has a checksum, and a chunk's status is written after its
values. So there is no separate journal to disagree with the data: a chunk is done if it reads back.
"""

import collections
import contextlib
import functools
import json
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import xarray as xr
import zarr
from zarr.storage import LocalStore, StorePath

from seasonal_jax.errors import ComputationError, InputError
from seasonal_jax.files import scratch_beside, write_durably
from seasonal_jax.sweeps import dataset
from seasonal_jax.sweeps.chunks import Span, box_at, chunk_shape, chunk_spans
from seasonal_jax.sweeps.evaluate_point import PARAMETER, Variable
from seasonal_jax.sweeps.fingerprint import comparable, fingerprint, libraries_outside_site
from seasonal_jax.sweeps.job import Job
from seasonal_jax.sweeps.store import metadata
from seasonal_jax.sweeps.store.metadata import HEADER
from seasonal_jax.sweeps.store.open_sweep import as_dataset

_DIFFERENCES = {
    "model_structure": "another model",
    "model_values": "other parameter values",
    "points": "another grid",
    "functions": "other functions, options or gradients",
    "variables": "other results or another precision",
}
_START_AGAIN = "give another path, or delete the store to start again"
_OF_CODE = ("model_structure", "functions")
_CONFIRMED_CHUNKS = 32


def store_opener(store: Any, job: Job) -> Callable[[list[Variable], int], "StoredTable"]:
    """Digest all that decides the results. Call it before tracing, which may fill caches."""
    path = metadata.store_path(store)
    values, structure = eqx.partition(job.model, eqx.is_array)
    digests = {
        "model_structure": fingerprint(structure),
        "model_values": fingerprint(jax.tree.leaves(values)),
        "points": fingerprint([tuple(axis) for axis in job.points.axes]),
        "functions": fingerprint((list(map(tuple, job.functions)), job.gradient)),
    }
    return functools.partial(StoredTable, path, job, digests)


class StoredTable:
    """Results written chunk by chunk, to a new store or to one that the same sweep began."""

    def __init__(
        self, path: Path, job: Job, digests: dict[str, str], variables: list[Variable], chunk: int
    ) -> None:
        self.path, self._variables, self._shape = path, variables, job.points.shape
        digests = digests | {"variables": fingerprint(list(map(tuple, variables)))}
        labels = {name: values for name, (_, values) in dataset.coordinates(job, variables).items()}
        names = [*labels, *(variable.name for variable in variables)]
        self._folders = {name: name for name in names} | metadata.distinct_folders(names)
        remedy = "choose a path in a folder that can be written"
        with self._writing(InputError, remedy):
            self._fresh = not path.exists() or (path.is_dir() and not any(path.iterdir()))
        found = None if self._fresh else metadata.read_header(path)
        self._identified = self._fresh or self._identify(found, digests, labels)
        self._chunk = self._stored_chunk(found) or chunk_shape(self._shape, chunk)
        self._header, files = metadata.new_metadata(
            job, variables, self._chunk, self._folders, digests
        )
        # By the metadata that they should have, so that damage to those loses no chunk.
        places = {
            x: StorePath(LocalStore(path), x) for x in (self._folders[v.name] for v in variables)
        }
        with zarr.config.set({"array.write_empty_chunks": True}):
            self._arrays: list[Any] = [
                zarr.Array.from_dict(place, json.loads(files[f"{folder}/{HEADER}"]))
                for folder, place in places.items()
            ]
        self._repairs = files
        if self._fresh:
            with self._writing(InputError, remedy):
                self._create()
        elif found and not metadata.damaged_metadata(path, found) and not self._other(labels):
            self._header, self._repairs = found, {}

    def _identify(
        self, found: Mapping[str, Any] | None, digests: dict[str, str], labels: dict[str, Any]
    ) -> bool:
        """Refuse another sweep's store. False if only its values can show that it is this one's."""
        if found is None:
            entries = {x.name for x in self.path.glob("[!.]*")} - {HEADER}
            if entries <= self._folders.keys():  # 0.1.0 gave no name another folder
                self._folders |= {name: name for name in entries}
            ours = any(x.endswith("_status") for x in entries) and entries <= {
                *self._folders.values()
            }
            if not ours:
                raise InputError(
                    f"{self.path} is not the store of a sweep like this one; it was left as it is, "
                    "so give another path"
                )
            self._refuse_other(labels)
            return False
        identified = True
        # 0.1.0 digested the code of such libraries, and not their names.
        other_rule = "checksums" not in found and libraries_outside_site()
        for part, difference in _DIFFERENCES.items():
            stored, of_code = str(found.get(f"{part}_digest")), part in _OF_CODE
            if stored == digests[part]:
                continue
            if comparable(stored, digests[part]) and not (other_rule and of_code):
                raise InputError(f"{self.path} holds a sweep with {difference}; {_START_AGAIN}")
            identified = False
        self._folders = metadata.folders_in(found)
        # Neither `confirm` nor a digest from another version tells one gradient from another.
        if not identified:
            self._refuse_other({name: labels[name] for name in labels if name == PARAMETER})
        return identified

    def _refuse_other(self, labels: Mapping[str, Any]) -> None:
        for name, values in labels.items():
            if self._other({name: values}):
                what = "other gradients" if name == PARAMETER else _DIFFERENCES["points"]
                raise InputError(f"{self.path} holds a sweep with {what}; {_START_AGAIN}")

    def _other(self, labels: Mapping[str, Any]) -> bool:
        """Whether a coordinate that can be read has other values than these."""
        for name, values in labels.items():
            stored = metadata.read_coordinate(self.path, self._folders[name])
            if stored is not None and stored.tolist() != values.tolist():
                return True
        return False

    def _stored_chunk(self, found: Mapping[str, Any] | None) -> tuple[int, ...] | None:
        damaged = metadata.damaged_metadata(self.path, found) if found else []
        folders = [self._folders[variable.name] for variable in self._variables]
        arrays = [
            metadata.open_array(self.path, x) for x in folders if f"{x}/{HEADER}" not in damaged
        ]
        chunks = collections.Counter(x.chunks[: len(self._shape)] for x in arrays if x is not None)
        # Chunks of an unknown shape could have the right size, and hold other points.
        if not (chunks or self._identified):
            raise InputError(f"{self.path} is damaged beyond repair; {_START_AGAIN}")
        self._fresh |= not chunks
        return chunks.most_common(1)[0][0] if chunks else None

    def _write_metadata(self, root: Path) -> None:
        for name, content in [
            *self._repairs.items(),
            (HEADER, metadata.header_bytes(self._header)),
        ]:
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            write_durably(root / name, content)
        self._repairs = {}

    def _create(self) -> None:
        """Create the empty store atomically, by renaming a scratch folder."""
        if self.path.exists() and any(self.path.iterdir()):
            for variable in self._variables:
                shutil.rmtree(self.path / self._folders[variable.name] / "c", ignore_errors=True)
            self._write_metadata(self.path)
            return
        with scratch_beside(self.path) as scratch:
            self._write_metadata(scratch)
            with contextlib.suppress(FileNotFoundError):
                self.path.rmdir()
            scratch.rename(self.path)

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
        return done, missing

    def resume(self, complete: bool) -> None:
        """Repair the metadata, once the store is known to be this sweep's."""
        if self._repairs or (not complete and "failed" in self._header):
            self._header.pop("failed", None)
            with self._writing():
                self._write_metadata(self.path)

    def read(self, span: Span) -> list[np.ndarray] | None:
        """A chunk's variables, unless a file of it is missing or damaged."""
        box = box_at(span.start, self._shape, self._chunk)
        place = [side.start // step for side, step in zip(box, self._chunk, strict=True)]
        pairs = list(zip(self._variables, self._arrays, strict=True))
        files = [
            self.path / array.path / array.metadata.encode_chunk_key((*place, *[0] * len(v.shape)))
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
        if "failed" not in self._header:
            self._header |= failures.attributes()
            with self._writing():
                self._write_metadata(self.path)
        return as_dataset(self.path, self._header)
