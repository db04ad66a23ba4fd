"""Tables of results as text."""

from collections.abc import Sequence

from seasonal_jax.inference.intervals import Interval


def range_text(found: Interval) -> str:
    return " to ".join(found._texts()[1:]) if found.method else "none"


def aligned(lines: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
