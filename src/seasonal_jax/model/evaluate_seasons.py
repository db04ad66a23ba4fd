"""Replacing a model's seasons and covariates by their values at a time."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.model.base import Model
from seasonal_jax.model.seasons import Covariate, map_seasons, seasons_in
from seasonal_jax.numerics.ode.breakpoints import Breakpoints

M = TypeVar("M", bound=Model)


def knots_of(model: Model, first: Array | None = None) -> Array:
    """The knots of each season in turn, after any other phases."""
    own = (season.knots() for season in seasons_in(model))
    return jnp.concatenate([jnp.zeros(0) if first is None else first, *own])


def breakpoints_of(model: Model) -> Breakpoints:
    return Breakpoints(jnp.asarray(model.period), jnp.sort(knots_of(model)))


def map_covariates(function: Callable[[Covariate], Any], model: M) -> M:
    return jax.tree.map(
        lambda node: function(node) if isinstance(node, Covariate) else node,
        model,
        is_leaf=lambda node: isinstance(node, Covariate),
    )


def with_covariates_at(model: M, t: ArrayLike) -> M:
    return map_covariates(lambda covariate: covariate(t), model)


def at_time(model: M, t: ArrayLike) -> M:
    """The model with every season and covariate replaced by its value at `t`."""
    return with_covariates_at(map_seasons(lambda season: season(t / model.period), model), t)


def on_pieces(model: M, knots: Array | None = None) -> Callable[[Array], Callable[[Array], M]]:
    """`at_time` for a solver: it takes a piece between those of `knots_of`, then a time in it."""
    seasons, knots = seasons_in(model), knots_of(model) if knots is None else knots
    sizes = [season.knots().size for season in seasons]
    ranks = jnp.split(
        jnp.argsort(jnp.argsort(knots)), np.cumsum([knots.size - sum(sizes), *sizes])
    )[1:]

    def on_piece(piece: Array) -> Callable[[Array], M]:
        cycle, passed = divmod(piece, knots.size) if knots.size else (0, 0)
        smooth = [
            season.piece(jnp.sum(own < passed) - 1) if own.size else season
            for season, own in zip(seasons, ranks, strict=False)
        ]

        def at(t: Array) -> M:
            phase = t / model.period - cycle
            values = (function(phase) for function in smooth)
            return with_covariates_at(map_seasons(lambda _: next(values), model), t)

        return at

    return on_piece
