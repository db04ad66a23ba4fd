"""Unpacking gzip and zip files. The limit is on what comes out, whatever the file declares."""

import contextlib
import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import PurePosixPath

from seasonal_jax.data.cells.options import MAX_BYTES, ReadOptions, option, quoted
from seasonal_jax.errors import InputError

GZIP, ZIP = b"\x1f\x8b", b"PK\x03\x04"

_MAX_MEMBERS = 10_000
_TABLES = (".csv", ".tsv", ".xlsx", ".parquet", ".gz")
# Python unpacks the other methods without a bound on their output.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


def too_large(what: str) -> InputError:
    return InputError(
        f"{what} more than {MAX_BYTES // 10**6} MB; keep only the rows and columns you need"
    )


@contextlib.contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(
            f"this {kind} file is damaged or has a password ({type(error).__name__}); download it "
            "again, or unpack it and save the table as CSV or xlsx"
        ) from error


def from_gzip(content: bytes) -> bytes:
    with _reading("gzip"), gzip.open(io.BytesIO(content)) as file:
        unpacked = file.read(MAX_BYTES + 1)
    if len(unpacked) > MAX_BYTES:
        raise too_large("the file unpacks to")
    return unpacked


def zip_names(content: bytes) -> list[str]:
    with _reading("zip"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [member.filename for member in archive.infolist() if not member.is_dir()]
    if len(names) > _MAX_MEMBERS:
        raise InputError(f"the archive has over {_MAX_MEMBERS:,} files; unpack the one you need")
    return names


def from_zip(content: bytes, names: list[str]) -> dict[str, bytes]:
    found, room = {}, MAX_BYTES
    with _reading("zip"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        for member in map(archive.getinfo, names):
            if member.compress_type not in _METHODS:
                raise InputError(
                    f"{quoted([member.filename])} is packed by a method other than deflate; unpack "
                    "it, or save the table again as CSV or xlsx"
                )
            if member.file_size > room:
                raise too_large("the file unpacks to")
            with archive.open(member) as file:
                found[member.filename] = file.read(member.file_size + 1)
            room -= member.file_size
    return found


def table_in_zip(content: bytes, names: list[str], options: ReadOptions) -> bytes:
    """The one table, among any documentation and the files that macOS adds."""
    paths = {name: PurePosixPath(name) for name in names}
    shown = [x for x, path in paths.items() if not path.name.startswith((".", "~$"))]
    tables = [x for x in shown if paths[x].suffix.lower() in _TABLES] or shown
    if options.sheet is not None and (
        named := [x for x in shown if options.sheet in (x, paths[x].name, paths[x].stem)]
    ):
        tables = named
    if len(tables) != 1:
        raise InputError(
            f"the archive holds {quoted(tables, 12)}; choose one with {option('sheet')}"
            if tables
            else "the archive holds no table; give a CSV, TSV or xlsx file"
        )
    options.note(f"{quoted(tables)} is read from the archive")
    return from_zip(content, tables)[tables[0]]
