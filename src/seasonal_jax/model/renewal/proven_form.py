"""Proving from its expressions that a model is one cycle of infection with one cosine.

The season enters as a series of degree 1. Each entry of F and V then comes out with its degree in
the season, or as 0, whatever the parameters' values. No time is sampled.
"""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array

from seasonal_jax.model.compartments.disease_free import without_infection
from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.compartments.linearisation import linear_rates
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.model.renewal.from_compartments import MAX_STAGES, cycle_kernel
from seasonal_jax.model.renewal.model import Renewal
from seasonal_jax.model.seasons import Cosine, covariates_in, seasons_in
from seasonal_jax.numerics.jaxprs.power_series import (
    ONE,
    ZERO,
    NoSeriesError,
    PowerSeries,
    series_of,
)


def only_cosine(model: CompartmentModel) -> Cosine | None:
    """The model's season, if it has just that one and nothing else that varies."""
    season, *others = seasons_in(model) or [None]
    if type(season) is not Cosine or others or covariates_in(model):
        return None
    return None if any(map(jnp.ndim, jax.tree.leaves(season))) else season


def proven_form(model: CompartmentModel) -> tuple[Renewal, Array] | None:
    """A renewal model with the same R0, and whether its numbers allow that; or None."""
    season, dynamics = only_cosine(model), Dynamics(model)
    structure, names = dynamics.structure, sorted(dynamics.structure.infected)
    if season is None or structure.pulses or structure.varying_uninfected:
        return None
    if not structure.infected_size == len(names) <= MAX_STAGES or any(dynamics.depends_on_t):
        return None
    y = without_infection(dynamics)

    def rates(value: Array, x: State) -> tuple[State, State]:
        return linear_rates(structure, dynamics.flows_with(value), dynamics.start, y, x)[1:]

    program = jax.make_jaxpr(rates)(season.mean, dynamics.nobody_infected())
    value, size = PowerSeries.of(season.mean, season.mean * season.amplitude), len(names)
    exits, links, counted, stage = [], [], 0, 0
    for step in range(size):
        try:
            column = series_of(
                program, [value, *(ONE if k == stage else ZERO for k in range(size))]
            )
        except NoSeriesError:
            return None
        exits.append(-column[size + stage])
        # The rows of F, and then those of −V but for its diagonal.
        rows = [k for k, x in enumerate(column) if x.degree >= 0 and k != size + stage]
        if len(rows) != 1 or (rows[0] % size == 0) != (step == size - 1):
            return None
        links.append(column[rows[0]])
        counted, stage = counted + (rows[0] < size), rows[0] % size
    if counted != 1 or any(x.degree for x in exits) or sum(x.degree for x in links) != 1:
        return None

    contact = functools.reduce(operator.mul, links)
    level, leaving = jnp.sum(contact[0]), [jnp.sum(x[0]) for x in exits]
    amplitude = jnp.sum(contact[1]) / jnp.where(level > 0, level, 1.0)
    usable = (level > 0) & (abs(amplitude) <= 1) & (functools.reduce(jnp.minimum, leaving) > 0)
    # With one stage, the season has no effect on R0.
    wave = Cosine(level, amplitude * (size > 1))
    return Renewal(wave, cycle_kernel(leaving), model.period), usable
