"""The next-generation operator, as a map between logs on a mesh: T(φ) = log ∫ K exp φ."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.spectral_elements import LOG_ZERO, Interpolant, Mesh, lobatto, log_sum
from seasonal_jax.threshold.collocation.kernel_graph import (
    ConvolutionStage,
    KernelGraph,
    KernelTerm,
)
from seasonal_jax.threshold.core.method import Quantity

# Panels shrink towards age 0, so that some fit a decay of any speed.
_EARLY_AGES = np.append(0.0, 0.93 * 0.25 ** np.arange(1.0, 11))
# Panels at even phases, which resolve a varying delay where it stretches the mesh.
_SPARE_PANELS = 16


class Image(NamedTuple):
    logs: Array  # by type, element and node
    jacobian: Array  # its rows sum to 1
    defects: Array  # the error of each log, with what it inherits from earlier stages
    own_defects: Array  # the error of each element, over all stages


def log_floor() -> float:
    """Where there are no cases at all, their log is held this far below the greatest."""
    return -(epsilon() ** -0.45)


def _check_positions(degree: int) -> np.ndarray:
    """Points between the nodes, at which an element's error is measured."""
    nodes = lobatto(degree)
    return ((nodes[1:] + nodes[:-1]) / 2)[[0, degree // 2, -1]]


def _rules(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """A Gauss rule on [−1, 1] for each node, and one of lower order for each check point."""
    points = max(8, degree + 4)
    full = np.array(np.polynomial.legendre.leggauss(points))
    lower = np.pad(np.polynomial.legendre.leggauss(points - 2), ((0, 0), (0, 2)))
    checking = np.arange(degree + 4) > degree
    return np.where(checking[:, None, None], lower, full), checking


def _integrate(stage: ConvolutionStage, mesh: Mesh, source: Interpolant) -> tuple[Array, Array]:
    """The logs of the integral at the nodes and check points, and the Jacobian at the nodes."""
    types, elements, nodes = source.values.shape
    rise = jnp.where(source.unlogged, 0.0, source.values)[0]
    slopes = lax.stop_gradient((rise[:, -1] - rise[:, 0]) / (mesh.widths + 1e-9))
    boundaries = jnp.append(mesh.edges, stage.knots)
    if (varying := stage.varying) is not None:
        # Each panel must lie in one element of the source, so without all their ends it fails.
        arrivals, complete = varying.arrivals(boundaries, _SPARE_PANELS)
        boundaries = jnp.append(jnp.where(complete, arrivals, jnp.nan), stage.arrival_knots)

    def locate(middles: Array, offsets: Array) -> tuple[Array, Array]:
        if varying is None:
            return mesh.locate(middles, offsets)
        left = varying.departure(middles)
        return mesh.locate(left, varying.departure(middles[:, None] + offsets) - left[:, None])

    def row(t: Array, rule: Any, checking: Any) -> tuple[Array, Array]:
        latest = t - stage.delay
        ages = stage.ages(slopes[mesh.locate(latest)[0]])
        cuts = jnp.sort(jnp.concatenate([_EARLY_AGES, ages % 1, (latest - boundaries) % 1]))
        halves = jnp.diff(cuts, append=1.0)[:, None] / 2
        middles, offsets = cuts + halves[:, 0], halves * rule[0]
        index, positions = locate(latest - middles, -offsets)
        factor, exponent, by_node = source.at(index, positions)
        weight, decay = stage.kernel(t, middles[:, None] + offsets, checking)
        weight *= halves * rule[1]
        logs, shares = log_sum(weight * factor, decay + exponent, (1, 2, 3))
        moments = jnp.stack([jnp.sum(weight * shares * slope, -1) for slope in by_node], -1)
        return logs, jnp.zeros((len(logs), types, elements, nodes)).at[:, :, index].add(moments)

    def element(times: Array) -> tuple[Array, Array]:
        logs, jacobian = jax.vmap(row)(times, *_rules(mesh.degree))
        return logs, jacobian[:nodes]

    times = mesh.phases(np.append(lobatto(mesh.degree), _check_positions(mesh.degree)))
    logs, jacobian = lax.map(jax.checkpoint(element, prevent_cse=False), times)
    return jnp.moveaxis(logs, 2, 0), jnp.moveaxis(jacobian, 2, 0).reshape(-1, source.values.size)


def _apply_term(term: KernelTerm, mesh: Mesh, logs: Array, coarse: Array | bool) -> Image:
    """Here the logs include the check points, and the defects leave out the last stage's."""
    nodes = mesh.degree + 1

    def next_stage(image: Image, stage: Any) -> tuple[Image, None]:
        logs = _floored(image.logs)
        interpolant = Interpolant.of(logs[..., :nodes], coarse)
        new = interpolant.defects(_check_positions(mesh.degree), logs[..., nodes:]).ravel()
        logs, step = _integrate(term.convolution_of(stage), mesh, interpolant)
        defects = abs(step) @ (image.defects + new)
        return Image(logs, step @ image.jacobian, defects, image.own_defects + new), None

    logs, jacobian = _integrate(term.first, mesh, Interpolant.of(logs, coarse))
    image = Image(logs, jacobian, jnp.zeros(len(jacobian)), jnp.zeros(len(jacobian)))
    for stages in term.later:
        image = lax.scan(next_stage, image, stages)[0]
    return image


def _floored(logs: Array) -> Array:
    return jnp.maximum(logs, lax.stop_gradient(logs.max()) + 2 * log_floor())


def image_of(
    graph: KernelGraph,
    quantity: Quantity,
    mesh: Mesh,
    logs: Array,
    z: Array,
    active: Array,
    coarse: Array | bool = False,
) -> Image:
    """The next generation among the `active` types, where z is log R0 or the growth rate."""
    nodes, on = mesh.degree + 1, active[:, None, None]
    growing = quantity is Quantity.GROWTH
    terms = graph.terms(z if growing else jnp.zeros(()))
    logs = jnp.where(on, logs, LOG_ZERO)
    images = [_apply_term(term, mesh, logs[term.source], coarse) for term in terms]

    gain = jnp.log(graph.scale) if growing else -z / graph.power
    log_zeros = jnp.full((*logs.shape[:2], nodes + 3), LOG_ZERO)
    parts = [
        log_zeros.at[term.target].set(image.logs + (gain if term.counted else 0.0))
        for term, image in zip(terms, images, strict=True)
    ]
    factors = jnp.array([term.factor for term in terms])[:, None, None, None]
    total, shares = log_sum(factors, jnp.stack(parts), (0,))

    jacobian, defects, own = jnp.zeros(2 * logs.shape), jnp.zeros(logs.shape), jnp.zeros(logs.shape)
    for term, image, share in zip(terms, images, (factors * shares)[..., :nodes], strict=True):
        share = share[term.target]
        block = (share.reshape(-1, 1) * image.jacobian).reshape(*share.shape, -1, *logs.shape[1:])
        jacobian = jacobian.at[term.target, :, :, term.source].add(block)
        defects = defects.at[term.target].add(share * image.defects.reshape(share.shape))
        own = own.at[term.target].add(image.own_defects.reshape(share.shape))

    # A node with no cases follows the greatest node, which keeps the Jacobian's rows summing to 1.
    least = lax.stop_gradient(logs.max()) + log_floor()
    empty = ~on | (total < least)
    total = jnp.where(empty, least, total)
    greatest = jax.nn.one_hot(jnp.argmax(logs), logs.size)
    empty_rows = empty[..., :nodes].reshape(-1, 1)
    jacobian = jnp.where(empty_rows, greatest, jacobian.reshape(logs.size, -1))
    interpolant = Interpolant.of(total[..., :nodes], coarse)
    last = interpolant.defects(_check_positions(mesh.degree), total[..., nodes:])
    return Image(total[..., :nodes], jacobian, on * (defects + last), on * (own + last))
