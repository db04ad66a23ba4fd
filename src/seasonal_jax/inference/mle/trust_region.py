"""Local maximisation within a box: Optax, preconditioned and held to a trust region.

Epidemic likelihoods are narrow curved ridges, on which plain L-BFGS takes hundreds of steps. Here
it works in coordinates whitened by the information matrix, which are renewed whenever the iterate
has moved far enough for them to be stale.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.inference.likelihood.parameter_transforms import Box, Floats
from seasonal_jax.inference.mle.objective import MAX_FORWARD, Search
from seasonal_jax.inference.mle.score_and_information import Point
from seasonal_jax.numerics.xla.compiler_options import compiler_options

OPTIMISERS = {
    "lbfgs": optax.scale_by_lbfgs(memory_size=8, scale_init_precond=False),
    "adam": optax.scale_by_adam(b1=0.5),
}
Optimiser = str | optax.GradientTransformation

# No step is longer than this, in coordinates where 1 is a factor of e.
_MAX_RADIUS = 2.0
# A search that stalls with less than this left to gain has reached the solver's noise.
_NEGLIGIBLE = 1e-3
_STEPS_PER_WHITENING = 8
# Steps that change the log-likelihood by less than this are close to an optimum.
_CLOSE = 1.0
# A schedule that warms up, or gradients that accumulate, may give no step for this many updates.
_MAX_IDLE = 1000

# (coordinates, whether the metric is needed) -> the point there
Evaluator = Callable[[Floats, bool], Search[Point]]


class LocalOptimum(NamedTuple):
    point: Point
    remaining_gain: float  # as the quadratic model predicts it
    converged: bool
    box: Box  # lowered where a rate grew without limit


def check_optimiser(optimiser: Any) -> None:
    if isinstance(optimiser, str):
        if optimiser not in OPTIMISERS:
            raise InputError(f"no optimiser {optimiser!r}; {suggest(optimiser, OPTIMISERS)}")
    elif not all(callable(getattr(optimiser, name, None)) for name in ("init", "update")):
        raise InputError(
            f"no optimiser {optimiser!r:.40}; give 'lbfgs', 'adam' or an Optax "
            "GradientTransformation, such as optax.adam(0.1)"
        )


@functools.cache
def _fresh_state(optimiser: str, size: int) -> Any:
    """Both begin from zeros, which need no compiling."""
    shapes = jax.eval_shape(OPTIMISERS[optimiser].init, np.zeros(size))
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)


@functools.cache
def _update(optimiser: str) -> Callable[..., Any]:
    return jax.jit(OPTIMISERS[optimiser].update, compiler_options=compiler_options())


@functools.partial(jax.jit, static_argnums=0)
def _own_update(update: Any, value: Any, gradient: Any, state: Any, position: Any) -> Any:
    # A line search gets the quadratic model; the trust region then tries its step on the data.
    def model(at: Any) -> Any:
        return value + (at - position) @ (gradient + (at - position) / 2)

    return update(gradient, state, position, value=value, grad=gradient, value_fn=model)


@functools.lru_cache(maxsize=8)
def _with_extra_arguments(init: Any, update: Any) -> optax.GradientTransformationExtraArgs:
    return optax.with_extra_args_support(optax.GradientTransformation(init, update))


class _QuadraticModel:
    """The quadratic model of the objective, in the coordinates that can move."""

    def __init__(self, point: Point, metric: Floats, movable: Any) -> None:
        self.movable = movable
        curvatures, axes = np.linalg.eigh(metric * np.outer(movable, movable))
        self.curvatures = np.maximum(curvatures, 1e-14 * curvatures[-1] + 1e-12)
        self.axes = axes * movable[:, None]
        self.slopes = point.gradient @ self.axes

    def damping(self, radius: float) -> float:
        """The least Levenberg-Marquardt damping, roughly, that keeps the step within the radius."""
        damping = 0.0
        for _ in range(30):
            step = self.slopes / (self.curvatures + damping)
            length = float(np.linalg.norm(step))
            if length <= 1.05 * radius:
                break
            shrinkage = (step**2 / (self.curvatures + damping)).sum()
            damping += (length / radius - 1) * length**2 / shrinkage
        return damping

    def gain(self) -> float:
        step = self.slopes / (self.curvatures + self.damping(1.0))
        return float(step @ (self.slopes - self.curvatures * step / 2))

    def whitening(self, radius: float) -> Floats:
        return self.axes / np.sqrt(self.curvatures + self.damping(radius))


class _WhitenedSteps:
    """A stretch of the optimiser's steps in one set of whitened coordinates."""

    def __init__(self, optimiser: str, whitening: Floats, gradient: Floats) -> None:
        self.optimiser, self.whitening = optimiser, whitening
        self.state = _fresh_state(optimiser, len(gradient))
        self.position, self.steps = np.zeros(len(gradient)), 0
        # Adam's steps are about 1 in each coordinate, whatever the gradient.
        typical = np.sqrt(np.mean((gradient @ whitening) ** 2))
        self.rate = 1.0 if optimiser == "lbfgs" else typical / 2

    def step(self, here: Point) -> Floats:
        downhill = -here.gradient @ self.whitening
        update, self.state = _update(self.optimiser)(downhill, self.state, self.position)
        move = -self.rate * np.asarray(update)
        self.position, self.steps = self.position + move, self.steps + 1
        return self.whitening @ move


