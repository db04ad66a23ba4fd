"""Seasons made from other seasons."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.model.seasons import Role, Season, roles


class AffineSeason(Season):
    """factor · season + offset."""

    season: Season
    factor: Any
    offset: Any

    def __call__(self, phase: Any) -> Array:
        return self.factor * self.season(phase) + self.offset

    def average(self) -> Array:
        return self.factor * self.season.average() + self.offset

    def extremes(self) -> Array:
        return self.season.extremes()

    def knots(self) -> Array:
        return self.season.knots()

    def piece(self, index: Array) -> Callable[[Array], Array]:
        smooth = self.season.piece(index)
        return lambda phase: self.factor * smooth(phase) + self.offset


def _with_role(season: Season, role: Role, change: Callable[[Any], Any]) -> Season:
    names = [name for name, own in roles(season).items() if own == role]
    return eqx.tree_at(lambda x: [getattr(x, name) for name in names], season, replace_fn=change)


def scale_level(season: Any, factor: Any) -> Any:
    """A season or covariate of the same class, times `factor`; None if it has no level."""
    if "log" in roles(season).values():
        least = jnp.finfo(jnp.result_type(float)).tiny
        return _with_role(season, "log", lambda x: x + jnp.log(jnp.maximum(factor, least)))
    if "level" in roles(season).values():
        return _with_role(season, "level", lambda x: factor * x)
    return None


def scale_variation(season: Season, strength: float) -> Season:
    """The season with its departures from its mean scaled, and where possible of the same class."""
    if "variation" in roles(season).values():
        return _with_role(season, "variation", lambda x: strength * x)
    offset = (1 - strength) * np.asarray(season.average())
    if "level" in roles(season).values():
        return _with_role(season, "level", lambda x: strength * x + offset)
    return AffineSeason(season, strength, offset)


def relative_to_mean(season: Season) -> Season:
    """The season over its mean, and 1 if that is 0."""
    mean = season.average()
    if "variation" in roles(season).values():
        return _with_role(season, "level", lambda _: jnp.ones_like(mean))
    return AffineSeason(season, (mean > 0) / jnp.where(mean > 0, mean, 1.0), 1.0 * ~(mean > 0))
