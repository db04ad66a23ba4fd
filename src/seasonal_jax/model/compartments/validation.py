"""Validation of a model's flows, at the times when they are most likely to be invalid.

One list of conditions gives both a status under a transformation and a message in a plain call.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from seasonal_jax.model.compartments.disease_free import without_infection
from seasonal_jax.model.compartments.flows import Flow, Importation, State
from seasonal_jax.model.compartments.linearisation import linear_flows
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.vector_field import Dynamics, total, without_importations
from seasonal_jax.model.parameters import Condition, all_hold, finite, require
from seasonal_jax.model.seasons import seasons_in
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.implicit_diff import stop_gradient
from seasonal_jax.numerics.status import Status, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled

# A formula in t is sampled this often in a period, and compared this many periods later.
_SAMPLES = 256
_SHIFTS = np.array([*range(1, 21), 100, 1000])


def probe_times(dynamics: Dynamics) -> Array:
    """Times at which each season is least and greatest, and a grid if flows use t itself."""
    period = dynamics.breakpoints.period
    times = [period * season.extremes() for season in seasons_in(dynamics.model)]
    if any(dynamics.depends_on_t):
        times.append(dynamics.start + period * (np.arange(_SAMPLES) + 0.382) / _SAMPLES)
    return jnp.concatenate(times) if times else dynamics.start[None]


def probe_state(dynamics: Dynamics, infected: float = 0.0) -> State:
    """Nearly the disease-free state, with somebody in each compartment so that every flow runs.

    `infected` scales the infected compartments, from 0 to that same small presence.
    """
    structure, y = dynamics.structure, without_infection(dynamics)
    probe = {}
    for name in y:
        joined = sorted(structure.joined_to([name]))
        mean = total(y, joined) / sum(y[other].size for other in joined)
        presence = 1e-4 * jnp.where(mean > 0, mean, 1e-4)
        probe[name] = 0.999 * y[name] + presence * (infected if name in structure.infected else 1)
    return probe


def _not_negative(rate: Array) -> Array:
    return ~jnp.any(rate < 0)


def _faults_at(dynamics: Dynamics, t: Array, periodic: bool) -> dict[str, Array]:
    """Each message that could apply at this time, and whether the model escapes it."""
    structure, y = dynamics.structure, probe_state(dynamics)
    negative = "is negative at some time; rates must be 0 or more, so check its parameters"
    undefined = "is not a finite number; check it for a division by zero"
    holds: dict[str, Array] = {}

    def note(flow: Flow, fault: str, escapes: Array) -> None:
        message = f"{flow.label} {fault}"
        holds[message] = holds.get(message, True) & escapes

    # In a nearly empty population, so that a net logistic growth may be written as one flow.
    for flow in dynamics.flows_at(t, {name: 1e-6 * size for name, size in y.items()}):
        if structure.runs_uninfected(flow) or isinstance(flow, Importation):
            note(flow, undefined, finite(flow.rate))
            note(flow, negative, _not_negative(flow.rate))

    flat, unravel = ravel_pytree(dynamics.nobody_infected())

    def along(direction: Array) -> list[tuple[Array, Array, Array]]:
        x, found = unravel(direction), []
        for flow in linear_flows(dynamics.flows_at, t, y, x)[1]:
            drained = flow.leaving(y) * (x[flow.source] == 0) if flow.source in x else 0.0
            found.append((_not_negative(flow.rate), finite(flow.rate), ~jnp.any(abs(drained) > 0)))
        return found

    slopes = jax.tree.map(jnp.all, jax.vmap(along)(jnp.eye(flat.size)))
    for flow, (positive, smooth, own) in zip(
        without_importations(dynamics.flows_at(t, y)), slopes, strict=True
    ):
        if structure.runs_uninfected(flow):
            continue
        note(flow, undefined, finite(flow.rate))
        note(flow, negative, positive & _not_negative(flow.rate))
        if periodic:
            unprompted = (
                "runs while nobody is infected; multiply it by an infected compartment, or list "
                "infections from elsewhere under [importations]"
            )
            note(flow, unprompted, jnp.all(flow.rate == 0))
            note(flow, "has no finite slope where nobody is infected; avoid roots of them", smooth)
            note(flow, "runs while its source is empty; multiply it by its source", own)
    return holds


def repeats_every_period(dynamics: Dynamics) -> list[tuple[Flow, Array]]:
    """Each flow that depends on t other than through a season, and whether it is periodic."""
    varying = [index for index, timed in enumerate(dynamics.depends_on_t) if timed]
    if not varying:
        return []
    y, times = probe_state(dynamics, infected=1.0), probe_times(dynamics)[-_SAMPLES:]

    def rates(shift: Array) -> list[Array]:
        flows = jax.vmap(dynamics.flows_at, (0, None))(times + shift * dynamics.model.period, y)
        return [flows[index].rate for index in varying]

    first = rates(jnp.zeros(()))

    def agree(shift: Array) -> list[Array]:
        pairs = zip(first, rates(shift), strict=True)
        return [jnp.max(abs(b - a)) <= epsilon() ** 0.5 * jnp.max(abs(a)) for a, b in pairs]

    # Far shifts lose the phase to rounding in single precision.
    same = lax.map(agree, jnp.asarray(_SHIFTS[0.01 * epsilon() ** -0.5 > _SHIFTS], float))
    return [(dynamics.structure.flows[i], x.all()) for i, x in zip(varying, same, strict=True)]


def _conditions(model: CompartmentModel, periodic: bool) -> list[Condition]:
    dynamics = Dynamics(model)
    found = model.all_conditions()
    # A remainder such as 1 - i - r may come out a rounding error below 0.
    slack = 4 * epsilon() * total(dynamics.initial)
    for name, size in dynamics.initial.items():
        found.append((finite(size), f"[initial] {name} is not a finite number; check its formula"))
        message = f"[initial] {name} is negative; check the parameters that it is made from"
        found.append((_not_negative(size + abs(slack)), message))
    messages: list[str] = []

    def at(t: Array) -> Array:
        holds = _faults_at(dynamics, t, periodic)
        messages[:] = holds
        return jnp.stack(list(holds.values()))

    found += zip(lax.map(at, probe_times(dynamics)).all(axis=0), messages, strict=True)
    fault = (
        "does not repeat every period, as this answer needs; write it with a season or with "
        "2*pi*t/period, or use `simulate` or `fit`"
    )
    return found + [
        (repeats, f"{flow.label} {fault}")
        for flow, repeats in (repeats_every_period(dynamics) if periodic else [])
        if not isinstance(flow, Importation)
    ]


def validity(model: CompartmentModel, periodic: bool = True) -> Array:
    """A status. With `periodic` false, only what a plain run needs is checked."""
    return status_unless(
        all_hold(_conditions(stop_gradient(model), periodic)), Status.INVALID_MODEL
    )


@compiled
def _evaluated(model: CompartmentModel, periodic: bool) -> list[Condition]:
    return _conditions(model, periodic)


def diagnose(model: CompartmentModel, periodic: bool = True) -> None:
    """Raise an error that names the flow at fault, if `validity` finds one."""
    require(_evaluated(model, periodic), model.where)