class _TransformationSteps:
    """The same for a user's transformation, whose scale and sign are not known beforehand.

    Its first step is scaled to the minimum of the quadratic model along it, and later ones alike.
    """

    def __init__(self, optimiser: optax.GradientTransformation, whitening: Floats) -> None:
        if not isinstance(optimiser, optax.GradientTransformationExtraArgs):
            optimiser = _with_extra_arguments(optimiser.init, optimiser.update)
        self.update, self.whitening = optimiser.update, whitening
        self.position, self.steps, self.rate = np.zeros(len(whitening)), 0, 0.0
        self.state = optimiser.init(jax.numpy.asarray(self.position))

    def step(self, here: Point) -> Floats:
        downhill = -here.gradient @ self.whitening
        for _ in range(_MAX_IDLE):
            update, self.state = _own_update(
                self.update, -here.value, downhill, self.state, self.position
            )
            update = np.asarray(update, float)
            if update.any() or self.steps or not downhill.any():
                break
        else:
            raise InputError("the optimiser takes no step; give it a learning rate above 0")
        if not np.isfinite(update).all():
            if not self.steps:
                raise InputError("the optimiser's first step is not finite; check its settings")
            update = np.zeros_like(update)  # which ends this stretch
        if not self.steps and update.any():
            self.rate = -(downhill @ update) / (update @ update)
        self.position, self.steps = self.position + self.rate * update, self.steps + 1
        return self.whitening @ (self.rate * update)


def _blocked(at: Floats, direction: Floats, box: Box) -> Any:
    return ((at <= box[0]) & (direction <= 0)) | ((at >= box[1]) & (direction >= 0))


def _whitening(
    here: Point, metric: Floats, quadratic: _QuadraticModel, box: Box, radius: float
) -> Floats:
    """Coordinates on a bound stay there if the step, and not only the gradient, leads outwards."""
    while True:
        whitening = quadratic.whitening(radius)
        step = whitening @ (here.gradient @ whitening)
        blocked = quadratic.movable & _blocked(here.at, step, box)
        if not blocked.any():
            return whitening
        quadratic = _QuadraticModel(here, metric, quadratic.movable & ~blocked)


