"""Settings that suit a process of our own, and that a library must not impose on its user's."""

import contextlib
import os

import platformdirs

from seasonal_jax.numerics.xla import set_process_flags

_CACHE_BYTES = 2**29


def configure() -> None:
    """Call before JAX is imported. Whatever the user has set in the environment stands."""
    set_process_flags()
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = platformdirs.user_cache_path("seasonal-jax")
    with contextlib.suppress(OSError):  # without a cache the command is only slower
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_CACHE_BYTES))
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
