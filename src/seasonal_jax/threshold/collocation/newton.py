"""The periodic solution of a renewal equation: the fixed point of one generation.

The unknown is φ, the log of the periodic solution, so rounding is relative to its local size,
however far it swings. Newton's method solves T(φ) = φ at all the nodes at once, together with
log R0 or the growth rate. T is convex, so on broken lines it converges from any start; polynomials
then take over, and the mesh moves to where they err.

By Collatz and Wielandt, the log of the radius is an average of the residual T(φ) − φ. The error is
that average of the residual's size, at the nodes and between them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.spectral_elements import Mesh, lobatto, pieces
from seasonal_jax.threshold.collocation.kernel_graph import KernelGraph
from seasonal_jax.threshold.collocation.next_generation_operator import Image, floor, generation
from seasonal_jax.threshold.core.method import Quantity
from seasonal_jax.threshold.spectral.euler_lotka import step_above

# Newton steps: on broken lines, on each later mesh, and in all.
_COARSE_STEPS, _MESH_STEPS, _ALL_STEPS = 30, 8, 90
_MAX_STALLS = 3


class CollocationSolution(NamedTuple):
    free: Array  # the edges that are not at kinks
    logs: Array
    z: Array
    weights: Array  # the derivative of z by each node's residual
    active: Array


class _NewtonState(NamedTuple):
    now: CollocationSolution
    error: Array
    coarse: Array
    steps: Array  # on this mesh
    least: Array  # the least error on any earlier mesh
    stalls: Array  # how many meshes have not done much better than that
    total: Array
    going: Array


def iterate(
    network: KernelGraph,
    quantity: Quantity,
    mesh_with: Callable[[Array], Mesh],
    first: tuple[Array, Array, Array],
    allowed_at: Callable[[Array], Array],
    everywhere: bool,
) -> tuple[CollocationSolution, Array]:
    """The solution and the error of its z, from the `first` free edges, z and active types."""
    free, guess, active = first

    def improve(search: _NewtonState) -> _NewtonState:
        now, mesh = search.now, mesh_with(search.now.free)
        image, factors = linearised(network, quantity, mesh, now, search.coarse)
        residual = image.logs - now.logs
        step = lu_solve(factors, residual.ravel()).reshape(residual.shape)
        even = jnp.full(step.size, 1 / step.size)
        weights = lu_solve(factors, even, trans=1).reshape(step.shape)

        # Every time counts a little, so that no stretch is wrong enough to hide a larger root.
        spread = abs(weights).sum() * mesh.widths[:, None] / (mesh.degree + 1)
        spread *= (1.0 if everywhere else 1e-6) * (image.logs > floor() / 2)
        unsolved = jnp.sum((abs(weights) + spread) * abs(residual))
        unresolved = jnp.sum((abs(weights) + spread) * image.defects)
        error = jnp.where(search.coarse, jnp.inf, unsolved + unresolved)

        change = step.mean()
        allowed, share = allowed_at(now.z), 1.0
        if quantity is Quantity.GROWTH:
            share = jnp.where(
                change < 0, (step_above(now.z, change, network.abscissa) - now.z) / change, 1.0
            )
        logs = now.logs + share * step
        logs = jnp.maximum(logs - logs.max(), floor())
        done = error <= allowed / 2

        smooth = (abs(residual).max() < 3e-3) | (search.steps >= _COARSE_STEPS)
        solved = (unsolved < unresolved / 2) | (search.steps >= _MESH_STEPS)
        spent = ~search.coarse & solved & (search.steps > 0)
        stalls = search.stalls + (spent & ~(error < 0.6 * search.least))
        least = jnp.where(spent, jnp.minimum(search.least, error), search.least)
        going = ~done & jnp.isfinite(change) & (stalls + (least > 100 * allowed) < _MAX_STALLS)
        going &= search.total < _ALL_STEPS

        remesh = spent & going  # the last mesh must be the one that the weights belong to
        needs = ((abs(weights) + 1e3 * spread) * image.own_defects).sum(axis=(0, 2))
        free = jnp.where(remesh, _moved(mesh, now.free, needs), now.free)
        nodes = mesh_with(free).phases(lobatto(mesh.degree))
        logs = jnp.where(remesh, pieces(logs).logs_at(mesh, nodes), logs)

        afresh = remesh | (search.coarse & smooth)
        after = CollocationSolution(free, logs, now.z + share * change, weights, active)
        steps = jnp.where(afresh, 0, search.steps + 1)
        coarse = search.coarse & ~smooth
        return _NewtonState(after, error, coarse, steps, least, stalls, search.total + 1, going)

    mesh = mesh_with(free)
    flat = jnp.zeros((network.types, mesh.edges.size, mesh.degree + 1))
    zero, true, level = (
        jnp.int32(0),
        jnp.bool_(True),
        CollocationSolution(free, flat, guess, flat, active),
    )
    far = jnp.asarray(jnp.inf, float)
    start = _NewtonState(level, far, true, zero, far, zero, zero, active.any())
    end = lax.while_loop(lambda search: search.going, improve, start)
    return end.now, end.error


def linearised(
    network: KernelGraph, quantity: Quantity, mesh: Mesh, at: CollocationSolution, coarse: Any
) -> tuple[Image, Any]:
    """T(φ), and the factors of Newton's matrix. The mean of a step that it gives is that of z."""
    image, by_z = jax.jvp(
        lambda z: generation(network, quantity, mesh, at.logs, z, at.active, coarse),
        (at.z,),
        (jnp.ones_like(at.z),),
    )
    # Seasons that hardly pass cases to each other would make it singular.
    damping = 1e-5 * jnp.minimum(abs(image.logs - at.logs).max(), 1.0) + 16 * epsilon()
    size = at.logs.size
    matrix = (1 + damping) * jnp.eye(size) - image.jacobian - by_z.logs.reshape(-1, 1) / size
    return image, lu_factor(matrix)


def _moved(mesh: Mesh, free: Array, errors: Array) -> Array:
    """Free edges that would spread these errors of the elements more evenly."""
    wanted = (errors + epsilon() ** 2) ** (1 / (mesh.degree + 1))
    wanted = jnp.clip(wanted / wanted.mean(), 0.4, 4.0)
    fixed = ~jnp.isin(mesh.edges, free)
    wanted = jnp.maximum(wanted / wanted.mean() - (1.0 * fixed + jnp.roll(fixed, -1)) / 2, 1e-3)
    shares = jnp.append(0.0, jnp.cumsum(wanted)) / wanted.sum()
    even = (np.arange(free.size) + 0.4142) / free.size
    return jnp.interp(even, shares, jnp.append(mesh.edges, mesh.edges[0] + 1)) % 1
