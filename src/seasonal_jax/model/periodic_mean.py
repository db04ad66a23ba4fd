"""A model's covariates as seasons: their climatology."""

from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from seasonal_jax.model.base import Model
from seasonal_jax.model.evaluate_seasons import map_covariates
from seasonal_jax.model.seasons import Covariate, Table, covariates_in

M = TypeVar("M", bound=Model)

_PHASES = (np.arange(52) + 0.5) / 52
_MAX_PERIODS = 256
# Monthly means of one year span this share of it.
_WHOLE = 0.91


def has_climatology(model: Model) -> bool:
    """Whether there are covariates, and each is known for a whole period."""
    spans = [np.ptp(covariate.times) for covariate in covariates_in(model)]
    return bool(spans) and bool(min(spans) >= _WHOLE * model.period)


def on_climatology(model: M, begin: Any, end: Any) -> M:
    """Each covariate becomes its mean at each phase, from `begin` to `end`.

    If it is known for less than a period within those, its whole record is taken.
    """
    period = model.period

    def season(covariate: Covariate) -> Table:
        known = covariate.times[0], covariate.times[-1]
        first, last = jnp.maximum(known[0], begin), jnp.minimum(known[1], end)
        first, last = jnp.where(last - first >= period, jnp.array([first, last]), jnp.array(known))
        last = jnp.maximum(last, first + period)
        times = period * (jnp.floor(first / period) + np.arange(_MAX_PERIODS)[:, None] + _PHASES)
        return Table(
            _PHASES, jnp.mean(covariate(times), 0, where=(times >= first) & (times < last))
        )

    return map_covariates(season, model)
