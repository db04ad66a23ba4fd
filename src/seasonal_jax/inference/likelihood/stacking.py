"""Trees of one form as one tree, so that a program for many is as short as one for a few."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from seasonal_jax.inference.likelihood.series import ObservedSeries

_FEW = 3


def same_form(first: Any, second: Any) -> bool:
    """Whether two trees have one structure and the same shapes, so that they can be stacked."""
    shapes = [[np.shape(leaf) for leaf in jax.tree.leaves(tree)] for tree in (first, second)]
    return shapes[0] == shapes[1] and jax.tree.structure(first) == jax.tree.structure(second)


def stacked(trees: Sequence[Any]) -> tuple[Any, Any]:
    """The arrays of trees of one form along a new first axis, and the rest of the first tree."""
    arrays, static = eqx.partition(trees, eqx.is_array)
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *arrays), static[0]


def map_series(
    function: Callable[..., Any], series: Sequence[ObservedSeries], *others: Sequence[Any]
) -> list[Any]:
    """Like `map`, but traced once for many series of one form. The function gets no names."""
    nameless = [dataclasses.replace(x, name="", same_run_as=None, epidemic=0) for x in series]
    calls, groups = list(zip(nameless, *others, strict=True)), list[list[int]]()
    for index, call in enumerate(calls):
        if (group := next((x for x in groups if same_form(calls[x[0]], call)), None)) is None:
            groups.append(group := [])
        group.append(index)
    found = {}
    for group in groups:
        results = _each(function, [calls[index] for index in group])
        found |= dict(zip(group, results, strict=True))
    return [found[index] for index in range(len(calls))]


def _each(function: Callable[..., Any], calls: list[Any]) -> list[Any]:
    if len(calls) <= _FEW:
        return [function(*call) for call in calls]
    arrays, static = stacked(calls)
    leaves, tree = jax.tree.flatten(jax.vmap(lambda x: function(*eqx.combine(x, static)))(arrays))
    return [tree.unflatten(own) for own in zip(*map(jnp.unstack, leaves), strict=True)]
