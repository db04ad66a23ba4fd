"""The periodic multi-type branching process of a model's linearised flows.

A flow into an infected compartment from anywhere else is a birth: it adds an individual and keeps
the parent. A flow out of one moves or ends the individual. With p the chance that the line of one
individual survives and q = 1 − p, backwards in time

    −p′ = q ∘ Bᵀp + Mᵀp − d ∘ p,

for births B, moves M and rates of ending d. Near R0 = 1 and in the low season p is tiny, and for a
large R0 so is q, so each is carried to its own relative accuracy.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from seasonal_jax.model.compartments.flows import State, net_change
from seasonal_jax.model.compartments.linearisation import linear_flows
from seasonal_jax.model.compartments.vector_field import Dynamics, FlowsAt
from seasonal_jax.numerics.batching import PLAIN, Mode
from seasonal_jax.numerics.estimate import Status, epsilon, first_failure, status_unless
from seasonal_jax.numerics.ode.breakpoints import Breakpoints
from seasonal_jax.numerics.ode.integrate import Field, init_state, integrate_to
from seasonal_jax.stochastic.cycle_interpolant import CycleTable, reader

# At R0 = 1 exactly, Newton's method gains only one bit an iteration.
_MAX_ITERATIONS = 100


class SurvivalProbabilities(NamedTuple):
    """For one individual in each infected compartment, in the order of `ravel_pytree`."""

    survives: Array
    dies: Array


class Limit(NamedTuple):
    """The largest periodic chance of survival, at `anchor`."""

    anchor: Array
    survives: Array
    doubt: Array  # its absolute error
    inverse: Array  # of the identity less the Jacobian of the period map
    status: Array


class Process(NamedTuple):
    dynamics: Dynamics
    table: CycleTable
    tolerance: Array  # of a step
    status: Array  # a failure skips the work


def _change(
    dynamics: Dynamics, flows_at: FlowsAt, t: Array, y: State, fates: SurvivalProbabilities
) -> SurvivalProbabilities:
    """The rate of change of the fates, backwards in time."""
    flat, unravel = ravel_pytree(dynamics.nobody_infected())

    def events(flat: Array) -> tuple[Array, Array, Array]:
        x = unravel(flat)
        flows = linear_flows(flows_at, t, y, x)[1]
        births = [flow for flow in flows if flow.source not in x]
        moves = [flow for flow in flows if flow.source in x and flow.target in x]
        ends = [flow for flow in flows if flow.source in x and flow.target not in x]
        born, moved, ended = (ravel_pytree(net_change(f, y, x))[0] for f in (births, moves, ends))
        return born, moved, -ended

    weigh, none = jax.vjp(events, flat)[1], jnp.zeros_like(flat)
    p, q = fates
    saved, ending = q * weigh((p, none, none))[0], weigh((none, none, none + 1))[0]
    return SurvivalProbabilities(
        weigh((none, p, none))[0] + saved - ending * p,
        weigh((none, q, none))[0] - saved + ending * p,
    )


def _fastest_rate(process: Process, survives: Array) -> Array:
    """The fastest rate at which a fate near `survives` relaxes."""
    dynamics, table = process.dynamics, process.table

    def at(t: Array) -> Array:
        y = reader(dynamics, table, dynamics.breakpoints.piece_at(t))(t)
        change = jax.jacfwd(
            lambda p: _change(dynamics, dynamics.flows_at, t, y, SurvivalProbabilities(p, 1 - p))[0]
        )
        return jnp.max(jnp.abs(jnp.diagonal(change(survives))))

    return lax.stop_gradient(jnp.max(lax.map(at, dynamics.breakpoints.quadrature(4)[0])))


def integrate_backward(
    process: Process,
    fates: SurvivalProbabilities,
    later: Array,
    earlier: Array,
    mode: Mode,
    slips: Any = None,
) -> tuple[SurvivalProbabilities, Array]:
    """The fates at `earlier` from those at `later`, and a status.

    `slips` is two zeros. The derivative with respect to the first is what the errors of all steps
    add up to if each is as large as allowed, and to the second what the cycle's error does.
    """
    dynamics, table, tolerance, status = process

    def field_on(piece: Array) -> Field:
        flows_at, cycle_at = dynamics.flows_on(-piece), reader(dynamics, table, -piece)

        def field(clock: Array, fates: SurvivalProbabilities) -> SurvivalProbabilities:
            y = dict(cycle_at(-clock))
            if slips is not None:
                for index, name in enumerate(table.series):
                    y[name] *= 1 + (-1) ** index * table.error * slips[1]
            return _change(dynamics, flows_at, -clock, y, fates)

        return field

    def slip(
        fates: SurvivalProbabilities, scale_exponent: Array
    ) -> tuple[SurvivalProbabilities, Array]:
        underflow = jnp.finfo(fates.dies.dtype).tiny / epsilon()
        error = slips[0] * lax.stop_gradient(tolerance * jnp.minimum(*fates) + underflow)
        return SurvivalProbabilities(fates.survives + error, fates.dies - error), scale_exponent

    # On this schedule, piece −k is the model's piece k.
    backwards = Breakpoints(dynamics.breakpoints.period, 1 - dynamics.breakpoints.phases[::-1])
    system = dynamics.system(field_on, None if slips is None else slip)._replace(
        breakpoints=backwards, fastest_rate=2 * _fastest_rate(process, lax.stop_gradient(fates[0]))
    )
    first = init_state(backwards, -later, fates)._replace(status=status)
    end = integrate_to(system, first, -earlier, tolerance, mode)
    return end.y, end.status


def period_map(
    process: Process, anchor: Array, survives: Array, mode: Mode, slips: Any = None
) -> tuple[Array, tuple[SurvivalProbabilities, Array]]:
    later = anchor + process.dynamics.breakpoints.period
    fates, status = integrate_backward(
        process, SurvivalProbabilities(survives, 1 - survives), later, anchor, mode, slips
    )
    return fates.survives, (fates, status)


def _inverse_of_identity_less(jacobian: Array) -> Array:
    """Gauss–Jordan without pivoting. For a non-negative Jacobian it adds only terms of one sign off
    the diagonal, so types whose chances differ by many orders of magnitude do not swamp each other.
    """

    def eliminate(k: Array, paths: Array) -> Array:
        return paths + jnp.outer(paths[:, k], paths[k]) / jnp.maximum(1 - paths[k, k], epsilon())

    return jnp.eye(len(jacobian)) + lax.fori_loop(0, len(jacobian), eliminate, jacobian)


def find_limit(process: Process) -> Limit:
    """Newton's method on the period map, from certain survival. No derivatives.

    The map is increasing and concave, so the iterates fall to its largest fixed point, in a
    reducible system too. A chance that falls below its own error is 0.
    """
    anchor, size = process.dynamics.start, process.dynamics.structure.infected_size

    def improve(carry: tuple[Limit, Array, Array]) -> tuple[Limit, Array, Array]:
        last, _, count = carry
        p = last.survives
        (jacobian, slipped), (image, status) = jax.jacfwd(
            lambda p, slips: period_map(process, anchor, p, PLAIN, slips), (0, 1), has_aux=True
        )(p, jnp.zeros(2))
        # A line that cannot die within a period would make the equation singular.
        immortal = image.dies == 0
        jacobian = jnp.where(immortal[:, None], 0.0, jacobian)
        inverse = _inverse_of_identity_less(jacobian)
        new = jnp.minimum(inverse @ (image.survives - jacobian @ p), 1.0)
        noise = jnp.abs(inverse @ slipped).sum(axis=1) + 4 * epsilon() * (inverse @ image.survives)
        new, noise = jnp.where(immortal, 1.0, new), jnp.where(immortal, 0.0, noise)
        settled = jnp.all(jnp.abs(new - p) <= 2 * noise)
        vanishes = new <= 3 * noise
        doubt = jnp.where(vanishes, noise + jnp.abs(new), noise)
        doubt = jnp.where(p == 0, jnp.maximum(doubt, last.doubt), doubt)
        status = first_failure(
            status, status_unless(jnp.isfinite(new + doubt).all(), Status.ILL_CONDITIONED)
        )
        return (
            Limit(anchor, jnp.where(vanishes, 0.0, new), doubt, inverse, status),
            settled,
            count + 1,
        )

    def going(carry: tuple[Limit, Array, Array]) -> Array:
        limit, settled, count = carry
        return (limit.status == 0) & ~settled & (count < _MAX_ITERATIONS)

    first = Limit(anchor, jnp.ones(size), jnp.zeros(size), jnp.eye(size), process.status)
    limit, settled, _ = lax.while_loop(going, improve, (first, jnp.bool_(False), jnp.int32(0)))
    return limit._replace(
        status=first_failure(limit.status, status_unless(settled, Status.NOT_CONVERGED))
    )
