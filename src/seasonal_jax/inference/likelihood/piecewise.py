"""A model whose parameters change on given dates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.model.compartments.flow_graph import initial_state
from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.status import first_failure
from seasonal_jax.outbreak.model_kinds import simulator_of
from seasonal_jax.outbreak.simulator import Observations, Observed


def stacked(trees: Sequence[Any]) -> tuple[Any, Any]:
    """The arrays of trees of one form along a new first axis, and the rest of the first tree."""
    arrays, static = eqx.partition(trees, eqx.is_array)
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *arrays), static[0]


class PiecewiseModel(NamedTuple):
    """A model whose parameters change on `dates`, where its compartments carry over."""

    models: Sequence[Any]  # compartment models of one form: before the first date, and after each
    dates: Array

    def observe(
        self, observed: Sequence[Observed], times: Array, tolerance: ArrayLike, mode: Mode
    ) -> Observations:
        first, (arrays, static) = self.models[0], stacked(self.models)
        last = jnp.maximum(times[-1], first.start)
        limits = jnp.hstack([first.start, jnp.clip(self.dates, first.start, last), last])

        # Each piece runs through all the times, standing still before and after its own.
        def resume(state: Any, piece: Any) -> tuple[Any, Observations]:
            model, begin, end = piece
            simulator = simulator_of(eqx.combine(model, static).replace({"start": begin}))
            found = simulator.observe(observed, jnp.clip(times, begin, end), tolerance, mode, state)
            return jax.tree.map(lambda rows: rows[-1], found.states), found._replace(states={})

        _, pieces = jax.lax.scan(resume, initial_state(first), (arrays, limits[:-1], limits[1:]))
        own = jnp.sum(times > limits[1:-1, None], axis=0)
        levels = jnp.take_along_axis(pieces.values, own[None, None], axis=0)[0]
        accumulates = np.array([what.accumulates for what in observed])[:, None]
        values = jnp.where(accumulates, pieces.values.sum(axis=0), levels)
        return Observations(values, pieces.steps.sum(), first_failure(*pieces.status), {})
