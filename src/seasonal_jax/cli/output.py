"""Results go to standard output, notes to standard error."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click

from seasonal_jax.tables import aligned


class Output(NamedTuple):
    """What a command returns."""

    data: Mapping[str, Any]  # for --json
    text: Iterable[str]  # each item ends a line; a generator runs only if the text is printed
    draw: Callable[[], Any] | None  # for --plot: makes a figure or its axes, if there is one
    write: Callable[[], None] | None = None  # writes the other files asked for
    status: int = 0


def show(output: Output, as_json: bool, plot: Path | None) -> int:
    """Print first, so that a file that cannot be written does not lose the result."""
    if as_json:
        click.echo(json.dumps(_plain(output.data), indent=2, allow_nan=False))
    else:
        for line in output.text:
            click.echo(line)
    if output.write:
        output.write()
    if plot and output.draw:
        from seasonal_jax.plot.style import save

        save(output.draw(), plot)
    elif plot:
        note(f"there is nothing to draw, so {plot} is not written")
    return output.status


def note(message: str, label: str = "note") -> None:
    click.echo(f"{label}: {message}", err=True)


def table_text(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Iterator[str]:
    """Aligned columns. The rows are formatted only if the text is printed."""
    yield aligned([header, *rows])


def fields(result: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names}


def value_and_error(estimate: Any, **details: Any) -> dict[str, Any]:
    return fields(estimate, "value", "error") | details


def _plain(value: Any) -> Any:
    """For strict JSON: arrays become lists, and a number that is not finite becomes null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
