"""A model's state as one vector, and its conservation laws.

A conserved total makes the equations of a steady state singular, and so does an accumulator: a
compartment that only counts. These neutral directions depend on the parameters (births may happen
to equal deaths), so they are found by evaluating the flows at random states.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from seasonal_jax.errors import error_prefix
from seasonal_jax.model.compartments.flows import Flow, Infection, State, net_change
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.validation import (
    diagnose,
    probe_state,
    repeats_every_period,
    validity,
)
from seasonal_jax.model.compartments.vector_field import (
    Dynamics,
    FlowsAt,
    fastest_rate,
    total,
)
from seasonal_jax.model.parameters import Condition, all_hold, require
from seasonal_jax.numerics.eigen import eigenvalues
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.ode.system import Field, System
from seasonal_jax.numerics.status import Status, raise_on_failure
from seasonal_jax.numerics.xla.compiler_options import compiled

_MESH_STEPS, _NODES, _ROUGH_POINTS = 384, 6, 32
# The times and weights by which a formula in t is averaged, if the model has one.
Rule = tuple[Array, Array] | None


def flatten(y: State) -> Array:
    return ravel_pytree(y)[0]


def relative(matrix: Array, scale: Array) -> Array:
    """A Jacobian for the state divided by `scale`."""
    return matrix * scale[None, :] / scale[:, None]


class FlatSystem:
    """The equations of a model on vectors. Make it inside the trace that uses it."""

    def __init__(self, model: CompartmentModel) -> None:
        self.dynamics = Dynamics(model)
        self.structure = self.dynamics.structure
        self.initial, self.unravel = ravel_pytree(self.dynamics.initial)
        self._averaged = Dynamics(model.averaged(), self.structure)
        self._rule = self._quadrature(_NODES)

    @property
    def coarser_rule(self) -> Rule:
        return self._quadrature(_NODES - 1)

    def _quadrature(self, nodes: int) -> Rule:
        if not any(self.dynamics.depends_on_t):
            return None
        return self._averaged.quadrature(probe_state(self._averaged, 1.0), _MESH_STEPS, nodes)

    def mask(self, names: tuple[str, ...]) -> np.ndarray:
        """Which components belong to these compartments."""
        shapes = sorted(self.structure.shapes.items())
        return np.concatenate([np.full(shape, name in names).ravel() for name, shape in shapes])

    def averaged_flows(self, y: State, rule: Rule = None) -> list[Flow]:
        """The flows with each season at its mean, and formulas in t and pulses spread evenly."""
        at = self._averaged.spread_at
        if (rule := rule or self._rule) is None:
            return at(self.dynamics.start, y)
        flows = jax.vmap(at, (0, None))(rule[0], y)
        return jax.tree.map(lambda rates: jnp.tensordot(rule[1], rates, 1), flows)

    def averaged_field(self, y: Array, rule: Rule = None) -> Array:
        state = self.unravel(y)
        return flatten(net_change(self.averaged_flows(state, rule), state))

    def ode(self, forcing: Array | None = None) -> System:
        """The ODE system. A `forcing` below 1 weakens seasons and pulses, and 0 averages them."""
        # This average only leads a continuation to the true system, so a rough one will do.
        shares = (np.arange(_ROUGH_POINTS) + 0.382) / _ROUGH_POINTS
        times = self.dynamics.start + self.dynamics.breakpoints.period * shares
        rough = self._rule and (times, jnp.full(_ROUGH_POINTS, 1 / _ROUGH_POINTS))

        def forced(flows_at: FlowsAt) -> Field:
            def field(t: Array, y: Array) -> Array:
                state = self.unravel(y)
                change = flatten(net_change(flows_at(t, state), state))
                return change if forcing is None else forcing * change

            return field

        def field_of(flows_at: FlowsAt) -> Field:
            own = forced(flows_at)
            if forcing is None:
                return own
            rest = 1 - forcing
            return lambda t, y: own(t, y) + rest * self.averaged_field(y, rough)

        return self.dynamics.system(field_of, jump_of=forced)

    def fastest_rate(self, y: Array) -> Any:
        """The fastest rate of decay near `y`, which bounds the stable step size."""
        state = self.unravel(lax.stop_gradient(y))
        return fastest_rate(self.dynamics.field_on, self.dynamics.breakpoints, state)

    def gains_and_losses(self, vector: Array, theta: Array | float = 1.0) -> tuple[Array, Array]:
        """The averaged inflow and outflow of each component, with infections times `theta`."""
        y = self.unravel(vector)
        gains, losses = (jax.tree.map(jnp.zeros_like, y) for _ in range(2))
        for flow in self.averaged_flows(y):
            rate = theta * flow.rate if isinstance(flow, Infection) else flow.rate
            # A negative flow runs backwards.
            for sign, into, out_of in ((1, gains, losses), (-1, losses, gains)):
                part = flow.with_rate(jnp.maximum(sign * rate, 0.0))
                if flow.target:
                    into[flow.target] += part.arriving(y)
                if flow.source:
                    out_of[flow.source] += part.leaving(y)
        return flatten(gains), flatten(losses)


class ConservationLaws(NamedTuple):
    initial: Array  # the state that fixes the totals; unlike `FlatSystem`'s, it has no derivatives
    population: Array  # the size of the population that each component belongs to
    infected: Array
    accumulator: Array  # it only gains, and no flow depends on it
    inert: Array  # it is an accumulator, or no flow reaches or leaves it
    basis: Array  # orthonormal, for y / population; the neutral columns come first
    neutral: Array  # which columns are conserved totals or accumulators

    def violation(self, y: Array, origin: Array) -> Array:
        """How far the neutral directions are from their values at `origin`.

        Subtracted from equations in the same units, it makes them regular and adds no solution.
        """
        return self.basis @ (self.neutral * (self.basis.T @ ((y - origin) / self.population)))

    def scale(self, y: Array) -> Array:
        """What errors and perturbations are relative to."""
        return jnp.where((y > 0) & ~self.accumulator, y, self.population)

    def basis_for(self, scale: Array) -> Array:
        """Like `basis`, for y / scale."""
        # Rounding noise in a large component must not outweigh a total of small ones.
        clean = jnp.where(abs(self.basis) > epsilon() ** 0.75, self.basis, 0.0)
        rescaled = jnp.where(self.neutral, clean * (scale / self.population)[:, None], clean)
        return jnp.linalg.qr(rescaled)[0]

    def scaled(self, jacobian: Array, scale: Array) -> Array:
        """A Jacobian for y / scale, without the rows of accumulators."""
        return jnp.where(self.accumulator[:, None], 0.0, relative(jacobian, scale))

    def spectrum(
        self, matrix: Array, scale: Array, rank: Callable[[Array], Array], neutral_value: float
    ) -> Array:
        """The eigenvalues of a Jacobian for y / scale, by descending `rank`; neutral ones last."""
        basis, neutral = self.basis_for(scale), self.neutral
        # The other columns of the basis span an invariant subspace.
        reduced = jnp.where(neutral[:, None] | neutral[None, :], 0.0, basis.T @ matrix @ basis)
        # Neutral directions are marked by an eigenvalue beyond the Gershgorin discs.
        bound = lax.stop_gradient(jnp.max(abs(reduced).sum(axis=1)))
        marker = 2 * bound + jnp.finfo(reduced.dtype).tiny
        values = eigenvalues(reduced + jnp.diag(marker * neutral))
        marked = values.real > 0.75 * marker
        order = jnp.lexsort((-values.imag, -rank(values), marked))
        values *= jnp.where(jnp.isfinite(marker), 1.0, jnp.nan)
        return jnp.where(marked, neutral_value, values)[order]

    def to_logs(self, y: Array) -> Array:
        return jnp.log(self.scale(y) / self.population)

    def from_logs(self, x: Array, held: Array, y: Array) -> Array:
        """The state with logarithms `x`, except that `held` components are those of `y`."""
        return jnp.where(held, y, self.population * jnp.exp(x))

    def prevalence(self, y: Array) -> Array:
        """The sum of the infected compartments, each as a share of its population."""
        return jnp.sum(jnp.where(self.infected & ~self.inert, y / self.population, 0.0), axis=-1)

    def is_endemic(self, y: Array) -> Array:
        return self.prevalence(y) > 0


def _population_sizes(system: FlatSystem) -> Array:
    y, layout, sizes = system.dynamics.initial, system.structure.layout, {}
    for name in y:
        joined = sorted(system.structure.joined_to([name]))
        whole = total(y, joined)
        dims = layout.shared_dims(joined)
        own = layout.spread(layout.pooled(y, joined, dims), dims, name)
        own = jnp.broadcast_to(own, y[name].shape)
        sizes[name] = jnp.where(own > 0, own, jnp.where(whole > 0, whole, 1.0))
    return flatten(sizes)


def _find_laws(system: FlatSystem) -> ConservationLaws:
    initial, population, size = system.initial, _population_sizes(system), system.initial.size
    random, count = np.random.default_rng(0), 2 * size + 32
    shares = 10.0 ** -(random.random((count, size)) * random.uniform(1, 6, size=(count, 1)))

    def influence(share: Array) -> Array:
        slopes = jax.jacfwd(lambda share: sum(system.gains_and_losses(population * share)))(share)
        return jnp.any(abs(slopes) > 0, axis=0)

    sampled = jax.vmap(system.gains_and_losses)(population * shares)
    gains, losses = (jnp.nan_to_num(x / population, posinf=0.0) for x in sampled)
    gaining, losing = (gains > 0).any(axis=0), (losses > 0).any(axis=0)
    accumulator = gaining & ~losing & ~lax.map(influence, shares[:8]).any(axis=0)
    gross = jnp.max(jnp.where(accumulator, 0.0, gains + losses), axis=1, keepdims=True)
    changes = jnp.where(accumulator | (gross == 0), 0.0, (gains - losses) / gross)
    _, singular_values, directions = jnp.linalg.svd(changes, full_matrices=False)
    neutral = singular_values[::-1] <= 30 * epsilon() * count**0.5
    infected = jnp.asarray(system.mask(system.structure.infected))
    inert = accumulator | ~(gaining | losing)
    basis = directions[::-1].T
    return ConservationLaws(initial, population, infected, accumulator, inert, basis, neutral)


def _periodicity(dynamics: Dynamics) -> list[Condition]:
    """Every flow must be periodic. `validity` checks the others, but exempts importations."""
    message = (
        "[importations] do not repeat every period, as an endemic state needs; write them with a "
        "season, or use `simulate`"
    )
    return [(repeats, message) for _, repeats in repeats_every_period(dynamics)]


@compiled
def prepare(model: CompartmentModel) -> tuple[ConservationLaws, Array]:
    """The model's conservation laws, and whether it is valid, as a status."""
    system = FlatSystem(model)
    with error_prefix(model.where):
        system.structure.layout.require_dense(system.structure.shapes, "an endemic state")
    periodic = all_hold(_periodicity(system.dynamics))
    status = jnp.where(periodic, validity(model), int(Status.INVALID_MODEL))
    return _find_laws(system), status


def raise_if_failed(
    result: Any, what: str, model: CompartmentModel, reasons: Mapping[Status, str] | None = None
) -> None:
    """`raise_on_failure`, which names the fault if `prepare` found the model invalid."""

    def explain(status: Status) -> None:
        if status == Status.INVALID_MODEL:
            diagnose(model)
            require(_periodicity(Dynamics(model)), model.where)

    raise_on_failure(result, what, explain, reasons)
