"""One generation of cases, as a map between logs on a mesh: T(φ) = log ∫ K exp φ."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.spectral_elements import NOTHING, Mesh, inset, log_sum, pieces
from seasonal_jax.threshold.collocation.kernel_graph import KernelGraph, KernelTerm
from seasonal_jax.threshold.collocation.quadrature import check_positions, integrate
from seasonal_jax.threshold.core.method import Quantity


class Image(NamedTuple):
    logs: Array  # by type, element and node
    jacobian: Array  # its rows sum to 1
    defects: Array  # the error of each log, with what it inherits from earlier legs
    own_defects: Array  # the error of each element, whichever leg has it


def floor() -> float:
    """Where there are no cases at all, their log is held this far below the greatest."""
    return -(epsilon() ** -0.45)


def mesh_of(network: KernelGraph, kinks: Array, free: Array, degree: int) -> Mesh:
    # Edges that coincide by chance are parted, or their derivatives would be confused.
    nudges = inset() / 2 * (np.arange(1, kinks.size + 1) * 0.6180339887 % 1)
    edges = jnp.sort(jnp.append((kinks + nudges) % 1, free))
    nodes = network.types * edges.size
    return Mesh(edges, degree if kinks.size <= 100 or nodes <= 200 else 5 if nodes <= 400 else 3)


def _along(route: KernelTerm, mesh: Mesh, logs: Array, coarse: Array | bool) -> Image:
    """Here the logs include the checks, and the defects leave out those of the last leg."""
    nodes = mesh.degree + 1

    def onward(image: Image, stage: Any) -> tuple[Image, None]:
        logs = _floored(image.logs)
        between = pieces(logs[..., :nodes], coarse)
        new = between.defects(check_positions(mesh.degree), logs[..., nodes:]).ravel()
        logs, step = integrate(route.leg_of(stage), mesh, between)
        defects = abs(step) @ (image.defects + new)
        return Image(logs, step @ image.jacobian, defects, image.own_defects + new), None

    logs, jacobian = integrate(route.first, mesh, pieces(logs, coarse))
    image = Image(logs, jacobian, jnp.zeros(len(jacobian)), jnp.zeros(len(jacobian)))
    for stages in route.later:
        image = jax.lax.scan(onward, image, stages)[0]
    return image


def _floored(logs: Array) -> Array:
    return jnp.maximum(logs, jax.lax.stop_gradient(logs.max()) + 2 * floor())


def generation(
    network: KernelGraph,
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
    routes = network.routes(z if growing else jnp.zeros(()))
    logs = jnp.where(on, logs, NOTHING)
    images = [_along(route, mesh, logs[route.source], coarse) for route in routes]

    gain = jnp.log(network.scale) if growing else -z / network.power
    nothing = jnp.full((*logs.shape[:2], nodes + 3), NOTHING)
    parts = [
        nothing.at[route.target].set(image.logs + (gain if route.counted else 0.0))
        for route, image in zip(routes, images, strict=True)
    ]
    factors = jnp.array([route.factor for route in routes])[:, None, None, None]
    total, shares = log_sum(factors, jnp.stack(parts), (0,))

    jacobian, defects, own = jnp.zeros(2 * logs.shape), jnp.zeros(logs.shape), jnp.zeros(logs.shape)
    for route, image, share in zip(routes, images, (factors * shares)[..., :nodes], strict=True):
        share = share[route.target]
        block = (share.reshape(-1, 1) * image.jacobian).reshape(*share.shape, -1, *logs.shape[1:])
        jacobian = jacobian.at[route.target, :, :, route.source].add(block)
        defects = defects.at[route.target].add(share * image.defects.reshape(share.shape))
        own = own.at[route.target].add(image.own_defects.reshape(share.shape))

    # A node with no cases follows the greatest node, which keeps the Jacobian's rows summing to 1.
    least = jax.lax.stop_gradient(logs.max()) + floor()
    empty = ~on | (total < least)
    total = jnp.where(empty, least, total)
    greatest = jax.nn.one_hot(jnp.argmax(logs), logs.size)
    jacobian = jnp.where(
        empty[..., :nodes].reshape(-1, 1), greatest, jacobian.reshape(logs.size, -1)
    )
    last = pieces(total[..., :nodes], coarse).defects(
        check_positions(mesh.degree), total[..., nodes:]
    )
    return Image(total[..., :nodes], jacobian, on * (defects + last), on * (own + last))
