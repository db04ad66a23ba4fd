"""The periodic multi-type branching process of a model's linearised flows.

A flow into an infected compartment from anywhere else is a birth: it adds an individual and keeps
the parent. A flow out of one moves or removes the individual. With p the probability that the
lineage of one individual survives and q = 1 − p, the backward Kolmogorov equation is

    −p′ = q ∘ Bᵀp + Mᵀp − d ∘ p,

for births B, moves M and removal rates d. Near R0 = 1 and in the low season p is tiny, and for a
large R0 so is q, so each is carried to its own relative accuracy.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from seasonal_jax.model.compartments.disease_free import Cycle, along_cycle
from seasonal_jax.model.compartments.flows import State, net_change
from seasonal_jax.model.compartments.linearisation import linear_flows
from seasonal_jax.model.compartments.vector_field import Dynamics, FlowsAt, subset, total
from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.chebyshev import interpolation, series_at
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.ode.breakpoints import Breakpoints
from seasonal_jax.numerics.ode.integrate import integrate_to
from seasonal_jax.numerics.ode.system import Field, System, init_state
from seasonal_jax.numerics.status import Status, first_failure, status_unless

# At R0 = 1 exactly, Newton's method gains only one bit an iteration.
_MAX_ITERATIONS = 100
_INTERVALS = 48  # polynomials in a period, shared among the pieces between breakpoints
_NODES, _TO_SERIES = interpolation(16)


class CycleInterpolant(NamedTuple):
    """The disease-free cycle as piecewise Chebyshev series.

    It attracts, so integrating it backwards beside the branching process would be unstable.
    """

    state: State
    series: State  # coefficients of the compartments that vary: piece, interval, degree, group
    error: Array  # relative

    def on_piece(self, dynamics: Dynamics, piece: Array) -> Callable[[Array], State]:
        """The cycle as a function of the time within one smooth piece."""
        if not self.series:
            return lambda _: self.state
        pieces, edges = dynamics.breakpoints.size, jnp.asarray(_edges(dynamics))
        row = (piece - _first_piece(dynamics)) % max(pieces, 1)
        begin, length = _bounds(dynamics, piece)

        def at(t: Array) -> State:
            share = (t - begin) / jnp.where(length > 0, length, 1.0)
            share = share if pieces else share % 1
            interval = jnp.sum(edges[1:-1] <= share)
            x = 2 * (share - edges[interval]) / (edges[interval + 1] - edges[interval]) - 1
            return self.state | {
                name: series_at(series[row, interval], x).reshape(self.state[name].shape)
                for name, series in self.series.items()
            }

        return at


def _first_piece(dynamics: Dynamics) -> Array:
    """The interpolant covers one period from the beginning of this piece."""
    return dynamics.breakpoints.piece_at(dynamics.start) + 1


def _bounds(dynamics: Dynamics, piece: Array) -> tuple[Array, Array]:
    breakpoints = dynamics.breakpoints
    if not breakpoints.size:
        return dynamics.start, breakpoints.period
    return breakpoints.end_of(piece - 1), breakpoints.end_of(piece) - breakpoints.end_of(piece - 1)


def _edges(dynamics: Dynamics) -> np.ndarray:
    """Where intervals end, as shares of a piece. They crowd at the transient after a breakpoint."""
    pieces = dynamics.breakpoints.size
    even = np.linspace(0, 1, max(3, _INTERVALS // max(pieces, 1)) + 1)
    return even**2 if pieces else even


def interpolate_cycle(
    dynamics: Dynamics, cycle: Cycle, tolerance: Array, mode: Mode
) -> tuple[CycleInterpolant, Array]:
    """The interpolant, and a status."""
    structure, edges = dynamics.structure, _edges(dynamics)
    if not structure.varying_uninfected:
        return CycleInterpolant(cycle.state, {}, cycle.error), cycle.status
    shares = edges[:-1, None] + np.diff(edges)[:, None] * (_NODES[None] + 1) / 2
    pieces = _first_piece(dynamics) + jnp.arange(max(dynamics.breakpoints.size, 1))
    begins, lengths = jax.vmap(lambda piece: _bounds(dynamics, piece))(pieces)
    times = begins[:, None, None] + lengths[:, None, None] * shares[None]
    states, status = along_cycle(dynamics, cycle.state, times.ravel(), tolerance, mode)

    series, error = {}, cycle.error
    for name, rows in subset(states, structure.varying_uninfected).items():
        values = rows.reshape(*times.shape, -1)
        series[name] = jnp.einsum("dn,psng->psdg", _TO_SERIES, values)
        floor = 1e-3 * total(cycle.state, sorted(structure.joined_to([name])))
        size = jnp.maximum(values.max(), floor) + jnp.finfo(values.dtype).tiny
        error += jnp.abs(series[name][:, :, -1]).max() / size
    status = jnp.where(cycle.status == 0, status, cycle.status)
    return CycleInterpolant(cycle.state, series, lax.stop_gradient(error)), status


class SurvivalProbabilities(NamedTuple):
    """For one individual in each infected compartment, in the order of `ravel_pytree`."""

    survives: Array
    dies: Array


class PeriodicSurvival(NamedTuple):
    """The largest periodic solution for the probability of survival, at the model's start."""

    survives: Array
    error: Array  # absolute
    inverse: Array  # of the identity less the Jacobian of the period map
    status: Array


