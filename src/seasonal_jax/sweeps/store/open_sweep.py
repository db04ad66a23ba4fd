"""Opening a store, with a check of every file in it."""

import itertools
import json
import os
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import xarray as xr
from zarr.storage import LocalStore

from seasonal_jax.errors import InputError, ModelWarning
from seasonal_jax.sweeps.store.metadata import (
    HEADER,
    damaged_metadata,
    folders_in,
    open_array,
    read_header,
    store_path,
)

_REPAIR = "run the same sweep again to repair it"


def open_sweep(store: str | os.PathLike[str]) -> xr.Dataset:
    """Open the results in a sweep's store. Every file is checked; values are read as they are used.

    Args:
        store: The Zarr folder that `sweep` wrote.

    Returns:
        The dataset. Points still to come, and those whose files are lost or damaged, are NaN and
        have status −1, with a warning. Running the same sweep again computes them.
    """
    path = store_path(store)
    if not path.exists():
        raise InputError(f"there is no store at {path}; check the path")
    header = read_header(path)
    if header is None and not any(path.glob("*_status/c")):
        raise InputError(f"{path} is not the store of a sweep; give the folder that a sweep wrote")
    lost = [HEADER] if header is None else damaged_metadata(path, header)
    if header is None or lost:
        raise InputError(f"{path} is damaged: {lost[0]} is lost or unreadable; {_REPAIR}")
    culprits, hidden = _damaged_chunks(path, header)
    if culprits:
        others = f" and {len(culprits) - 1} more files" * (len(culprits) > 1)
        message = (
            f"{path} is damaged: {min(culprits)}{others} cannot be read, so those points are NaN "
            f"with status -1; {_REPAIR}"
        )
        warnings.warn(message, ModelWarning, stacklevel=2)
    if "failed" not in header:
        message = f"the sweep in {path} has not finished; run it again to complete it"
        warnings.warn(message, ModelWarning, stacklevel=2)
    return as_dataset(path, header, hidden)


def _damaged_chunks(path: Path, header: Mapping[str, Any]) -> tuple[list[str], set[str]]:
    """The files that are lost or damaged, and all files of their points."""
    folders = folders_in(header)
    arrays = {folders[x]: open_array(path, folders[x]) for x in json.loads(header["variables"])}
    last = next(reversed(arrays))
    axes = min(array.ndim for array in arrays.values())
    # The last variable is written last, so a chunk that has it must have the others.
    complete = _places(path / last, axes)
    if "failed" in header:
        complete = set(itertools.product(*map(range, arrays[last].cdata_shape[:axes])))
    culprits, hidden = [], set()
    for place in complete.union(*(_places(path / folder, axes) for folder in arrays)):
        blocks = {x: (*place, *[0] * (array.ndim - axes)) for x, array in arrays.items()}
        files = {x: f"{x}/{arrays[x].metadata.encode_chunk_key(blocks[x])}" for x in arrays}
        bad = [
            file
            for x, file in files.items()
            if (_is_damaged(arrays[x], blocks[x]) if (path / file).is_file() else place in complete)
        ]
        if bad:
            culprits += bad
            hidden.update(files.values())
    return culprits, hidden


def _places(folder: Path, axes: int) -> set[tuple[int, ...]]:
    found = (file.relative_to(folder / "c").parts for file in folder.glob("c" + "/*" * axes))
    return {tuple(map(int, parts)) for parts in found if all(map(str.isdecimal, parts))}


def _is_damaged(array: Any, block: tuple[int, ...]) -> bool:
    try:
        array.blocks[block]
    except (ValueError, RuntimeError, IndexError):
        return True
    return False


class _WithoutFiles(LocalStore):
    """Reads the `hidden` files as absent, so that their arrays' fill values stand for them."""

    hidden: Collection[str] = ()

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        return None if key in self.hidden else await super().get(key, *arguments, **options)


def as_dataset(path: Path, header: Mapping[str, Any], hidden: Collection[str] = ()) -> xr.Dataset:
    source: Any = path
    if hidden:
        source = _WithoutFiles(path, read_only=True)
        source.hidden = hidden
    found = xr.open_dataset(source, engine="zarr", consolidated=False, cache=False, chunks=None)
    folders = folders_in(header)
    for variable in found.variables.values():  # in some versions, `drop_encoding` reads the values
        variable.encoding = {}
    data, labels = (
        {name: found.variables[folders[name]] for name in json.loads(header[key])}
        for key in ("variables", "labels")
    )
    return xr.Dataset(data, labels, {x: y for x, y in header.items() if "checksum" not in x})
