"""`final_size` for a renewal model with hosts.

Susceptible hosts only decrease. So once every signal, over the whole support of the kernel,
is at most ρ < 1 times what it was a period before, it stays so. If that interval is at
least a period long and has C cases, all later cases are then at most C·ρ / (1 − ρ).
Often the end comes sooner, when the effective reproduction number is below 1 at peak contact.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.model.renewal.epidemic import RenewalEpidemicModel
from seasonal_jax.model.renewal.model import as_season
from seasonal_jax.numerics.batching import in_chunks
from seasonal_jax.numerics.control_flow import select
from seasonal_jax.numerics.estimate import Estimate, epsilon, estimate
from seasonal_jax.numerics.implicit_diff import stop_gradient, with_forward_derivatives_of
from seasonal_jax.numerics.status import Status, first_failure, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.outbreak_end import MAX_PERIODS, OutbreakEnd, RunEnd, agreeing_runs
from seasonal_jax.outbreak.renewal.collocation import CollocationStepper, Panel, SolverState
from seasonal_jax.outbreak.renewal.history import NODES, WEIGHTS, negligible, ring_get
from seasonal_jax.outbreak.renewal.kernel_chains import POOL, combine
from seasonal_jax.outbreak.renewal.trajectory import renewal_trajectory

# The share of the tolerance that the cases after the end may take.
_TAIL_SHARE = 0.02


class _Interval(NamedTuple):
    begin: Array
    cases: Array
    growth: Array  # the largest ratio so far of a signal to itself a period before


_Carry = tuple[SolverState, Array, _Interval, Array]


def _growth(stepper: CollocationStepper, now: SolverState) -> tuple[Array, Array]:
    """The growth in one period on the last panel, and whether the history holds that period."""
    panel, history = now.panel, now.history
    times = panel.begin - stepper.period + (panel.end - panel.begin) * NODES
    earlier = history.panel_at(times)
    weights = history.weights(earlier, panel.end, times)
    before = jnp.sum(ring_get(history.values, earlier) * weights[:, None], axis=-1).T
    evicted = history.evicted(earlier)
    before = jnp.where(((earlier >= 0) & ~evicted)[None], abs(before), 0.0)
    above_noise = panel.values - 16 * (stepper.tolerance + 64 * epsilon()) * panel.levels[:, None]
    ratios = jnp.where(above_noise > 0, above_noise / before, 0.0).at[POOL].set(0.0)
    return jnp.where(panel.begin >= stepper.period, ratios.max(), jnp.inf), ~evicted.any()


def _tail_in_any_season(stepper: CollocationStepper, panel: Panel, total_force: Array) -> Array:
    """A bound on all later cases, given the integral so far of the kernel's output."""
    chains, season = stepper.chains, as_season(stepper.form.contact)
    # The extremes of some seasons are only sought on a grid.
    contact = 1.02 * season(season.extremes()).max()
    exposure = contact * abs(panel.values[POOL, -1]) / stepper.form.population
    mass = combine(chains.force, chains.masses)
    pending = abs(mass * panel.cases - total_force)
    return jnp.where(exposure * mass < 1, exposure * pending / (1 - exposure * mass), jnp.inf)


def _run_to_end(
    model: RenewalEpidemicModel, rtol: Array, tolerance: Array, status: Array
) -> RunEnd:
    stepper = CollocationStepper(model, tolerance)
    length = jnp.maximum(stepper.period, stepper.chains.support)
    limit = MAX_PERIODS * jnp.maximum(stepper.period, stepper.chains.generation_time)
    background = negligible() ** 0.5 * stepper.form.population

    def running(now: SolverState, tail: Array) -> Array:
        return (now.status == 0) & ~(tail <= _TAIL_SHARE * rtol * now.panel.cases)

    def step(carry: _Carry) -> _Carry:
        now, tail, interval, total_force = carry
        now, accepted = stepper.attempt(now, running(now, tail))
        panel, (growth, in_history) = now.panel, _growth(stepper, now)
        cases, growth = interval.cases + abs(panel.new), jnp.maximum(interval.growth, growth)
        bound = jnp.where(growth < 1, cases * growth / (1 - growth), jnp.inf)
        # The background infections repeat every period, unless the outbreak can come back.
        bound = jnp.where((cases < background) & (growth < 1.001), 0.0, bound)
        complete = accepted & (panel.end - interval.begin >= length)
        interval = select(accepted, _Interval(interval.begin, cases, growth), interval)
        # An interval with growth proves nothing, so the next begins at once.
        fresh = _Interval(panel.end, 0 * cases, jnp.zeros_like(growth))
        interval = select(complete | accepted & (growth >= 1.001), fresh, interval)
        out_of_history = accepted & (panel.end > 8 * length) & ~in_history
        status = first_failure(
            now.status,
            status_unless(~out_of_history, Status.TOO_MANY_STEPS),
            status_unless(panel.end < limit, Status.NEVER_ENDS),
        )
        force = combine(stepper.chains.force, panel.values) @ WEIGHTS
        total_force += jnp.where(accepted, (panel.end - panel.begin) * force, 0.0)
        bound = jnp.where(complete, bound, jnp.inf)
        bound = jnp.minimum(bound, _tail_in_any_season(stepper, panel, total_force))
        tail = jnp.where(accepted & (panel.end > panel.begin), bound, tail)
        return now._replace(status=status), tail, interval, total_force

    zero = jnp.zeros_like(rtol)
    first = (stepper.initial_state(status), zero + jnp.inf, _Interval(zero, zero, zero), zero)
    last, tail, *_ = lax.while_loop(lambda carry: running(*carry[:2]), step, first)
    panel = last.panel
    return RunEnd(panel.end, panel.cases, tail + panel.unresolved * panel.cases, last.status)


def _size_after(model: RenewalEpidemicModel, found: tuple[Array, Array, Array]) -> Array:
    (duration, tolerance, status), form = found, model.epidemic_form()
    run = renewal_trajectory(model, (model.start + duration)[None], tolerance, (), status)
    size = (form.introduced + run.cases[0]) / form.population
    return size * jnp.where(run.status == 0, 1.0, jnp.nan)


def _converged_run(model: RenewalEpidemicModel, rtol: Array) -> OutbreakEnd:
    run = functools.partial(_run_to_end, model, rtol)
    return agreeing_runs(run, model.epidemic_form().population, rtol, jnp.int32(0))


@compiled
def final_size_of_renewal(model: RenewalEpidemicModel, rtol: ArrayLike) -> Estimate:
    # Each point of a `vmap` has a long history to hold.
    ending = in_chunks(_converged_run, *stop_gradient((model, jnp.asarray(rtol, float))), chunk=1)
    found = (ending.horizon, ending.step_tolerance, ending.status)
    size = with_forward_derivatives_of(ending.size, _size_after, model, found, serial=True)
    return estimate("final size", size, ending.error, ending.status)
