"""Convolution of a signal with one stage of a kernel, on the trial panel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from seasonal_jax.model.renewal.kernels import Gamma
from seasonal_jax.numerics.control_flow import select
from seasonal_jax.outbreak.renewal.history import (
    INTEGRAL,
    NODES,
    ORDER,
    TO_LEGENDRE,
    WEIGHTS,
    History,
    at_end,
    basis,
    position_in,
)


class TrialStep(NamedTuple):
    """The panel being tried, and all that came before it."""

    history: History
    begin: Array
    end: Array
    last: Array  # (signal, node) on the panel before
    active: Array

    @property
    def width(self) -> Array:
        return self.end - self.begin

    def times(self, lag: Any = 0.0) -> Array:
        return (self.begin - lag) + self.width * NODES


class Response(NamedTuple):
    """At the nodes, output = local @ input + past."""

    local: Array
    past: Array
    evicted: Array  # whether it needed a panel that the history no longer holds
    cells: Any = 0  # of the past, that it integrated over


@jax.custom_jvp
def _inverse(matrix: Array) -> Array:
    return jnp.linalg.inv(matrix)


@_inverse.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    found = _inverse(*primals)
    return found, -found @ tangents[0] @ found


def exponential(trial: TrialStep, rate: Array, own: int) -> Response:
    """y′ = input − rate·y, where y is the signal `own`."""
    integral = trial.width * INTEGRAL
    damping = _inverse(np.eye(ORDER) + rate * integral)
    before = at_end(trial.last[own])
    return Response(damping @ integral, damping.sum(1) * before, jnp.bool_(False))


def _split(trial: TrialStep, signal: int, panel: Array, weights: Array) -> tuple[Array, Array]:
    """Weights on the nodes of each row's panel, as parts of `local` and `past`."""
    now = panel == trial.history.total
    past = jnp.sum(weights * trial.history.of(signal, panel), axis=1)
    return jnp.where(now[:, None], weights, 0.0), jnp.where(now, 0.0, past)


def delayed(trial: TrialStep, signal: int, lag: Array) -> Response:
    """A signal as it was `lag` ago; its first value for times before the start."""
    times = trial.times(lag)
    panel = jnp.maximum(trial.history.panel_at(times), 0)
    weights = trial.history.weights(panel, trial.end, times)
    return Response(*_split(trial, signal, panel, weights), trial.history.evicted(panel).any())


class _Cursor(NamedTuple):
    """How far into the past the quadrature of each node has got."""

    time: Array
    age: Array
    panel: Array
    piece: Array
    active: Array
    response: Response


def _integrate(
    trial: TrialStep,
    signal: int,
    lag: Any,
    first_age: Any,
    next_age: Callable[[_Cursor], Array],
    weights_of: Callable[[_Cursor, Array], Array],
    continues: Callable[[_Cursor], Array],
) -> Response:
    """∫ stage(x) signal(t − lag − x) dx, cell by cell into the past.

    A cell ends with a panel or with a smooth piece of the stage, so a Gauss rule is exact on it.
    Time and age are both carried, as either may be too large to resolve a small cell.
    """
    history = trial.history

    def cell(cursor: _Cursor) -> _Cursor:
        begin, end = history.bounds(cursor.panel, trial.end)
        knot = next_age(cursor)
        to_edge, to_knot = cursor.time - begin, knot - cursor.age
        at_edge = to_edge <= to_knot
        length = jnp.where(at_edge, to_edge, to_knot)
        offsets = to_edge[:, None] - length[:, None] * NODES[None]
        positions = position_in(begin[:, None], end[:, None], offsets)
        weights = jnp.where(cursor.active[:, None], weights_of(cursor, length), 0.0)
        moments = jnp.sum(weights[..., None] * basis(positions), axis=1)
        local, past = _split(trial, signal, cursor.panel, moments)
        missing = cursor.active & history.evicted(cursor.panel)
        so_far = cursor.response
        evicted = so_far.evicted | missing.any()
        moved = _Cursor(
            jnp.where(at_edge, begin, cursor.time - length),
            jnp.where(at_edge, cursor.age + length, knot),
            cursor.panel - at_edge,
            cursor.piece + ~at_edge,
            cursor.active,
            Response(so_far.local + local, so_far.past + past, evicted, so_far.cells + 1),
        )
        active = cursor.active & ~missing & (moved.panel >= 0) & continues(moved)
        # A node that has finished stays on a cell where its numbers are finite.
        time, age, panel, piece = select(active, moved[:4], cursor[:4])
        return _Cursor(time, age, panel, piece, active, moved.response)

    times = trial.times(lag + first_age)
    panel = history.panel_at(times)
    zero = Response(jnp.zeros((ORDER, ORDER)), jnp.zeros(ORDER), jnp.bool_(False), jnp.int32(0))
    ages, active = jnp.full(ORDER, first_age, float), trial.active & (panel >= 0)
    first = _Cursor(jnp.where(active, times, 0.0), ages, panel, 0 * panel, active, zero)
    return lax.while_loop(lambda cursor: cursor.active.any(), cell, first).response


