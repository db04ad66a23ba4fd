"""Leaving out of a sweep's program the methods that few points need.

An analysis flags the points that its quick method cannot solve, with the `Tier` that can. The sweep
compiles that tier's program when it meets the first of them.
"""

import contextlib
import contextvars
import enum
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import Tracer


class Tier(enum.IntEnum):
    """What a program holds. Each solves every point that those before it do."""

    SPECIAL = 0  # methods for a proven form of model
    GENERAL = 1  # the quick method for any model
    ROBUST = 2  # that and its fallbacks
    STIFF = 3  # those with the implicit method


class Deferral(NamedTuple):
    tier: Tier
    per_point: Array  # any value of the point, which shows the sweep's own trace
    flags: list[Array]

    def flag(self, failed: Any, tier: Tier) -> None:
        self.flags.append(jnp.where(failed, int(tier), len(Tier)).astype(jnp.int8))

    def needed(self) -> Array | None:
        """The first tier that was asked for, or `len(Tier)`. None if none could be."""
        return functools.reduce(jnp.minimum, self.flags) if self.flags else None


_current: contextvars.ContextVar[Deferral | None] = contextvars.ContextVar("deferral", default=None)


@contextlib.contextmanager
def deferring(tier: Tier, per_point: Array) -> Iterator[Deferral]:
    token = _current.set(deferral := Deferral(tier, per_point, []))
    try:
        yield deferral
    finally:
        _current.reset(token)


def deferral_to(tier: Tier, arguments: Any) -> Deferral | None:
    """The sweep's, if its program lacks this tier, and a flag from these arguments can reach it.

    A flag passes out of a `grad`, but not out of a further `jit`, `vmap` or loop.
    """
    found = _current.get()
    if found is None or found.tier >= tier:
        return None
    own = getattr(found.per_point, "_trace", None)
    tracers = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, Tracer)]
    probes = (
        lax.stop_gradient(x).any() | (found.per_point > 0) for x in [found.per_point, *tracers]
    )
    return found if own and all(getattr(x, "_trace", None) is own for x in probes) else None
