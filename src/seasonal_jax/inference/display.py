"""Fits, posteriors and forecasts as text and as JSON. Each registers its own two forms."""

import functools
from typing import Any


@functools.singledispatch
def as_text(result: Any) -> str:
    """The table that a command prints, without notes or warnings."""
    raise NotImplementedError


@functools.singledispatch
def as_json(result: Any) -> dict[str, Any]:
    """What a command prints under `--json`."""
    raise NotImplementedError


class PrintsAsTable:
    def __repr__(self: Any) -> str:
        notes = [f"note: {text}" for text in getattr(self, "notes", ())]
        return "\n".join([as_text(self), *notes, *(f"warning: {text}" for text in self.warnings)])