class BranchingProcess(NamedTuple):
    dynamics: Dynamics
    cycle: CycleInterpolant
    tolerance: Array  # of a step
    status: Array  # a failure skips the work


def _kolmogorov(
    flows_at: FlowsAt, t: Array, y: State, p: State, q: State, pulsed: bool = False
) -> tuple[State, State]:
    """The rate of change of both probabilities, backwards in time; if `pulsed`, their change.

    A pulse moves an individual with its per-capita probability, and gives it Poisson offspring.
    """
    zeros, ones = jax.tree.map(jnp.zeros_like, p), jax.tree.map(jnp.ones_like, p)

    def events(x: State) -> tuple[State, State, State]:
        flows = linear_flows(flows_at, t, y, x)[1]
        births = [flow for flow in flows if flow.source not in x]
        moves = [flow for flow in flows if flow.source in x and flow.target in x]
        exits = [flow for flow in flows if flow.source in x and flow.target not in x]
        return net_change(births, y, x), net_change(moves, y, x), net_change(exits, y, x)

    transpose = jax.vjp(events, zeros)[1]
    born, lost = transpose((p, zeros, zeros))[0], transpose((zeros, zeros, ones))[0]
    moved_p, moved_q = (transpose((zeros, chance, zeros))[0] for chance in (p, q))
    of_p, of_q = {}, {}
    for name in p:
        removed = -lost[name] * p[name]
        parent = q[name] + moved_q[name] + removed
        by_birth = -parent * jnp.expm1(-born[name]) if pulsed else q[name] * born[name]
        of_p[name] = moved_p[name] + by_birth - removed
        of_q[name] = moved_q[name] - by_birth + removed
    return of_p, of_q


def _fastest_rate(process: BranchingProcess, survives: Array) -> Array:
    """The fastest rate at which a probability near `survives` relaxes."""
    dynamics, cycle = process.dynamics, process.cycle
    unravel = ravel_pytree(dynamics.nobody_infected())[1]

    def at(t: Array) -> Array:
        y = cycle.on_piece(dynamics, dynamics.breakpoints.piece_at(t))(t)

        def change(p: Array) -> Array:
            rates = _kolmogorov(dynamics.flows_at, t, y, unravel(p), unravel(1 - p))
            return ravel_pytree(rates[0])[0]

        return jnp.max(jnp.abs(jnp.diagonal(jax.jacfwd(change)(survives))))

    return lax.stop_gradient(jnp.max(lax.map(at, dynamics.breakpoints.quadrature(4)[0])))


def integrate_backward(
    process: BranchingProcess,
    survives: Array,
    later: Array,
    earlier: Array,
    mode: Mode,
    error_probes: Any = None,
) -> tuple[SurvivalProbabilities, Array]:
    """The probabilities at `earlier` from that of survival at `later`, and a status.

    `error_probes` are dummy zeros. Differentiating by the first propagates the largest allowed
    error of every step to the result, and by the second the error of the disease-free cycle.
    """
    dynamics, cycle, tolerance, status = process

    def backward(flows_at: FlowsAt, piece: Array, pulsed: bool = False) -> Field:
        cycle_at = cycle.on_piece(dynamics, piece)

        def field(reversed_t: Array, chances: tuple[State, State]) -> tuple[State, State]:
            y = dict(cycle_at(-reversed_t))
            if error_probes is not None:
                for index, name in enumerate(cycle.series):
                    y[name] *= 1 + (-1) ** index * cycle.error * error_probes[1]
            return _kolmogorov(flows_at, -reversed_t, y, *chances, pulsed)

        return field

    def field_on(piece: Array) -> Field:
        return backward(dynamics.flows_on(-piece), -piece)

    def jump(piece: Array, date: Array) -> Field:
        breakpoints = dynamics.breakpoints
        instant = breakpoints.end_of(-piece - 1)
        before = breakpoints.piece_at(instant - 3 * breakpoints.slack(instant))
        return backward(dynamics.pulses_at_break(-piece - 1, date), before, pulsed=True)

    def step_error(p: Array, q: Array) -> Array:
        underflow = jnp.finfo(q.dtype).tiny / epsilon()
        return error_probes[0] * lax.stop_gradient(tolerance * jnp.minimum(p, q) + underflow)

    def add_step_error(chances: tuple[State, State], scale_exponent: Array) -> tuple[Any, Array]:
        (p, q), error = chances, jax.tree.map(step_error, *chances)
        changed = jax.tree.map(jnp.add, p, error), jax.tree.map(jnp.subtract, q, error)
        return changed, scale_exponent

    # Between these breakpoints, piece −k is the model's piece k.
    # An introduction comes after the pulses of its instant, which a backward run meets last.
    phases, pulsed = (
        1 - dynamics.breakpoints.phases[::-1],
        dynamics.breakpoints.size and dynamics.schedule,
    )
    backwards = Breakpoints(dynamics.breakpoints.period, phases, side=-1 if pulsed else 1)
    rate = 2 * _fastest_rate(process, lax.stop_gradient(survives))
    rescale = None if error_probes is None else add_step_error
    system = System(field_on, backwards, rescale, rate, has_events=dynamics.has_events)
    system = system._replace(jump=jump) if pulsed else system
    unravel = ravel_pytree(dynamics.nobody_infected())[1]
    first = init_state(backwards, -later, (unravel(survives), unravel(1 - survives)))
    end = integrate_to(system, first._replace(status=status), -earlier, tolerance, mode)
    return SurvivalProbabilities(*(ravel_pytree(x)[0] for x in end.y)), end.status