def _within(at: Floats, step: Floats, box: Box, radius: float) -> tuple[Floats, float]:
    """Where the step ends if cut short by the box and the radius, and the share of it taken."""
    bound = np.where(step > 0, box[1], box[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        room = np.where(step == 0, np.inf, (bound - at) / step)
        share = float(min(1.0, room.min(), 1.1 * radius / np.linalg.norm(step)))
    return np.where(room <= share, bound, at + share * step), share


def _secant_update(metric: Floats, step: Floats, change: Floats) -> Floats:
    """BFGS, with Powell's damping to keep the metric positive."""
    predicted = metric @ step
    expected, found = step @ predicted, step @ change
    if not (expected > 0 and np.isfinite(found)):
        return metric
    share = 1.0 if found > 0.2 * expected else 0.8 * expected / (expected - found)
    change = share * change + (1 - share) * predicted
    gained = np.outer(change, change) / (step @ change)
    return metric + gained - np.outer(predicted, predicted) / expected


def maximise(
    evaluate: Evaluator,
    start: Floats,
    box: Box,
    tolerance: float,
    max_steps: int,
    optimiser: Optimiser = "lbfgs",
    abandon: Callable[[list[float]], bool] = lambda _: False,
) -> Search[LocalOptimum]:
    """Maximise until less than `tolerance` is left to gain, or `abandon(values so far)` holds."""
    here = yield from evaluate(np.clip(start, *box), True)
    if here.value == -np.inf:
        return LocalOptimum(here, np.inf, False, box)
    # With many parameters the metric costs many gradients, so it is renewed that much less often.
    metric_interval = 1 if len(start) <= MAX_FORWARD else len(start) // 8
    metric, age, radius, values = here.metric, 0, 1.0, [here.value]
    inner, remaining_gain = None, np.inf
    for _ in range(max_steps * metric_interval):
        quadratic = _QuadraticModel(here, metric, ~_blocked(here.at, here.gradient, box))
        remaining_gain = quadratic.gain()
        if remaining_gain < tolerance or radius < 1e-9 or abandon(values[::metric_interval]):
            break
        if inner is None:
            whitening = _whitening(here, metric, quadratic, box, radius)
            if isinstance(optimiser, str):
                inner = _WhitenedSteps(optimiser, whitening, here.gradient)
            else:
                inner = _TransformationSteps(optimiser, whitening)
        step = inner.step(here)
        if not step @ here.gradient > 0 and inner.steps > 1:
            inner = None
            continue
        target, share = _within(here.at, step, box, radius)
        age += 1
        trial = yield from evaluate(target, age >= metric_interval)
        step, gained = target - here.at, trial.value - here.value
        expected = step @ here.gradient - step @ metric @ step / 2
        length, first = float(np.linalg.norm(step)), inner.steps == 1
        # A step that only reaches a bound may be too short to gain anything.
        hits_bound = share < 1 and length < radius and gained > -tolerance
        if first and not hits_bound and not gained > expected / 4:
            radius = min(radius, length) / 3
        elif gained > 0.7 * expected:
            radius = min(max(radius, 2 * length), _MAX_RADIUS)
        # A filter's information leaves out how the counts move its state, which matters close by.
        refines = here.noises is not None and abs(gained) < _CLOSE
        if refines:
            metric, inner = _secant_update(metric, step, here.gradient - trial.gradient), None
        if gained > 0 or hits_bound:
            if trial.cost > max(1.0, 1.2 * here.cost) and step.max() > 0:
                # Data that favour an instant stage would otherwise make each run ever slower.
                box, share = (box[0], np.where(step == step.max(), target, box[1])), 0.0
            here = trial
            if trial.metric is not None and not refines:
                metric, age = trial.metric, 0
        elif first and abs(expected) < 1e-3 * tolerance:
            break
        stale = (age == 0 and (gained > 1 or length > 0.3 * radius)) or share < 1
        spent = inner is None or inner.steps >= _STEPS_PER_WHITENING * metric_interval
        if not gained > 0 or stale or spent:
            inner = None
        values.append(here.value)
    return LocalOptimum(here, remaining_gain, remaining_gain < max(tolerance, _NEGLIGIBLE), box)
