"""Which entries of its source and target each entry of a flow's rate joins."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Shape = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Placement:
    """One end of a flow. The rate, added up over `summed`, is a `block` of the compartment.

    `padding` has the entries before and after the block. Below 0, the block sticks out.
    """

    summed: tuple[int, ...]
    block: Shape
    padding: tuple[tuple[int, int], ...]

    @classmethod
    def whole(cls, shape: Shape, summed: tuple[int, ...] = ()) -> "Placement":
        return cls(summed, shape, ((0, 0),) * len(shape))

    def shifted(self, axis: int) -> "Placement":
        """The same block, one entry further along."""
        padding = [(a + (k == axis), b - (k == axis)) for k, (a, b) in enumerate(self.padding)]
        return dataclasses.replace(self, padding=tuple(padding))

    def over_stages(self, rows: int, stages: int) -> "Placement":
        """For a rate with a leading row for each of the compartment's first stages."""
        summed = tuple(axis + 1 for axis in self.summed)
        return Placement(summed, (rows, *self.block), ((0, stages - rows), *self.padding))

    def summing_stages(self) -> "Placement":
        """For a rate with leading rows that all end in the same place."""
        return dataclasses.replace(self, summed=(0, *(axis + 1 for axis in self.summed)))

    def in_stage(self, stage: int, stages: int) -> "Placement":
        padding = ((stage, stages - stage - 1), *self.padding)
        return Placement(self.summed, (1, *self.block), padding)

    def place(self, rate: Array) -> Array:
        """From the rate's shape to the compartment's."""
        rate = rate.sum(axis=self.summed) if self.summed else rate
        return self._padded(jnp.reshape(rate, self.block), 1)

    def read(self, values: Array, shape: Shape) -> Array:
        """From the compartment's shape to one that broadcasts to the rate's `shape`."""
        return jnp.reshape(self._padded(values, -1), self._kept(shape))

    def entries(self, shape: Shape) -> np.ndarray:
        """For each entry of a rate, its flat index in the compartment, or −1 for none."""
        index, inside = np.zeros(self.block, int), np.ones(self.block, bool)
        for along, (before, after) in zip(
            np.indices(self.block, sparse=True), self.padding, strict=True
        ):
            size = before + along.size + after
            index, inside = index * size + before + along, inside & (before + along < size)
        return np.broadcast_to(np.where(inside, index, -1).reshape(self._kept(shape)), shape)

    def _kept(self, shape: Shape) -> Shape:
        return tuple(1 if axis in self.summed else size for axis, size in enumerate(shape))

    def _padded(self, values: Any, sign: int) -> Array:
        if not any(map(any, self.padding)):
            return values
        widths = [(sign * before, sign * after, 0) for before, after in self.padding]
        return lax.pad(values, np.zeros((), values.dtype), widths)


@dataclasses.dataclass(frozen=True)
class Route:
    arrow: str  # as the model states it, with any labels
    shape: Shape  # of the rate
    source: Placement | None
    target: Placement | None

    @classmethod
    def plain(
        cls, arrow: str, source: Shape | None, target: Shape | None, pairwise: bool
    ) -> "Route":
        """Each entry to the same one, or with `pairwise` to every one."""
        if pairwise:
            assert source is not None and target is not None
            axes = tuple(range(len(source + target)))
            leaves = Placement.whole(source, axes[len(source) :])
            return cls(arrow, source + target, leaves, Placement.whole(target, axes[: len(source)]))
        ends = (None if shape is None else Placement.whole(shape) for shape in (source, target))
        return cls(arrow, source or target or (), *ends)
