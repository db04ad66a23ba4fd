"""The disease-free cycle: the periodic orbit that a model tends to without infection."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.flows import State, net_change
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.pulses import overdraft
from seasonal_jax.model.compartments.vector_field import (
    Dynamics,
    FlowsAt,
    subset,
    total,
    with_stability_limit,
)
from seasonal_jax.numerics.batching import PLAIN, Mode, once_if_shared, sized_to_batch
from seasonal_jax.numerics.implicit_diff import (
    HIGHEST_ORDER,
    implicit_newton_steps,
    jacobian_by_cheaper_mode,
    refusing_derivatives,
    stop_gradient,
    with_derivatives_of,
)
from seasonal_jax.numerics.ode.integrate import integrate_to
from seasonal_jax.numerics.ode.system import Field, ODEState, System, init_state, negligible
from seasonal_jax.numerics.roots.fixed_point import (
    FixedPoint,
    attracting_fixed_point,
    drazin_inverse,
)
from seasonal_jax.numerics.roots.newton_krylov import newton_krylov
from seasonal_jax.numerics.status import Status, first_failure
from seasonal_jax.numerics.xla.compiler_options import compiled

# A compartment below this share of its population is held to an absolute error.
_SMALL_SHARE = 1e-3
# Slow demography magnifies the error of one period, so each is integrated this much more closely.
_MARGIN, _SLOPE_SLACK = 1e-4, 1e5
# Of the entries that vary: beyond the first, only a derivative forms their Jacobian.
_MAX_DENSE, _MAX_DIFFERENTIATED = 256, 4000


class Cycle(NamedTuple):
    state: State  # every compartment; the infected are 0
    error: Array  # relative
    status: Array


def _shared_out(structure: Structure, infected: State, y: State) -> State:
    """What each uninfected compartment of `y` gave to the infected, in proportion to its size."""
    given = {name: jnp.zeros_like(y[name]) for name in structure.uninfected}
    layout = structure.layout
    for name in infected:
        origins = structure.origins(name)
        if not origins:
            continue
        dims = layout.shared_dims([name, *origins])
        pool, taken = layout.pooled(y, origins, dims), layout.pooled(infected, [name], dims)
        places = sum(y[other].size for other in origins) // pool.size
        for other in origins:
            whole = layout.spread(pool, dims, other)
            share = jnp.where(whole > 0, y[other] / jnp.where(whole > 0, whole, 1.0), 1 / places)
            given[other] += share * layout.spread(taken, dims, other)
    return given


def without_infection(dynamics: Dynamics, y: State | None = None) -> State:
    """`y`, by default the initial state, with its infected returned to where they came from."""
    y = dynamics.initial if y is None else y
    given = _shared_out(dynamics.structure, subset(y, dynamics.structure.infected), y)
    return y | {name: y[name] + given[name] for name in given} | dynamics.nobody_infected()


def seeded(dynamics: Dynamics, y: State) -> State:
    """The disease-free state `y`, with the initially infected taken out of it."""
    infected = subset(dynamics.initial, dynamics.structure.infected)
    given = _shared_out(dynamics.structure, infected, y)
    return y | {name: y[name] - given[name] for name in given} | infected


def _uninfected_field(dynamics: Dynamics, y: State, flows_at: FlowsAt) -> Field:
    def field(t: Array, uninfected: State) -> State:
        flows = filter(dynamics.structure.runs_uninfected, flows_at(t, y | uninfected))
        return net_change(flows, y, dynamics.structure.varying_uninfected)

    return field


def _uninfected_system(dynamics: Dynamics, y: State) -> System:
    system = dynamics.system(functools.partial(_uninfected_field, dynamics, y))
    return with_stability_limit(system, subset(y, dynamics.structure.varying_uninfected))


def _one_period(
    dynamics: Dynamics, y: State, t: Array, point: Array, tolerance: Array, mode: Mode
) -> tuple[Array, tuple[Array, Array]]:
    uninfected = ravel_pytree(subset(y, dynamics.structure.varying_uninfected))[1](point)
    system = _uninfected_system(dynamics, y | stop_gradient(uninfected))
    first = init_state(dynamics.breakpoints, t, uninfected)
    end = integrate_to(system, first, t + dynamics.breakpoints.period, _MARGIN * tolerance, mode)
    return ravel_pytree(end.y)[0], (end.error, end.status)


def find_periodic_orbit(
    dynamics: Dynamics,
    y: State,
    t: Array,
    tolerance: Array,
    status: ArrayLike = 0,
    dense: bool = False,
    mode: Mode = PLAIN,
) -> tuple[State, FixedPoint]:
    """The state at `t` on the cycle that the disease-free state `y` leads to. No derivatives.

    A large one is found without its Jacobian, unless `dense` asks for that.
    """
    structure = dynamics.structure
    origin, unravel = ravel_pytree(subset(y, structure.varying_uninfected))

    dense = dense or origin.size <= _MAX_DENSE

    def scale_of(point: Array) -> Array:
        # Vectors may be all but gone at `t` and come back, so the floor falls with them. Only the
        # dense search can tell those that die out, which would otherwise never converge.
        now = y | unravel(point)
        now = now if dense else jax.tree.map(jnp.maximum, y, now)
        floors = {
            name: jnp.full(structure.shapes[name], total(now, sorted(structure.joined_to([name]))))
            for name in structure.varying_uninfected
        }
        return point + _SMALL_SHARE * ravel_pytree(floors)[0] + negligible()

    search = attracting_fixed_point if dense else newton_krylov
    found = search(
        lambda point: _one_period(dynamics, y, t, point, tolerance, mode),
        origin,
        scale_of,
        tolerance / 20,
        jnp.asarray(status, jnp.int32),
    )
    return y | unravel(found.point), found


def _search(model: CompartmentModel, tolerance: Array, status: Array, mode: Mode) -> FixedPoint:
    dynamics = Dynamics(model)
    y = without_infection(dynamics)
    return find_periodic_orbit(dynamics, y, dynamics.start, tolerance, status, mode=mode)[1]


def _refined(model: CompartmentModel, found: Any, mode: Mode, order: int = HIGHEST_ORDER) -> Array:
    (fixed, tolerance), dynamics = found, Dynamics(model)
    y = without_infection(dynamics)
    origin, unravel = ravel_pytree(subset(y, dynamics.structure.varying_uninfected))
    if origin.size > _MAX_DENSE:
        still = Dynamics(stop_gradient(model), dynamics.structure)
        reached = stop_gradient(y) | unravel(fixed.point)
        fixed = find_periodic_orbit(still, reached, still.start, tolerance, fixed.status, True)[1]

    def residual(point: Array) -> Array:
        if dynamics.forces_uninfected:
            return _one_period(dynamics, y, dynamics.start, point, tolerance, mode)[0] - point
        field = _uninfected_field(dynamics, y, dynamics.flows_at)
        return dynamics.breakpoints.period * ravel_pytree(field(dynamics.start, unravel(point)))[0]

    if not dynamics.forces_uninfected:  # a steady state, whose equation needs no run
        gap = -stop_gradient(jax.jacfwd(residual)(fixed.point))
        fixed = fixed._replace(inverse=drazin_inverse(gap, fixed.conserved))
    return implicit_newton_steps(
        lambda x: fixed.corrected(x, residual(x), origin), fixed.point, order
    )


def _slopes(varied: Any, fixed: Any, found: Any, mode: Mode) -> Any:
    """First derivatives take one Newton step, and slow demography does not magnify their error."""
    point, tolerance = found
    looser = (point, _SLOPE_SLACK * jnp.minimum(tolerance, 1e-8))
    surrogate = functools.partial(_refined, order=1)
    return jacobian_by_cheaper_mode(surrogate, varied, fixed, looser, mode, point.point.size)


def find_cycle(model: CompartmentModel, tolerance: ArrayLike, status: ArrayLike = 0) -> Cycle:
    """The disease-free cycle at `start`, with derivatives. A failed `status` skips the search."""
    dynamics = Dynamics(model)
    y = without_infection(dynamics)
    if not dynamics.structure.varying_uninfected:
        return Cycle(y, jnp.zeros(()), jnp.asarray(status, jnp.int32))
    tolerance = jnp.asarray(tolerance)
    status = jnp.asarray(status, jnp.int32)
    found = once_if_shared(_search, *stop_gradient((model, tolerance)), status=status)
    origin, unravel = ravel_pytree(subset(y, dynamics.structure.varying_uninfected))
    if origin.size <= _MAX_DIFFERENTIATED:
        point = with_derivatives_of(found.point, _refined, model, (found, tolerance), _slopes)
    else:
        # This run is never made. It shows whether the cycle depends on what is varied.
        image = _one_period(dynamics, y, dynamics.start, origin, tolerance, PLAIN)[0]
        message = (
            f"{model.where}this derivative needs a matrix over the {origin.size:,} groups of the "
            f"disease-free cycle, and the limit is {_MAX_DIFFERENTIATED:,}; merge some groups, "
            "take finite differences, or vary only parameters of infection"
        )
        point = refusing_derivatives(found.point, image, message)
    return Cycle(y | unravel(point), found.error, first_failure(status, found.status))


def along_cycle(
    dynamics: Dynamics, state: State, times: ArrayLike, tolerance: ArrayLike, mode: Mode
) -> tuple[State, Array]:
    """The cycle that has `state` at `start`, at ascending times from then on, and a status."""
    times = jnp.asarray(times, float)
    states = {name: jnp.broadcast_to(y, times.shape + y.shape) for name, y in state.items()}
    if not dynamics.structure.varying_uninfected:
        return states, jnp.int32(0)
    system = _uninfected_system(dynamics, state)

    def reach(position: ODEState, time: Array) -> tuple[ODEState, State]:
        position = integrate_to(system, position, time, tolerance, mode)
        return position, position.y

    first = init_state(
        dynamics.breakpoints, dynamics.start, subset(state, dynamics.structure.varying_uninfected)
    )
    last, uninfected = lax.scan(reach, first, times)
    return states | uninfected, last.status


def typical_state(dynamics: Dynamics, state: State, status: Array) -> State:
    """A rough mean of the cycle, for first guesses: at `start` the vectors may all but vanish."""
    if not dynamics.forces_uninfected:
        return state
    times = dynamics.start + dynamics.breakpoints.period * jnp.arange(1, 17) / 16 * (status == 0)
    states = along_cycle(dynamics, state, times, 1e-3, PLAIN)[0]
    return {name: rows.mean(axis=0) for name, rows in states.items()}


def _folded(arguments: Any, tolerance: ArrayLike, mode: Mode) -> tuple[State, Array]:
    model, state, times = arguments
    dynamics = Dynamics(model)
    times = dynamics.start + (times - dynamics.start) % model.period
    order = jnp.argsort(times)
    states, status = along_cycle(dynamics, state, times[order], tolerance, mode)
    return jax.tree.map(lambda rows: rows[jnp.argsort(order)], states), status


def cycle_at(
    dynamics: Dynamics, state: State, times: Array, tolerance: ArrayLike
) -> tuple[State, Array]:
    """`along_cycle` at any times in any order, with derivatives in every mode."""
    if not dynamics.structure.varying_uninfected:
        return along_cycle(dynamics, state, times, tolerance, PLAIN)
    arguments = (dynamics.model, state, times)
    states, status = sized_to_batch(_folded, *stop_gradient((arguments, tolerance)))
    return with_derivatives_of(
        states, lambda *given: _folded(*given)[0], arguments, tolerance
    ), status


@compiled
def _towards_cycle(model: CompartmentModel) -> ODEState:
    dynamics = Dynamics(model)
    y = without_infection(dynamics)
    system = _uninfected_system(dynamics, y)._replace(fastest_rate=None)
    first = init_state(
        system.breakpoints, model.start, subset(y, dynamics.structure.varying_uninfected)
    )
    return integrate_to(system, first, model.start + 200 * model.period, 1e-6, PLAIN)


def diagnose_cycle_overdraft(model: CompartmentModel) -> None:
    """Name the pulse that takes too much on the way to the cycle, if one does."""
    structure = Structure.of(model)
    if not any(map(structure.runs_uninfected, structure.pulses)):
        return
    if (end := _towards_cycle(model)).status == Status.OVERDRAWN:
        raise overdraft(structure.pulses, end.t, end.y, f"{model.where}without infection, ")
