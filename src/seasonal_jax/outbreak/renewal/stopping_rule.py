"""`final_size` for a renewal model with hosts.

Susceptible hosts only become fewer. So once every signal, over all the past that the kernel
reaches, is at most ρ < 1 times what it was a period before, it stays so. If that stretch is at
least a period long and has C cases, all later cases are then at most C·ρ / (1 − ρ).
Often the end comes sooner, when a case infects less than one host even at the height of the season.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.model.renewal.epidemic import RenewalEpidemicModel
from seasonal_jax.model.renewal.model import as_season
from seasonal_jax.numerics.batching import in_chunks
from seasonal_jax.numerics.control_flow import select
from seasonal_jax.numerics.estimate import (
    Estimate,
    Status,
    epsilon,
    estimate,
    first_failure,
    status_unless,
)
from seasonal_jax.numerics.implicit_diff import stop_gradient, with_forward_derivatives_of
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.outbreak_end import MAX_PERIODS, End, Ending, agreeing_runs
from seasonal_jax.outbreak.renewal.collocation import (
    CollocationStepper,
    Panel,
    SolverState,
    negligible,
)
from seasonal_jax.outbreak.renewal.history import MEMORY, NODES, WEIGHTS, basis, position_in
from seasonal_jax.outbreak.renewal.kernel_chains import UNSPENT, mixed
from seasonal_jax.outbreak.renewal.trajectory import renewal_trajectory

# The share of the tolerance that the cases after the end may take.
_TAIL_SHARE = 0.02


class _Stretch(NamedTuple):
    begin: Array
    cases: Array
    growth: Array  # the largest ratio so far of a signal to itself a period before


_Carry = tuple[SolverState, Array, _Stretch, Array]


def _growth(march: CollocationStepper, now: SolverState) -> tuple[Array, Array]:
    """The growth in one period on the last panel, and whether that period is still remembered."""
    panel, history = now.panel, now.history
    times = panel.begin - march.period + (panel.end - panel.begin) * NODES
    earlier = history.panel_at(times)
    begin, end = history.bounds(earlier, panel.end)
    weights = basis(position_in(begin, end, times - begin))
    before = jnp.sum(history.values[earlier & (MEMORY - 1)] * weights[:, None], axis=-1).T
    forgot = history.forgot(earlier)
    before = jnp.where(((earlier >= 0) & ~forgot)[None], abs(before), 0.0)
    above_noise = panel.values - 16 * (march.tolerance + 64 * epsilon()) * panel.levels[:, None]
    ratios = jnp.where(above_noise > 0, above_noise / before, 0.0).at[UNSPENT].set(0.0)
    return jnp.where(panel.begin >= march.period, ratios.max(), jnp.inf), ~forgot.any()


def _tail_in_any_season(march: CollocationStepper, panel: Panel, exerted: Array) -> Array:
    """A bound on all later cases, given the integral so far of the kernel's output."""
    network, season = march.network, as_season(march.form.contact)
    # The extremes of some seasons are only sought on a grid.
    contact = 1.02 * season(season.extremes()).max()
    exposed = contact * abs(panel.values[UNSPENT, -1]) / march.form.population
    mass = mixed(network.force, network.masses)
    pending = abs(mass * panel.cases - exerted)
    return jnp.where(exposed * mass < 1, exposed * pending / (1 - exposed * mass), jnp.inf)


def _run_to_end(model: RenewalEpidemicModel, rtol: Array, tolerance: Array, status: Array) -> End:
    march = CollocationStepper(model, tolerance)
    length = jnp.maximum(march.period, march.network.reach)
    limit = MAX_PERIODS * jnp.maximum(march.period, march.network.generation)
    trickle = negligible() ** 0.5 * march.form.population

    def going(now: SolverState, tail: Array) -> Array:
        return (now.status == 0) & ~(tail <= _TAIL_SHARE * rtol * now.panel.cases)

    def step(carry: _Carry) -> _Carry:
        now, tail, stretch, exerted = carry
        now, accepted = march.attempt(now, going(now, tail))
        panel, (growth, remembered) = now.panel, _growth(march, now)
        cases, growth = stretch.cases + abs(panel.new), jnp.maximum(stretch.growth, growth)
        bound = jnp.where(growth < 1, cases * growth / (1 - growth), jnp.inf)
        # The trickle repeats itself every period, unless the outbreak can come back.
        bound = jnp.where((cases < trickle) & (growth < 1.001), 0.0, bound)
        complete = accepted & (panel.end - stretch.begin >= length)
        stretch = select(accepted, _Stretch(stretch.begin, cases, growth), stretch)
        # A stretch that has grown proves nothing, so the next begins at once.
        over = complete | accepted & (growth >= 1.001)
        stretch = select(over, _Stretch(panel.end, 0 * cases, jnp.zeros_like(growth)), stretch)
        waiting = accepted & (panel.end > 8 * length) & ~remembered
        status = first_failure(
            now.status,
            status_unless(~waiting, Status.TOO_MANY_STEPS),
            status_unless(panel.end < limit, Status.NEVER_ENDS),
        )
        force = mixed(march.network.force, panel.values) @ WEIGHTS
        exerted += jnp.where(accepted, (panel.end - panel.begin) * force, 0.0)
        bound = jnp.minimum(
            jnp.where(complete, bound, jnp.inf), _tail_in_any_season(march, panel, exerted)
        )
        tail = jnp.where(accepted & (panel.end > panel.begin), bound, tail)
        return now._replace(status=status), tail, stretch, exerted

    zero = jnp.zeros_like(rtol)
    first = (march.outset(status), zero + jnp.inf, _Stretch(zero, zero, zero), zero)
    last, tail, *_ = lax.while_loop(lambda carry: going(*carry[:2]), step, first)
    panel = last.panel
    return End(panel.end, panel.cases, tail + panel.unresolved * panel.cases, last.status)


def _size_after(model: RenewalEpidemicModel, found: tuple[Array, Array, Array]) -> Array:
    (duration, tolerance, status), form = found, model.epidemic_form()
    run = renewal_trajectory(model, (model.start + duration)[None], tolerance, (), status)
    size = (form.introduced + run.cases[0]) / form.population
    return size * jnp.where(run.status == 0, 1.0, jnp.nan)


def _ending(model: RenewalEpidemicModel, rtol: Array) -> Ending:
    def run(tolerance: Array, status: Array) -> End:
        return _run_to_end(model, rtol, tolerance, status)

    return agreeing_runs(run, model.epidemic_form().population, rtol, jnp.int32(0))


@compiled
def final_size_of_renewal(model: RenewalEpidemicModel, rtol: ArrayLike) -> Estimate:
    # Each point of a `vmap` has a long history to hold.
    ending = in_chunks(_ending, *stop_gradient((model, jnp.asarray(rtol, float))), chunk=1)
    found = (ending.horizon, ending.step_tolerance, ending.status)
    size = with_forward_derivatives_of(ending.size, _size_after, model, found, serial=True)
    return estimate("final size", size, ending.error, ending.status)
