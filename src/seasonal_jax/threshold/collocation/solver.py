"""Floquet's method for kernels: the renewal equation followed in time, round one whole period."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_solve

from seasonal_jax.model.renewal.model import Renewal, RenewalModel
from seasonal_jax.numerics.control_flow import select
from seasonal_jax.numerics.estimate import Status, first_failure, status_unless
from seasonal_jax.numerics.implicit_diff import implicit_newton_steps, stop_gradient
from seasonal_jax.numerics.perron import closure
from seasonal_jax.numerics.spectral_elements import Mesh
from seasonal_jax.threshold.collocation.kernel_graph import KernelGraph, kinks, network_of
from seasonal_jax.threshold.collocation.newton import CollocationSolution, iterate, linearised
from seasonal_jax.threshold.collocation.next_generation_operator import generation, mesh_of
from seasonal_jax.threshold.core.algorithm import Algorithm, RawSolution, allowed_error
from seasonal_jax.threshold.core.method import Quantity
from seasonal_jax.threshold.spectral.euler_lotka import averaged_growth


class PeriodicCollocation(Algorithm):
    """`size` is the number of edges that are free to move."""

    degree: int = eqx.field(static=True, default=8)
    # Whether the solution must be right at all times, and not only where it bears on the answer.
    everywhere: bool = eqx.field(static=True, default=False)
    # Where the even edges of the first mesh begin: off any round phase, at which a knot may be.
    offset: Any = 0.318309

    def mesh(self, network: KernelGraph, free: Array) -> Mesh:
        return mesh_of(
            network, kinks(network, self._share(network, 32 + self.size // 2)), free, self.degree
        )

    def _share(self, network: KernelGraph, edges: int) -> int:
        return max(12, edges // -(-network.types // 2))

    def solve(self, quantity: Quantity, form: RenewalModel, tolerance: Array) -> RawSolution:
        network = network_of(form)
        growing = quantity is Quantity.GROWTH
        averaged = (
            averaged_growth(form, tolerance) if growing and isinstance(form, Renewal) else None
        )
        guess = jnp.zeros(()) if averaged is None else averaged.value
        count = self._share(network, self.size)
        free = (jnp.arange(count) + self.offset) / count

        def allowed_at(z: Array) -> Array:
            return allowed_error(quantity, z, form.period, tolerance) if growing else tolerance

        def among(active: Array) -> RawSolution:
            first, mesh_with = (free, guess, active), functools.partial(self.mesh, network)
            end, error = iterate(network, quantity, mesh_with, first, allowed_at, self.everywhere)
            status = status_unless(
                network.complete(end.z if growing else guess), Status.NOT_CONVERGED
            )
            value = end.z if growing else network.scale * jnp.exp(end.z)
            return RawSolution(
                value, error if growing else value * error, jnp.zeros(()), status, end
            )

        if network.links is not None:
            return _strongest_part(among, network, growing)
        found = among(jnp.full(1, averaged is None) | (network.scale > 0))
        if averaged is None:
            return found
        # With no transmission, the infected only die away.
        idle = network.scale == 0
        value = jnp.where(idle, averaged.value, found.value)
        return found._replace(
            value=value, truncation=jnp.where(idle, averaged.truncation, found.truncation)
        )

    def local_expansion(
        self, quantity: Quantity, form: RenewalModel, found: RawSolution, order: int
    ) -> Array:
        known: CollocationSolution = found.memory
        network = network_of(form)
        mesh = self.mesh(network, known.free)

        def residual(logs: Array, z: Array) -> Array:
            image = generation(network, quantity, mesh, logs, z, known.active)
            return (image.logs - logs).ravel()

        if order == 1:
            change = known.weights.ravel() @ residual(known.logs, known.z)
            z = known.z + change - lax.stop_gradient(change)
        else:
            fixed = network_of(stop_gradient(form))
            factors = linearised(fixed, quantity, stop_gradient(mesh), known, False)[1]

            def correct(guess: tuple[Array, Array]) -> tuple[Array, Array]:
                change = residual(*guess)
                step = lu_solve(factors, change - lax.stop_gradient(change)).reshape(guess[0].shape)
                return guess[0] + step - step.mean(), guess[1] + step.mean()

            z = implicit_newton_steps(correct, (known.logs, known.z), order)[1]
        if quantity is Quantity.GROWTH:
            return z * jnp.where(known.active.any(), 1.0, jnp.nan)  # no root, so no derivative
        return jnp.where(known.active.any(), network.scale * jnp.exp(z), 0.0)


def _strongest_part(
    among: Callable[[Array], RawSolution], network: KernelGraph, growing: bool
) -> RawSolution:
    """Types that do not all reach each other are solved in groups that do."""
    feeds, infects, status = network.links()  # pyright: ignore[reportOptionalCall]
    reach = closure(feeds)
    groups = reach & reach.T
    loops = feeds if growing else infects

    def compare(index: Array, best: RawSolution) -> RawSolution:
        group = groups[index]
        wanted = (
            (jnp.argmax(group) == index) & (loops & group & group[:, None]).any() & (status == 0)
        )
        found = among(group & wanted)
        ahead = wanted & ~(found.value <= best.value) & ~jnp.isnan(best.value)
        winner = select(ahead, found, best)
        highest = jnp.where(wanted, found.value + found.truncation, -jnp.inf)
        highest = jnp.maximum(highest, best.value + best.truncation)
        error = jnp.where(jnp.isfinite(winner.value), highest - winner.value, 0.0)
        return winner._replace(truncation=error)

    shapes = eqx.filter_eval_shape(among, groups[0])
    none = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    none = none._replace(value=jnp.asarray(-jnp.inf if growing else 0.0, float))
    best = lax.fori_loop(0, network.types, compare, none)
    return best._replace(status=first_failure(status, best.status))
