"""MODEL as `file.py:Name`. This is the only place where a user's file is run."""

import contextlib
import os
import re
import runpy
import sys
import traceback
from collections.abc import Iterator
from typing import Any

from seasonal_jax.errors import InputError, suggest

# The name holds no separator, so the colon of a Windows drive is never taken for this one.
_REFERENCE = re.compile(r"(.+\.py)(?::([^:/\\]*))?", re.IGNORECASE | re.DOTALL)


def split_reference(text: str) -> tuple[str, str] | None:
    """The path and the name, which may be empty; None if MODEL is not a Python file."""
    match = _REFERENCE.fullmatch(text)
    return match and (os.path.expanduser(match[1]), match[2] or "")


def named_model(text: str) -> Any:
    """The model that MODEL names: in the catalog, a model file, or a Python file."""
    from seasonal_jax.catalog.load import find_model

    reference = split_reference(text)
    return find_model(text) if reference is None else _from_python(*reference)


def _from_python(path: str, name: str) -> Any:
    from seasonal_jax.model.base import Model
    from seasonal_jax.model.compartments.flow_graph import Structure
    from seasonal_jax.model.compartments.model import CompartmentModel

    def is_class(thing: Any) -> bool:
        return isinstance(thing, type) and issubclass(thing, Model)

    if not os.path.isfile(path):
        raise InputError(f"{path:.200}: no such file; check the path")
    if not name.isidentifier():
        raise InputError(f"{path}: name the model or its class, as in {path}:SIR")
    with _running(path):
        # Under this name no module stays imported, so a sweep sends the classes to its workers.
        defined = runpy.run_path(path, run_name="seasonal_jax_model")
    models = [key for key, x in defined.items() if isinstance(x, Model) or is_class(x)]
    if name not in models:
        fault = "is neither a model nor a model's class" if name in defined else "is not defined"
        raise InputError(f"{path}: {name} {fault}; {suggest(name, models)}")
    model = defined[name]
    if is_class(model):
        with _running(path, f"give every field of {name} a default, or name an instance of it"):
            model = model()
    if isinstance(model, CompartmentModel):
        with _running(path):
            Structure.of(model)  # a mistake in `initial` or `flows` shows only when they run
    return model


@contextlib.contextmanager
def _running(path: str, remedy: str = "correct the file") -> Iterator[None]:
    """Let the file import its neighbours, keep its prints out of results, and shorten errors."""
    before = list(sys.path)
    sys.path.insert(0, os.path.dirname(os.path.abspath(path)))
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        lines = [x.lineno for x in traceback.extract_tb(error.__traceback__) if x.filename == path]
        cause = str(error).strip().partition("\n")[0]
        if isinstance(error, SyntaxError) and error.filename == path:
            lines, cause = [error.lineno], error.msg
        if not isinstance(error, InputError):
            cause = f"{type(error).__name__}: {cause:.300}; {remedy}"
        where = f", line {lines[-1]}" if lines and lines[-1] else ""
        raise InputError(f"{path}{where}: {cause}") from None
    finally:
        sys.path[:] = before
