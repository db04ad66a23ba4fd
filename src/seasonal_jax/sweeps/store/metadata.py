"""The files of a store that hold no results: its header, arrays' metadata and coordinates.

The header has a checksum of each of the others, and one of itself. Stores of 0.1.0 have neither.
"""

import json
import os
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from seasonal_jax.errors import InputError
from seasonal_jax.sweeps import dataset
from seasonal_jax.sweeps.evaluate_point import Variable
from seasonal_jax.sweeps.job import Job

HEADER = "zarr.json"
# Format 2 differs only in having `folders`, and is written only where they are needed.
_WITH_FOLDERS = 2
_CHECKED = ("variables", "labels", "folders", "checksums", "model", "model_parameters")


def store_path(store: Any) -> Path:
    if not isinstance(store, str | os.PathLike) or not str(store) or "://" in str(store):
        raise InputError(f'store must be a folder on disk, such as "r0.zarr", not {store!r:.60}')
    return Path(store).expanduser().resolve()


def distinct_folders(names: Iterable[str]) -> dict[str, str]:
    """Folders for names that differ from an earlier one only in case, as `r0` does from `R0`."""
    names, seen, folders = list(names), set[str](), {}
    taken = {name.casefold() for name in names}
    for name in names:
        if name.casefold() in seen:
            spare = (f"{name}-{k}" for k in range(2, 2 * len(names) + 2))
            folders[name] = next(x for x in spare if x.casefold() not in taken)
            taken.add(folders[name].casefold())
        seen.add(name.casefold())
    return folders


def folders_in(header: Mapping[str, Any]) -> dict[str, str]:
    """That of every coordinate and variable."""
    names = [name for key in ("labels", "variables") for name in json.loads(header[key])]
    return {name: name for name in names} | json.loads(header.get("folders", "{}"))


def _checksum(header: Mapping[str, Any]) -> int:
    own = sorted(key for key in header if key in _CHECKED or key.endswith("_digest"))
    return zlib.crc32(json.dumps([(key, header[key]) for key in own]).encode())


def read_header(path: Path) -> dict[str, Any] | None:
    """The attributes of a sweep's store, unless they are absent or damaged."""
    try:
        group = json.loads((path / HEADER).read_bytes())
        header = group["attributes"]
        version, kind = header[dataset.FORMAT_KEY], (group["zarr_format"], group["node_type"])
        if version not in (dataset.FORMAT, _WITH_FOLDERS):
            raise InputError(
                f"{path} has format {version!r}, and this version reads formats up to "
                f"{_WITH_FOLDERS}; upgrade seasonal-jax"
            )
        folders_in(header)
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError):
        return None
    checked = "checksums" in header or "header_checksum" in header
    if kind != (3, "group") or (checked and header.get("header_checksum") != _checksum(header)):
        return None
    return header


def header_bytes(header: Mapping[str, Any]) -> bytes:
    group = {"attributes": header, "zarr_format": 3, "node_type": "group"}
    return json.dumps(group, indent=2).encode()


def open_array(path: Path, folder: str) -> Any:
    """None if its metadata are lost or damaged."""
    try:
        return zarr.open_array(path / folder, mode="r", zarr_format=3)
    except (OSError, ValueError, KeyError, TypeError, AttributeError, AssertionError):
        return None


def read_coordinate(path: Path, folder: str) -> np.ndarray | None:
    """None if any of it is lost or damaged."""
    array = open_array(path, folder)
    try:
        return (
            array[...] if array is not None and array.nchunks_initialized == array.nchunks else None
        )
    except (OSError, ValueError, RuntimeError, MemoryError):
        return None


def damaged_metadata(path: Path, header: Mapping[str, Any]) -> list[str]:
    """The files, or in a store of 0.1.0 the folders, that are lost or damaged."""
    if "checksums" in header:
        sums = json.loads(header["checksums"]).items()
        return [
            name
            for name, value in sums
            if not (path / name).is_file() or zlib.crc32((path / name).read_bytes()) != value
        ]
    labels = json.loads(header["labels"])
    return [
        folder
        for name, folder in folders_in(header).items()
        if (read_coordinate if name in labels else open_array)(path, folder) is None
    ]


def new_metadata(
    job: Job,
    variables: list[Variable],
    chunk: tuple[int, ...],
    folders: Mapping[str, str],
    digests: Mapping[str, str],
) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The header of an empty store, and its other files by their paths."""
    labels, written = dataset.coordinates(job, variables), {}
    unindexed = " ".join(folders[x] for x, (dims, _) in labels.items() if dims != (x,))
    group = zarr.create_group(MemoryStore(written), zarr_format=3)
    for name, (dims, values) in labels.items():
        text = values.dtype == object
        group.create_array(
            folders[name],
            shape=values.shape,
            dtype=str if text else values.dtype,
            fill_value="" if text else np.nan,
            dimension_names=dims,
        )[...] = values
    for variable in variables:
        status = variable.role == "status"
        group.create_array(
            folders[variable.name],
            shape=job.points.shape + variable.shape,
            chunks=chunk + variable.shape,
            dtype=variable.dtype,
            fill_value=dataset.PENDING if status else np.nan,
            # Computed floats barely compress, and trying costs as much as a fast R0.
            compressors=[ZstdCodec(level=1)] * status + [Crc32cCodec()],
            dimension_names=job.points.dims + variable.dims,
            attributes=dataset.variable_attributes(variable) | {"coordinates": unindexed},
        )
    files = {name: content.to_bytes() for name, content in written.items() if name != HEADER}
    header = dataset.attributes(job) | {f"{part}_digest": x for part, x in digests.items()}
    header["variables"] = json.dumps([variable.name for variable in variables])
    header["labels"] = json.dumps(list(labels))
    if renamed := {name: folder for name, folder in folders.items() if name != folder}:
        header |= {dataset.FORMAT_KEY: _WITH_FOLDERS, "folders": json.dumps(renamed)}
    header["checksums"] = json.dumps({name: zlib.crc32(files[name]) for name in sorted(files)})
    return header | {"header_checksum": _checksum(header)}, files
