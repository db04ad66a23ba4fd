"""Reading files within a size limit, and writing them atomically and safely."""

import codecs
import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from seasonal_jax.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_scratch_paths: set[Path] = set()


def as_path(path: str | os.PathLike[str]) -> Path:
    """A user's path, with `~` for their home."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"give the path of a file, not {path!r:.40}")
    return Path(os.path.expanduser(path))


def first_bytes(path: str | os.PathLike[str], count: int, remedy: str) -> bytes:
    """At most `count`, since a file may be endless. The caller puts its name before an error."""
    source = as_path(path)
    try:
        with source.open("rb") as file:
            return file.read(count)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read ({reason}); {remedy}") from None


def wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, where a byte order mark or the pattern of zeros shows it."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


@contextlib.contextmanager
def scratch_beside(target: Path) -> Iterator[Path]:
    """Yield a hidden path with the same suffix, and then remove whatever is left there."""
    scratch = target.with_name(f".{target.stem}.{secrets.token_hex(4)}{target.suffix}")
    _scratch_paths.add(scratch)
    try:
        yield scratch
    finally:
        _remove(scratch)
        _scratch_paths.discard(scratch)


def remove_scratch() -> None:
    """For a process that is about to end at once."""
    for path in list(_scratch_paths):
        _remove(path)


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def _move_durably(scratch: Path, target: Path) -> None:
    """Flush it first, or after a power cut the new name could stand for an empty file."""
    with scratch.open("r+b") as file:
        os.fsync(file.fileno())
    os.replace(scratch, target)


def write_durably(target: Path, content: bytes) -> None:
    with scratch_beside(target) as scratch:
        scratch.write_bytes(content)
        _move_durably(scratch, target)


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path, with the same suffix, that replaces `path` if the block succeeds."""
    target = as_path(path)
    # Replacing a device or a pipe would remove it, and not write to it.
    if os.path.exists(target) and not os.path.isfile(target):
        raise InputError(f"cannot write {target}: it is a folder or a device; name a file")
    try:
        with scratch_beside(target) as scratch:
            yield scratch
            _move_durably(scratch, target)
    except OSError as error:
        raise InputError(
            f"cannot write {target}: {error.strerror or error}; "
            "choose a path in an existing folder that has room"
        ) from error


def escape_formula(cell: Any) -> Any:
    """Quote text that a spreadsheet would run as a formula (CSV injection)."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell
