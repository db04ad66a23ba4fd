"""The options for reading a file, the notes on what was assumed, and the wording of both."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from seasonal_jax.errors import InputError

MAX_BYTES = 50_000_000
MAX_CELLS = 10_000_000
MAX_ROWS = 200_000

CHOICES = {
    "weeks": ("iso", "mmwr"),
    "date_order": ("dmy", "mdy", "ymd", "mixed"),
    "dates_mark": ("start", "end"),
    "tally": ("day", "week", "month"),
    "duplicates": ("sum", "last"),
    "negatives": ("missing", "zero", "subtract"),
    "gaps": ("missing", "zero"),
    "dashes": ("missing", "zero"),
    "batches": ("merge", "keep"),
    "decimal": (".", ","),
}
_FLAGS = {"since": "from", "until": "to"}


@dataclass
class ReadOptions:
    """See `read_cases` for the options."""

    column: str | None = None
    where: Mapping[str, Any] | Sequence[str] | None = None
    weeks: str | None = None
    since: Any = None
    until: Any = None
    date_column: str | None = None
    date_order: str | None = None
    dates_mark: str | None = None
    year: int | None = None
    row_length: float | None = None
    tally: str | None = None
    cumulative: bool = False
    duplicates: str | None = None
    negatives: str | None = None
    gaps: str | None = None
    dashes: str | None = None
    scale: float | None = None
    fractional: bool = False
    decimal: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    as_of: str | None = None
    batches: str | None = None
    needs_year: bool = field(default=True, init=False)
    """False for a season, whose weeks or months may belong to no year."""
    counts: bool = field(default=True, init=False)
    """False for a season or a covariate, whose values are measurements."""
    notes: list[str] = field(default_factory=list, init=False)
    warnings: list[str] = field(default_factory=list, init=False)
    """Those of the notes that may mean a wrong reading."""

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise InputError(f"{option(name)} is {value!r}; choose from {quoted(choices)}")
        for name in ("row_length", "scale"):
            value = getattr(self, name)
            if value is not None and (isinstance(value, str) or not 0 < value < math.inf):
                raise InputError(f"{option(name)} must be a positive number, not {value!r}")
        if self.year is not None and self.year not in range(1000, 3000):
            raise InputError(f"{option('year')} must be a year such as 2024, not {self.year!r}")

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def warn(self, message: str) -> None:
        self.note(message)
        if message not in self.warnings:
            self.warnings.append(message)

    def trial(self, **changes: Any) -> "ReadOptions":
        """The same options, for a reading whose notes are dropped."""
        other = replace(self, **changes)
        other.needs_year, other.counts = self.needs_year, self.counts
        return other

    def conditions(self) -> list[tuple[str, Any]]:
        """`where` as pairs of a column and a value."""
        if isinstance(self.where, Mapping):
            return [(str(name), value) for name, value in self.where.items()]
        pairs = []
        for text in [self.where] if isinstance(self.where, str) else self.where or []:
            name, equals, value = str(text).partition("=")
            if not equals:
                raise InputError(f"{option('where')} takes COLUMN=VALUE, not {text!r}")
            pairs.append((name, value))
        return pairs


def flag(name: str) -> str:
    return "--" + _FLAGS.get(name, name).replace("_", "-")


def option(name: str, value: str | bool | None = None) -> str:
    """An option as the command and as Python spell it: `--weeks mmwr (weeks="mmwr")`."""
    if value is None or value is True:
        return f"{flag(name)} ({name}={value or ''})"
    return f'{flag(name)} {value} ({name}="{value}")'


def choices(name: str) -> str:
    """An option with all its values: `--weeks iso|mmwr (weeks=)`."""
    return option(name).replace(" ", f" {'|'.join(CHOICES[name])} ")


def listed(items: Iterable[object], most: int = 5) -> str:
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def quoted(texts: Iterable[str], most: int = 5) -> str:
    return listed((repr(text if len(text) <= 60 else text[:57] + "...") for text in texts), most)


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}" + ("" if number == 1 else "s")
