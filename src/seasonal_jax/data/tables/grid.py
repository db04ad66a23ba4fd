"""Rows of text cells: what a text file, a workbook and a DataFrame all become."""

import datetime
import functools
import numbers
import re
import unicodedata
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from seasonal_jax.data.cells.date_formats import spell, split_range
from seasonal_jax.data.cells.numbers import is_number
from seasonal_jax.data.cells.options import MAX_CELLS
from seasonal_jax.errors import InputError


class TextRow(NamedTuple):
    line: int
    cells: list[str]


@dataclass
class Grid:
    rows: list[TextRow]
    separator: str = ""
    """Empty unless the source is a text file."""


def clean(cell: str) -> str:
    """A cell without padding, invisible characters, or wide forms of letters and digits."""
    if not cell.isascii():
        # Normalising would turn the footnote of 12² into a digit.
        cell = re.sub("(?<=[0-9])[⁰¹²³⁴-⁹ᵃᵇᶜᵈ]+$", "*", cell.strip())
        cell = re.sub("[\u200b-\u200f\u2060\ufeff\xad]", "", unicodedata.normalize("NFKC", cell))
    cell = " ".join(cell.split())
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def as_cell(value: Any) -> str:
    """A typed value, spelt so that it can be read in only one way."""
    if isinstance(value, str):
        return clean(value)
    if pd.isna(value) is True:
        return ""
    if isinstance(value, datetime.datetime):
        return value.replace(tzinfo=None).isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        text = repr(float(value)).removesuffix(".0")
        return text + "0" if re.search(r"\.\d{3}$", text) else text  # 1.125 is not 1125
    return clean(str(value))


@functools.lru_cache(maxsize=65536)
def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a time, as opposed to a label."""
    return is_number(cell) or spell(cell) is not None or split_range(cell) is not None


def check_size(cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"the table has more than {MAX_CELLS:,} cells; keep only the rows and columns you need"
        )


def from_frame(frame: pd.DataFrame) -> Grid:
    """Rows are numbered from 0, as `iloc` does."""
    check_size(frame.size)
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        named_twice = set(frame.index.names) <= set(frame.columns)
        frame = frame.reset_index(drop=named_twice, allow_duplicates=True)
    rows = [
        TextRow(line, [as_cell(value) for value in values])
        for line, values in enumerate(frame.itertuples(index=False, name=None))
    ]
    if list(frame.columns) != list(range(frame.shape[1])):
        rows.insert(0, TextRow(-1, [as_cell(name) for name in frame.columns]))
    return Grid(rows)
