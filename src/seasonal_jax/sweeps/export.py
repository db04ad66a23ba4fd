"""A sweep's table as CSV or NetCDF, written a block at a time so that a store of any size fits."""

import io
import itertools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import xarray as xr

from seasonal_jax.errors import InputError
from seasonal_jax.files import atomic_path, escape_formula
from seasonal_jax.sweeps.chunks import boxes
from seasonal_jax.sweeps.dataset import STATUS_NAMES

_BLOCK_NUMBERS = 2**20


def save_sweep(table: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write the results of a sweep to a file, atomically. A store is never loaded whole.

    Args:
        table: The dataset from `sweep` or `open_sweep`, or a selection of it.
        path: Ends in `.nc` (NetCDF-4) or `.csv` (one row a point, with each status in words).
    """
    if not isinstance(table, xr.Dataset) or not table.data_vars:
        raise InputError(
            'table must be the result of a sweep, or a selection such as table[["r0"]], '
            f"not {type(table).__name__}"
        )
    suffix = table_suffix(path)
    with atomic_path(path) as scratch:
        if suffix == ".nc":
            _write_netcdf(table, scratch)
        else:
            with scratch.open("w", encoding="utf-8", newline="") as file:
                write_csv(table, file)


def table_suffix(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".nc"):
        raise InputError(f"cannot tell the format of {path}; end the name with .csv or .nc")
    return suffix


class _DeferredErrorFile(io.FileIO):
    """Raises a write error only when it is closed, because HDF5 crashes on seeing one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        try:
            while left:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0

    def __exit__(self, *_: object) -> None:
        self.close()
        if self.failure is not None:
            raise self.failure


def _write_netcdf(table: xr.Dataset, path: Path) -> None:
    labels = {
        name: (x.dims, x.values.astype(object) if x.dtype.kind in "TU" else x.values, x.attrs)
        for name, x in table.coords.items()
    }
    with _DeferredErrorFile(path, "w+") as handle, h5netcdf.File(handle, "w") as file:
        file.dimensions = dict(table.sizes)
        file.attrs.update(table.attrs)
        if unindexed := [str(label) for label in table.coords if label not in table.dims]:
            file.attrs["coordinates"] = " ".join(unindexed)
        for name, (dims, values, attributes) in labels.items():
            kind: Any = h5py.string_dtype() if values.dtype == object else values.dtype
            file.create_variable(name, dims, kind, data=values).attrs.update(attributes)
        for name, array in table.data_vars.items():
            written = file.create_variable(name, array.dims, array.dtype)
            written.attrs.update(array.attrs)
            if "flag_values" in array.attrs:
                written.attrs["flag_values"] = np.array(array.attrs["flag_values"], array.dtype)
            for box in boxes(array.shape, _BLOCK_NUMBERS):
                if handle.failure is not None:
                    return
                written[box] = array.variable[box].values


def write_csv(table: xr.Dataset, file: TextIO) -> None:
    for index, frame in enumerate(rows(table)):
        header = [escape_formula(name) for name in frame.columns] if index == 0 else False
        for name in frame.select_dtypes(exclude="number"):
            if not isinstance(frame[name].dtype, pd.CategoricalDtype):
                frame[name] = frame[name].map(escape_formula)
        frame.to_csv(file, header=header, index=False, lineterminator="\n")


def rows(table: xr.Dataset) -> Iterator[pd.DataFrame]:
    """Blocks of one row a point. Arrays at a point are spread over columns such as `cases[3]`."""
    arrays = list(table.data_vars.values())
    # A status has exactly the dimensions of the points.
    arrays = [array for array in arrays if "flag_values" in array.attrs] or arrays
    dims = [dim for dim in arrays[0].dims if all(dim in array.dims for array in arrays)]
    labels = [name for name, x in table.coords.items() if not x.ndim or x.dims[0] in dims]
    shape = tuple(table.sizes[dim] for dim in dims)
    width = sum(
        math.prod(size for dim, size in table[name].sizes.items() if dim not in dims)
        for name in (*labels, *table.data_vars)
    )
    for box in boxes(shape, _BLOCK_NUMBERS // width):
        block = table.isel(dict(zip(dims, box, strict=True)))
        sizes = {dim: block.sizes[dim] for dim in dims}
        columns = {}
        for name in (*labels, *table.data_vars):
            variable = block.variables[name]
            inner = {dim: size for dim, size in variable.sizes.items() if dim not in dims}
            values = variable.set_dims(sizes | inner).values.reshape(math.prod(sizes.values()), -1)
            places = itertools.product(*(block[dim].values for dim in inner))
            for place, column in zip(places, values.T, strict=True):
                if "flag_values" in variable.attrs:
                    column = pd.Categorical(column, list(STATUS_NAMES))
                    column = column.rename_categories(STATUS_NAMES)
                columns[str(name) + "".join(f"[{label}]" for label in place)] = column
        yield pd.DataFrame(columns)
