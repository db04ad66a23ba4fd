"""The folder in which traced and compiled programs are kept between runs. It needs no JAX."""

import contextlib
import os
import re
import sys
import warnings
import zlib
from pathlib import Path
from typing import Any

import platformdirs

from seasonal_jax.errors import InputError
from seasonal_jax.files import as_path

_JAX_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_BYTES = 2**29
_folder: Path | None = None


def use_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep traced and compiled programs between runs of a script, as the command does.

    Call it before the first analysis. It turns on JAX's compilation cache for the whole process.
    Later runs execute what the folder holds, so let nobody else write there.

    Args:
        folder: By default `JAX_COMPILATION_CACHE_DIR`, or else `seasonal-jax` in your cache folder.
    """
    global _folder
    chosen = os.environ.get(_JAX_FOLDER) if folder is None else folder
    if folder is None and chosen == "":  # JAX's way to ask for no cache
        return
    if "://" in str(chosen):
        raise InputError(f"cannot keep a cache in {chosen}; choose a folder on this machine")
    path = as_path(chosen or platformdirs.user_cache_path("seasonal-jax")).absolute()
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        (path / "traced").mkdir(exist_ok=True)
        (path / "traced").touch()
        if folder is not None or not chosen:
            _configure_jax(path)
    except OSError as error:
        raise InputError(
            f"cannot keep a cache in {path}: {error.strerror}; choose a folder that you can write"
        ) from error
    if _folder is None:
        _intercept_damage_warnings()
    _folder = path


def traced_folder() -> Path | None:
    return _folder and _folder / "traced"


def _configure_jax(folder: Path) -> None:
    # An entry without its time of access, as a kill may leave it, stops all later writing.
    names = set(os.listdir(folder))
    for name in {x.removesuffix("-cache") + "-atime" for x in names if x.endswith("-cache")}:
        if name not in names:
            (folder / name).touch()
    defaults = {
        "JAX_COMPILATION_CACHE_MAX_SIZE": _BYTES,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0,
    }
    settings = {name: x for name, x in defaults.items() if name not in os.environ}
    settings |= {_JAX_FOLDER: str(folder)}
    if "jax" not in sys.modules:
        os.environ.update({name: str(value) for name, value in settings.items()})
        return
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    for name, value in settings.items():
        jax.config.update(name.lower(), value)
    compilation_cache.reset_cache()


def _intercept_damage_warnings() -> None:
    show = warnings.showwarning

    def unless_repaired(message: Warning | str, *arguments: Any, **options: Any) -> None:
        if not drops_damaged_entry(str(message)):
            show(message, *arguments, **options)

    warnings.showwarning = unless_repaired


def drops_damaged_entry(warning: str) -> bool:
    """Whether this is JAX's warning of a damaged entry. It is removed, so JAX writes it anew."""
    found = re.match(r"Error reading persistent compilation cache entry for '([\w.-]+)'", warning)
    if not found or _folder is None:
        return False
    dropped = False
    for entry in _folder.glob(f"{found[1]}-*-cache"):
        with contextlib.suppress(OSError):
            try:
                zlib.decompress(entry.read_bytes())
            except zlib.error:  # or it is packed by Zstandard, and may as well be compiled again
                entry.unlink()
                dropped = True
    return dropped
