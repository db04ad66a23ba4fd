"""Excel workbooks."""

import contextlib
import io
import warnings
import zipfile
from typing import Any

from seasonal_jax.data.cells.options import MAX_BYTES, ReadOptions, option, quoted
from seasonal_jax.data.tables.grid import Grid, TextRow, as_cell, check_size, is_value
from seasonal_jax.errors import InputError, suggest


def from_workbook(content: bytes, reading: ReadOptions) -> Grid:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            sheets = _read_sheets(content, reading.sheet)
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
        reading.note(f"sheet {tables[0]!r} is read; choose another with {option('sheet')}")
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
