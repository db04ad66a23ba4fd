"""The gradient of the log Floquet multiplier of a smooth system, by the adjoint method.

With x the dominant solution of x′ = A(t) x and v that of the adjoint, scaled so that v·x = 1, the
log multiplier changes by ∫ vᵀ dA x dt. The integrand is smooth and periodic, so a mean over evenly
spaced times converges geometrically. This costs a fraction of differentiating the solver's steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.compartments.linearisation import Linear, linear_rates, linear_system
from seasonal_jax.model.compartments.vector_field import Dynamics, total
from seasonal_jax.model.seasons import Cosine, Harmonics, seasons_in
from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.control_flow import select
from seasonal_jax.numerics.ode.integrate import integrate_to
from seasonal_jax.numerics.ode.system import ODEState, System, init_state
from seasonal_jax.threshold.monodromy.multiplier import FloquetVectors

# A pass takes two times in each of these cells of the period, after a burn-in of this share of it.
_CELLS, _BURN_IN = 18, 1 / 3
_MAX_HARMONICS, _MAX_PASSES = 6, 400
# The errors of the steps decay and do not accumulate, since only the solutions' directions count.
_STEP_SLACK = 5

# what is varied -> the model's dynamics and its disease-free state
Setting = Callable[[Any], tuple[Dynamics, State]]


class _QuadratureState(NamedTuple):
    position: ODEState
    passes: Array  # in all
    counted: Array  # those in which both solutions had converged
    sums: Any  # of the slopes and the probes, on the present grid
    coarser: Array  # the probes on the grid before
    done: Array


def is_smooth(dynamics: Dynamics) -> bool:
    """Whether A(t) is known to be a smooth function of low harmonics, at a steady state."""
    low_harmonics = all(
        type(season) is Cosine
        or (type(season) is Harmonics and max(season.cos.size, season.sin.size) <= _MAX_HARMONICS)
        for season in seasons_in(dynamics.model)
    )
    return low_harmonics and not dynamics.forces_uninfected and dynamics.is_analytic()


def _dot(a: State, b: State) -> Array:
    return total(jax.tree.map(jnp.multiply, a, b))


def _scaled(vector: State, divisor: Array) -> State:
    factor = 1 / divisor
    return jax.tree.map(lambda leaf: factor * leaf, vector)


def _product(dynamics: Dynamics, y: State, z: Array) -> Callable[[Array, State], State]:
    field = linear_system(dynamics, y, jnp.exp(-z)).field_on(jnp.int32(0))
    return lambda t, x: field(t, Linear({}, x)).infected


def _forward_and_adjoint(dynamics: Dynamics, y: State, z: Array, origin: Array) -> System:
    """x forward from `origin`, and v backward from it."""
    product = _product(dynamics, y, z)

    def field(elapsed: Array, now: tuple[State, State]) -> tuple[State, State]:
        transposed = jax.vjp(lambda x: product(origin - elapsed, x), now[0])[1]
        return product(origin + elapsed, now[0]), transposed(now[1])[0]

    def rescale(now: tuple[State, State], scale_exponent: Array) -> tuple[Any, Array]:
        return tuple(_scaled(vector, total(vector)) for vector in now), scale_exponent

    return dynamics.system(lambda _: field, rescale)


def _grid(counted: Array) -> tuple[Array, Array, Array]:
    """The shares of a period that a pass samples, and whether it begins or completes a grid.

    One pass makes the first grid, the next two make one twice as fine, and so on.
    """
    size = 1 << (31 - lax.clz(counted + 1))
    index = counted + 1 - size
    offset = (2 * index + 1) / (4.0 * size)
    shares = jnp.arange(_CELLS)[:, None] + jnp.stack([offset, 1 - offset])[None, :]
    return shares.ravel().astype(float) / _CELLS, index == 0, index == size - 1


def adjoint_slopes(
    setting: Setting,
    varied: Any,
    z: Array,
    modes: FloquetVectors,
    wanted: Array,
    status: Array,
    mode: Mode,
) -> tuple[Any, Array, Array]:
    """The derivatives in `varied` and in z, and a factor for both that is NaN after a failure."""
    dynamics, y = setting(varied)
    period, unravel = dynamics.breakpoints.period, ravel_pytree(dynamics.nobody_infected())[1]
    system = _forward_and_adjoint(dynamics, y, z, modes.t)
    # The index at which v passes the time of each index of x, and of x where v starts.
    turn = round(2 * _CELLS * (1 - 2 * _BURN_IN))
    mirror = (turn - 1 - np.arange(2 * _CELLS)) % (2 * _CELLS)

    def reach(position: ODEState, elapsed: Array) -> tuple[ODEState, tuple[State, State]]:
        position = integrate_to(system, position, elapsed, _STEP_SLACK * wanted, mode)
        return position, position.y

    def pairing(varied: Any, z: Array, phases: Array, x: State, v: State) -> Array:
        dynamics, y = setting(varied)
        length = dynamics.breakpoints.period
        change = jax.vmap(_product(dynamics, y, z))(length * phases, x)
        return length * _dot(v, change) / phases.size

    def probe(t: Array, x: State, v: State) -> Array:
        """Numbers that are as smooth as the integrand, and so test the grid."""
        rates = linear_rates(dynamics.structure, dynamics.flows_at, t, y, x)
        cases, others = _dot(v, rates.cases), _dot(v, rates.others)
        return jnp.stack([cases, others, *(jnp.sum(v[name] * x[name]) for name in x)])

    def one_pass(now: _QuadratureState) -> _QuadratureState:
        shares, begins, completes = _grid(now.counted)
        turns = _BURN_IN + now.passes + jnp.concatenate([jnp.zeros(1), shares, jnp.ones(1)])
        position, (x, v) = lax.scan(reach, now.position, period * turns)
        drift = [abs(v[name][-1] - v[name][0]) * x[name][turn] for name in x]
        size = total({name: v[name][0] * x[name][turn] for name in x})
        converged = sum(map(jnp.sum, drift)) <= 3 * wanted * size

        x, v = jax.tree.map(lambda a: a[1:-1], x), jax.tree.map(lambda a: a[1:-1][mirror], v)
        phases, v = modes.t / period + turns[1:-1], jax.vmap(_scaled)(v, jax.vmap(_dot)(v, x))
        slopes = jax.grad(pairing, (0, 1))(varied, z, phases, x, v)

        probes = jax.vmap(probe, out_axes=1)(period * phases, x, v)
        sums = (slopes, probes.mean(axis=1), jnp.ones(()))
        sums = select(begins, sums, jax.tree.map(jnp.add, now.sums, sums))
        coarser = jnp.where(now.counted == 0, probes[:, ::2].mean(axis=1), now.coarser)
        finer = sums[1] / sums[2]
        agree = jnp.all(abs(finer - coarser) <= jnp.sqrt(wanted) / 30 * abs(probes).max(axis=1))
        moved = now._replace(position=position, passes=now.passes + 1)
        counted = moved._replace(
            counted=now.counted + 1,
            sums=sums,
            coarser=jnp.where(completes, finer, now.coarser),
            done=completes & agree,
        )
        return select(converged, counted, moved)

    def going(now: _QuadratureState) -> Array:
        return ~now.done & (now.passes < _MAX_PASSES) & (now.position.status == 0)

    first = init_state(dynamics.breakpoints, 0.0, (unravel(modes.right), unravel(modes.left)))
    probes, zero = jnp.zeros(2 + len(dynamics.structure.infected)), jnp.int32(0)
    sums = (jax.tree.map(jnp.zeros_like, (varied, z)), probes, jnp.ones(()))
    first = _QuadratureState(
        first._replace(status=status), zero, zero, sums, probes, jnp.bool_(False)
    )
    end = lax.while_loop(going, one_pass, first)
    (slopes, along_z), _, count = end.sums
    return slopes, along_z, jnp.where(end.done & (end.position.status == 0), 1 / count, jnp.nan)
