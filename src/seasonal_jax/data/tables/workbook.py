"""The sheet of an Excel workbook that holds the table."""

import contextlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from seasonal_jax.data.cells.numbers import UNSTORED
from seasonal_jax.data.cells.options import ReadOptions, option, quoted
from seasonal_jax.data.tables.table import (
    Grid,
    HeadCheck,
    TextRow,
    as_cell,
    check_size,
    collected,
    is_value,
)
from seasonal_jax.errors import InputError, suggest

CONTENTS = "[Content_Types].xml"


def from_workbook(members: dict[str, bytes], options: ReadOptions, check: HeadCheck) -> Grid:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            sheets = _read_sheets(members, options.sheet, check)
    except InputError:
        raise
    except Exception as error:  # openpyxl reports damage with errors of every kind
        raise InputError(
            f"this is a zip archive but no readable xlsx workbook ({type(error).__name__}); "
            "unpack it, or save the table as CSV or xlsx"
        ) from error
    tables = [name for name, grid in sheets.items() if _holds_table(grid.rows)] or list(sheets)[:1]
    if len(tables) > 1:
        raise InputError(f"sheets {quoted(tables, 12)} hold tables; choose with {option('sheet')}")
    if len(sheets) > 1:
        options.note(f"sheet {tables[0]!r} is read; choose another with {option('sheet')}")
    return sheets[tables[0]] if tables else Grid([])


def _opened(members: dict[str, bytes], values: bool) -> contextlib.closing[Any]:
    import openpyxl

    # Packed again without compression, so that openpyxl unpacks nothing beyond the limit.
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return contextlib.closing(openpyxl.load_workbook(packed, read_only=True, data_only=values))


def _read_sheets(
    members: dict[str, bytes], wanted: str | None, check: HeadCheck
) -> dict[str, Grid]:
    cells = 0

    def rows_of(sheet: Any, unstored: set[tuple[int, int]]) -> Iterator[TextRow]:
        nonlocal cells
        sheet.reset_dimensions()  # some writers declare too few rows
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            check_size(cells := cells + len(values) + 1)
            texts = [
                UNSTORED if (line, column) in unstored else "" if value is None else as_cell(value)
                for column, value in enumerate(values, 1)
            ]
            if any(texts):
                yield TextRow(line, texts)

    with _opened(members, values=True) as book:
        sheets: dict[str, Any] = {sheet.title: sheet for sheet in book.worksheets}
        if wanted is not None and wanted not in sheets:
            raise InputError(f"no sheet {wanted!r}; {suggest(str(wanted), sheets)}")
        visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
        found = {}
        for name in visible if wanted is None else [wanted]:
            rows = rows_of(sheets[name], _unstored(members, sheets[name]))
            found[name] = Grid(collected(rows, "", check), from_1904=book.epoch.year == 1904)
        return found


def _unstored(members: dict[str, bytes], sheet: Any) -> set[tuple[int, int]]:
    """The row and column of each formula that no spreadsheet has computed."""
    if not any(re.search(rb"<(\w+:)?f[ >]", x) for name, x in members.items() if "sheet" in name):
        return set()
    stored, cells = {}, 0
    with _opened(members, values=False) as book:
        for one in (written := book[sheet.title], sheet):
            one.reset_dimensions()
        for formulas, values in zip(written.iter_rows(), sheet.iter_rows(), strict=True):
            check_size(cells := cells + len(values) + 1)
            for formula, value in zip(formulas, values, strict=True):
                if formula.data_type == "f" and value.data_type == "n":
                    stored[formula.row, formula.column] = value.value
    # Some writers store 0 for every formula, and ask the spreadsheet to compute them on opening.
    asks = re.search(rb'fullCalcOnLoad="(1|true)"', members.get("xl/workbook.xml", b""))
    placeholders = asks and not any(stored.values())
    return {place for place, value in stored.items() if value is None or placeholders}


def _holds_table(rows: list[TextRow]) -> bool:
    values = [sum(map(is_value, row.cells)) for row in rows[:200]]
    return sum(count for count in values if count >= 2) >= 4 or sum(values) >= 10
