"""Rows of text cells, which every source becomes, and a table of them with named columns."""

import dataclasses
import datetime
import functools
import itertools
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from seasonal_jax.data.cells.date_formats import parse_date, split_range
from seasonal_jax.data.cells.numbers import is_missing, is_number
from seasonal_jax.data.cells.options import MAX_CELLS, MAX_ROWS, listed
from seasonal_jax.data.cells.vocabulary import fold
from seasonal_jax.errors import InputError, suggest

_SAMPLE_CELLS, _HEAD_ROWS = 300, 1000


class TextRow(NamedTuple):
    line: int
    cells: list[str]


@dataclass
class Grid:
    rows: list[TextRow]
    separator: str = ""
    """Empty unless the source is a text file."""
    from_1904: bool = False
    """Whether a workbook counts its days from 1904."""


# Given the first rows of a table that is too long for one series, it may refuse the table.
HeadCheck = Callable[[Grid], None]


def collected(rows: Iterable[TextRow], separator: str, check: HeadCheck) -> list[TextRow]:
    found, filled = [], 0
    for row in rows:
        found.append(row)
        if any(row.cells) and (filled := filled + 1) == MAX_ROWS + _HEAD_ROWS:
            check(Grid(found[:_HEAD_ROWS], separator))
    return found


def clean(cell: str) -> str:
    """A cell without padding, invisible characters, or wide forms of letters and digits."""
    if not cell.isascii():
        # Normalising would turn the footnote of 12² into a digit.
        cell = re.sub("(?<=[0-9])[⁰¹²³⁴-⁹ᵃᵇᶜᵈ]+$", "*", cell.strip())
        cell = re.sub("[\u200b-\u200f\u2060\ufeff\xad]", "", unicodedata.normalize("NFKC", cell))
    cell = " ".join(cell.split())
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def as_cell(value: Any) -> str:
    """A typed value, written so that it can be read in only one way."""
    if isinstance(value, str):
        return clean(value)
    if pd.isna(value) is True:
        return ""
    if isinstance(value, datetime.datetime):
        text = value.replace(tzinfo=None).isoformat(" ")
        zone = "Z" * (value.utcoffset() == datetime.timedelta(0))
        return text.removesuffix(" 00:00:00") if text.endswith(" 00:00:00") else text + zone
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        text = repr(float(value)).removesuffix(".0")
        return text + "0" if re.search(r"\.\d{3}$", text) else text  # 1.125 is not 1125
    return clean(str(value))


@functools.lru_cache(maxsize=65536)
def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a time, as opposed to a label."""
    return is_number(cell) or parse_date(cell) is not None or split_range(cell) is not None


def check_size(cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"the table has more than {MAX_CELLS:,} cells; keep only the rows and columns you need"
        )


def from_frame(frame: pd.DataFrame, check: HeadCheck) -> Grid:
    """Rows are numbered from 0, as `iloc` does."""
    check_size(frame.size)
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        named_twice = set(frame.index.names) <= set(frame.columns)
        frame = frame.reset_index(drop=named_twice, allow_duplicates=True)
    records = enumerate(frame.itertuples(index=False, name=None))
    if list(frame.columns) != list(range(frame.shape[1])):
        records = itertools.chain([(-1, tuple(frame.columns))], records)
    cleaned = functools.cache(clean)  # most texts repeat, and then share their memory
    rows = (
        TextRow(line, [cleaned(x) if isinstance(x, str) else as_cell(x) for x in values])
        for line, values in records
    )
    return Grid(collected(rows, "", check))


@dataclass
class TextTable:
    columns: dict[str, list[str]]
    lines: list[int]
    title: str
    """The text above the headings."""
    separator: str
    whole: "TextTable | None" = None
    """The table that these rows were picked from: its other rows show its formats."""
    from_1904: bool = False

    def pick(self, rows: Sequence[int]) -> "TextTable":
        if rows == list(range(len(self.lines))):
            return self
        columns = {name: [cells[row] for row in rows] for name, cells in self.columns.items()}
        lines = [self.lines[row] for row in rows]
        return dataclasses.replace(self, columns=columns, lines=lines, whole=self.whole or self)

    def all_cells(self, name: str) -> list[str]:
        """A column's cells before any rows were picked."""
        return (self.whole or self).columns.get(name) or self.columns[name]

    def row(self, index: int) -> list[str]:
        return [cells[index] for cells in self.columns.values()]

    def find(self, name: str) -> str:
        """The heading that a user means, whatever its case and accents."""
        if name in self.columns:
            return name
        alike = [heading for heading in self.columns if same_label(heading, name)]
        if len(alike) != 1:
            raise InputError(f"no column {name!r}; {suggest(name, self.columns)}")
        return alike[0]

    def share(self, name: str, test: Callable[[str], object]) -> float:
        """The share of a column's filled cells that pass a test, judged on a sample."""
        cells = self._samples[name]
        return sum(bool(test(cell)) for cell in cells) / max(len(cells), 1)

    def mostly(self, name: str, test: Callable[[str], object]) -> bool:
        return self.share(name, test) > 0.5

    def place(self, rows: Iterable[int]) -> str:
        """Where rows stand in the file, for a message."""
        lines = list(dict.fromkeys(self.lines[row] for row in rows))
        return f"{'line' if self.separator else 'row'}{'s' * (len(lines) > 1)} {listed(lines)}"

    @functools.cached_property
    def _samples(self) -> dict[str, list[str]]:
        samples = {}
        for name, cells in self.columns.items():
            filled = list(filter(None, cells))
            spread = filled[:: len(filled) // _SAMPLE_CELLS + 1]
            samples[name] = [cell for cell in spread if cell != name and not is_missing(cell)]
        return samples


def same_label(first: str, second: str) -> bool:
    """Equal but for case, accents, the spacing of words and the dots that indent a label."""

    def key(text: str) -> list[str]:
        return fold(text).replace("_", " ").replace("’", "'").strip(". ").split()

    return key(first) == key(second)


def filled_down(cells: Iterable[str]) -> list[str]:
    """Merged cells are saved as one value and then blanks."""
    result: list[str] = []
    for cell in cells:
        result.append(cell or (result[-1] if result else ""))
    return result
