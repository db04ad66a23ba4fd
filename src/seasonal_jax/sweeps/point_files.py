"""A table of points from a CSV or xlsx file: parameter names on top, one scenario a row."""

import difflib
import os
import re
import warnings

import numpy as np

from seasonal_jax.data.cells.options import ReadOptions
from seasonal_jax.data.tables.sources import name_in_errors, open_grid
from seasonal_jax.data.tables.table import TextRow
from seasonal_jax.errors import InputError, ModelWarning
from seasonal_jax.model.base import Model

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def read_point_file(path: str | os.PathLike[str], model: Model) -> dict[str, np.ndarray]:
    """The columns that name parameters. Others, such as a sampler's `chain`, get a warning."""
    with name_in_errors(path):
        grid = open_grid(path, ReadOptions())
        rows = [row for row in grid.rows if any(row.cells) and not row.cells[0].startswith("#")]
        heads = (row for row in rows[:50] if any(_is_parameter(cell, model) for cell in row.cells))
        if (head := next(heads, None)) is None:
            known = ", ".join(list(model.parameters)[:20])
            raise InputError(f"no column is headed by a parameter; the model has {known}")
        body = [row for row in rows if row.line > head.line and row.cells != head.cells]
        if not body:
            raise InputError("there are no rows under the headings; give one row a scenario")
        for row in body:
            if any(row.cells[len(head.cells) :]):
                raise InputError(f"line {row.line} has more cells than there are headings")
        _check_headings(head.cells, model)
        return {
            name: _column(name, index, body, grid.separator)
            for index, name in enumerate(head.cells)
            if _is_parameter(name, model)
        }


def _is_parameter(heading: str, model: Model) -> bool:
    try:
        model.get(heading)
    except InputError:
        return False
    return True


def _check_headings(headings: list[str], model: Model) -> None:
    others = [name for name in headings if name and not _is_parameter(name, model)]
    known = {name.lower(): name for name in model.parameters}
    for name in headings:
        if name in others:
            for near in difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.8):
                raise InputError(
                    f"the column {name!r} is no parameter; did you mean {known[near]!r}?"
                )
        elif name and headings.count(name) > 1:
            raise InputError(f"two columns are headed {name}; keep one")
    if others:
        message = f"these columns are not parameters, and are left out: {', '.join(others)}"
        warnings.warn(message, ModelWarning, stacklevel=3)


def _column(name: str, index: int, body: list[TextRow], separator: str) -> np.ndarray:
    cells = [row.cells[index].replace("−", "-") if index < len(row.cells) else "" for row in body]
    # Only where a comma cannot be marking thousands is it a decimal mark.
    commas = [cell for cell in cells if "," in cell]
    decimal_comma = not any("." in cell for cell in cells) and (
        separator == ";" or not all(map(_MAYBE_THOUSANDS.fullmatch, commas))
    )
    values = [cell.replace(",", ".") if decimal_comma else cell for cell in cells]
    for row, cell, value in zip(body, cells, values, strict=True):
        if not _NUMBER.fullmatch(value):
            raise InputError(
                f"line {row.line}: {name} is {cell!r:.40}; write a plain number such as 1250.5"
            )
    return np.array(values, float)
