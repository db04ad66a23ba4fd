"""One ascent to a local maximum within a box: Optax, preconditioned and held to a trust region.

Epidemic likelihoods are narrow curved ridges, on which plain L-BFGS takes hundreds of steps. Here
it works in coordinates whitened by the information matrix, which are renewed whenever the climb has
moved far enough for them to be stale.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from seasonal_jax.inference.likelihood.parameter_transforms import Box, Floats
from seasonal_jax.inference.mle.objective import MAX_FORWARD, Search
from seasonal_jax.inference.mle.score_and_information import Point

OPTIMISERS = {
    "lbfgs": optax.scale_by_lbfgs(memory_size=8, scale_init_precond=False),
    "adam": optax.scale_by_adam(b1=0.5),
}

# No step is longer than this, in coordinates where 1 is a factor of e.
_WIDEST_STEP = 2.0
# A climb that stalls with less than this left to gain has reached the solver's noise.
_NEGLIGIBLE = 1e-3
_STEPS_PER_WHITENING = 8

# (coordinates, whether the curvature is needed) -> the point there
Ask = Callable[[Floats, bool], Search[Point]]


class LocalOptimum(NamedTuple):
    point: Point
    left: float  # the gain still expected
    converged: bool
    box: Box  # lowered where a rate ran away


@functools.cache
def _fresh_state(optimiser: str, size: int) -> Any:
    return jax.jit(OPTIMISERS[optimiser].init)(np.zeros(size))


@functools.partial(jax.jit, static_argnums=0)
def _update(optimiser: str, slope: Any, state: Any, position: Any) -> Any:
    return OPTIMISERS[optimiser].update(slope, state, position)


class _QuadraticModel:
    """The quadratic model of the surface, in the coordinates that can move."""

    def __init__(self, point: Point, metric: Floats, movable: Any) -> None:
        self.movable = movable
        curvatures, axes = np.linalg.eigh(metric * np.outer(movable, movable))
        self.curvatures = np.maximum(curvatures, 1e-14 * curvatures[-1] + 1e-12)
        self.axes = axes * movable[:, None]
        self.slopes = point.gradient @ self.axes

    def damping(self, radius: float) -> float:
        """The least, to a few percent, that keeps Newton's step within the radius."""
        damping = 0.0
        for _ in range(30):
            step = self.slopes / (self.curvatures + damping)
            length = float(np.linalg.norm(step))
            if length <= 1.05 * radius:
                break
            damping += (
                (length / radius - 1) * length**2 / (step**2 / (self.curvatures + damping)).sum()
            )
        return damping

    def gain(self) -> float:
        step = self.slopes / (self.curvatures + self.damping(1.0))
        return float(step @ (self.slopes - self.curvatures * step / 2))

    def whitening(self, radius: float) -> Floats:
        return self.axes / np.sqrt(self.curvatures + self.damping(radius))


class _Leg:
    """A stretch of the optimiser's steps in one set of whitened coordinates."""

    def __init__(self, optimiser: str, whitening: Floats, gradient: Floats) -> None:
        self.optimiser, self.whitening = optimiser, whitening
        self.state = _fresh_state(optimiser, len(gradient))
        self.position, self.steps = np.zeros(len(gradient)), 0
        # Adam's steps are about 1 in each coordinate, whatever the slope.
        typical = np.sqrt(np.mean((gradient @ whitening) ** 2))
        self.rate = 1.0 if optimiser == "lbfgs" else typical / 2

    def step(self, gradient: Floats) -> Floats:
        downhill = -gradient @ self.whitening
        update, self.state = _update(self.optimiser, downhill, self.state, self.position)
        move = -self.rate * np.asarray(update)
        self.position, self.steps = self.position + move, self.steps + 1
        return self.whitening @ move


def _blocked(at: Floats, direction: Floats, box: Box) -> Any:
    return ((at <= box[0]) & (direction <= 0)) | ((at >= box[1]) & (direction >= 0))


def _whitening(
    here: Point, metric: Floats, bowl: _QuadraticModel, box: Box, radius: float
) -> Floats:
    """Coordinates on a bound stay there if the step, and not only the slope, leads outwards."""
    while True:
        whitening = bowl.whitening(radius)
        blocked = bowl.movable & _blocked(here.at, whitening @ (here.gradient @ whitening), box)
        if not blocked.any():
            return whitening
        bowl = _QuadraticModel(here, metric, bowl.movable & ~blocked)


def _within(at: Floats, step: Floats, box: Box, radius: float) -> tuple[Floats, float]:
    """Where the step ends if cut short by the box and the radius, and the share of it taken."""
    wall = np.where(step > 0, box[1], box[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        room = np.where(step == 0, np.inf, (wall - at) / step)
        share = float(min(1.0, room.min(), 1.1 * radius / np.linalg.norm(step)))
    return np.where(room <= share, wall, at + share * step), share


def maximise(
    ask: Ask,
    start: Floats,
    box: Box,
    enough: float,
    most_steps: int,
    optimiser: str = "lbfgs",
    abandon: Callable[[list[float]], bool] = lambda _: False,
) -> Search[LocalOptimum]:
    """Climb until less than `enough` is left to gain, or `abandon(values so far)` holds."""
    here = yield from ask(np.clip(start, *box), True)
    if here.value == -np.inf:
        return LocalOptimum(here, np.inf, False, box)
    # With many parameters the metric costs many gradients, so it is renewed that much less often.
    lasts = 1 if len(start) <= MAX_FORWARD else len(start) // 8
    metric, age, radius, values = here.metric, 0, 1.0, [here.value]
    leg, left = None, np.inf
    for _ in range(most_steps * lasts):
        bowl = _QuadraticModel(here, metric, ~_blocked(here.at, here.gradient, box))
        left = bowl.gain()
        if left < enough or radius < 1e-9 or abandon(values[::lasts]):
            break
        leg = leg or _Leg(optimiser, _whitening(here, metric, bowl, box, radius), here.gradient)
        step = leg.step(here.gradient)
        if not step @ here.gradient > 0 and leg.steps > 1:
            leg = None
            continue
        target, share = _within(here.at, step, box, radius)
        age += 1
        trial = yield from ask(target, age >= lasts)
        step, gained = target - here.at, trial.value - here.value
        expected = step @ here.gradient - step @ metric @ step / 2
        length, first = float(np.linalg.norm(step)), leg.steps == 1
        # A step that only reaches a bound may be too short to gain anything.
        docks = share < 1 and length < radius and gained > -enough
        if first and not docks and not gained > expected / 4:
            radius = min(radius, length) / 3
        elif gained > 0.7 * expected:
            radius = min(max(radius, 2 * length), _WIDEST_STEP)
        if gained > 0 or docks:
            if trial.effort > max(1.0, 1.2 * here.effort) and step.max() > 0:
                # Data that favour an instant stage would otherwise make each run ever slower.
                box, share = (box[0], np.where(step == step.max(), target, box[1])), 0.0
            here = trial
            if trial.metric is not None:
                metric, age = trial.metric, 0
        elif first and abs(expected) < 1e-3 * enough:
            break
        stale = (age == 0 and (gained > 1 or length > 0.3 * radius)) or share < 1
        if not gained > 0 or stale or leg.steps >= _STEPS_PER_WHITENING * lasts:
            leg = None
        values.append(here.value)
    return LocalOptimum(here, left, left < max(enough, _NEGLIGIBLE), box)
