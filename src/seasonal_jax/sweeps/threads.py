"""A sweep on this machine. Compiled code releases the GIL, so one thread keeps one core busy."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait

import numpy as np

from seasonal_jax.sweeps.compiled_batch import CompiledBatch, Runner
from seasonal_jax.sweeps.points import Span

Deliver = Callable[[Span, list[np.ndarray]], None]
Advance = Callable[[int], None]


def thread_count(kernel: CompiledBatch, cores: int | None) -> int:
    if kernel.devices[0].platform != "cpu":
        return 2  # one call runs on the devices while the next is prepared
    if cores is None:
        known = hasattr(os, "sched_getaffinity")
        cores = len(os.sched_getaffinity(0)) if known else os.cpu_count() or 1
    return -(-cores // len(kernel.devices))


def shrinking_spans(size: int, width: int, most: int, workers: int) -> Iterator[Span]:
    """Whole batches, fewer towards the end so that all workers finish together."""
    start = 0
    while start < size:
        share = most if workers == 1 else min(most, (size - start) // (2 * workers))
        stop = min(size, start + max(1, share // width) * width)
        yield Span(start, stop)
        start = stop


def run_on_threads(
    runner: Runner, spans: Iterable[Span], deliver: Deliver, advance: Advance, threads: int
) -> None:
    waiting, lock, stopped = iter(spans), threading.Lock(), threading.Event()

    def advance_or_stop(points: int) -> None:
        if stopped.is_set():
            raise CancelledError
        advance(points)

    def work() -> None:
        while not stopped.is_set():
            with lock:
                span = next(waiting, None)
            if span is None:
                return
            deliver(span, runner.evaluate(span, advance_or_stop))

    runner.kernel.compile()
    with ThreadPoolExecutor(threads, "sweep") as pool:
        try:
            running = [pool.submit(work) for _ in range(threads)]
            for finished in wait(running, return_when=FIRST_EXCEPTION).done:
                finished.result()
        finally:
            stopped.set()
