"""A model with weaker seasonal forcing, down to none: the time-averaged model."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.errors import ComputationError
from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.flows import Flow, Move, State, stated_population
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.validation import probe_state
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.model.groups.axes import Axes
from seasonal_jax.model.season_transforms import scale_variation
from seasonal_jax.model.seasons import map_seasons, seasons_in
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.xla.compiler_options import compiled

_MESH_STEPS, _NODES = 2048, 6


def _depends_on_t(model: Model) -> bool:
    """Whether some flow depends on the time other than through a season."""
    return isinstance(model, CompartmentModel) and eqx.filter_eval_shape(
        lambda model: any(Dynamics(model).depends_on_t), model
    )


def has_seasons(model: Model) -> bool:
    """Whether `scale_seasonality` has anything to weaken."""
    return bool(seasons_in(model)) or _depends_on_t(model)


def scale_seasonality(model: Model, strength: float) -> Model:
    """The model with each departure from a mean multiplied by `strength`.

    The four seasons keep their form, so that the model's compiled code serves every strength.
    """
    weaker = map_seasons(lambda season: scale_variation(season, strength), model)
    if _depends_on_t(model):
        return _ScaledFormulas(
            weaker, strength, *_quadrature(model), period=model.period, start=model.start
        )
    return weaker


@compiled
def _padded_quadrature(model: Any) -> tuple[Array, Array]:
    dynamics = Dynamics(model)
    return dynamics.quadrature(probe_state(dynamics, infected=1.0), _MESH_STEPS, _NODES)


def _quadrature(model: Model) -> tuple[np.ndarray, np.ndarray]:
    times, weights = map(np.asarray, _padded_quadrature(model))
    if np.isnan(weights).any():
        raise ComputationError(
            f"{model.where}cannot average the flows: they have too many pulses or kinks in a "
            "period; write them with `Steps` or `Table`"
        )
    used = weights > epsilon() ** 0.7 / _NODES
    return times[used], weights[used]


class _ScaledFormulas(CompartmentModel):
    """For flows that are formulas in t, each flow is drawn towards its own mean."""

    model: CompartmentModel
    strength: Any
    times: Any  # with `weights`, a quadrature rule for the mean over a period
    weights: Any

    infected = property(lambda self: self.model.infected)  # pyright: ignore[reportAssignmentType]
    cases = property(lambda self: self.model.cases)  # pyright: ignore[reportAssignmentType]

    @property
    def where(self) -> str:
        return self.model.where

    def _axes(self) -> Axes:
        return self.model._axes()

    def _moves(self, axes: Axes, compartments: Iterable[str]) -> list[Move]:
        return self.model._moves(axes, compartments)

    def initial(self) -> Mapping[str, Any]:
        return self.model.initial()

    def population(self, y: State) -> Any:
        return stated_population(self.model, y)

    def flows(self, t: Any, y: State) -> Sequence[Flow]:
        rates = jax.vmap(lambda t: [jnp.asarray(f.rate, float) for f in self.model.flows(t, y)])
        means = [jnp.tensordot(self.weights, rows, 1) for rows in rates(self.times)]
        return [
            flow.with_rate(self.strength * flow.rate + (1 - self.strength) * mean)
            for flow, mean in zip(self.model.flows(t, y), means, strict=True)
        ]
