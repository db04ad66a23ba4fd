"""Floquet's method for kernels: the periodic solution of a renewal equation, by collocation.

The unknown is φ, the log of the periodic solution, so rounding is relative to its local size,
however widely it varies. Newton's method solves T(φ) = φ at all the nodes at once, together with
log R0 or the growth rate. T is convex, so with piecewise linear elements it converges from any
start. Polynomials then take over, and the mesh adapts to equidistribute their error.

By Collatz and Wielandt, the log of the spectral radius is a weighted mean of the residual
T(φ) − φ. The error is that mean of the residual's size, at the nodes and between them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from seasonal_jax.model.renewal.model import RenewalModel
from seasonal_jax.numerics.control_flow import select
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.implicit_diff import implicit_newton_steps, stop_gradient
from seasonal_jax.numerics.perron import closure
from seasonal_jax.numerics.spectral_elements import Interpolant, Mesh, inset, lobatto
from seasonal_jax.numerics.status import Status, first_failure, status_unless
from seasonal_jax.threshold.collocation.kernel_graph import KernelGraph, breakpoints, kernel_graph
from seasonal_jax.threshold.collocation.next_generation_operator import Image, image_of, log_floor
from seasonal_jax.threshold.core.algorithm import Algorithm, RawSolution, allowed_error
from seasonal_jax.threshold.core.method import Quantity
from seasonal_jax.threshold.spectral.euler_lotka import step_above

# Newton steps: on piecewise linear elements, on each later mesh, and in all.
_COARSE_STEPS, _MESH_STEPS, _ALL_STEPS = 30, 8, 90
_MAX_STALLS = 3


class CollocationSolution(NamedTuple):
    free: Array  # the edges that are not at kinks
    logs: Array
    z: Array  # log R0, or the growth rate
    weights: Array  # the derivative of z by each node's residual
    active: Array


class _NewtonState(NamedTuple):
    now: CollocationSolution
    error: Array
    coarse: Array
    steps: Array  # on this mesh
    best: Array  # the least error on any earlier mesh
    stalls: Array  # how many meshes have not done much better than that
    total: Array
    running: Array


class PeriodicCollocation(Algorithm):
    """`size` is the number of edges that are free to move."""

    degree: int = eqx.field(static=True, default=8)
    # Whether the solution must be accurate at all times, and not only where it bears on the answer.
    everywhere: bool = eqx.field(static=True, default=False)
    # Where the even edges of the first mesh begin: off any round phase, at which a knot may be.
    offset: Any = 0.318309

    def mesh(self, graph: KernelGraph, free: Array) -> Mesh:
        fixed = breakpoints(graph, self._edge_count(graph, 32 + self.size // 2))
        # Edges that coincide by chance are separated, since a tie would mix their derivatives.
        nudges = inset() / 2 * (np.arange(1, fixed.size + 1) * 0.6180339887 % 1)
        edges = jnp.sort(jnp.append((fixed + nudges) % 1, free))
        nodes = graph.types * edges.size
        small = fixed.size <= 100 or nodes <= 200
        return Mesh(edges, self.degree if small else 5 if nodes <= 400 else 3)

    def _edge_count(self, graph: KernelGraph, edges: int) -> int:
        return max(12, edges // -(-graph.types // 2))

    def solve(self, quantity: Quantity, form: RenewalModel, tolerance: Array) -> RawSolution:
        graph = kernel_graph(form)
        growing = quantity is Quantity.GROWTH
        averaged = graph.averaged(tolerance) if growing and graph.averaged else None
        guess = jnp.zeros(()) if averaged is None else averaged.value
        count = self._edge_count(graph, self.size)
        free = (jnp.arange(count) + self.offset) / count

        def allowed_at(z: Array) -> Array:
            return allowed_error(quantity, z, form.period, tolerance) if growing else tolerance

        def solve_among(active: Array) -> RawSolution:
            end, error = _newton(self, graph, quantity, (free, guess, active), allowed_at)
            complete = graph.complete(end.z if growing else guess)
            status = status_unless(complete, Status.NOT_CONVERGED)
            value = end.z if growing else graph.scale * jnp.exp(end.z)
            error = error if growing else value * error
            return RawSolution(value, error, jnp.zeros(()), status, end)

        if graph.adjacency is not None:
            return _dominant_component(solve_among, graph, growing)
        found = solve_among(jnp.full(1, averaged is None) | (graph.scale > 0))
        if averaged is None:
            return found
        # With no transmission, the infected only die away.
        value, truncation = select(graph.scale == 0, averaged[:2], found[:2])
        return found._replace(value=value, truncation=truncation)

    def local_expansion(
        self, quantity: Quantity, form: RenewalModel, found: RawSolution, order: int
    ) -> Array:
        known: CollocationSolution = found.memory
        graph = kernel_graph(form)
        mesh = self.mesh(graph, known.free)

        def residual(logs: Array, z: Array) -> Array:
            image = image_of(graph, quantity, mesh, logs, z, known.active)
            return (image.logs - logs).ravel()

        if order == 1:
            change = known.weights.ravel() @ residual(known.logs, known.z)
            z = known.z + change - lax.stop_gradient(change)
        else:
            fixed = kernel_graph(stop_gradient(form))
            factors = _linearise(fixed, quantity, stop_gradient(mesh), known, False)[1]

            def correct(guess: tuple[Array, Array]) -> tuple[Array, Array]:
                change = residual(*guess)
                step = lu_solve(factors, change - lax.stop_gradient(change)).reshape(guess[0].shape)
                return guess[0] + step - step.mean(), guess[1] + step.mean()

            z = implicit_newton_steps(correct, (known.logs, known.z), order)[1]
        if quantity is Quantity.GROWTH:
            return z * jnp.where(known.active.any(), 1.0, jnp.nan)  # no root, so no derivative
        return jnp.where(known.active.any(), graph.scale * jnp.exp(z), 0.0)


def _newton(
    method: PeriodicCollocation,
    graph: KernelGraph,
    quantity: Quantity,
    first: tuple[Array, Array, Array],
    allowed_at: Callable[[Array], Array],
) -> tuple[CollocationSolution, Array]:
    """The solution and the error of its z, from the `first` free edges, z and active types."""

    def improve(state: _NewtonState) -> _NewtonState:
        now, mesh = state.now, method.mesh(graph, state.now.free)
        image, factors = _linearise(graph, quantity, mesh, now, state.coarse)
        residual = image.logs - now.logs
        step = lu_solve(factors, residual.ravel()).reshape(residual.shape)
        even = jnp.full(step.size, 1 / step.size)
        weights = lu_solve(factors, even, trans=1).reshape(step.shape)

        # Every time counts a little, so that no interval's error can hide a larger root.
        uniform = abs(weights).sum() * mesh.widths[:, None] / (mesh.degree + 1)
        uniform *= (1.0 if method.everywhere else 1e-6) * (image.logs > log_floor() / 2)
        newton_error = jnp.sum((abs(weights) + uniform) * abs(residual))
        mesh_error = jnp.sum((abs(weights) + uniform) * image.defects)
        error = jnp.where(state.coarse, jnp.inf, newton_error + mesh_error)

        change = step.mean()
        allowed, fraction = allowed_at(now.z), 1.0
        if quantity is Quantity.GROWTH:
            limited = step_above(now.z, change, graph.abscissa) - now.z
            fraction = jnp.where(change < 0, limited / change, 1.0)
        logs = now.logs + fraction * step
        logs = jnp.maximum(logs - logs.max(), log_floor())
        done = error <= allowed / 2

        settled = (abs(residual).max() < 3e-3) | (state.steps >= _COARSE_STEPS)
        solved = (newton_error < mesh_error / 2) | (state.steps >= _MESH_STEPS)
        mesh_done = ~state.coarse & solved & (state.steps > 0)
        stalls = state.stalls + (mesh_done & ~(error < 0.6 * state.best))
        best = jnp.where(mesh_done, jnp.minimum(state.best, error), state.best)
        running = ~done & jnp.isfinite(change) & (stalls + (best > 100 * allowed) < _MAX_STALLS)
        running &= state.total < _ALL_STEPS

        remesh = mesh_done & running  # the last mesh must be the one that the weights belong to
        needs = ((abs(weights) + 1e3 * uniform) * image.own_defects).sum(axis=(0, 2))
        free = jnp.where(remesh, _equidistribute(mesh, now.free, needs), now.free)
        nodes = method.mesh(graph, free).phases(lobatto(mesh.degree))
        logs = jnp.where(remesh, Interpolant.of(logs).logs_at(mesh, nodes), logs)

        restart = remesh | (state.coarse & settled)
        after = CollocationSolution(free, logs, now.z + fraction * change, weights, active)
        steps = jnp.where(restart, 0, state.steps + 1)
        coarse = state.coarse & ~settled
        return _NewtonState(after, error, coarse, steps, best, stalls, state.total + 1, running)

    free, guess, active = first
    mesh = method.mesh(graph, free)
    flat = jnp.zeros((graph.types, mesh.edges.size, mesh.degree + 1))
    constant = CollocationSolution(free, flat, guess, flat, active)
    zero, inf = jnp.int32(0), jnp.asarray(jnp.inf, float)
    start = _NewtonState(constant, inf, jnp.bool_(True), zero, inf, zero, zero, active.any())
    end = lax.while_loop(lambda state: state.running, improve, start)
    return end.now, end.error


def _linearise(
    graph: KernelGraph, quantity: Quantity, mesh: Mesh, at: CollocationSolution, coarse: Any
) -> tuple[Image, Any]:
    """T(φ), and the LU factors of the Jacobian. The mean of a Newton step is the step in z."""
    image_at = partial(image_of, graph, quantity, mesh, at.logs, active=at.active, coarse=coarse)
    image, by_z = jax.jvp(image_at, (at.z,), (jnp.ones_like(at.z),))
    # Weakly coupled parts of the period would make it singular.
    damping = 1e-5 * jnp.minimum(abs(image.logs - at.logs).max(), 1.0) + 16 * epsilon()
    size = at.logs.size
    matrix = (1 + damping) * jnp.eye(size) - image.jacobian - by_z.logs.reshape(-1, 1) / size
    return image, lu_factor(matrix)


def _equidistribute(mesh: Mesh, free: Array, errors: Array) -> Array:
    """Free edges that equidistribute these errors of the elements."""
    wanted = (errors + epsilon() ** 2) ** (1 / (mesh.degree + 1))
    wanted = jnp.clip(wanted / wanted.mean(), 0.4, 4.0)
    fixed = ~jnp.isin(mesh.edges, free)
    wanted = jnp.maximum(wanted / wanted.mean() - (1.0 * fixed + jnp.roll(fixed, -1)) / 2, 1e-3)
    shares = jnp.append(0.0, jnp.cumsum(wanted)) / wanted.sum()
    even = (np.arange(free.size) + 0.4142) / free.size
    return jnp.interp(even, shares, jnp.append(mesh.edges, mesh.edges[0] + 1)) % 1


def _dominant_component(
    solve_among: Callable[[Array], RawSolution], graph: KernelGraph, growing: bool
) -> RawSolution:
    """A reducible graph's answer is the largest over its strongly connected components."""
    feeds, infects, status = graph.adjacency()  # pyright: ignore[reportOptionalCall]
    reachable = closure(feeds)
    components = reachable & reachable.T
    loops = feeds if growing else infects

    def compare(index: Array, best: RawSolution) -> RawSolution:
        component = components[index]
        leads = jnp.argmax(component) == index  # so that each component is solved once
        wanted = leads & (loops & component & component[:, None]).any() & (status == 0)
        found = solve_among(component & wanted)
        better = wanted & ~(found.value <= best.value) & ~jnp.isnan(best.value)
        winner = select(better, found, best)
        highest = jnp.where(wanted, found.value + found.truncation, -jnp.inf)
        highest = jnp.maximum(highest, best.value + best.truncation)
        error = jnp.where(jnp.isfinite(winner.value), highest - winner.value, 0.0)
        return winner._replace(truncation=error)

    shapes = eqx.filter_eval_shape(solve_among, components[0])
    none = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    none = none._replace(value=jnp.asarray(-jnp.inf if growing else 0.0, float))
    best = lax.fori_loop(0, graph.types, compare, none)
    return best._replace(status=first_failure(status, best.status))
