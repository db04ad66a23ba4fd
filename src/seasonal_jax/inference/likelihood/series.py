"""One series of counts, and how a model's output becomes their mean."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.inference.likelihood.distributions import BINOMIAL, FAMILIES
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.model.base import Model
from seasonal_jax.model.noise.terms import noise_of
from seasonal_jax.model.seasons import Covariate, Season
from seasonal_jax.outbreak.simulator import Observed

SEASONAL = ("reporting", "background")


class Reporting(Model):
    """The observation parameters that may be seasons, as a model, so that dotted names work."""

    reporting: Any
    background: Any

    @property
    def where(self) -> str:
        return ""


def reporting_of(observation: Mapping[str, Any], model: Model) -> Reporting:
    return Reporting(*(observation[name] for name in SEASONAL), period=model.period)


def changed_observation(
    observation: Mapping[str, Any], model: Model, changes: Mapping[str, Any]
) -> dict[str, Any]:
    dotted = {name: value for name, value in changes.items() if name not in observation}
    changed = {name: changes.get(name, value) for name, value in observation.items()}
    if dotted:
        seasons = reporting_of(changed, model).replace(dotted)
        changed |= {name: seasons.get(name) for name in SEASONAL}
    return changed


class ObservedSeries(eqx.Module):
    """Rows of counts, with the model and the observation parameters that explain them."""

    name: str = eqx.field(static=True)
    observed: Observed = eqx.field(static=True)
    family: str = eqx.field(static=True)
    model: Model
    observation: dict[str, Any]  # those of `OBSERVATION` that its family uses
    edges: Floats  # the ascending times at which rows begin or end
    first_edge: Any  # for each row, where it begins among `edges`
    counts: Floats  # NaN where missing
    solver: Any = eqx.field(static=True, default=None)  # see `solver_choice`
    # The earlier series, if any, whose run serves this one too: it has the same model and times.
    same_run_as: int | None = eqx.field(static=True, default=None)
    # Series of one number are views of one epidemic, and with process noise share its filter.
    epidemic: int = eqx.field(static=True, default=0)

    @property
    def is_survey(self) -> bool:
        return self.family == BINOMIAL

    @property
    def begins(self) -> Floats:
        return self.edges[self.first_edge]

    @property
    def ends(self) -> Floats:
        return self.edges[self.first_edge + 1]

    @property
    def noise(self) -> Any:
        return self.observation.get(str(FAMILIES[self.family].noise), np.float64(1))

    @property
    def predictive_family(self) -> str:
        """That of a count given those before it."""
        own = FAMILIES[self.family].predictive
        return own if own and noise_of(self.model) else self.family

    def by_row(self, name: str) -> Any:
        """One of `SEASONAL`: in the middle of each row, or at its start for a level."""
        given = self.observation[name]
        if not isinstance(given, Season | Covariate):
            return given
        times = self.begins + self.observed.accumulates * (self.ends - self.begins) / 2
        return jax.vmap(given)(times / self.model.period if isinstance(given, Season) else times)

    @property
    def slope_and_intercept(self) -> tuple[Any, Any]:
        """Of a row's mean count, as a function of the model's output."""
        if self.is_survey:
            return self.noise, np.float64(0)
        return self.by_row("reporting") * self.observation["population"], self.by_row("background")

    def means(self, outputs: Any) -> Any:
        """The mean count of rows in which the model gives these outputs."""
        slope, intercept = self.slope_and_intercept
        return outputs * slope + intercept

    def log_densities(self, means: Array, noise: Array) -> Array:
        """One for each row, and 0 where the count is missing."""
        seen = ~jnp.isnan(self.counts)
        counts, means = jnp.where(seen, self.counts, 1.0), jnp.where(seen, means, 0.5)
        density = FAMILIES[self.predictive_family].log_density
        if self.is_survey and noise_of(self.model):
            # An uncertain state leaves the survey the information of only `noise` tests.
            share = noise / self.noise
            return density(counts * share, means * share, noise) + jnp.log(share)
        return jnp.where(seen, density(counts, means, noise), 0.0)
