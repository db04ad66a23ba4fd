"""Validation of a model's flows, at the times when they are most likely to be invalid.

One list of conditions gives both a status under a transformation and a message in a plain call.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.errors import InputError
from seasonal_jax.model.compartments.disease_free import without_infection
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.flows import Flow, Move, State
from seasonal_jax.model.compartments.linearisation import linear_flows
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.pulses import dates_of, pulses_in
from seasonal_jax.model.compartments.vector_field import (
    Dynamics,
    map_over_times,
    sum_over_probes,
    total,
)
from seasonal_jax.model.groups.axes import LAST_GROUP_AGES
from seasonal_jax.model.parameters import Condition, all_hold, finite
from seasonal_jax.model.seasons import seasons_in
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.implicit_diff import stop_gradient
from seasonal_jax.numerics.jaxprs.analysis import evaluate
from seasonal_jax.numerics.ode.solver_choice import without_solver
from seasonal_jax.numerics.status import Status, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.numerics.xla.trig import bind_fast

# A formula in t is sampled this often in a period, and compared this many periods later.
_SAMPLES = 256
_SHIFTS = np.array([*range(1, 21), 100, 1000])


def event_times(dynamics: Dynamics, periods: int = _SHIFTS[-1]) -> Array:
    """A time in each smooth piece and each pulse of the flows, as far ahead as the samples last."""
    starts, lengths = dynamics.mesh(probe_state(dynamics, infected=1.0), periods, _SAMPLES)
    # Beside a jump, rounding decides which side a time is on.
    clear = lengths > 1e3 * dynamics.breakpoints.slack(starts)
    times = starts + 0.382 * lengths
    return jnp.where(clear, times, times[jnp.argmax(clear)])


def probe_times(dynamics: Dynamics, samples: int = _SAMPLES) -> Array:
    """Times at which each season is least and greatest, in every event, and on a grid in t."""
    period = dynamics.breakpoints.period
    times = [period * season.extremes() for season in seasons_in(dynamics.model)]
    if any(dynamics.depends_on_t):
        times.append(dynamics.start + period * (np.arange(samples) + 0.382) / samples)
    if dynamics.has_events_in_time:
        times.append(event_times(dynamics, 1))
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


def _probes_of(structure: Structure, name: str) -> int:
    return sum(structure.layout.shapes[name]) or 1


def _probe(structure: Structure, index: Array) -> State:
    """Somebody in one infected compartment, in every group that has one label.

    Any two entries differ in some probe, and so do any two columns of a matrix by one axis. A probe
    for each entry would cost the square of the state.
    """
    x, first = {}, 0
    for name in structure.infected:
        groups = structure.layout.shapes[name]
        starts = first + np.cumsum([0, *groups])
        marks = [a + k for a, k in zip(starts, np.indices(groups, sparse=True), strict=False)]
        hit = functools.reduce(jnp.logical_or, [index == mark for mark in marks or [first]])
        x[name] = jnp.broadcast_to(hit, structure.shapes[name]).astype(float)
        first += _probes_of(structure, name)
    return x


class _Check(NamedTuple):
    message: str
    holds: Array  # for each entry of the rate
    quantity: str  # what `value` is
    value: Array


def _checks_at(dynamics: Dynamics, t: Array, periodic: bool) -> list[_Check]:
    """Each fault that a flow could have at this time, and whether it is free of it."""
    structure, y, checks = dynamics.structure, probe_state(dynamics), []
    negative = "is negative at some time; rates must be 0 or more, so check its parameters"
    undefined = "is not a finite number; check it for a division by zero"
    # A rate is negative only by rounding if it would move less than this share in a period.
    rounding = 1e4 * epsilon() / dynamics.breakpoints.period if epsilon() < 1e-10 else 0.0

    def note(flow: Flow, fault: str, holds: Array, quantity: str = "rate") -> None:
        worst = jnp.ravel(flow.rate)[jnp.argmin(holds) if quantity else 0]
        checks.append(_Check(f"{flow.label} {fault}", holds, quantity, worst))

    def note_rate(flow: Flow, state: State) -> None:
        size = total(state, [flow.source]) if flow.source else total(y)
        note(flow, undefined, jnp.isfinite(flow.rate))
        note(flow, negative, ~(flow.rate < -rounding * abs(size)))

    # In a nearly empty population, so that a net logistic growth may be written as one flow.
    sparse = {name: 1e-6 * size for name, size in y.items()}
    for flow in dynamics.amounts_at(t, sparse):
        moves = isinstance(flow, Move)
        if (structure.runs_uninfected(flow) and not moves) or structure.is_importation(flow):
            note_rate(flow, sparse)

    def others(flows: Iterable[Flow]) -> list[Flow]:
        return [x for x in flows if not (structure.is_importation(x) or isinstance(x, Move))]

    # A move is a multiple of its source, so its rate with somebody everywhere says all.
    if any(isinstance(flow, Move) for flow in structure.flows):
        everyone = probe_state(dynamics, infected=1.0)
        for flow in dynamics.amounts_at(t, everyone):
            if isinstance(flow, Move) and flow.axis:
                note_rate(flow, everyone)
                if not flow.sums:
                    note(flow, LAST_GROUP_AGES, (flow.rate == 0) | (flow.entries(y)[1] >= 0), "")

    def along(direction: Array) -> list[tuple[Array, Array, Array]]:
        x, found = _probe(structure, direction), []
        for flow in others(linear_flows(dynamics.amounts_at, t, y, x)[1]):
            drained = flow.leaving(y) * (x[flow.source] == 0) if flow.source in x else 0.0
            least = jnp.where(flow.rate < 0, flow.rate, 0.0)
            found.append((least, flow.rate, jnp.where(abs(drained) > 0, 1.0, 0.0)))
        return found

    count = sum(_probes_of(structure, name) for name in structure.infected)
    slopes = sum_over_probes(along, count, structure.infected_size)
    for flow, (least, whole, drained) in zip(
        others(dynamics.amounts_at(t, y)), slopes, strict=True
    ):
        if structure.runs_uninfected(flow):
            continue
        note_rate(flow, y)
        note(flow.with_rate(least), negative, ~(least < -rounding), "rate per infected")
        if periodic:
            unprompted = (
                "runs while nobody is infected; multiply it by an infected compartment, or list "
                "infections from elsewhere under [importations]"
            )
            steep = "has no finite slope where nobody is infected; avoid roots of them"
            note(flow, unprompted, flow.rate == 0)
            note(flow.with_rate(whole), steep, jnp.isfinite(whole), "rate per infected")
            note(
                flow, "runs while its source is empty; multiply it by its source", drained == 0, ""
            )
    return checks


def repeats_every_period(dynamics: Dynamics) -> list[tuple[Flow, Array]]:
    """Each flow that depends on t other than through a season, and whether it is periodic."""
    varying = [index for index, timed in enumerate(dynamics.depends_on_t) if timed]
    if not varying:
        return []
    y, period = probe_state(dynamics, infected=1.0), dynamics.breakpoints.period
    times = dynamics.start + period * (np.arange(_SAMPLES) + 0.382) / _SAMPLES
    times = jnp.append(times, event_times(dynamics)) if dynamics.has_events_in_time else times
    folded = dynamics.start + (times - dynamics.start) % period

    def rates(times: Array) -> list[Array]:
        flows = jax.vmap(dynamics.amounts_at, (0, None))(times, y)
        return [flows[index].rate for index in varying]

    def agree(later: Array) -> list[Array]:
        # On a steep edge, the rounding of a late time changes the rate.
        blur = 4 * dynamics.breakpoints.slack(later)
        near = jax.vmap(rates)(jnp.stack([later, folded, folded - blur, folded + blur]))
        return [
            jnp.all(abs(x[0] - x[1]) <= epsilon() ** 0.5 * abs(x[1]).max() + abs(x[3] - x[2]))
            for x in near
        ]

    # Far shifts lose the phase to rounding in single precision.
    shifts = np.append(0, _SHIFTS[0.01 * epsilon() ** -0.5 > _SHIFTS])
    same = lax.map(agree, times + period * shifts[:, None])
    return [(dynamics.structure.flows[i], x.all()) for i, x in zip(varying, same, strict=True)]


# A condition, with the numbers that show where it first fails.
_Located = tuple[Condition, dict[str, Array]]


def _checked_times(dynamics: Dynamics, periodic: bool) -> Array:
    """A run checks its own signs, so beside the times of events it needs only a coarse grid."""
    fine = periodic or not dynamics.has_events_in_time
    return probe_times(dynamics, _SAMPLES if fine else _SAMPLES // 4)


def _each_check(dynamics: Dynamics, periodic: bool) -> list[_Located]:
    found = []
    checks: list[_Check] = []

    def at(t: Array) -> tuple[Array, Array]:
        checks[:] = _checks_at(dynamics, t, periodic)
        return jnp.stack([jnp.all(x.holds) for x in checks]), jnp.stack([x.value for x in checks])

    times = _checked_times(dynamics, periodic)
    holds, values = lax.map(at, times)
    first, always = jnp.argmin(holds, axis=0), holds.all(axis=0)
    worst = values[first, np.arange(len(checks))]
    for check, *numbers in zip(checks, always, times[first], worst, strict=True):
        shown = {"t": numbers[1], check.quantity: numbers[2]} if check.quantity else {}
        found.append(((numbers[0], check.message), shown))
    return found


def _all_checks(dynamics: Dynamics, periodic: bool) -> list[_Located]:
    """`_each_check` as one condition, which costs a sweep less."""

    def at(t: Array) -> Array:
        # Each reduction of an array is slow to compile, so there is one for each shape.
        by_shape: dict[tuple[int, ...], Any] = {}
        for check in _checks_at(dynamics, t, periodic):
            by_shape[jnp.shape(check.holds)] = (
                by_shape.get(jnp.shape(check.holds), True) & check.holds
            )
        return all_hold((jnp.all(holds), "") for holds in by_shape.values())

    times = _checked_times(dynamics, periodic)
    if not dynamics.has_events_in_time:
        return [((map_over_times(at, times, dynamics.initial).all(), "a flow is invalid"), {})]
    # Most of the times of events are padding, which repeats one of them.
    count = times.size - jnp.argmax(times[::-1] != times[-1])
    program = jax.make_jaxpr(at)(times[0])
    holds = lax.fori_loop(
        -1, count, lambda k, holds: holds & evaluate(program, [times[k]], bind_fast)[0], True
    )
    return [((holds, "a flow is invalid"), {})]


def _pulse_checks(dynamics: Dynamics, periodic: bool) -> list[_Located]:
    if dynamics.schedule is None:
        return []
    y, found = probe_state(dynamics, infected=1.0), []

    def share_taken(index: int, source: str, scale: float) -> Array:
        state = y | {source: scale * y[source]}
        pulse = pulses_in(dynamics.amounts_at(dynamics.start, state))[index]
        return pulse.leaving(state) / state[source]

    for index, pulse in enumerate(pulses_in(dynamics.amounts_at(dynamics.start, y))):
        dates, name = dates_of(pulse), f"{pulse.label}: {pulse.date_key}"
        found.append(((finite(dates), f"{name} is not a finite number; check its formula"), {}))
        if pulse.repeats:
            fault = "is far from the range 0 to 1; it is a share of the period, so divide by that"
            farthest = {"phase": dates[jnp.argmax(abs(dates - 0.5))]}
            found.append(((~jnp.any(abs(dates - 0.5) > 1.5), f"{name} {fault}"), farthest))
        elif periodic:
            fault = (
                "happens once, and this answer needs a model that repeats every period; give it a "
                "phase, or use `simulate`, `fit` or a final size with `until`"
            )
            found.append(((jnp.bool_(False), f"{pulse.label} {fault}"), {}))
        if pulse.source:
            # A fixed amount is too much only for some states, and is judged as a run meets them.
            few, many = (share_taken(index, pulse.source, scale) for scale in (1e-6, 1e6))
            share = jnp.max(jnp.where(abs(few - many) <= 1e-3 * many, many, 0.0))
            fault = f"takes more than there is; make it at most 1 * {pulse.source}"
            found.append(
                ((~(share > 1 + 64 * epsilon()), f"{pulse.label} {fault}"), {"share": share})
            )
    return found


def _conditions(model: CompartmentModel, periodic: bool, of_flows: Any) -> list[_Located]:
    dynamics = Dynamics(model)
    found: list[_Located] = [(x, {}) for x in model.all_conditions()]
    # A remainder such as 1 - i - r may come out a rounding error below 0.
    slack = 4 * epsilon() * abs(total(dynamics.initial))
    for name, size in dynamics.initial.items():
        message = f"[initial] {name} is not a finite number; check its formula"
        found.append(((finite(size), message), {}))
        message = f"[initial] {name} is negative; check the parameters that it is made from"
        found.append(((~jnp.any(size < -slack), message), {name: jnp.min(size)}))
    found += of_flows(dynamics, periodic) + _pulse_checks(dynamics, periodic)
    fault = (
        "does not repeat every period, as this answer needs; write it with a season or with "
        "2*pi*t/period, or use `simulate` or `fit`"
    )
    return found + [
        ((repeats, f"{flow.label} {fault}"), {})
        for flow, repeats in (repeats_every_period(dynamics) if periodic else [])
        if not dynamics.structure.is_importation(flow)
    ]


def validity(model: CompartmentModel, periodic: bool = True) -> Array:
    """A status. With `periodic` false, only what a plain run needs is checked.

    Called outside an analysis's own program, it is compiled once for all analyses of a model.
    """
    with without_solver():
        return _validity(stop_gradient(model) if is_traced(model) else model, periodic)


@compiled
def _validity(model: CompartmentModel, periodic: bool) -> Array:
    conditions = (condition for condition, _ in _conditions(model, periodic, _all_checks))
    return status_unless(all_hold(conditions), Status.INVALID_MODEL)


_evaluated = compiled(_conditions)


def diagnose(model: CompartmentModel, periodic: bool = True) -> None:
    """Raise an error that names the flow at fault, the time and the value, if there is one."""
    for (holds, message), numbers in _evaluated(model, periodic, _each_check):
        if not is_traced(holds) and not holds:
            shown = ", ".join(f"{name} = {float(x):.6g}" for name, x in reversed(numbers.items()))
            cause, _, remedy = message.partition(";")
            raise InputError(model.where + (f"{cause} ({shown});{remedy}" if shown else message))
