"""One integral over the time since infection, from every node of a mesh, in logs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.numerics.spectral_elements import Mesh, Pieces, lobatto, log_sum

# Panels shrink towards age 0, so that some fit a decay of any speed.
_EARLY_AGES = np.append(0.0, 0.93 * 0.25 ** np.arange(1.0, 11))


class ConvolutionStage(NamedTuple):
    """u ↦ ∫ kernel(t, x) u(t − delay − x) dx for x from 0 to 1. All times are in periods."""

    # (t, ages, whether to be less thorough) -> a factor and an exponent, each [to, from, *ages]
    kernel: Callable[[Array, Array, Array], tuple[Array, Array]]
    # the slope of log u near t − delay -> the ages at which panels must end
    ages: Callable[[Array], Array]
    knots: Array  # and the phases of t − delay − x at which they must
    delay: Any = 0.0


def check_positions(degree: int) -> np.ndarray:
    """Points between the nodes, at which an element's error is measured."""
    nodes = lobatto(degree)
    return ((nodes[1:] + nodes[:-1]) / 2)[[0, degree // 2, -1]]


def _rules(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """A Gauss rule on [−1, 1] for each node, and a lesser one for each check, which so tests it."""
    points = max(8, degree + 4)
    full = np.array(np.polynomial.legendre.leggauss(points))
    lesser = np.pad(np.polynomial.legendre.leggauss(points - 2), ((0, 0), (0, 2)))
    checking = np.arange(degree + 4) > degree
    return np.where(checking[:, None, None], lesser, full), checking


def integrate(leg: ConvolutionStage, mesh: Mesh, source: Pieces) -> tuple[Array, Array]:
    """The logs of the integral at the nodes and checks, and the nodes' Jacobian by the source's."""
    kinds, elements, nodes = source.values.shape
    rise = jnp.where(source.linear, 0.0, source.values)[0]
    slopes = lax.stop_gradient((rise[:, -1] - rise[:, 0]) / (mesh.widths + 1e-9))
    boundaries = jnp.append(mesh.edges, leg.knots)

    def row(t: Array, rule: Any, checking: Any) -> tuple[Array, Array]:
        latest = t - leg.delay
        ages = leg.ages(slopes[mesh.locate(latest)[0]])
        cuts = jnp.sort(jnp.concatenate([_EARLY_AGES, ages % 1, (latest - boundaries) % 1]))
        halves = jnp.diff(cuts, append=1.0)[:, None] / 2
        middles, offsets = cuts + halves[:, 0], halves * rule[0]
        index, positions = mesh.locate(latest - middles, -offsets)
        factor, exponent, by_node = source.at(index, positions)
        weight, decay = leg.kernel(t, middles[:, None] + offsets, checking)
        weight *= halves * rule[1]
        logs, shares = log_sum(weight * factor, decay + exponent, (1, 2, 3))
        moments = jnp.stack([jnp.sum(weight * shares * slope, -1) for slope in by_node], -1)
        return logs, jnp.zeros((len(logs), kinds, elements, nodes)).at[:, :, index].add(moments)

    def element(times: Array) -> tuple[Array, Array]:
        logs, jacobian = jax.vmap(row)(times, *_rules(mesh.degree))
        return logs, jacobian[:nodes]

    times = mesh.phases(np.append(lobatto(mesh.degree), check_positions(mesh.degree)))
    logs, jacobian = lax.map(jax.checkpoint(element, prevent_cse=False), times)
    return jnp.moveaxis(logs, 2, 0), jnp.moveaxis(jacobian, 2, 0).reshape(-1, source.values.size)
