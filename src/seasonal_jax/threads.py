"""Waiting for threads in short spells: on Windows, Ctrl-C cannot end a wait that has no timeout."""

from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, Executor, wait
from typing import Any, TypeVar

T = TypeVar("T")


def map_in(pool: Executor, function: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
    """Like `pool.map`, but the first exception is raised at once."""
    futures = [pool.submit(function, *own) for own in zip(*arguments, strict=False)]
    running = set(futures)
    try:
        while running:
            done, running = wait(running, timeout=0.2, return_when=FIRST_EXCEPTION)
            for future in done:
                future.result()
    finally:
        for future in running:
            future.cancel()
    return [future.result() for future in futures]
