"""Solving the renewal equation of an outbreak, one panel after another.

On each panel the new cases are a polynomial that meets the equation at the Gauss nodes. Its last
coefficients control the width, relative to the recent size of each signal, so that a trough of any
depth is as accurate as a peak. Derivatives are those of the panels taken, in forward mode.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.model.evaluate_seasons import breakpoints_of, on_pieces
from seasonal_jax.model.parameters import all_hold
from seasonal_jax.model.renewal.epidemic import RenewalEpidemicModel
from seasonal_jax.model.renewal.model import Renewal
from seasonal_jax.numerics.control_flow import select
from seasonal_jax.numerics.estimate import Status, epsilon, first_failure, status_unless
from seasonal_jax.numerics.implicit_diff import implicit_newton_steps, stop_gradient
from seasonal_jax.outbreak.renewal.breakpoints import Breaks, Progress
from seasonal_jax.outbreak.renewal.convolution import TrialStep
from seasonal_jax.outbreak.renewal.history import ORDER, TO_LEGENDRE, WEIGHTS, History
from seasonal_jax.outbreak.renewal.kernel_chains import CASES, KernelChains, Moment, mixed

# A run may do the work of this many steps, each of which costs as much as so many cells.
MAX_STEPS, _CELLS = 300_000, 5
_NEWTON_STEPS = 8
# The recent size of a signal is forgotten at this rate, in units of its mean age.
_FORGETTING = 10.0
# In a panel narrower than this share of that age, what counts is the error of the integral.
_BRIEF = 0.01


def negligible() -> float:
    """A share of the hosts near the bottom of the range of floats."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) / epsilon() ** 2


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
    """Where a run has got to. Once `status` is a failure it moves no further."""

    panel: Panel
    history: History
    progress: Progress
    width: Array  # the one to try next
    steps: Array
    work: Array  # in cells
    status: Array


