"""A compiled function of many draws, a block at a time."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from seasonal_jax.progress import Announce

T = TypeVar("T")

_BLOCK = 100


def in_blocks(function: Callable[[Any], T], points: np.ndarray, announce: Announce, what: str) -> T:
    """`function(points)`, row by row. Blocks have one size, so no count causes a new trace."""
    # Rejected proposals and resampling repeat points.
    distinct, places = np.unique(points, axis=0, return_inverse=True)
    padded = np.pad(distinct, ((0, -len(distinct) % _BLOCK), (0, 0)), "edge")
    blocks, found = np.split(padded, len(padded) // _BLOCK), []
    finished = announce(what, len(blocks))
    for block in blocks:
        found.append(jax.device_get(function(block)))
        finished()
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[places.ravel()], *found)
