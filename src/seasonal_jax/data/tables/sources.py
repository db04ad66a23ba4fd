"""Opening text, an Excel workbook or a DataFrame. A file's content, not its name, says which."""

import contextlib
import io
import os
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

import pandas as pd

from seasonal_jax.data.cells.options import MAX_BYTES, ReadOptions, option, quoted
from seasonal_jax.data.tables.delimited import from_text
from seasonal_jax.data.tables.table import Grid, TextRow, as_cell, check_size, from_frame, is_value
from seasonal_jax.errors import InputError, error_prefix, suggest
from seasonal_jax.files import first_bytes

Source = str | os.PathLike[str] | IO[Any] | pd.DataFrame | pd.Series

_EXAMPLE = "example:"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"PAR1": "a Parquet file; read it with pandas and pass the DataFrame, or save it as CSV",
}


def open_grid(source: Source, options: ReadOptions) -> Grid:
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
    return (_from_workbook if content.startswith(b"PK\x03\x04") else from_text)(content, options)


def name_in_errors(source: Source) -> contextlib.AbstractContextManager[None]:
    """Put the file's name, if it has one, before the message of any `InputError`."""
    return error_prefix(f"{os.fspath(source)}: " if isinstance(source, str | os.PathLike) else "")


def _content(source: Any) -> bytes:
    if hasattr(source, "read"):
        content = source.read(MAX_BYTES + 1)
        return content.encode() if isinstance(content, str) else content
    if isinstance(source, str) and source.startswith(_EXAMPLE):
        name = source.removeprefix(_EXAMPLE)
        files = {path.stem: path for path in (Path(__file__).parents[1] / "examples").glob("*.csv")}
        if name not in files:
            raise InputError(f"there is no such example; {suggest(name, sorted(files))}")
        return files[name].read_bytes()
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"give a path, an open file or a DataFrame, not {type(source).__name__}")
    return first_bytes(source, MAX_BYTES + 1, "give the path of a CSV, TSV or xlsx file")


def _from_workbook(content: bytes, options: ReadOptions) -> Grid:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            sheets = _read_sheets(content, options.sheet)
    except InputError:
        raise
    except Exception as error:  # openpyxl reports damage with errors of every kind
        raise InputError(
            f"this is a zip archive but no readable xlsx workbook ({type(error).__name__}); "
            "unpack it, or save the table as CSV or xlsx"
        ) from error
    tables = [name for name, rows in sheets.items() if _holds_table(rows)] or list(sheets)[:1]
    if len(tables) > 1:
        raise InputError(f"sheets {quoted(tables, 12)} hold tables; choose with {option('sheet')}")
    if len(sheets) > 1:
        options.note(f"sheet {tables[0]!r} is read; choose another with {option('sheet')}")
    return Grid(sheets[tables[0]] if tables else [])


def _read_sheets(content: bytes, wanted: str | None) -> dict[str, list[TextRow]]:
    import openpyxl

    # zipfile never unpacks more than a member declares, so the declared sizes can be trusted.
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise InputError(
                f"the workbook unpacks to more than {MAX_BYTES // 10**6} MB; "
                "save the sheet you need as CSV"
            )
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    with contextlib.closing(book):
        sheets: dict[str, Any] = {sheet.title: sheet for sheet in book.worksheets}
        if wanted is not None and wanted not in sheets:
            raise InputError(f"no sheet {wanted!r}; {suggest(str(wanted), sheets)}")
        visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
        result, cells = {}, 0
        for name in visible if wanted is None else [wanted]:
            sheets[name].reset_dimensions()  # some writers declare too few rows
            result[name] = []
            for line, values in enumerate(sheets[name].iter_rows(values_only=True), 1):
                check_size(cells := cells + len(values) + 1)
                if any(value is not None for value in values):
                    texts = ["" if value is None else as_cell(value) for value in values]
                    result[name].append(TextRow(line, texts))
        return result


def _holds_table(rows: list[TextRow]) -> bool:
    values = [sum(map(is_value, row.cells)) for row in rows[:200]]
    return sum(count for count in values if count >= 2) >= 4 or sum(values) >= 10
