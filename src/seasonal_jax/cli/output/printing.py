"""Results go to standard output, notes to standard error."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click


def note(message: str, label: str = "note") -> None:
    click.echo(f"{label}: {message}", err=True)


def print_json(result: Mapping[str, Any]) -> None:
    """Print strict JSON: arrays become lists, and a number that is not finite becomes null."""
    click.echo(json.dumps(_plain(result), indent=2, allow_nan=False))


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print aligned columns. Cells are plain text, never wrapped or cut."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        click.echo("  ".join(map(str.ljust, line, widths)).rstrip())


def print_estimate(estimate: Any, as_json: bool, **details: Any) -> None:
    """Print an `Estimate`. `details` are further keys of the JSON, and are left out of the text."""
    if as_json:
        print_json({"value": estimate.value, "error": estimate.error, **details})
    else:
        click.echo(repr(estimate))
