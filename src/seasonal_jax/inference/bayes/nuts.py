"""NumPyro's No-U-Turn sampler, started at the posterior's mode with the Hessian as its metric."""

import dataclasses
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
from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.progress import Announce

# The relative error allowed in a step of the solver is the first of these that is good enough.
_TOLERANCES = tuple(map(np.asarray, (1e-4, 1e-6, 1e-8)))
_LOG_DENSITY_ERROR = 1e-3
MAX_DEPTH = 10
# Draws between two updates of the progress bar, and so between two chances to interrupt.
_BLOCK = 25
# The last draws of the warm-up tune the step alone.
_SETTLING = 50
_MAX_NEWTON_STEPS = 40


class Plan(NamedTuple):
    chains: int
    draws: int
    warmup: int
    target_accept: float
    seed: int


class Target(eqx.Module):
    """The posterior in the coordinates z of a frame."""

    problem: Problem
    priors: Priors
    frame: Preconditioner
    tolerance: Floats

    @property
    def size(self) -> int:
        return len(self.frame.centre)

    @property
    def forward(self) -> bool:
        return self.size <= MAX_FORWARD

    def values(self, z: Array) -> tuple[Array, Array]:
        return self.priors.values(self.frame.point(z))

    def potential(self, z: Array) -> Array:
        """Minus the log density. Where the model fails it is NaN, which NUTS rejects."""
        values, stretch = self.values(z)
        mode = Mode(reverse=not self.forward)
        likelihood = self.problem.log_likelihood(values, self.tolerance, mode)
        return -(likelihood + self.priors.log_density(values) + stretch)


class Chains(NamedTuple):
    """Each array has the chains along its first axis and the draws along its second."""

    points: Any  # of the priors
    values: Any
    statistics: dict[str, Any]  # under ArviZ's names


@compiled
def _potential_and_slope(target: Target, z: Any) -> tuple[Array, Array]:
    if not target.forward:
        return jax.value_and_grad(target.potential)(z)
    slope, value = jax.jacfwd(lambda z: (target.potential(z),) * 2, has_aux=True)(z)
    return value, slope


def _probe(target: Target, z: Any) -> tuple[float, Floats]:
    value, slope = map(np.asarray, _potential_and_slope(target, z))
    return (float(value) if np.isfinite([value, *slope]).all() else np.inf), slope


def _whitened(target: Target) -> Target:
    """Newton's method, to a target whose mode is 0 and whose Hessian there is the identity.

    Priors and bounds move the mode away from the fit's optimum and change the curvature, and they
    may be all that fixes a direction which the data leave flat.
    """
    size = target.size
    for _ in range(_MAX_NEWTON_STEPS):
        centre, axes = target.frame.centre, target.frame.axes
        value, slope = _probe(target, np.zeros(size))
        if value == np.inf:
            raise ComputationError(
                "the posterior density is 0, or the model fails, where sampling would start; give "
                "priors that reach the fit's estimates, or fit again within bounds that match them"
            )
        ahead, behind = (
            np.array([_probe(target, z)[1] for z in sign * 0.02 * np.eye(size)]) for sign in (1, -1)
        )
        hessian = np.where(np.isfinite(ahead - behind), (ahead - behind) / 0.04, np.eye(size))
        curvatures, turned = np.linalg.eigh((hessian + hessian.T) / 2)
        basis = turned / np.sqrt(np.maximum(abs(curvatures), 1e-4))
        # No direction is taken to be wider than a few factors of e.
        basis /= np.maximum(np.linalg.norm(axes @ basis, axis=0) / 3, 1)
        step = -basis @ (basis.T @ slope)
        step /= max(1, np.linalg.norm(axes @ step))
        shorter = (step / 2**halvings for halvings in range(12))
        step = next((z for z in shorter if _probe(target, z)[0] < value), 0 * step)
        frame = Preconditioner.straight(centre + axes @ step, axes @ basis)
        target = dataclasses.replace(target, frame=frame)
        if -step @ slope < 0.01 and np.allclose(basis.T @ basis, np.eye(size), atol=0.5):
            break
    return target


def _loosened(target: Target) -> Target:
    """The target with the cheapest tolerance that leaves its density as it is, round the mode."""
    points = np.outer([0, 1, -1], np.ones(target.size) / np.sqrt(target.size))
    exact = [_probe(target, z)[0] for z in points]
    for tolerance in _TOLERANCES[:-1]:
        loose = dataclasses.replace(target, tolerance=tolerance)
        if np.allclose([_probe(loose, z)[0] for z in points], exact, 0, _LOG_DENSITY_ERROR):
            return loose
    return target


def _scattered(target: Target, chains: int, random: np.random.Generator) -> list[Any]:
    """A first point for each chain, wider apart than the posterior so that R-hat can tell."""
    size, starts = target.size, []
    ceiling = _probe(target, np.zeros(size))[0] + 25 + 10 * size
    for direction in 2 * random.standard_normal((chains, size)):
        for shrunk in itertools.count():
            value, slope = _probe(target, z := direction / 2**shrunk)
            if value <= ceiling:
                starts.append((z, np.asarray(value), slope))
                break
    return starts


@compiled
def _advance(
    target: Target, start: Any, key: Any, state: Any, warmup: int, acceptance: Any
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
        point = target.frame.point(state.z)
        return state, Chains(point, target.values(state.z)[0], statistics)

    return lax.scan(draw, state, length=_BLOCK)


def _moved(target: Target, state: Any, point: Floats) -> Any:
    """A chain's state at the same point, in the frame of a new target."""
    z = target.frame.z(point)
    value, slope = map(np.asarray, _potential_and_slope(target, z))
    return state._replace(z=z, potential_energy=value, z_grad=slope)


def sample(
    problem: Problem, priors: Priors, estimates: Floats, plan: Plan, announce: Announce
) -> Chains:
    start, random = priors.point_near(estimates), np.random.default_rng(plan.seed)
    frame = Preconditioner.straight(start, 0.01 * np.eye(len(start)))
    target = _loosened(_whitened(Target(problem, priors, frame, _TOLERANCES[-1])))
    starts = _scattered(target, plan.chains, random)
    keys = random.integers(2**32, size=(plan.chains, 2), dtype=np.uint32)

    def advance(start: Any, key: Any, state: Any) -> tuple[Any, Any]:
        acceptance = np.asarray(plan.target_accept)
        return jax.device_get(_advance(target, start, key, state, plan.warmup, acceptance))

    states = [advance(start, key, None)[0] for start, key in zip(starts, keys, strict=True)]
    ends, blocks = range(_BLOCK, plan.warmup + plan.draws + _BLOCK, _BLOCK), []
    finished = announce("sampling", len(ends))
    with ThreadPoolExecutor(min(plan.chains, os.cpu_count() or 1)) as pool:
        for end in ends:
            # The first block goes chain by chain, so that it is compiled once.
            states, drawn = zip(
                *(pool.map if blocks else map)(advance, starts, keys, states), strict=True
            )
            blocks.append(jax.tree.map(lambda *leaves: np.stack(leaves), *drawn))
            # NumPyro would adapt each chain alone and forget the Hessian: a far longer warm-up.
            if _BLOCK < end <= plan.warmup - _SETTLING:
                points = np.concatenate([block.points for block in blocks[1:]], axis=1)
                frame = target.frame.fitted_to(np.concatenate(points))
                target = dataclasses.replace(target, frame=frame)
                states = [_moved(target, *pair) for pair in zip(states, points[:, -1], strict=True)]
            finished()
    kept = slice(plan.warmup, plan.warmup + plan.draws)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1)[:, kept], *blocks)