def tabulated(trial: TrialStep, signal: int, lag: Any, ages: Array, values: Array) -> Response:
    """Convolution with a piecewise linear stage."""
    widths = jnp.diff(ages)
    slopes = jnp.diff(values) / jnp.where(widths > 0, widths, 1.0)

    def weights_of(cursor: _Cursor, length: Array) -> Array:
        piece = cursor.piece if ages.size > 2 else np.zeros(ORDER, int)
        along = (cursor.age - ages[piece])[:, None] + length[:, None] * NODES[None]
        heights = values[piece][:, None] + slopes[piece][:, None] * along
        return length[:, None] * WEIGHTS[None] * heights

    def next_age(cursor: _Cursor) -> Array:
        return ages[cursor.piece + 1]

    def continues(cursor: _Cursor) -> Array:
        return cursor.piece < ages.size - 1

    return _integrate(trial, signal, lag, ages[0], next_age, weights_of, continues)


class GammaRule:
    """Quadrature against a gamma density, which is not smooth at age 0."""

    def __init__(self, stage: Gamma) -> None:
        shape = self.shape = stage.shape
        self.rate = stage.rate
        self.constant = shape * jnp.log(self.rate) - gammaln(shape)
        # ∫ x^(shape − 1) P_n(2x − 1) dx over [0, 1] gives the weights of the first cell.
        _, moments = lax.scan(
            lambda context, n: (context * (shape - n) / (shape + n), context),
            1 / jnp.asarray(shape),
            np.arange(1.0, ORDER + 1),
        )
        self.first_weights = moments @ TO_LEGENDRE

    def density(self, age: Array, power_of: Array | None = None) -> Array:
        """0 at age 0. `power_of` takes the place of the age in the power."""
        base = age if power_of is None else power_of
        log = (self.shape - 1) * jnp.log(jnp.where(base > 0, base, 1.0)) - self.rate * age
        return jnp.exp(jnp.where(base > 0, self.constant + log, -jnp.inf))

    def __call__(self, trial: TrialStep, signal: int, lag: Any, weight: Array) -> Response:
        """Older ages are left out once density × `weight` is below the integral so far."""

        def next_age(cursor: _Cursor) -> Array:
            stride = 4 * jnp.sqrt(jnp.maximum(self.shape, 1.0)) / self.rate
            later = jnp.minimum(4 * cursor.age, cursor.age + stride)
            return lax.stop_gradient(jnp.where(cursor.age > 0, later, 1 / self.rate))

        def weights_of(cursor: _Cursor, length: Array) -> Array:
            later, length = (cursor.age > 0)[:, None], length[:, None]
            ages = cursor.age[:, None] + length * NODES[None]
            rule = jnp.where(later, WEIGHTS[None], self.first_weights[None])
            return length * rule * self.density(ages, jnp.where(later, ages, length))

        def continues(cursor: _Cursor) -> Array:
            before_mean = cursor.age * self.rate < self.shape
            return before_mean | (self.density(cursor.age) * weight > abs(cursor.response.past))

        return _integrate(trial, signal, lag, 0.0, next_age, weights_of, continues)
