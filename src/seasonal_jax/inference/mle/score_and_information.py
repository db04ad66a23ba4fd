"""The log-likelihood at one point, with its score (gradient) and Fisher information."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.inference.likelihood.distributions import FAMILIES, NEGATIVE_BINOMIAL
from seasonal_jax.inference.likelihood.parameter_names import OBSERVATION
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.likelihood.problem import ObservedSeries, Problem, predict
from seasonal_jax.inference.likelihood.stacking import map_series
from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.control_flow import select

# The relative error allowed in a step of the solver.
COARSE, FINE = 1e-4, 1e-9


class Query(NamedTuple):
    at: Floats  # in the coordinates of the problem's space
    tolerance: float = FINE
    window: float = 1.0  # the share of each series' time, from its beginning, that counts
    overdispersed: bool = False  # whether to score every count as strongly overdispersed
    needs_metric: bool = True  # False where the gradient will do

    @property
    def is_whole(self) -> bool:
        """Whether it asks for the fit's own likelihood."""
        return self.window == 1 and not self.overdispersed


class Point(NamedTuple):
    at: Floats
    value: float  # -inf if the run failed
    gradient: Floats
    information: Any  # the Fisher information; it and `metric` are None from an adjoint
    metric: Any  # the information near the data, and a curvature that scales steps far from them
    means: Floats  # of all rows, series after series
    cost: float  # the solver's steps; above 1, a search must make the model no stiffer
    status: int
    noises: Any = None  # with process noise, those of the rows' predictive distributions

    def penalised(self, residuals: Floats, jacobian: Floats) -> "Point":
        """The point on the log-likelihood less half the sum of the squared `residuals`."""
        return self._replace(
            value=self.value - residuals @ residuals / 2,
            gradient=self.gradient - residuals @ jacobian,
            metric=None if self.metric is None else self.metric + jacobian.T @ jacobian,
        )


def estimates_dispersion(problem: Problem) -> bool:
    """Whether each series has a free dispersion or process noise, so no query imposes one."""
    if problem.has_noise:
        return True
    free = {i for f in problem.space.free if f.target == "dispersion" for i in f.series}
    return all(one.is_survey or index in free for index, one in enumerate(problem.series))


class _Scores(NamedTuple):
    value: Array
    by_mean: Array
    by_noise: Array
    weights: Array  # the information on the log of each mean
    secants: Array
    noise_weight: Array


def _scores(one: ObservedSeries, family: str, counted: Any, means: Array, noise: Array) -> _Scores:
    one = dataclasses.replace(one, family=family, counts=jnp.where(counted, one.counts, jnp.nan))
    family = one.predictive_family
    # Each row depends on its own mean and noise alone, and forward mode compiles to less.
    values, by_mean = jax.jvp(
        lambda x: one.log_densities(x, noise), (means,), (jnp.ones_like(means),)
    )
    by_noise = jax.jvp(lambda x: one.log_densities(means, x), (noise,), (noise,))[1]
    value, by_noise = values.sum(), by_noise if jnp.ndim(noise) else by_noise.sum()
    usable = ~jnp.isnan(one.counts) & (means > 0)
    weights = means * (means / FAMILIES[family].variance(means, noise))
    # The curvature at which one step would carry the log of a mean to the log of its count.
    gap = jnp.log(jnp.maximum(one.counts, jnp.minimum(0.5, means / np.e)) / means)
    secants = jnp.where(abs(gap) > 1e-4, by_mean * means / gap, weights)
    noise_weight = jnp.where(usable, FAMILIES[family].noise_information(means, noise), 0.0)
    noise_weight = noise_weight if jnp.ndim(noise) else noise_weight.sum()
    weights, secants = (jnp.where(usable, x, 0.0) for x in (weights, secants))
    return _Scores(value, by_mean, by_noise, weights, secants, noise_weight)


def score(problem: Problem, query: Query, adjoint: bool) -> Point:
    left_out = 1 - query.window
    horizons = [x.edges[-1] - left_out * (x.edges[-1] - x.edges[0]) for x in problem.series]

    def outputs(at: Array) -> tuple[Any, Any]:
        series = problem.series_at(problem.space.values(at))
        prediction = predict(series, query.tolerance, Mode(reverse=adjoint), horizons)
        return (prediction.means, list(map(jnp.log, prediction.noises))), prediction

    derivative: Any
    if adjoint:
        _, derivative, prediction = jax.vjp(outputs, query.at, has_aux=True)
    else:
        derivative, prediction = jax.jacfwd(outputs, has_aux=True)(query.at)

    imposes_dispersion = not estimates_dispersion(problem)

    def scores_of(one: ObservedSeries, horizon: Array, means: Array, noise: Array) -> _Scores:
        counted = (one.ends <= horizon) & ((query.window == 1) | (not one.is_survey))
        own = _scores(one, one.family, counted, means, noise)
        if one.is_survey or not imposes_dispersion:
            return own
        wide = jnp.asarray(OBSERVATION["dispersion"].guess)
        robust = _scores(one, NEGATIVE_BINOMIAL, counted, means, wide)
        return select(jnp.asarray(query.overdispersed), robust._replace(by_noise=0 * wide), own)

    scores = map_series(scores_of, problem.series, horizons, prediction.means, prediction.noises)
    if adjoint:
        (gradient,) = derivative(([s.by_mean for s in scores], [s.by_noise for s in scores]))
        information = metric = None
    else:
        each = (problem.series, scores, prediction.means, *derivative)
        parts = map_series(lambda _, *own: _contribution(*own), *each)
        gradient, information, metric = jax.tree.map(lambda *terms: sum(terms), *parts)
    value = sum(own.value for own in scores)
    means = jnp.concatenate(prediction.means)
    noises = jnp.concatenate(prediction.noises) if problem.has_noise else None
    found = [query.at, value, gradient, information, metric, means, *prediction[1:3], noises]
    return Point._make(found)


def _contribution(
    scores: _Scores, means: Array, of_means: Array, of_noise: Array
) -> tuple[Array, Array, Array]:
    """One series' gradient, information and metric, from the Jacobians of its means and noise."""
    of_noise = jnp.atleast_2d(of_noise)  # with process noise, each row has its own
    relative = of_means / jnp.where(means > 0, means, 1.0)[:, None]

    def curvature(weights: Array, noise_weight: Array) -> Array:
        from_means = relative.T @ (weights[:, None] * relative)
        return from_means + of_noise.T @ (jnp.reshape(noise_weight, (-1, 1)) * of_noise)

    # Single rows stay far from their own optimum, so the sums say how far the noise is from its.
    excess = abs(scores.by_noise.sum()) / jnp.maximum(scores.noise_weight.sum(), 1e-300)
    steep = scores.noise_weight * jnp.maximum(excess, 1.0)
    if not scores.by_noise.ndim:
        steep = jnp.maximum(scores.noise_weight, abs(scores.by_noise))
    return (
        scores.by_mean @ of_means + jnp.ravel(scores.by_noise) @ of_noise,
        curvature(scores.weights, scores.noise_weight),
        curvature(scores.secants, steep),
    )
