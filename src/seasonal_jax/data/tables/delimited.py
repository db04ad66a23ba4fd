"""Delimited text: its encoding, its separator and its quoting."""

import csv
import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from seasonal_jax.data.cells.options import ReadOptions, option
from seasonal_jax.data.tables.table import (
    Grid,
    HeadCheck,
    TextRow,
    check_size,
    clean,
    collected,
    is_value,
)
from seasonal_jax.errors import InputError
from seasonal_jax.files import wide_encoding

_CONTROLS = re.compile("[\x01-\x08\x0e-\x19]")
_INVALID_BYTE = re.compile(r"[\udc80-\udcff]")
_SAMPLE_LINES = 200


def from_text(content: bytes, options: ReadOptions, check: HeadCheck) -> Grid:
    text = _decode(content, options).lstrip("\ufeff").rstrip("\x1a\0")
    if len(_CONTROLS.findall(text[:4000])) > 4 or text.startswith("%PDF"):
        raise InputError("this is not plain text; save the table as CSV or xlsx")
    if re.match(r'\s*(<[!?]|<(html|table|div)|\{\s*"|\[\s*[{\[])', text, re.IGNORECASE):
        raise InputError("this is HTML, XML or JSON; save the table as CSV or xlsx")
    text = re.sub(r"\0+(?!\d)|\x1b\[[\d;]*m", "", text)  # padding, and a terminal's colours
    check_size(sum(map(text.count, ",;\t|")) + max(text.count("\n"), text.count("\r")))
    lines = re.split(r"\r\n|\r|\n", text)
    # A quote in a comment must not open a field.
    lines = [line.replace('"', "") if line.startswith("# ") else line for line in lines]
    if hint := re.fullmatch(r'"?sep=([,;\t|])"?[,;\s]*', lines[0], re.IGNORECASE):
        separator, lines[0] = hint[1], ""
    else:
        separator = _find_separator(lines)
    if separator == " ":
        check_size(text.count(" "))
    rows = collected(_split(lines, separator), separator, check)
    if '"' in text:
        _check_quotes(rows, lines, separator)
    return Grid(rows, separator)


def _decode(content: bytes, options: ReadOptions) -> str:
    encoding = options.encoding or wide_encoding(content)
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{option('encoding')}: no encoding is called {encoding!r}") from None
    except UnicodeError:
        if encoding:
            raise InputError(
                f"the text is not valid {encoding}; name its encoding with {option('encoding')}"
            ) from None
    text = content.decode("utf-8", errors="surrogateescape")
    if len(re.findall(r"[^\0-\x7f]", text)) > 2 * len(_INVALID_BYTE.findall(text)):
        options.note("the text is UTF-8 but for a few bytes, which are read as Windows-1252")
        return _INVALID_BYTE.sub(
            lambda byte: byte[0].encode(errors="surrogateescape").decode("cp1252", "replace"), text
        )
    options.note(
        "the text is not UTF-8 and is read as Windows-1252 (Latin-1); "
        f"if names look wrong, give {option('encoding')}"
    )
    return content.decode("cp1252", errors="replace")


def _find_separator(lines: list[str]) -> str:
    """The separator that yields the most numbers and dates."""
    sample = list(itertools.islice(filter(str.strip, lines), _SAMPLE_LINES))

    def values(separator: str) -> int:
        rows = (row for line in sample for row in _split([line[:2000]], separator))
        return sum(is_value(cell) for row in rows for cell in row.cells)

    present = [mark for mark in "\t;|," if any(mark in line for line in sample)]
    scores = {mark: values(mark) for mark in present or ","}
    best = max(scores, key=lambda mark: scores[mark])
    # Spaces also stand inside dates, numbers and titles, so they are the last resort.
    with_digits = sum(bool(re.search(r"\d", line)) for line in sample)
    return " " if scores[best] < with_digits / 2 and values(" ") > 2 * scores[best] else best


def _split(lines: list[str], separator: str) -> Iterator[TextRow]:
    ended = (line.strip(" ") + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True)
    line, cleaned = 1, functools.cache(clean)  # most cells repeat, and then share their memory
    try:
        for cells in reader:
            if cells:
                yield TextRow(line, list(map(cleaned, cells)))
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"line {line} has a cell of over {csv.field_size_limit():,} characters; "
            "look for a quote that is never closed"
        ) from None


def _check_quotes(rows: list[TextRow], lines: list[str], separator: str) -> None:
    """Refuse a quote that is left open and swallows the rows below it."""
    if not rows:
        return
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    for row, following in itertools.pairwise([*rows, TextRow(len(lines) + 1, [])]):
        for line in lines[row.line : following.line - 1]:
            cells = line.split(separator)
            if '"' not in line and len(cells) >= width and any(map(is_value, cells)):
                raise InputError(
                    f"line {row.line} opens a quote that swallows the rows below it; "
                    "close it or remove it"
                )
