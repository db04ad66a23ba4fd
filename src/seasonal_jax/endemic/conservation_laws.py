"""A model's state as one vector, and the directions in which nothing pulls it back.

A conserved total makes the equations of a steady state singular, and so does a compartment that
only accumulates. Both depend on the numbers (births may happen to equal deaths), so they are found
by evaluating the flows at scattered states.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from seasonal_jax.errors import InputError
from seasonal_jax.model.compartments.flow_graph import flows_of
from seasonal_jax.model.compartments.flows import Flow, Importation, State, net_change
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.validation import diagnose, validity
from seasonal_jax.model.compartments.vector_field import Dynamics, total
from seasonal_jax.model.evaluate_seasons import at_time
from seasonal_jax.numerics.estimate import Status, epsilon, first_failure, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled

# A formula in t is averaged over this many times.
AVERAGED_OVER = 32


def flatten(y: State) -> Array:
    return ravel_pytree(y)[0]


class FlatSystem:
    """The equations of a model on vectors. Make it inside the trace that uses it."""

    def __init__(self, model: CompartmentModel) -> None:
        self.dynamics = Dynamics(model)
        self.structure = self.dynamics.structure
        self.initial, self.unravel = ravel_pytree(self.dynamics.initial)
        self._steady = model.averaged()

    def among(self, names: tuple[str, ...]) -> np.ndarray:
        """Which components belong to these compartments."""
        shapes = sorted(self.structure.shapes.items())
        return np.concatenate([np.full(shape, name in names).ravel() for name, shape in shapes])

    def mean_flows(self, y: State, points: int = AVERAGED_OVER) -> list[Flow]:
        """The flows with each season at its mean, and any formula in t averaged over a period."""

        def at(t: Array) -> list[Flow]:
            return flows_of(at_time(self._steady, t), t, y)

        if not any(self.dynamics.depends_on_t):
            return at(self.dynamics.start)
        times = self.dynamics.start + self._steady.period * (np.arange(points) + 0.382) / points
        return jax.tree.map(lambda rates: rates.mean(axis=0), jax.vmap(at)(times))

    def mean_field(self, y: Array, points: int = AVERAGED_OVER) -> Array:
        state = self.unravel(y)
        return flatten(net_change(self.mean_flows(state, points), state))

    def gains_and_losses(self, flows: list[Flow], y: State) -> tuple[Array, Array]:
        """What enters and what leaves each component. A negative flow runs backwards."""
        gains, losses = (jax.tree.map(jnp.zeros_like, y) for _ in range(2))
        for flow in flows:
            for sign, into, out_of in ((1, gains, losses), (-1, losses, gains)):
                part = type(flow)(flow.arrow, jnp.maximum(sign * flow.rate, 0.0))
                if flow.target:
                    into[flow.target] += part.arriving(y)
                if flow.source:
                    out_of[flow.source] += part.leaving(y)
        return flatten(gains), flatten(losses)


class ConservationLaws(NamedTuple):
    typical: Array  # the size of the population that each component belongs to
    infected: Array
    accumulates: Array  # it only gains, and no flow depends on it
    idle: Array  # it accumulates, or no flow reaches or leaves it
    basis: Array  # orthonormal, for y / typical; its first columns are the neutral ones
    neutral: Array  # which columns are conserved totals or accumulators

    def excess(self, y: Array, origin: Array) -> Array:
        """How far the neutral directions are from their values at `origin`.

        Subtracted from equations in the same units, it makes them regular and adds no solution.
        """
        return self.basis @ (self.neutral * (self.basis.T @ ((y - origin) / self.typical)))

    def scale(self, y: Array) -> Array:
        """What errors and perturbations are relative to."""
        return jnp.where((y > 0) & ~self.accumulates, y, self.typical)

    def basis_for(self, scale: Array) -> Array:
        """Like `basis`, for y / scale."""
        # Rounding noise in a large component must not outweigh a total of small ones.
        clean = jnp.where(abs(self.basis) > epsilon() ** 0.75, self.basis, 0.0)
        return jnp.linalg.qr(
            jnp.where(self.neutral, clean * (scale / self.typical)[:, None], clean)
        )[0]

    def to_logs(self, y: Array) -> Array:
        return jnp.log(self.scale(y) / self.typical)

    def from_logs(self, x: Array, held: Array, y: Array) -> Array:
        """The state with logarithms `x`, except that `held` components are those of `y`."""
        return jnp.where(held, y, self.typical * jnp.exp(x))

    def prevalence(self, y: Array) -> Array:
        """The infected as shares of their populations, added up: a way to compare states."""
        return jnp.sum(jnp.where(self.infected & ~self.idle, y / self.typical, 0.0), axis=-1)

    def is_endemic(self, y: Array) -> Array:
        return self.prevalence(y) > 0


def _typical(flat: FlatSystem) -> Array:
    y, sizes = flat.dynamics.initial, {}
    for name in y:
        joined = sorted(flat.structure.joined_to([name]))
        whole = total(y, joined)
        alike = all(y[other].shape == y[name].shape for other in joined)
        own = sum(y[other] for other in joined) if alike else jnp.full(y[name].shape, whole)
        sizes[name] = jnp.where(own > 0, own, jnp.where(whole > 0, whole, 1.0))
    return flatten(sizes)


def _frame(flat: FlatSystem) -> ConservationLaws:
    typical, size = _typical(flat), flat.initial.size
    random = np.random.default_rng(0)
    shares = 10.0 ** -(
        random.random((2 * size + 32, size)) * random.uniform(1, 6, size=(2 * size + 32, 1))
    )

    def sample(share: Any) -> tuple[Array, Array]:
        y = flat.unravel(typical * share)
        return flat.gains_and_losses(flat.mean_flows(y), y)

    def influence(share: Array) -> Array:
        slopes = jax.jacfwd(lambda share: sum(sample(share)))(share)
        return jnp.any(abs(slopes) > 0, axis=0)

    gains, losses = (jnp.nan_to_num(x / typical, posinf=0.0) for x in jax.vmap(sample)(shares))
    gaining, losing = (gains > 0).any(axis=0), (losses > 0).any(axis=0)
    accumulates = gaining & ~losing & ~lax.map(influence, shares[:8]).any(axis=0)
    gross = jnp.max(jnp.where(accumulates, 0.0, gains + losses), axis=1, keepdims=True)
    changes = jnp.where(accumulates | (gross == 0), 0.0, (gains - losses) / gross)
    _, strengths, directions = jnp.linalg.svd(changes, full_matrices=False)
    neutral = strengths[::-1] <= 30 * epsilon() * len(shares) ** 0.5
    infected = jnp.asarray(flat.among(flat.structure.infected))
    idle = accumulates | ~(gaining | losing)
    return ConservationLaws(typical, infected, accumulates, idle, directions[::-1].T, neutral)


def _importations_repeat(dynamics: Dynamics) -> Array:
    pairs = zip(dynamics.structure.flows, dynamics.depends_on_t, strict=True)
    timed = [i for i, (flow, timed) in enumerate(pairs) if timed and isinstance(flow, Importation)]
    if not timed:
        return jnp.bool_(True)
    turns = np.array([*range(21), 100])[:, None] + (np.arange(128) + 0.382) / 128

    def rates(turn: Any) -> Array:
        flows = dynamics.flows_at(
            dynamics.start + turn * dynamics.breakpoints.period, dynamics.initial
        )
        return ravel_pytree([flows[i].rate for i in timed])[0]

    found = jax.vmap(jax.vmap(rates))(turns)
    return jnp.max(abs(found - found[0])) <= epsilon() ** 0.5 * jnp.max(abs(found))


@compiled
def examine(model: CompartmentModel) -> tuple[ConservationLaws, Array, Array]:
    """The model's frame, its initial state as a vector, and whether it is valid."""
    flat = FlatSystem(model)
    repeats = status_unless(_importations_repeat(flat.dynamics), Status.INVALID_MODEL)
    return _frame(flat), flat.initial, first_failure(validity(model), repeats)


def refuse_invalid(model: CompartmentModel) -> None:
    """Raise an error that says why `examine` found the model invalid."""
    diagnose(model)
    if not _importations_repeat(Dynamics(model)):
        raise InputError(
            f"{model.where}[importations] do not repeat every period, as an endemic state needs; "
            "write them with a season, or use `simulate`"
        )
