"""A model with weaker seasonal forcing, down to none: the time-averaged model."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.flows import Flow, State, stated_population
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.model.season_transforms import scale_variation
from seasonal_jax.model.seasons import map_seasons, seasons_in

_POINTS = 256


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
        return _ScaledFormulas(weaker, strength, period=model.period, start=model.start)
    return weaker


class _ScaledFormulas(CompartmentModel):
    """For flows that are formulas in t, each flow is drawn towards its own mean."""

    model: CompartmentModel
    strength: Any

    infected = property(lambda self: self.model.infected)  # pyright: ignore[reportAssignmentType]
    cases = property(lambda self: self.model.cases)  # pyright: ignore[reportAssignmentType]

    @property
    def where(self) -> str:
        return self.model.where

    def initial(self) -> Mapping[str, Any]:
        return self.model.initial()

    def population(self, y: State) -> Any:
        return stated_population(self.model, y)

    def flows(self, t: Any, y: State) -> Sequence[Flow]:
        times = self.period * (jnp.arange(_POINTS) + 0.5) / _POINTS
        rates = jax.vmap(lambda t: [jnp.asarray(f.rate, float) for f in self.model.flows(t, y)])
        return [
            type(flow)(flow.arrow, self.strength * flow.rate + (1 - self.strength) * year.mean(0))
            for flow, year in zip(self.model.flows(t, y), rates(times), strict=True)
        ]
