"""The eigenfunction and reproductive value of a renewal model.

The adjoint equation, v(t) = ∫ kernel(x) contact(t + x) v(t + x) dx / R0, is the model's own with
time reversed, so one solver gives both.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError
from seasonal_jax.model.base import Model
from seasonal_jax.model.renewal.model import Renewal, as_season, linear_form
from seasonal_jax.model.renewal.season_breaks import with_found_breaks
from seasonal_jax.model.seasons import Season
from seasonal_jax.numerics.batching import in_chunks
from seasonal_jax.numerics.control_flow import coarse_and_fine
from seasonal_jax.numerics.fallback import with_fallback
from seasonal_jax.numerics.fourier import gauss_rule
from seasonal_jax.numerics.spectral_elements import Interpolant, Mesh, log_sum
from seasonal_jax.numerics.status import Status, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.threshold.collocation.kernel_graph import kernel_graph
from seasonal_jax.threshold.collocation.next_generation_operator import log_floor
from seasonal_jax.threshold.collocation.solver import PeriodicCollocation
from seasonal_jax.threshold.core.method import Quantity

# Errors add up over the generations of a period, so each gets this share of the tolerance.
_SHARE = 1e-3


class RenewalEigenfunctions(NamedTuple):
    incidence: Array  # of mean 1
    reproductive_value: Array  # of mean 1 over the cases
    status: Array


class _ReversibleSeason(Season):
    """A season, with time reversed if `direction` is −1."""

    season: Season
    direction: Any

    def __call__(self, phase: Any) -> Array:
        return self.season(self.direction * phase)

    def average(self) -> Array:
        return self.season.average()

    def extremes(self) -> Array:
        return self.direction * self.season.extremes()

    def knots(self) -> Array:
        return jnp.sort(self.direction * self.season.knots() % 1)


def renewal_eigenfunctions(
    model: Model, phases: Array, quantity: Quantity, tolerance: ArrayLike
) -> RenewalEigenfunctions:
    """Both functions at these phases, to a relative tolerance. They have no derivatives."""
    form = linear_form(model)
    if not isinstance(form, Renewal):
        raise InputError(
            f"{model.where}the eigenfunction and reproductive value need compartments or a "
            f"Renewal, not a {type(form).__name__}; it has R0, the growth rate and their gradients"
        )
    given = (quantity, with_found_breaks(form), jnp.asarray(phases), jnp.asarray(tolerance, float))
    found = _eigenfunctions(32, *given)
    return with_fallback(found.status != 0, found, _eigenfunctions, 128, *given, group=1)


@compiled
def _eigenfunctions(
    size: int, quantity: Quantity, form: Renewal, phases: Array, tolerance: Array
) -> RenewalEigenfunctions:
    """The error is the difference between two meshes of one size, offset from each other."""

    def on_two_meshes(form: Renewal, phases: Array, tolerance: Array) -> RenewalEigenfunctions:
        on_mesh = functools.partial(_logs, size, quantity, form, phases, _SHARE * tolerance)
        logs, other = coarse_and_fine(on_mesh, 0.318309, 0.791288)
        error = jnp.where(logs < log_floor() / 2, 0.0, abs(logs - other)).max()
        incidence = as_season(form.contact)(phases) * jnp.exp(logs[0])
        status = status_unless(error <= tolerance, Status.NOT_CONVERGED)
        return RenewalEigenfunctions(incidence, jnp.exp(logs[1]), status)

    return in_chunks(on_two_meshes, form, phases, tolerance, chunk=1)


def _logs(
    size: int, quantity: Quantity, form: Renewal, phases: Array, tolerance: Array, offset: Array
) -> Array:
    """The logs of incidence over contact, and of the reproductive value."""
    contact = as_season(form.contact)
    solver = PeriodicCollocation(size, everywhere=True, offset=offset)

    def solve(direction: Array) -> tuple[Mesh, Array]:
        oriented = eqx.tree_at(lambda x: x.contact, form, _ReversibleSeason(contact, direction))
        solution = solver.solve(quantity, oriented, tolerance).memory
        return solver.mesh(kernel_graph(oriented), solution.free), solution.logs

    meshes, logs = lax.map(solve, np.array([1.0, -1.0]))
    edges = jnp.concatenate([meshes.edges[0], -meshes.edges[1] % 1, contact.knots()])
    edges = jnp.sort(jnp.append(edges, np.arange(2.0)))
    nodes, weights = (x.ravel() for x in gauss_rule(edges, 16))
    wanted = jnp.append(nodes, phases)
    forward, backward = (
        Interpolant.of(logs[k]).logs_at(Mesh(meshes.edges[k], meshes.degree), sign * wanted)[0]
        for k, sign in enumerate((1, -1))
    )
    weights *= contact(nodes)
    forward -= log_sum(weights, forward[: nodes.size], (0,))[0]
    backward -= log_sum(weights, (forward + backward)[: nodes.size], (0,))[0]
    return jnp.stack([forward, backward])[:, nodes.size :]
