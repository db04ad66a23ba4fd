"""A table of text cells with named columns."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from seasonal_jax.data.cells.numbers import is_missing
from seasonal_jax.data.cells.options import listed
from seasonal_jax.data.cells.vocabulary import fold
from seasonal_jax.errors import InputError, suggest

_SAMPLE_CELLS = 300


@dataclass
class TextTable:
    columns: dict[str, list[str]]
    lines: list[int]
    title: str
    """The text above the headings."""
    separator: str
    whole: "TextTable | None" = None
    """The table that these rows were picked from: its other rows show how it spells things."""

    def pick(self, rows: Sequence[int]) -> "TextTable":
        columns = {name: [cells[row] for row in rows] for name, cells in self.columns.items()}
        lines = [self.lines[row] for row in rows]
        return dataclasses.replace(self, columns=columns, lines=lines, whole=self.whole or self)

    def everywhere(self, name: str) -> list[str]:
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
