"""NumPyro's No-U-Turn sampler, started at the posterior's mode with the Hessian as its metric."""

import dataclasses
import functools
import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array, lax

from seasonal_jax.errors import ComputationError
from seasonal_jax.inference.bayes.preconditioner import Preconditioner
from seasonal_jax.inference.bayes.priors import Priors
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.likelihood.problem import Problem
from seasonal_jax.inference.mle.objective import MAX_FORWARD
from seasonal_jax.inference.mle.result import FitDetails
from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.progress import Announce
from seasonal_jax.threads import map_in

# The relative error allowed in a step of the solver is the first of these that is good enough.
_TOLERANCES = tuple(map(np.asarray, (1e-4, 1e-6, 1e-8)))
_LOG_DENSITY_ERROR = 1e-3
MAX_DEPTH = 10
# Draws between two updates of the progress bar, and so between two chances to interrupt.
_BLOCK = 25
# The last draws of the warm-up adapt the step size alone.
_STEP_SIZE_WINDOW = 50
_MAX_NEWTON_STEPS = 40


class Settings(NamedTuple):
    chains: int
    draws: int
    warmup: int
    target_accept: float
    seed: int


class TargetDensity(eqx.Module):
    """The posterior in the coordinates z of a preconditioner."""

    problem: Problem
    priors: Priors
    preconditioner: Preconditioner
    tolerance: Floats

    @property
    def size(self) -> int:
        return len(self.preconditioner.centre)

    @property
    def forward(self) -> bool:
        return self.size <= MAX_FORWARD

    def values(self, z: Array) -> tuple[Array, Array]:
        return self.priors.values(self.preconditioner.point(z))

    def potential(self, z: Array) -> Array:
        """Minus the log density. Where the model fails it is NaN, which NUTS rejects."""
        values, log_jacobian = self.values(z)
        mode = Mode(reverse=not self.forward)
        likelihood = self.problem.log_likelihood(values, self.tolerance, mode)
        return -(likelihood + self.priors.log_density(values) + log_jacobian)


class Chains(NamedTuple):
    """Each array has the chains along its first axis and the draws along its second."""

    points: Any  # in the unconstrained coordinates of `Priors`
    values: Any
    statistics: dict[str, Any]  # under ArviZ's names


@compiled
def _potential_and_gradient(target: TargetDensity, z: Any) -> tuple[Array, Array]:
    if not target.forward:
        return jax.value_and_grad(target.potential)(z)
    gradient, value = jax.jacfwd(lambda z: (target.potential(z),) * 2, has_aux=True)(z)
    return value, gradient


def _evaluate(target: TargetDensity, z: Any) -> tuple[float, Floats]:
    value, gradient = map(np.asarray, _potential_and_gradient(target, z))
    return (float(value) if np.isfinite([value, *gradient]).all() else np.inf), gradient


def _whitened_at_mode(target: TargetDensity) -> TargetDensity:
    """Newton's method, to a target whose mode is 0 and whose Hessian there is the identity.

    Priors and bounds move the mode away from the fit's optimum and change the curvature, and they
    may be all that identifies a direction which the data leave flat.
    """
    size = target.size
    for _ in range(_MAX_NEWTON_STEPS):
        centre, axes = target.preconditioner.centre, target.preconditioner.axes
        value, gradient = _evaluate(target, np.zeros(size))
        if value == np.inf:
            raise ComputationError(
                "the posterior density is 0, or the model fails, where sampling would start; give "
                "priors that reach the fit's estimates, or fit again within bounds that match them"
            )
        moves = 0.02 * np.eye(size)
        ahead, behind = (np.array([_evaluate(target, z)[1] for z in zs]) for zs in (moves, -moves))
        hessian = np.where(np.isfinite(ahead - behind), (ahead - behind) / 0.04, np.eye(size))
        curvatures, rotation = np.linalg.eigh((hessian + hessian.T) / 2)
        basis = rotation / np.sqrt(np.maximum(abs(curvatures), 1e-4))
        # No direction is taken to be wider than a few factors of e.
        basis /= np.maximum(np.linalg.norm(axes @ basis, axis=0) / 3, 1)
        step = -basis @ (basis.T @ gradient)
        step /= max(1, np.linalg.norm(axes @ step))
        shorter = (step / 2**halvings for halvings in range(12))
        step = next((z for z in shorter if _evaluate(target, z)[0] < value), 0 * step)
        preconditioner = Preconditioner.linear(centre + axes @ step, axes @ basis)
        target = dataclasses.replace(target, preconditioner=preconditioner)
        if -step @ gradient < 0.01 and np.allclose(basis.T @ basis, np.eye(size), atol=0.5):
            break
    return target


