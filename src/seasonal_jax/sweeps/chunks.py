"""Splitting an array of points, numbered in C order, into chunks."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class Span(NamedTuple):
    """Consecutive points."""

    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start


def chunk_shape(shape: tuple[int, ...], most: int) -> tuple[int, ...]:
    """Whole trailing axes, an even part of the next and one step of the rest: `most` at most."""
    chunk = []
    for size in reversed(shape):
        parts = -(-size // max(1, most))
        chunk.append(-(-size // parts))
        most //= size
    return tuple(reversed(chunk))


def chunk_spans(shape: tuple[int, ...], chunk: tuple[int, ...]) -> Iterator[Span]:
    start = 0
    while start < math.prod(shape):
        size = math.prod(side.stop - side.start for side in box_at(start, shape, chunk))
        yield Span(start, start + size)
        start += size


def box_at(start: int, shape: tuple[int, ...], chunk: tuple[int, ...]) -> tuple[slice, ...]:
    """The chunk that begins at the point with this number."""
    corner = map(int, np.unravel_index(start, shape))
    sides = zip(corner, chunk, shape, strict=True)
    return tuple(slice(first, min(first + step, size)) for first, step, size in sides)


def boxes(shape: tuple[int, ...], most: int) -> Iterator[tuple[slice, ...]]:
    """Boxes of at most `most` elements that cover an array, in order."""
    if 0 not in shape:
        chunk = chunk_shape(shape, most)
        yield from (box_at(span.start, shape, chunk) for span in chunk_spans(shape, chunk))


def shrinking_spans(size: int, width: int, most: int, workers: int) -> Iterator[Span]:
    """Whole batches, fewer towards the end so that all workers finish together."""
    start = 0
    while start < size:
        share = most if workers == 1 else min(most, (size - start) // (2 * workers))
        stop = min(size, start + max(1, share // width) * width)
        yield Span(start, stop)
        start = stop
