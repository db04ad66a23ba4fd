"""JAX's cache of compiled programs, which the command keeps between runs."""

import contextlib
import os
import re
import zlib
from pathlib import Path

import platformdirs

_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_BYTES = 2**29


def use_compilation_cache() -> None:
    if _FOLDER in os.environ:
        return
    folder = platformdirs.user_cache_path("seasonal-jax")
    with contextlib.suppress(OSError):  # without a cache the command is only slower
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            os.environ[_FOLDER] = str(folder)
            os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_BYTES))
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
            # An entry without its time of access, as a kill may leave it, stops all later writing.
            names = set(os.listdir(folder))
            for name in {
                x.removesuffix("-cache") + "-atime" for x in names if x.endswith("-cache")
            }:
                if name not in names:
                    (folder / name).touch()


def drops_damaged_entry(warning: str) -> bool:
    """Whether this is JAX's warning of a damaged entry. It is removed, so JAX writes it anew."""
    found = re.match(r"Error reading persistent compilation cache entry for '([\w.-]+)'", warning)
    if not found or not os.environ.get(_FOLDER):
        return False
    dropped = False
    for entry in Path(os.environ[_FOLDER]).glob(f"{found[1]}-*-cache"):
        with contextlib.suppress(OSError):
            try:
                zlib.decompress(entry.read_bytes())
            except zlib.error:  # or it is packed by Zstandard, and may as well be compiled again
                entry.unlink()
                dropped = True
    return dropped