def _neumann_sum(jacobian: Array) -> Array:
    """(I − J)⁻¹ for a non-negative J, by Gauss–Jordan elimination without pivoting.

    It never subtracts off the diagonal, at any size, so tiny probabilities keep their digits beside
    large ones. The floor on the pivots keeps it finite at R0 = 1.
    """

    def eliminate(k: Array, paths: Array) -> Array:
        return paths + jnp.outer(paths[:, k], paths[k]) / jnp.maximum(1 - paths[k, k], epsilon())

    return jnp.eye(len(jacobian)) + lax.fori_loop(0, len(jacobian), eliminate, jacobian)


def periodic_survival(process: BranchingProcess, mode: Mode) -> PeriodicSurvival:
    """Newton's method on the period map, from certain survival. No derivatives.

    The map is increasing and concave, so the iterates fall to its largest fixed point, in a
    reducible system too. A probability that falls below its own error is 0.
    """
    time, size = process.dynamics.start, process.dynamics.structure.infected_size

    @partial(jax.jacfwd, argnums=(0, 1), has_aux=True)
    def linearise(p: Array, error_probes: Array) -> tuple[Array, Any]:
        later = time + process.dynamics.breakpoints.period
        image, status = integrate_backward(process, p, later, time, mode, error_probes)
        return image.survives, (image, status)

    def newton_step(carry: tuple[PeriodicSurvival, Array, Array]) -> tuple[Any, Array, Array]:
        last, _, count = carry
        p = last.survives
        (jacobian, probed), (image, status) = linearise(p, jnp.zeros(2))
        # A lineage that cannot die within a period would make the equation singular.
        immortal = image.dies == 0
        jacobian = jnp.where(immortal[:, None], 0.0, jacobian)
        inverse = _neumann_sum(jacobian)
        new = jnp.minimum(inverse @ (image.survives - jacobian @ p), 1.0)
        noise = jnp.abs(inverse @ probed).sum(axis=1) + 4 * epsilon() * (inverse @ image.survives)
        new, noise = jnp.where(immortal, 1.0, new), jnp.where(immortal, 0.0, noise)
        converged = jnp.all(jnp.abs(new - p) <= 2 * noise)
        vanishes = new <= 3 * noise
        error = jnp.where(vanishes, noise + jnp.abs(new), noise)
        error = jnp.where(p == 0, jnp.maximum(error, last.error), error)
        finite = jnp.isfinite(new + error).all()
        status = first_failure(status, status_unless(finite, Status.ILL_CONDITIONED))
        new = jnp.where(vanishes, 0.0, new)
        return PeriodicSurvival(new, error, inverse, status), converged, count + 1

    def unconverged(carry: tuple[PeriodicSurvival, Array, Array]) -> Array:
        limit, converged, count = carry
        return (limit.status == 0) & ~converged & (count < _MAX_ITERATIONS)

    first = PeriodicSurvival(jnp.ones(size), jnp.zeros(size), jnp.eye(size), process.status)
    carry = (first, jnp.bool_(False), jnp.int32(0))
    limit, converged, _ = lax.while_loop(unconverged, newton_step, carry)
    status = first_failure(limit.status, status_unless(converged, Status.NOT_CONVERGED))
    return limit._replace(status=status)
