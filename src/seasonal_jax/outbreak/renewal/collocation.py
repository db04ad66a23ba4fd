"""Volterra collocation: the renewal equation of an outbreak, one panel (time step) after another.

On each panel the incidence is a polynomial that meets the equation at the Gauss nodes. Its last
coefficients control the step size, relative to the recent size of each signal, so that a trough of
any depth is as accurate as a peak. Derivatives are those of the panels taken, in forward mode.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.model.evaluate_seasons import breakpoints_of, on_pieces
from seasonal_jax.model.parameters import all_hold
from seasonal_jax.model.renewal.epidemic import RenewalEpidemicModel
from seasonal_jax.model.renewal.model import Renewal
from seasonal_jax.model.renewal.season_breaks import is_formula, with_found_breaks
from seasonal_jax.numerics.control_flow import select
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.implicit_diff import implicit_newton_steps, stop_gradient
from seasonal_jax.numerics.status import Status, first_failure, status_unless
from seasonal_jax.outbreak.renewal.breakpoints import BreakpointState, BreakpointTracker
from seasonal_jax.outbreak.renewal.convolution import TrialStep
from seasonal_jax.outbreak.renewal.history import ORDER, TO_LEGENDRE, WEIGHTS, History, negligible
from seasonal_jax.outbreak.renewal.kernel_chains import CASES, KernelChains, StageContext, combine

# A run may do the work of this many steps, each of which costs as much as so many cells.
MAX_STEPS, _CELLS = 300_000, 5
_NEWTON_STEPS = 8
# The recent size of a signal decays at this rate, in units of its mean age.
_LEVEL_DECAY = 10.0
# In a panel narrower than this share of that age, what counts is the error of the integral.
_NARROW = 0.01


class Panel(NamedTuple):
    """The last panel accepted. Its times are since the start."""

    begin: Array
    end: Array
    values: Array  # (signal, node)
    levels: Array  # the recent size of each signal
    errors: Array  # the absolute error of each between the nodes
    new: Array  # the cases on it
    cases: Array  # all so far, with the introduced
    unresolved: Array  # the relative errors beyond the tolerance that rounding forced, added up


class SolverState(NamedTuple):
    """Once `status` is a failure, the state no longer changes."""

    panel: Panel
    history: History
    tracking: BreakpointState
    width: Array  # the one to try next
    steps: Array
    work: Array  # in cells
    status: Array


class CollocationStepper:
    """`tolerance` bounds the relative error on a panel. Only `compartments` are output."""

    def __init__(
        self, model: RenewalEpidemicModel, tolerance: ArrayLike, compartments: Sequence[str] = ()
    ) -> None:
        form = model.epidemic_form()
        if is_formula(form.contact):
            form = eqx.tree_at(lambda x: x.contact, form, with_found_breaks(form.contact))
        self.form = form
        valid = all_hold(stop_gradient(model).all_conditions())
        self.validity = status_unless(valid, Status.INVALID_MODEL)
        self.tolerance = stop_gradient(jnp.asarray(tolerance, float))
        self.chains = chains = KernelChains(form, compartments)
        linear = Renewal(form.contact, form.kernel, model.period)
        self.start, self.period = jnp.asarray(model.start), jnp.asarray(model.period)
        self.tracker = BreakpointTracker(chains, breakpoints_of(linear), self.start)
        self._on_piece = on_pieces(linear)
        # At rest the error estimate sees nothing, and a wide panel could hide a season.
        widest = stop_gradient(self.period) / (32 if is_formula(form.contact) else 6)
        self._max_width = jnp.minimum(widest, 4 * chains.generation_time)

    def initial_state(self, status: ArrayLike = 0) -> SolverState:
        chains, zero = self.chains, jnp.zeros(())
        values = chains.initial[:, None] * np.ones((1, ORDER))
        levels = stop_gradient(self.form.introduced * chains.masses / chains.ages)
        return SolverState(
            Panel(zero, zero, values, levels, 0 * levels, zero, zero + self.form.introduced, zero),
            History.empty(len(values)),
            self.tracker.first(),
            self._max_width / 8,
            jnp.int32(0),
            jnp.int32(0),
            first_failure(self.validity, status),
        )

    def attempt(self, now: SolverState, active: Array) -> tuple[SolverState, Array]:
        """Try one panel, and say whether it was accepted. Nothing moves unless `active`."""
        last, chains = now.panel, self.chains
        begin, target = last.end, self.tracker.next(now.tracking)
        distance = stop_gradient(target - begin)
        lands = distance <= 1.05 * now.width
        step = jnp.where(distance < 2 * now.width, distance / 2, now.width)
        end = jnp.where(lands, target + jnp.maximum(-distance, 0.0), begin + step)

        trial = TrialStep(now.history, begin, end, last.values, active)
        passed = self.tracker.passed(now.tracking)
        context = StageContext(passed, stop_gradient(100 * last.cases / self.tolerance))
        maps, evicted, cells = chains.on_panel(trial, context)
        at = self._on_piece(now.tracking.piece)
        contact = jax.vmap(lambda time: at(time).contact)(self.start + trial.times())
        cases, solved = self._cases(trial, maps, contact)
        values = jnp.stack(maps) @ jnp.append(cases, 1.0)

        width = stop_gradient(trial.width)
        tails = abs(stop_gradient(values) @ TO_LEGENDRE[-2:].T) @ np.array([0.2, 1.0])
        errors = self._error(values, tails, contact, last.levels, width, end)
        error, allowed, levels = stop_gradient(errors)
        error = jnp.where(solved & (error < jnp.inf), error, jnp.inf)
        accepted = active & (error <= allowed) & ~evicted
        # A rejection often means a singularity, where the error falls slowly with the width.
        power = jnp.where(accepted, 1 / (ORDER - 1), 1 / 5)
        proposed = width * jnp.clip(0.8 * (allowed / error) ** power, 0.05, 4.0)
        proposed = jnp.where(accepted & lands, jnp.maximum(now.width, proposed), proposed)

        new = trial.width * (values[CASES] @ WEIGHTS)
        unresolved = last.unresolved + jnp.maximum(error - self.tolerance, 0.0)
        panel = Panel(begin, end, values, levels, tails, new, last.cases + new, unresolved)
        stuck = ~accepted & ~(width > 16 * epsilon() * end + negligible() ** 0.3 * self._max_width)
        status = first_failure(
            status_unless(~evicted & (now.work < MAX_STEPS * _CELLS), Status.TOO_MANY_STEPS),
            status_unless(~stuck, Status.NOT_FINITE),
        )
        after = SolverState(
            select(accepted, panel, last),
            now.history.extended(accepted, end, values),
            self.tracker.reached(now.tracking, end, accepted & lands),
            jnp.where(active, jnp.minimum(proposed, self._max_width), now.width),
            now.steps + active,
            now.work + active * jnp.int32(_CELLS + cells),
            jnp.where(active, status, now.status),
        )
        return after, accepted

    def _cases(self, trial: TrialStep, maps: list[Array], contact: Array) -> tuple[Array, Array]:
        """Solve cases = susceptible share × force of infection at the nodes, by Newton's method."""
        hosts, generation_time = self.form.population, self.chains.generation_time
        share = self.chains.susceptible(maps) / hosts
        # A tiny background force of infection prevents underflow. It depends on the tolerance, so
        # if it ever matters, the error between two runs shows it.
        background = stop_gradient(negligible() * self.tolerance * hosts / generation_time)
        force = contact[:, None] * combine(self.chains.force, maps)
        force += background * np.eye(ORDER + 1)[-1:]

        def residual(cases: Array, share: Array, force: Array) -> Array:
            return cases - _affine(share, cases) * _affine(force, cases)

        fixed = stop_gradient((share, force))

        def improve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            (cases, _, _, count), (share, force) = carry, fixed
            slopes = _affine(force, cases)[:, None] * share + _affine(share, cases)[:, None] * force
            inverse = jnp.linalg.inv(np.eye(ORDER) - slopes[:, :-1])
            change = inverse @ residual(cases, share, force)
            solved = abs(change).max() <= epsilon() ** 0.4 * abs(cases).max() + background
            return cases - change, inverse, solved, count + 1

        first = (jnp.zeros(ORDER), jnp.eye(ORDER), jnp.bool_(False), jnp.int32(0))
        root, inverse, solved, _ = lax.while_loop(
            lambda carry: trial.active & ~carry[2] & (carry[3] < _NEWTON_STEPS), improve, first
        )
        cases = implicit_newton_steps(lambda x: x - inverse @ residual(x, share, force), root)
        return cases, solved

    def _error(
        self, values: Array, tails: Array, contact: Array, levels: Array, width: Array, end: Array
    ) -> tuple[Array, Array, Array]:
        """The largest relative error in a signal, the error allowed, and the new recent sizes."""
        ages, sizes = self.chains.ages, abs(values).max(axis=1)
        weights = jnp.minimum(width / (_NARROW * ages), 1.0)
        levels = jnp.maximum(levels * jnp.exp(-_LEVEL_DECAY * width / ages), weights * sizes)
        # Cases that begin from nothing, after a long delay, have no size of their own yet.
        chains, per_host = self.chains, contact / self.form.population
        expected = jnp.max(per_host * chains.susceptible(values)) * combine(chains.force, levels)
        floor = jnp.where(weights[CASES] < 1, expected, 0.0)
        # Where hosts return after a fixed time S is a difference, and a tiny one is rounding.
        noise = jnp.max(per_host * combine(chains.force, values) * combine(chains.waiting, values))
        floor = jnp.maximum(floor, 64 * epsilon() * noise / self.tolerance)
        scales = jnp.maximum(levels, floor * chains.masses) + negligible() * epsilon()
        error = jnp.max(weights * tails / scales)
        # The rounding of times is noise in the values, which no narrower panel would cure.
        rounding = epsilon() * (64 + 2 * end / jnp.maximum(width, _NARROW * ages[CASES]))
        return error, self.tolerance + rounding, levels


def _affine(matrix: Array, cases: Array) -> Array:
    return matrix[:, :-1] @ cases + matrix[:, -1]
