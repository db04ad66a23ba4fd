"""Opening a path, an open file or a DataFrame, by its content and not by its name."""

import contextlib
import os
from pathlib import Path
from typing import IO, Any

import pandas as pd

from seasonal_jax.data.cells.options import MAX_BYTES, ReadOptions
from seasonal_jax.data.tables.delimited import from_text
from seasonal_jax.data.tables.excel import from_workbook
from seasonal_jax.data.tables.grid import Grid, from_frame
from seasonal_jax.errors import InputError, error_prefix, suggest
from seasonal_jax.files import first_bytes

Source = str | os.PathLike[str] | IO[Any] | pd.DataFrame | pd.Series

_EXAMPLE = "example:"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"PAR1": "a Parquet file; read it with pandas and pass the DataFrame, or save it as CSV",
}


def open_grid(source: Source, reading: ReadOptions) -> Grid:
    if isinstance(source, pd.Series):
        source = source.to_frame("cases" if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        return from_frame(source)
    content = _content(source)
    if len(content) > MAX_BYTES:
        raise InputError(
            f"the file is larger than {MAX_BYTES // 10**6} MB; "
            "keep only the rows and columns you need"
        )
    for signature, advice in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise InputError(f"this is {advice}")
    return (from_workbook if content.startswith(b"PK\x03\x04") else from_text)(content, reading)


def naming(source: Source) -> contextlib.AbstractContextManager[None]:
    """Put the file's name, if it has one, before the message of any `InputError`."""
    return error_prefix(f"{os.fspath(source)}: " if isinstance(source, str | os.PathLike) else "")


def _example(name: str) -> bytes:
    """A file that comes with the package."""
    files = {path.stem: path for path in (Path(__file__).parents[1] / "examples").glob("*.csv")}
    if name not in files:
        raise InputError(f"there is no such example; {suggest(name, sorted(files))}")
    return files[name].read_bytes()


def _content(source: Any) -> bytes:
    if hasattr(source, "read"):
        content = source.read(MAX_BYTES + 1)
        return content.encode() if isinstance(content, str) else content
    if isinstance(source, str) and source.startswith(_EXAMPLE):
        return _example(source.removeprefix(_EXAMPLE))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"give a path, an open file or a DataFrame, not {type(source).__name__}")
    return first_bytes(source, MAX_BYTES + 1, "give the path of a CSV, TSV or xlsx file")
