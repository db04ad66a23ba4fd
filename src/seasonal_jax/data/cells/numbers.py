"""Numbers as people write them: decimal and thousands marks, footnote signs, missing values."""

import math
import re
from collections.abc import Iterable

from seasonal_jax.data.cells.options import ReadOptions, option, quoted
from seasonal_jax.errors import InputError

# Stands for a formula that has no stored value. Like a spreadsheet's errors, it is missing.
UNSTORED = "#FORMULA!"

_MISSING = re.compile(
    r"|\.+|\?+|\*+|:|x+|n[./]?[adr]\.?|s[./]?[di]\.?|nan|nat|<na>|null|none|missing|unknown|"
    r"not (available|reported)|no data|suppressed|k\.a\.|#[a-z/0]+[!?]?",
    re.IGNORECASE,
)
_DASH = re.compile("[-‐‑–—−]{1,3}")
_CENSORED = re.compile(r"[<>≤≥]=? ?\d+|\d+ ?[-–] ?\d+")
_FOOTNOTE = re.compile(r" ?(?:[*†‡]+|[(\[][a-z]{1,4}\.?[)\]]|\[\d\])$", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,' ’]\d+)*\.?|[.,]\d+)(?:[eE][-+]?\d+)?")
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{0}\d\d)*(?:{0}\d{{3}})+"  # 1,234,567 and India's 12,34,567
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell)) or is_dash(cell)


def is_dash(cell: str) -> bool:
    return bool(_DASH.fullmatch(cell))


def is_censored(cell: str) -> bool:
    """`<5` or `1-4`: a count that the publisher withheld."""
    return bool(_CENSORED.fullmatch(cell))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_bare(cell)))


def has_footnote(cell: str) -> bool:
    return bool(_FOOTNOTE.search(cell)) and is_number(cell)


def whole_number(cell: str) -> int | None:
    """A year, a week or a code, however a spreadsheet has formatted it."""
    if found := re.fullmatch(r"(\d{1,15})(?:[.,]0{1,2})?\**", cell):
        return int(found[1])
    if re.fullmatch(r"\d([.,]\d{1,15})?[eE]\+?0?\d", cell):
        value = float(cell.replace(",", "."))
        return int(value) if value.is_integer() else None
    return None


def to_number(cell: str, decimal: str) -> float:
    """The cell's value, or NaN where it is no number with this decimal mark."""
    text = _bare(cell)
    if not _NUMBER.fullmatch(text):
        return math.nan
    whole, mark, fraction = text.partition(decimal)
    if re.fullmatch(_GROUPED.format("[.,' ’]"), whole):
        whole = re.sub("[.,' ’]", "", whole)
    if re.search("[.,' ’]", whole + fraction):
        return math.nan
    value = float(f"{whole}.{fraction}" if mark else whole)
    return value if math.isfinite(value) else math.nan


def decimal_mark(
    cells: Iterable[str], separator: str, options: ReadOptions, *, counts: bool
) -> str:
    """The decimal mark of a column; `counts` says that whole numbers are expected."""
    if options.decimal:
        return options.decimal
    numbers = [_bare(cell) for cell in dict.fromkeys(cells) if is_number(cell)]
    marked = [text for text in numbers if "." in text or "," in text]
    ambiguous = [text for text in marked if _EITHER.fullmatch(text)]
    votes = {mark: sum(not math.isnan(to_number(text, mark)) for text in marked) for mark in ".,"}
    if votes["."] != votes[","] or not ambiguous:
        return "," if votes[","] > votes["."] else "."
    example, mark = ambiguous[0], ambiguous[0][-4]
    other = "," if mark == "." else "."
    plain = [to_number(text, ".") for text in numbers if "." not in text and "," not in text]
    # Counts that pass a thousand have neighbours in the hundreds, and none above that unmarked.
    among_counts = 100 <= max(plain, default=0) < 1000
    usual_decimal = "," if separator == ";" else "."
    if len({text[-4] for text in ambiguous}) == 1:
        if among_counts or (counts and mark == "," and usual_decimal == "."):
            options.note(
                f"{example!r} is read as {to_number(example, other):.0f}; "
                f"if {mark!r} is the decimal mark, give {option('decimal', mark)}"
            )
            return other
        if not counts and mark == usual_decimal:
            return mark
    raise InputError(
        f"in {quoted(ambiguous, 3)} the {mark!r} may mark thousands or decimals; give "
        f"{option('decimal', other)} for {to_number(example, other):.0f}, or "
        f"{option('decimal', mark)} for {to_number(example, mark):g}"
    )


def _bare(cell: str) -> str:
    return _FOOTNOTE.sub("", cell).replace("−", "-").replace("–", "-") if len(cell) < 60 else ""
