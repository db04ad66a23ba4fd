"""An initial guess at R0 from the continued fraction, where that applies.

It saves half the steps of a sweep over a model that is one cycle with one cosine. The search still
checks its own answer, so a wrong guess costs only time. Two samples of F and V therefore do, where
`renewal_form` needs many.
"""

import jax.numpy as jnp
from jax import Array

from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.compartments.linearisation import matrices
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.model.renewal.from_compartments import cycle_kernel, exit_and_transfer_rates
from seasonal_jax.model.renewal.model import Renewal
from seasonal_jax.model.seasons import Cosine, seasons_in
from seasonal_jax.threshold.spectral.continued_fraction_unrolled import UnrolledFraction

_MAX_STAGES = 8


def initial_guess(
    dynamics: Dynamics, state: State, mean: tuple[Array, Array], tolerance: Array
) -> Array:
    """log R0, or NaN. `mean` holds F and V of the averaged model."""
    structure, period = dynamics.structure, dynamics.breakpoints.period
    season, *others = seasons_in(dynamics.model) or [None]
    simple = (
        not others and not structure.varying_uninfected and structure.infected_size <= _MAX_STAGES
    )
    if not (simple and isinstance(season, Cosine) and not season.amplitude.ndim + season.peak.ndim):
        return jnp.asarray(jnp.nan, float)

    exits, links = exit_and_transfer_rates(*mean)
    top_exits, top_links = exit_and_transfer_rates(
        *matrices(structure, dynamics.flows_at, period * season.peak, state)
    )
    level = jnp.prod(links.sum(axis=0))
    one_cycle = (jnp.sum(links > 0) == len(links)) & (jnp.sum(mean[0] > 0) == 1)
    amplitude = jnp.prod(top_links.sum(axis=0)) / level - 1
    one_link = jnp.all(top_exits == exits) & (abs(amplitude - season.amplitude) < tolerance)

    form = Renewal(Cosine(level, season.amplitude), cycle_kernel(exits), period)
    found = UnrolledFraction(12).radius(form, 0.0, tolerance)
    close = found.truncation <= 2 * tolerance * found.value
    return jnp.where(one_cycle & one_link & close, jnp.log(found.value), jnp.nan)