def _loosest_tolerance(target: TargetDensity) -> TargetDensity:
    """The target with the cheapest tolerance that leaves its density as it is, near the mode."""
    points = np.outer([0, 1, -1], np.ones(target.size) / np.sqrt(target.size))
    exact = [_evaluate(target, z)[0] for z in points]
    for tolerance in _TOLERANCES[:-1]:
        loose = dataclasses.replace(target, tolerance=tolerance)
        if np.allclose([_evaluate(loose, z)[0] for z in points], exact, 0, _LOG_DENSITY_ERROR):
            return loose
    return target


def _initial_points(target: TargetDensity, chains: int, random: np.random.Generator) -> list[Any]:
    """A first point for each chain, overdispersed relative to the posterior, as R-hat needs."""
    size, starts = target.size, []
    ceiling = _evaluate(target, np.zeros(size))[0] + 25 + 10 * size
    for direction in 2 * random.standard_normal((chains, size)):
        for shrunk in itertools.count():
            value, gradient = _evaluate(target, z := direction / 2**shrunk)
            if value <= ceiling:
                starts.append((z, np.asarray(value), gradient))
                break
    return starts


@compiled
def _advance(
    target: TargetDensity, start: Any, key: Any, state: Any, warmup: int, acceptance: Any
) -> tuple[Any, Any]:
    """A chain's next block of draws. With no `state`, only the state in which it begins."""
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo

    # NumPyro's kernel keeps its settings from the call that makes a first state.
    begin, step = hmc(target.potential)
    first = begin(
        ParamInfo(*start),
        warmup,
        step_size=0.25,
        adapt_mass_matrix=False,
        target_accept_prob=acceptance,
        trajectory_length=None,  # pyright: ignore[reportArgumentType]
        max_tree_depth=MAX_DEPTH,
        forward_mode_differentiation=target.forward,
        rng_key=key,
    )
    if state is None:
        return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), first), None

    def draw(state: Any, _: None) -> tuple[Any, Chains]:
        state = step(state)
        statistics = {
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "acceptance_rate": state.accept_prob,
            "n_steps": state.num_steps,
            "step_size": state.adapt_state.step_size,
        }
        point = target.preconditioner.point(state.z)
        return state, Chains(point, target.values(state.z)[0], statistics)

    return lax.scan(draw, state, length=_BLOCK)


def _state_in(target: TargetDensity, state: Any, point: Floats) -> Any:
    """A chain's state at the same point, in the coordinates of a new target."""
    z = target.preconditioner.z(point)
    value, gradient = map(np.asarray, _potential_and_gradient(target, z))
    return state._replace(z=z, potential_energy=value, z_grad=gradient)


def sample(details: FitDetails, priors: Priors, settings: Settings, announce: Announce) -> Chains:
    start, random = priors.point_near(details.estimates), np.random.default_rng(settings.seed)
    preconditioner = Preconditioner.linear(start, 0.01 * np.eye(len(start)))
    target = TargetDensity(details.problem, priors, preconditioner, _TOLERANCES[-1])
    target = _loosest_tolerance(_whitened_at_mode(target))
    starts = _initial_points(target, settings.chains, random)
    keys = random.integers(2**32, size=(settings.chains, 2), dtype=np.uint32)

    def advance(start: Any, key: Any, state: Any) -> tuple[Any, Any]:
        acceptance = np.asarray(settings.target_accept)
        return jax.device_get(_advance(target, start, key, state, settings.warmup, acceptance))

    states = [advance(start, key, None)[0] for start, key in zip(starts, keys, strict=True)]
    ends, blocks = range(_BLOCK, settings.warmup + settings.draws + _BLOCK, _BLOCK), []
    finished = announce("sampling", len(ends))
    with ThreadPoolExecutor(min(settings.chains, os.cpu_count() or 1)) as pool:
        for end in ends:
            # The first block goes chain by chain, so that it is compiled once.
            each_chain = functools.partial(map_in, pool) if blocks else map
            states, drawn = zip(*each_chain(advance, starts, keys, states), strict=True)
            blocks.append(jax.tree.map(lambda *leaves: np.stack(leaves), *drawn))
            # NumPyro would adapt each chain alone and forget the Hessian: a far longer warm-up.
            if _BLOCK < end <= settings.warmup - _STEP_SIZE_WINDOW:
                points = np.concatenate([block.points for block in blocks[1:]], axis=1)
                preconditioner = target.preconditioner.fitted_to(np.concatenate(points))
                target = dataclasses.replace(target, preconditioner=preconditioner)
                states = [_state_in(target, *x) for x in zip(states, points[:, -1], strict=True)]
            finished()
    kept = slice(settings.warmup, settings.warmup + settings.draws)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1)[:, kept], *blocks)
