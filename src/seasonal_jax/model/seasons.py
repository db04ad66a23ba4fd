"""Seasonal forcing: parameters that are functions of the phase, t / period."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.errors import InputError
from seasonal_jax.model.parameters import Condition, Parameterised
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.ode.breakpoints import Breakpoints
from seasonal_jax.numerics.ode.events import resolved_quadrature
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.numerics.xla.trig import cos_turns, sin_turns

# What a field is to its season: a "level" that the value is proportional to, or a "log" of one, a
# relative "variation" about the mean, a "phase" in the period, a "duration" in it, or a "time".
Role = Literal["level", "log", "variation", "phase", "duration", "time"]
# The fields that are lists. Where a season differs by group, each of their items is an array.
LIST_FIELDS = ("breaks", "levels", "phases", "times", "values", "cos", "sin")
_MAX_KNOTS = 366


def _field(role: Role, **options: Any) -> Any:
    return eqx.field(metadata={"role": role}, **options)


def roles(owner: Any) -> dict[str, Role]:
    """The role of each field that has one, for a season, a covariate or their class."""
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    found = {field.name: field.metadata["role"] for field in fields if "role" in field.metadata}
    return {"values": "log"} if isinstance(owner, Spline) and owner.log else found


class Season(Parameterised):
    """A parameter that repeats every period. Call it with a phase, or an array of them."""

    @abc.abstractmethod
    def __call__(self, phase: Any) -> Array: ...

    @abc.abstractmethod
    def average(self) -> Array:
        """The mean over a period."""

    @abc.abstractmethod
    def extremes(self) -> Array:
        """Phases among which the season is least and greatest, or a fine grid."""

    def knots(self) -> Array:
        """The ascending phases in [0, 1) at which the season jumps or kinks."""
        return jnp.zeros(0)

    def piece(self, index: Array) -> Callable[[Array], Array]:
        """The smooth function from knot `index` to the next, both ends included.

        Index −1 is the piece that ends at the first knot, so its phases may be negative.
        """
        return self


def _numbers(owner: Parameterised, *names: str, lists: bool = False) -> None:
    """Refuse fields of the wrong kind, which no condition could be asked of."""
    for name in names:
        value = getattr(owner, name)
        by_group = isinstance(owner, Season) and roles(owner).get(name) != "phase"
        if not eqx.is_inexact_array(value) or (
            lists and not (value.ndim == 1 or (value.ndim and by_group))
        ):
            kind = "a list of numbers" if lists else "a number"
            raise InputError(f"{owner.where}{name} must be {kind}, not {value!r:.40}")


def _points(owner: Parameterised, positions: str, heights: str) -> list[Condition]:
    _numbers(owner, positions, heights, lists=True)
    x, y = getattr(owner, positions), getattr(owner, heights)
    return [
        (x.size > 0, f"{positions} is empty; give at least one"),
        (
            x.size == len(y),
            f"{heights} has {len(y)} values for {x.size} {positions}; give one each",
        ),
        ((x[1:] > x[:-1]).all(), f"{positions} are out of order; each must exceed the one before"),
    ]


def _within_period(phases: Array, name: str) -> Condition:
    message = f"{name} must be at least 0 and below 1: they are shares of the period"
    return ((phases >= 0) & (phases < 1)).all(), message


def _ends(knots: Array, index: Array) -> tuple[Array, Array]:
    wrapped = jnp.concatenate([knots[-1:] - 1, knots, knots[:1] + 1])
    return wrapped[index + 1], wrapped[index + 2]


def _lengths(knots: Array) -> Array:
    return jnp.diff(knots, append=knots[:1] + 1)


def _weighted(weights: Array, rows: Any) -> Array:
    return jnp.sum(weights.reshape(-1, *[1] * (rows.ndim - 1)) * rows, axis=0)


class Cosine(Season):
    """mean · (1 + amplitude · cos 2π(phase − peak)).

    >>> float(sj.Cosine(100, 0.5, peak=0.25)(0.25))
    150.0
    """

    mean: Any = _field("level")
    amplitude: Any = _field("variation")
    peak: Any = _field("phase", default=0.0)

    def __call__(self, phase: Any) -> Array:
        return self.mean * (1 + self.amplitude * cos_turns(jnp.subtract(phase, self.peak)))

    def average(self) -> Array:
        return self.mean * jnp.ones_like(self.amplitude * self.peak)

    def extremes(self) -> Array:
        return jnp.arange(16) / 16 if self.peak.ndim else jnp.stack([self.peak, self.peak + 0.5])

    def conditions(self) -> list[Condition]:
        _numbers(self, "mean", "amplitude", "peak")
        message = "amplitude cannot exceed 1: it is a share of the mean, as in 0.2 for 20%"
        return [((abs(self.amplitude) <= 1).all(), message)]


class Steps(Season):
    """`levels[k]` from `breaks[k]` to the next break, wrapping round: school terms, campaigns.

    >>> float(sj.Steps([0.25, 0.5], [8, 2])(0.1))
    2.0
    """

    breaks: Any = _field("phase")
    levels: Any = _field("level")

    def __call__(self, phase: Any) -> Array:
        return jnp.asarray(self.levels)[jnp.searchsorted(self.breaks, phase % 1, "right") - 1]

    def average(self) -> Array:
        return _weighted(_lengths(self.breaks), self.levels)

    def extremes(self) -> Array:
        return self.breaks + _lengths(self.breaks) / 2

    def knots(self) -> Array:
        return jnp.asarray(self.breaks)

    def piece(self, index: Array) -> Callable[[Array], Array]:
        level = jnp.asarray(self.levels)[index]
        return lambda _: level

    def conditions(self) -> list[Condition]:
        return [*_points(self, "breaks", "levels"), _within_period(self.breaks, "breaks")]


class Table(Season):
    """Linear between the points, wrapping round: a mosquito survey.

    >>> float(sj.Table([0.25, 0.75], [10, 30])(0.0))
    20.0
    """

    phases: Any = _field("phase")
    values: Any = _field("level")

    def __call__(self, phase: Any) -> Array:
        return self.piece(jnp.searchsorted(self.phases, phase % 1, "right") - 1)(phase % 1)

    def average(self) -> Array:
        return _weighted(_lengths(self.phases), self.values + jnp.roll(self.values, -1, 0)) / 2

    def extremes(self) -> Array:
        return self.knots()

    def knots(self) -> Array:
        return jnp.asarray(self.phases)

    def piece(self, index: Array) -> Callable[[Array], Array]:
        begin, end = _ends(self.knots(), index)
        first, last = jnp.asarray(self.values)[index], jnp.roll(self.values, -1, 0)[index]

        def line(phase: Array) -> Array:
            share = (phase - begin) / (end - begin)
            return (1 - share) * first + share * last

        return line

    def conditions(self) -> list[Condition]:
        return [*_points(self, "phases", "values"), _within_period(self.phases, "phases")]


class Harmonics(Season):
    """mean · (1 + Σ cos[k−1] cos 2πk·phase + sin[k−1] sin 2πk·phase).

    >>> float(sj.Harmonics(10, cos=[0.25, 0.25], sin=[0.1])(0.0))
    15.0
    """

    mean: Any = _field("level")
    cos: Any = _field("variation", default=())
    sin: Any = _field("variation", default=())

    def __call__(self, phase: Any) -> Array:
        phase = jnp.asarray(phase, float)
        total = jnp.ones_like(phase)
        for wave, weights in ((cos_turns, self.cos), (sin_turns, self.sin)):
            for k in range(len(weights)):
                total = total + weights[k] * wave((k + 1) * phase)
        return self.mean * total

    def average(self) -> Array:
        return self.mean * jnp.ones(np.broadcast_shapes(self.cos.shape[1:], self.sin.shape[1:]))

    def extremes(self) -> Array:
        points = 64 * max(len(self.cos), len(self.sin), 1)
        return jnp.arange(points) / points

    def conditions(self) -> list[Condition]:
        _numbers(self, "mean")
        _numbers(self, "cos", "sin", lists=True)
        return [
            (len(getattr(self, name)) <= 64, f"{name} has more than 64 harmonics; use a table")
            for name in ("cos", "sin")
        ]


class Spline(Season):
    """A periodic cubic B-spline, or with `log` its exponential, as in King et al. (2008).

    `values[k]` weighs the basis function that peaks at the phase k / len(values). The curve is
    smoother than its values, and stays within their range.

    >>> float(sj.Spline([6, 12, 6, 0])(0.25))
    10.0
    """

    values: Any = _field("level")
    log: bool = eqx.field(static=True, default=False)

    def __call__(self, phase: Any) -> Array:
        phase = jnp.asarray(phase, float) % 1
        return self.piece(jnp.floor(phase * len(self.values)).astype(int))(phase)

    def average(self) -> Array:
        if not self.log:
            return jnp.mean(self.values, axis=0)
        phases, weights = Breakpoints(jnp.ones(()), self.knots()).quadrature(32 * len(self.values))
        return _weighted(weights, jax.vmap(self)(phases))

    def extremes(self) -> Array:
        return jnp.arange(16 * len(self.values)) / (16 * len(self.values))

    def knots(self) -> Array:
        return jnp.asarray(np.arange(len(self.values)) / len(self.values))

    def piece(self, index: Array) -> Callable[[Array], Array]:
        size = len(self.values)
        a, b, c, d = (jnp.asarray(self.values)[(index + k) % size] for k in (-1, 0, 1, 2))

        def cubic(phase: Array) -> Array:
            # Each weight is positive, so a curve that falls to 0 keeps its relative accuracy.
            x, rest = phase * size - index, index + 1 - phase * size
            inner = b * (4 - 3 * x**2 * (1 + rest)) + c * (4 - 3 * rest**2 * (1 + x))
            value = (a * rest**3 + inner + d * x**3) / 6
            return jnp.exp(value) if self.log else value

        return cubic

    def conditions(self) -> list[Condition]:
        _numbers(self, "values", lists=True)
        return [
            (3 <= len(self.values) <= _MAX_KNOTS, f"values must hold 3 to {_MAX_KNOTS} numbers"),
            (isinstance(self.log, bool), "log must be true or false"),
        ]


class Campaign(Season):
    """`level` for a `length` of the period from the phase `start`, and `base` for the rest.

    It may run past the end of the period, into the beginning of the next.

    >>> sj.Campaign(0.875, 0.25, level=6)(np.array([0.0, 0.5])).tolist()
    [6.0, 0.0]
    """

    start: Any = _field("phase")
    length: Any = _field("duration")
    level: Any = _field("level")
    base: Any = _field("level", default=0.0)

    def __call__(self, phase: Any) -> Array:
        return jnp.where(jnp.subtract(phase, self.start) % 1 < self.length, self.level, self.base)

    def average(self) -> Array:
        return jnp.asarray(self.length * self.level + (1 - self.length) * self.base)

    def extremes(self) -> Array:
        return self.start + self.length / 2 + jnp.array([0.0, 0.5])

    def _wraps(self) -> Array:
        return self.start % 1 + self.length >= 1

    def knots(self) -> Array:
        begin, end = self.start % 1, self.start % 1 + self.length
        return jnp.where(self._wraps(), jnp.stack([end - 1, begin]), jnp.stack([begin, end]))

    def piece(self, index: Array) -> Callable[[Array], Array]:
        level = jnp.where((index == 0) ^ self._wraps(), self.level, self.base)
        return lambda _: level

    def conditions(self) -> list[Condition]:
        _numbers(self, "start", "length", "level", "base")
        if self.start.ndim or self.length.ndim:
            raise InputError(f"{self.where}start and length must be single numbers")
        message = "length must be from 0 to 1: it is a share of the period, as in 30/365"
        return [((self.length >= 0) & (self.length <= 1), message)]


class Periodic(Season):
    """Any JAX function of a phase in [0, 1), as a season.

    List in `breaks` the phases where it jumps or kinks, and the ends of any pulse shorter than a
    fiftieth of the period. A compartment model's solver finds them itself. A renewal model finds up
    to 8 kinks and jumps if `breaks` is empty, and refuses a function that hides more.
    If `function` is an Equinox module, its fields are parameters.

    >>> float(sj.Periodic(lambda phase: 8 * phase * (1 - phase))(1.5))
    2.0
    """

    function: Callable[[Array], Array]
    breaks: Any = _field("phase", default=())

    def __call__(self, phase: Any) -> Array:
        phase = jnp.asarray(phase, float) % 1
        return jax.vmap(self)(phase) if phase.ndim else jnp.asarray(self.function(phase), float)

    def average(self) -> Array:
        return _average(self)

    def extremes(self) -> Array:
        return Breakpoints(jnp.ones(()), self.knots()).quadrature(256)[0]

    def knots(self) -> Array:
        # The function need not join up at the end of the period.
        return jnp.concatenate([jnp.zeros(1), self.breaks])

    def piece(self, index: Array) -> Callable[[Array], Array]:
        begin, end = _ends(self.knots(), index)
        margin = 16 * epsilon()

        def inside(phase: Array) -> Array:
            nudge = jnp.clip(phase, begin + margin, end - margin) - phase
            return self(phase + jax.lax.stop_gradient(nudge))

        return inside

    def conditions(self) -> list[Condition]:
        _numbers(self, "breaks", lists=True)
        ascending = (self.breaks[1:] > self.breaks[:-1]).all()
        return [
            (callable(self.function), "function must be a function of the phase"),
            (ascending, "breaks are out of order; each must exceed the one before"),
            _within_period(self.breaks, "breaks"),
        ]


@compiled
def _average(season: Periodic) -> Array:
    breakpoints = Breakpoints(jnp.ones(()), season.knots())
    phases, weights = resolved_quadrature(lambda _: lambda t, _: season(t), breakpoints, (), 0.0)
    return jnp.tensordot(weights, season(phases), 1)


class Covariate(Parameterised):
    """A parameter that does not repeat, such as yearly births, as a function of the model's time.

    It is linear between the points and constant beyond them. Runs and fits accept it; whatever
    needs a periodic model refuses it.
    """

    times: Any = _field("time")
    values: Any = _field("level")

    def __call__(self, t: Any) -> Array:
        return jnp.interp(t, self.times, self.values)

    def conditions(self) -> list[Condition]:
        return _points(self, "times", "values")


# The seasons that a model file can write.
FILE_SEASONS = (Cosine, Steps, Table, Harmonics, Spline, Campaign)


def seasons_in(tree: Any) -> list[Season]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Season))
    return [node for node in nodes if isinstance(node, Season)]


def covariates_in(tree: Any) -> list[Covariate]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Covariate))
    return [node for node in nodes if isinstance(node, Covariate)]


def map_seasons(function: Callable[[Season], Any], tree: Any) -> Any:
    """`tree` with each season replaced, in the order of `seasons_in`."""
    return jax.tree.map(
        lambda node: function(node) if isinstance(node, Season) else node,
        tree,
        is_leaf=lambda node: isinstance(node, Season),
    )
