"""A model whose parameters change on given dates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.inference.likelihood.stacking import stacked
from seasonal_jax.model.compartments.flow_graph import Structure, initial_state
from seasonal_jax.model.compartments.flows import Flow, Pulse, State, net_change, parse_arrow
from seasonal_jax.model.compartments.layout import FlowEnd, Layout
from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.status import first_failure
from seasonal_jax.outbreak.model_kinds import simulator_of
from seasonal_jax.outbreak.simulator import Observations, Observed


class Transfer(NamedTuple):
    """A pulse on one of the dates of a `PiecewiseModel`."""

    date: int  # its place among the dates
    arrow: str
    size: Any  # a share of the source, or a number where the arrow has no source

    def flow(self, layout: Layout, index: ArrayLike, totals: State) -> Flow:
        amount, source = jnp.where(index == self.date, self.size, 0.0), parse_arrow(self.arrow)[0]
        if source:
            end = FlowEnd.of(source, layout.shapes, layout.axes)
            picked = tuple(end.picked.get(k, slice(None)) for k in range(len(end.axes)))
            amount *= totals[end.name][picked]
        return Pulse(self.arrow, amount, at=0.0)


class PiecewiseModel(NamedTuple):
    """A model whose parameters change on `dates`, where pulses may move people too."""

    models: Sequence[Any]  # compartment models of one form: before the first date, and after each
    dates: Array
    transfers: Sequence[Transfer] = ()

    def carried_over(self, index: ArrayLike, state: State) -> State:
        """The compartments just after date number `index`, from those just before it."""
        if not self.transfers:
            return state
        layout = Structure.of(self.models[0]).layout
        flows = layout.resolve(lambda y: [x.flow(layout, index, y) for x in self.transfers], state)
        return jax.tree.map(jnp.add, state, net_change(flows, state))

    def observe(
        self, observed: Sequence[Observed], times: Array, tolerance: ArrayLike, mode: Mode
    ) -> Observations:
        first, (arrays, static) = self.models[0], stacked(self.models)
        last = jnp.maximum(times[-1], first.start)
        limits = jnp.hstack([first.start, jnp.clip(self.dates, first.start, last), last])

        # Each piece runs through all the times, standing still before and after its own.
        def resume(state: Any, piece: Any) -> tuple[Any, Observations]:
            index, model, begin, end = piece
            simulator = simulator_of(eqx.combine(model, static).replace({"start": begin}))
            found = simulator.observe(observed, jnp.clip(times, begin, end), tolerance, mode, state)
            state = jax.tree.map(lambda rows: rows[-1], found.states)
            return self.carried_over(index, state), found._replace(states={})

        each = (jnp.arange(len(self.models)), arrays, limits[:-1], limits[1:])
        _, pieces = jax.lax.scan(resume, initial_state(first), each)
        # A level at the instant of a pulse is the one just after it.
        own = jnp.sum(times >= self.dates[:, None], axis=0)
        levels = jnp.take_along_axis(pieces.values, own[None, None], axis=0)[0]
        accumulates = np.array([what.accumulates for what in observed])[:, None]
        values = jnp.where(accumulates, pieces.values.sum(axis=0), levels)
        return Observations(values, pieces.steps.sum(), first_failure(*pieces.status), {})
