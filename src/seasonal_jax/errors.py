"""The two kinds of error that the library raises, and its one kind of warning."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator


class InputError(ValueError):
    """A model, file or argument cannot be used. The message names the cause and the remedy."""


class ComputationError(RuntimeError):
    """A computation failed, or did not converge to its tolerance."""


class ModelWarning(UserWarning):
    """The result is correct for the model, but the model may not mean what was intended."""


@contextlib.contextmanager
def error_prefix(where: str) -> Iterator[None]:
    """Start the message of any `InputError` with the file or key that it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}{error}") from None


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or else a list."""
    names = list(known)
    by_lower_case = {candidate.lower(): candidate for candidate in names}
    nearest = difflib.get_close_matches(name, names, n=1) or [
        by_lower_case[match]
        for match in difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    ]
    if nearest:
        return f"did you mean {nearest[0]!r}?"
    if not names:
        return "there are none to choose from"
    return "choose from " + ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
