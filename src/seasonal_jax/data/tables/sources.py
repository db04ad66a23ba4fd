"""Opening a file or a DataFrame. A file's content, not its name, says what it is."""

import contextlib
import os
from pathlib import Path
from typing import IO, Any

import pandas as pd

from seasonal_jax.data.cells.options import MAX_BYTES, ReadOptions
from seasonal_jax.data.tables import archives
from seasonal_jax.data.tables.delimited import from_text
from seasonal_jax.data.tables.parquet import PARQUET, from_parquet
from seasonal_jax.data.tables.table import Grid, HeadCheck, from_frame
from seasonal_jax.data.tables.workbook import CONTENTS, from_workbook
from seasonal_jax.errors import InputError, error_prefix, suggest
from seasonal_jax.files import first_bytes

Source = str | os.PathLike[str] | IO[Any] | pd.DataFrame | pd.Series

_EXAMPLE = "example:"
_MAX_LAYERS = 3
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as xlsx or CSV",
    (b"BZh91AY", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!\x1a", b"\x28\xb5\x2f\xfd"): (
        "packed by a method other than zip or gzip; unpack it first"
    ),
}


def open_grid(source: Source, options: ReadOptions, check: HeadCheck = lambda _: None) -> Grid:
    if isinstance(source, pd.Series):
        source = source.to_frame("cases" if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        return from_frame(source, check)
    content = _content(source)
    if len(content) > MAX_BYTES:
        raise InputError(
            f"the file is larger than {MAX_BYTES // 10**6} MB; "
            "keep only the rows and columns you need"
        )
    for _ in range(_MAX_LAYERS):
        for signature, advice in _OTHER_FORMATS.items():
            if content.startswith(signature):
                raise InputError(f"this is {advice}")
        if content.startswith(archives.GZIP):
            content = archives.from_gzip(content)
        elif content.startswith(archives.ZIP):
            names = archives.zip_names(content)
            if CONTENTS in names:
                return from_workbook(archives.from_zip(content, names), options, check)
            if "META-INF/manifest.xml" in names:
                raise InputError("this is an OpenDocument file; save it as xlsx or CSV")
            content = archives.table_in_zip(content, names, options)
        elif content.startswith(PARQUET) and b"\0" in content:
            return from_frame(from_parquet(content), check)
        else:
            return from_text(content, options, check)
    raise InputError("this is an archive of archives; unpack it first")


def is_example(source: Source) -> bool:
    return isinstance(source, str) and source.startswith(_EXAMPLE)


def name_in_errors(source: Source) -> contextlib.AbstractContextManager[None]:
    """Put the file's name, if it has one, before the message of any `InputError`."""
    return error_prefix(f"{os.fspath(source)}: " if isinstance(source, str | os.PathLike) else "")


def _content(source: Any) -> bytes:
    if hasattr(source, "read"):
        content = source.read(MAX_BYTES + 1)
        return content.encode() if isinstance(content, str) else content
    if is_example(source):
        name = source.removeprefix(_EXAMPLE)
        files = {path.stem: path for path in (Path(__file__).parents[1] / "examples").glob("*.csv")}
        if name not in files:
            raise InputError(f"there is no such example; {suggest(name, sorted(files))}")
        return files[name].read_bytes()
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"give a path, an open file or a DataFrame, not {type(source).__name__}")
    return first_bytes(source, MAX_BYTES + 1, "give the path of a CSV, TSV or xlsx file")
