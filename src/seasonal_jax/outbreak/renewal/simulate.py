"""`simulate` for a renewal model with hosts."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.model.renewal.epidemic import RenewalEpidemicModel
from seasonal_jax.numerics.batching import in_chunks
from seasonal_jax.numerics.estimate import (
    Status,
    first_failure,
    nan_if_failed,
    raise_on_failure,
    status_unless,
)
from seasonal_jax.numerics.implicit_diff import stop_gradient, with_forward_derivatives_of
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.renewal.collocation import negligible
from seasonal_jax.outbreak.renewal.trajectory import (
    REASONS,
    Outputs,
    RenewalTrajectory,
    renewal_trajectory,
)
from seasonal_jax.outbreak.simulate import Run

# The run is made twice, with these shares of rtol as the tolerance of a panel.
_COARSE, _FINE = 1.0, 0.01
# Between the pulses of an outbreak with delays a value can be exactly 0, so its error is relative
# to at least this share of its recent size.
_LEAST = 1e-3


def run_with_delays(model: RenewalEpidemicModel, times: Any, target: Any) -> Run:
    run = _simulate(model, times, target)
    raise_on_failure(run, "the run", reasons=REASONS)
    states = {name: run.states[name] for name in model.epidemic_form().state_names}
    return Run(run.times, states, run.cases, run.error, run.status)


def _course(
    model: RenewalEpidemicModel, times: Array, tolerance: Array, status: Array
) -> RenewalTrajectory:
    return renewal_trajectory(model, times, tolerance, model.epidemic_form().state_names, status)


def _twice(
    model: RenewalEpidemicModel, times: Array, target: Array, status: Array
) -> RenewalTrajectory:
    tolerances = target * jnp.array([_COARSE, _FINE])
    return lax.map(lambda tolerance: _course(model, times, tolerance, status), tolerances)


def _rerun(arguments: Any, found: tuple[Array, Array]) -> Outputs:
    model, times = arguments
    return _course(model, times, *found)[:2]


@compiled
def _simulate(model: RenewalEpidemicModel, times: Array, target: Array) -> Run:
    slack = 1e-11 * (abs(model.start) + model.period)
    status = status_unless(
        (jnp.diff(times, prepend=model.start - slack) >= 0).all(), Status.INVALID_MODEL
    )
    fixed, target = stop_gradient((model, times)), stop_gradient(target)
    # Each point of a `vmap` has a long history to hold.
    both = in_chunks(_twice, *fixed, target, status, chunk=1)
    coarse, fine = (jax.tree.map(lambda leaf, i=i: leaf[i], both) for i in (0, 1))
    status = first_failure(fine.status, coarse.status)
    population = fixed[0].epidemic_form().population

    def relative_error(rough: Array, value: Array, scale: Array, reading: Array) -> Array:
        size = jnp.maximum(value, _LEAST * scale) + negligible() ** 0.35 * population
        # Two runs can take the same panels, and so agree whatever the error of reading one.
        return (abs(rough - value) + reading) / size

    errors = jax.tree.map(relative_error, coarse[:2], fine[:2], fine.scales, fine.errors)
    error = jnp.stack(jax.tree.leaves(errors)).max(axis=0) + _FINE * target + fine.unresolved
    # What the march's trickle leaves of an outbreak that is over is shown as nothing.
    least = negligible() ** 0.5 * population
    outputs = jax.tree.map(lambda rows: jnp.where(rows < least, 0.0, rows), fine[:2])
    outputs = with_forward_derivatives_of(
        outputs, _rerun, (model, times), (_FINE * target, status), serial=True
    )
    states, cases = nan_if_failed(outputs, status)
    return Run(times, states, cases[1:], nan_if_failed(error, status), status)