class CollocationStepper:
    """`tolerance` bounds the relative error on a panel. `watched` names compartments to keep."""

    def __init__(
        self, model: RenewalEpidemicModel, tolerance: ArrayLike, watched: Sequence[str] = ()
    ) -> None:
        self.form = form = model.epidemic_form()
        self.validity = status_unless(
            all_hold(stop_gradient(model).all_conditions()), Status.INVALID_MODEL
        )
        self.tolerance = stop_gradient(jnp.asarray(tolerance, float))
        self.network = KernelChains(form, watched)
        linear = Renewal(form.contact, form.kernel, model.period)
        self.start, self.period = jnp.asarray(model.start), jnp.asarray(model.period)
        self.breaks = Breaks(self.network, breakpoints_of(linear), self.start)
        self._on_piece = on_pieces(linear)
        # At rest the error estimate sees nothing, and a wide panel could hide a season.
        self._widest = stop_gradient(jnp.minimum(self.period / 6, 4 * self.network.generation))

    def outset(self, status: ArrayLike = 0) -> SolverState:
        network, zero = self.network, jnp.zeros(())
        values = network.initial[:, None] * np.ones((1, ORDER))
        levels = stop_gradient(self.form.introduced * network.masses / network.ages)
        return SolverState(
            Panel(zero, zero, values, levels, 0 * levels, zero, zero + self.form.introduced, zero),
            History.empty(len(values)),
            self.breaks.first(),
            self._widest / 8,
            jnp.int32(0),
            jnp.int32(0),
            first_failure(self.validity, status),
        )

    def attempt(self, now: SolverState, active: Array) -> tuple[SolverState, Array]:
        """Try one panel, and say whether it was accepted. Nothing moves unless `active`."""
        last, network = now.panel, self.network
        begin, target = last.end, self.breaks.next(now.progress)
        room = stop_gradient(target - begin)
        lands = room <= 1.05 * now.width
        step = jnp.where(room < 2 * now.width, room / 2, now.width)
        end = jnp.where(lands, target + jnp.maximum(-room, 0.0), begin + step)

        trial = TrialStep(now.history, begin, end, last.values, active)
        moment = Moment(
            self.breaks.passed(now.progress), stop_gradient(100 * last.cases / self.tolerance)
        )
        maps, forgot, cells = network.on_panel(trial, moment)
        at = self._on_piece(now.progress.piece)
        contact = jax.vmap(lambda time: at(time).contact)(self.start + trial.times())
        cases, solved = self._cases(trial, maps, contact)
        values = jnp.stack(maps) @ jnp.append(cases, 1.0)

        width = stop_gradient(trial.width)
        tails = abs(stop_gradient(values) @ TO_LEGENDRE[-2:].T) @ np.array([0.2, 1.0])
        error, allowed, levels = stop_gradient(
            self._error(values, tails, contact, last.levels, width, end)
        )
        error = jnp.where(solved & (error < jnp.inf), error, jnp.inf)
        accepted = active & (error <= allowed) & ~forgot
        # A rejection often means a singularity, where the error falls slowly with the width.
        power = jnp.where(accepted, 1 / (ORDER - 1), 1 / 5)
        proposed = width * jnp.clip(0.8 * (allowed / error) ** power, 0.05, 4.0)
        proposed = jnp.where(accepted & lands, jnp.maximum(now.width, proposed), proposed)

        new = trial.width * (values[CASES] @ WEIGHTS)
        unresolved = last.unresolved + jnp.maximum(error - self.tolerance, 0.0)
        panel = Panel(begin, end, values, levels, tails, new, last.cases + new, unresolved)
        stuck = ~accepted & ~(width > 16 * epsilon() * end + negligible() ** 0.3 * self._widest)
        status = first_failure(
            status_unless(~forgot & (now.work < MAX_STEPS * _CELLS), Status.TOO_MANY_STEPS),
            status_unless(~stuck, Status.NOT_FINITE),
        )
        moved = SolverState(
            select(accepted, panel, last),
            now.history.extended(accepted, end, values),
            self.breaks.reached(now.progress, end, accepted & lands),
            jnp.where(active, jnp.minimum(proposed, self._widest), now.width),
            now.steps + active,
            now.work + active * jnp.int32(_CELLS + cells),
            jnp.where(active, status, now.status),
        )
        return moved, accepted

    def _cases(self, trial: TrialStep, maps: list[Array], contact: Array) -> tuple[Array, Array]:
        """Solve cases = susceptible share × force of infection at the nodes, by Newton's method."""
        share = self.network.susceptible(maps) / self.form.population
        # A trickle that depends on the tolerance keeps the run from underflow. If it ever matters,
        # two runs differ, and so their error shows it.
        trickle = negligible() * self.tolerance * self.form.population / self.network.generation
        force = contact[:, None] * mixed(self.network.force, maps)
        force += stop_gradient(trickle) * np.eye(ORDER + 1)[-1:]

        def residual(cases: Array, share: Array, force: Array) -> Array:
            return cases - _applied(share, cases) * _applied(force, cases)

        fixed = stop_gradient((share, force))

        def improve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            (cases, _, _, count), (share, force) = carry, fixed
            slopes = (
                _applied(force, cases)[:, None] * share + _applied(share, cases)[:, None] * force
            )
            inverse = jnp.linalg.inv(np.eye(ORDER) - slopes[:, :-1])
            change = inverse @ residual(cases, share, force)
            solved = abs(change).max() <= epsilon() ** 0.4 * abs(cases).max() + stop_gradient(
                trickle
            )
            return cases - change, inverse, solved, count + 1

        first = (jnp.zeros(ORDER), jnp.eye(ORDER), jnp.bool_(False), jnp.int32(0))
        root, inverse, solved, _ = lax.while_loop(
            lambda carry: trial.active & ~carry[2] & (carry[3] < _NEWTON_STEPS), improve, first
        )
        return implicit_newton_steps(
            lambda cases: cases - inverse @ residual(cases, share, force), root
        ), solved

    def _error(
        self, values: Array, tails: Array, contact: Array, levels: Array, width: Array, end: Array
    ) -> tuple[Array, Array, Array]:
        """The largest relative error in a signal, the error allowed, and the new recent sizes."""
        ages, sizes = self.network.ages, abs(values).max(axis=1)
        weights = jnp.minimum(width / (_BRIEF * ages), 1.0)
        levels = jnp.maximum(levels * jnp.exp(-_FORGETTING * width / ages), weights * sizes)
        # Cases that begin from nothing, after a long delay, have no size of their own yet.
        network, per_host = self.network, contact / self.form.population
        coming = jnp.max(per_host * network.susceptible(values)) * mixed(network.force, levels)
        least = jnp.where(weights[CASES] < 1, coming, 0.0)
        # Where hosts return after a fixed time S is a difference, and a tiny one is rounding.
        noise = jnp.max(per_host * mixed(network.force, values) * mixed(network.held, values))
        least = jnp.maximum(least, 64 * epsilon() * noise / self.tolerance)
        scales = jnp.maximum(levels, least * network.masses) + negligible() * epsilon()
        error = jnp.max(weights * tails / scales)
        # The rounding of times is noise in the values, which no narrower panel would cure.
        rounding = epsilon() * (64 + 2 * end / jnp.maximum(width, _BRIEF * ages[CASES]))
        return error, self.tolerance + rounding, levels


def _applied(affine: Array, cases: Array) -> Array:
    return affine[:, :-1] @ cases + affine[:, -1]
