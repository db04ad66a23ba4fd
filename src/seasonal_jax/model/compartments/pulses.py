"""When the pulses of a model happen, and their amounts at each of those instants."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.errors import InputError
from seasonal_jax.model.compartments.flows import Flow, Pulse, State
from seasonal_jax.numerics.jaxprs.analysis import affected_by_arguments

MAX_DATES = 1000


def pulses_in(flows: Iterable[Flow]) -> list[Pulse]:
    return [flow for flow in flows if isinstance(flow, Pulse)]


def dates_of(pulse: Pulse) -> Array:
    try:
        parts = [jnp.ravel(jnp.asarray(date, float)) for date in pulse.dates]
    except (TypeError, ValueError):
        parts = []
    if not sum(part.size for part in parts):
        raise InputError(f"{pulse.label}: {pulse.date_key} must be a number, or a list of some")
    return jnp.concatenate(parts)


def driven_by_infected(
    stated: Callable[[Array, State], list[Flow]], t: Any, y: State, infected: Sequence[str]
) -> frozenset[str]:
    """The labels of the pulses whose amounts depend on the infected. Dates are checked too."""
    found: list[Pulse] = []

    def outputs(infected: State, y: State, t: Array) -> tuple[list[Array], list[Array]]:
        found[:] = pulses_in(stated(t, y | infected))
        return [pulse.rate for pulse in found], list(map(dates_of, found))

    program = jax.make_jaxpr(outputs)({name: y[name] for name in infected}, y, t).jaxpr
    amounts, dates = program.outvars[: len(found)], program.outvars[len(found) :]
    varies = affected_by_arguments(program)
    for pulse in (pulse for pulse, date in zip(found, dates, strict=True) if varies(date)):
        raise InputError(
            f"{pulse.label}: {pulse.date_key} changes with the time, a season or a compartment; "
            "make it a constant parameter"
        )
    if sum(date.aval.size for date in dates) > MAX_DATES:
        raise InputError(f"[pulses] has more than the limit of {MAX_DATES:,} dates; use a flow")
    of_infected = affected_by_arguments(program, slice(len(infected)))
    return frozenset(
        x.label for x, amount in zip(found, amounts, strict=True) if of_infected(amount)
    )


class Schedule(NamedTuple):
    """Every date of every pulse, and which pulse it belongs to."""

    phases: Array  # in [0, 1)
    times: Array  # of those that happen once
    owners: np.ndarray  # a row a pulse, and a column for each of `phases` and then of `times`

    @classmethod
    def of(cls, pulses: Sequence[Pulse]) -> "Schedule":
        dates = list(map(dates_of, pulses))
        repeated, once = (
            [k for k, pulse in enumerate(pulses) if pulse.repeats == kind] for kind in (True, False)
        )
        phases, times = (
            jnp.concatenate([jnp.zeros(0), *(dates[k] for k in own)]) for own in (repeated, once)
        )
        owners = [k for k in (*repeated, *once) for _ in range(dates[k].size)]
        return cls(phases % 1, times, np.arange(len(pulses))[:, None] == np.array(owners, int))

    def counts(self, phases: Array, times: Array) -> Array:
        """How often each pulse happens, from a flag for each date."""
        return jnp.sum(self.owners & jnp.concatenate([phases, times]), axis=1)


def weighted(flows: list[Flow], weights: Any, continuous: bool) -> list[Flow]:
    """The same list with each pulse times its weight, and the others 0 unless `continuous`."""
    each = iter(weights)

    def scaled(flow: Flow) -> Flow:
        if isinstance(flow, Pulse):
            weight = next(each)
            return flow.with_rate(jnp.where(weight != 0, weight * flow.rate, 0.0))
        return flow if continuous else flow.with_rate(jnp.zeros(flow.rate.shape))

    return list(map(scaled, flows))


def overdraft(pulses: Sequence[Pulse], t: Any, y: State, where: str) -> InputError:
    """The error for the state `y` that pulses have left at `t`."""
    name = min(y, key=lambda name: float(y[name].min()))
    labels = " or ".join(dict.fromkeys(pulse.label for pulse in pulses if pulse.source == name))
    return InputError(
        f"{where}{labels} takes more than there is (t = {float(t):.6g}, {name} = "
        f"{float(y[name].min()):.3g} after it); cap its amount, as in min(doses, {name})"
    )
