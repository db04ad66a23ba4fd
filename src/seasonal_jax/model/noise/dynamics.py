"""The flows of a model with process noise, as events that change one flat state."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.model.base import TIMES
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.flows import Flow, FlowModel, Move, Pulse, State, write_arrow
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.model.noise.terms import NOISE, REPORTING, ProcessNoise, noise_of

# Beside the compartments, a state may hold under this key the log of each parameter's factor.
FACTORS = "log factors"


def arrow_of(flow: Flow) -> str | None:
    """The key of white noise on this flow, if it can have any."""
    return None if isinstance(flow, Pulse | Move) else write_arrow(flow.source, flow.target)


def check_noise(model: FlowModel, noise: ProcessNoise) -> None:
    arrows = dict.fromkeys(filter(None, map(arrow_of, Structure.of(model).flows)))
    parameters = [name for name in model.children() if name not in (*TIMES, NOISE)]
    for name, term in noise.terms.items():
        known = arrows if "->" in name else [*parameters, *[REPORTING] * (not term.white)]
        if name not in known:
            what = "flow" if "->" in name else "parameter"
            raise InputError(
                f"{model.where}noise on {name!r:.70}: no such {what}; {suggest(name[:70], known)}"
            )


class NoisyDynamics(Dynamics):
    """An event is one entry of one flow. A model without noise has no terms."""

    def __init__(self, model: FlowModel) -> None:
        self.noise = noise_of(model) or ProcessNoise({})
        self.processes, self.white = self.noise.select(False), self.noise.select(True)
        super().__init__(model)
        self.flat_initial, self.unravel = ravel_pytree(self.initial)
        self.sources, self.targets, self.is_case, self.infected, self.owners = event_table(
            self.structure
        )

    def _flows_of(self, current: FlowModel, t: Array, y: State) -> list[Flow]:
        y = dict(y)
        factors: Any = y.pop(FACTORS, {})
        for name, log_factor in factors.items():
            if name in current.children():
                current = current.with_child(name, current.children()[name] * jnp.exp(log_factor))
        return super()._flows_of(current, t, y)

    def state(self, flat: Array, processes: Array, white: Any = None) -> State:
        """What the flows take. `white` is the log of a factor for each term of white noise."""
        factors = dict(zip(self.processes, processes, strict=True))
        if white is not None:
            factors |= dict(zip(self.white, white, strict=True))
        return self.unravel(flat) | {FACTORS: factors}

    def of_processes(self, name: str) -> Array:
        return jnp.array([getattr(term, name) for term in self.processes.values()], float)

    def reporting_factor(self, processes: Array) -> Array:
        if REPORTING not in self.processes or REPORTING in self.model.children():
            return jnp.ones(())
        return jnp.exp(processes[list(self.processes).index(REPORTING)])

    def events(self, flows: list[Flow]) -> Array:
        return event_amounts(flows, self.initial)

    def flows_from(self, events: Array) -> list[Flow]:
        """The inverse of `events`."""
        flows = self.structure.flows
        parts = jnp.split(events, np.flatnonzero(np.diff(self.owners)) + 1)
        shapes = (flow.route_in(self.initial).shape for flow in flows)
        return [f.with_rate(x.reshape(s)) for f, x, s in zip(flows, parts, shapes, strict=True)]

    def along_arrow(self, arrow: str) -> np.ndarray:
        return np.array([arrow_of(flow) == arrow for flow in self.structure.flows])[self.owners]

    @functools.cached_property
    def is_pulse(self) -> np.ndarray:
        return np.array([isinstance(flow, Pulse) for flow in self.structure.flows])[self.owners]

    @functools.cached_property
    def is_fixed_arrival(self) -> np.ndarray:
        """The pulses from outside whose amount is given, and is no number of offspring."""
        driven = np.array([flow.label in self.structure.driven for flow in self.structure.flows])
        return self.is_pulse & (self.sources < 0) & ~driven[self.owners]

    def exposure(self, rates_at: Any, rates: Array) -> list[Array]:
        """For each white noise, the part of each event's rate that it multiplies.

        `rates_at` takes the `white` of `state`, and gives `rates` at 0.
        """
        zero = jnp.zeros(len(self.white))
        return [
            rates * self.along_arrow(name) if "->" in name else jax.jvp(rates_at, (zero,), (x,))[1]
            for name, x in zip(self.white, np.eye(len(zero)), strict=True)
        ]


def event_table(structure: Structure) -> tuple[np.ndarray, ...]:
    """Each event's source and target in the flat state (−1 for none), and whether it is a case.

    Then which elements of the state are infected, and the number of each event's flow.
    """
    indices, used = {}, 0
    for name, shape in sorted(structure.shapes.items()):
        indices[name] = used + np.arange(math.prod(shape)).reshape(shape)
        used += math.prod(shape)
    rows = []
    for flow in structure.flows:
        source, target = (
            np.where(own < 0, -1, indices[end].ravel()[own]) if end else own
            for end, own in zip((flow.source, flow.target), flow.entries(indices), strict=True)
        )
        rows.append([source.ravel(), target.ravel(), np.full(source.size, structure.is_case(flow))])
    infected = np.isin(np.arange(used), np.hstack([indices[n].ravel() for n in structure.infected]))
    sources, targets, cases = (np.concatenate(column) for column in zip(*rows, strict=True))
    return sources, targets, cases, infected, np.repeat(range(len(rows)), [len(x[0]) for x in rows])


def event_amounts(flows: list[Flow], y: State, scale: Any = 1.0) -> Array:
    """The rate or amount of each event, with `scale` individuals to a unit."""
    rates = (jnp.broadcast_to(flow.rate, flow.route_in(y).shape) for flow in flows)
    return scale * jnp.concatenate([rate.ravel() for rate in rates])
