"""The renewal form of a model whose infected compartments lie on one cycle (Bacaër 2007, §2)."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.errors import InputError
from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.next_generation import sampled_matrices
from seasonal_jax.model.compartments.validation import diagnose, probe_times
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.model.parameters import Condition, all_hold
from seasonal_jax.model.renewal.kernel_algebra import Kernel
from seasonal_jax.model.renewal.kernels import Exponential, convolve
from seasonal_jax.model.renewal.model import Renewal, RenewalModel, linear_form
from seasonal_jax.model.seasons import Cosine
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.estimate import Estimate, epsilon
from seasonal_jax.numerics.perron import closure
from seasonal_jax.numerics.status import (
    Status,
    first_failure,
    nan_if_failed,
    raise_on_failure,
    status_unless,
)
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.numerics.xla.trig import cos_turns, sin_turns

MAX_STAGES = 16
_PHASES = (np.arange(16) + 0.3) / 16


def renewal_form(model: Model) -> RenewalModel:
    """A model's linear renewal equation, with the same R0 and growth rate.

    Args:
        model: A renewal model, or a compartment model whose infected compartments lie on a single
            cycle, on which one rate is a cosine and the others are constant.

    Returns:
        A `Renewal`, `MatrixKernel` or `DelaySystem`. For a compartment model it is a `Renewal`
        whose kernel has one `Exponential` for each infected compartment.

    >>> form = sj.renewal_form(sj.load("chikungunya"))
    >>> round(float(form.contact.amplitude), 4), len(form.kernel.stages)
    (0.8868, 4)
    """
    if not isinstance(model, CompartmentModel):
        return linear_form(model)
    if obstacle := not_cyclic(model):
        raise InputError(f"{model.where}no renewal form: {obstacle}; use the model as it is")
    form, status = cyclic_form(model)
    failure = Estimate(form.period, form.period, status)
    raise_on_failure(failure, "the renewal form", lambda _: diagnose(model))
    return nan_if_failed(form, status)


def cyclic_form(model: CompartmentModel) -> tuple[Renewal, Array]:
    """The form, and a status that fails where the model is not cyclic."""
    form, _, status = _fit_cycle(model)
    return form, status


def not_cyclic(model: CompartmentModel) -> str | None:
    """Why the model has no renewal form, as far as its values are known."""
    structure = Structure.of(model)
    if structure.pulses:
        return structure.pulse_obstacle()
    if structure.infected_size > MAX_STAGES:
        return f"it needs one cycle of at most {MAX_STAGES} infected compartments"
    if is_traced(model):
        return None
    for holds, message in _fit_cycle(model)[1]:
        if not is_traced(holds) and not holds:
            return message
    return None


def _exit_and_transfer_rates(infections: Array, transitions: Array) -> tuple[Array, Array]:
    """From F and V, the exit rate of each stage, and the matrix of rates between stages."""
    exits = jnp.diagonal(transitions, axis1=-2, axis2=-1)
    return exits, infections - transitions * (1 - np.eye(transitions.shape[-1]))


def cycle_kernel(exits: Any) -> Kernel:
    return convolve(*map(Exponential, exits))


@compiled
def _fit_cycle(model: CompartmentModel) -> tuple[Renewal, list[Condition], Array]:
    times = jnp.append(model.period * _PHASES, probe_times(Dynamics(model)))
    infections, transitions, status = sampled_matrices(model, times)
    exits, links = _exit_and_transfer_rates(infections, transitions)
    outflow, tolerance = links.sum(axis=1), epsilon() ** 0.5

    def mean(rows: Array) -> Any:
        return rows[: len(_PHASES)].mean(axis=0)

    sinusoids = jnp.stack([wave(times / model.period) for wave in (cos_turns, sin_turns)], axis=1)
    level = mean(outflow)
    shape = outflow / jnp.where(level > 0, level, 1.0) - (level > 0)
    harmonic = 2 * mean(shape.sum(axis=1)[:, None] * sinusoids)
    # The offset gives the amplitude derivatives at 0, and moves R0 by less than rounding.
    amplitude = jnp.sqrt(jnp.sum(harmonic**2) + epsilon() ** 1.25)
    amplitude -= jnp.where(amplitude > 1, lax.stop_gradient(amplitude - 1), 0.0)
    peak = jnp.arctan2(harmonic[1], harmonic[0] + epsilon()) / math.tau % 1

    present, counted = (links > 0).any(axis=0), (infections > 0).any(axis=0)
    reachable = closure(present)
    broken = ~(present & reachable.T).any()  # by a rate of 0
    one_cycle = (present.sum(axis=0) <= 1).all() & ((reachable.all() & counted.any()) | broken)
    constant = (abs(exits - mean(exits)) <= tolerance * exits).all()
    one_varies = jnp.sum(abs(shape).max(axis=0) > tolerance) <= 1
    is_cosine = (abs(shape.sum(axis=1) - sinusoids @ harmonic) <= tolerance).all()
    conditions = [
        (one_cycle, "it needs the infected compartments to lie on a single cycle"),
        (counted.sum() <= 1, "it needs `cases` to count one step of the cycle of infection"),
        (constant & one_varies, "it needs every rate but one rate of transmission to be constant"),
        (is_cosine, "it needs the seasonal rate to be a cosine"),
    ]
    # A model that is not valid is left for `diagnose` to explain.
    conditions = [(holds | (status != 0), message) for holds, message in conditions]
    contact, kernel = Cosine(jnp.prod(level), amplitude, peak), cycle_kernel(mean(exits))
    form = Renewal(contact, kernel, model.period, start=model.start, year=model.year)
    cyclic = status_unless(all_hold(conditions), Status.INVALID_MODEL)
    return form, conditions, first_failure(status, cyclic)
