"""A model's kernels as chains of signals, each a linear function of the new cases."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.model.renewal.epidemic import RenewalEpidemic, stage_mass
from seasonal_jax.model.renewal.kernel_algebra import Kernel, Scaled, Stage, Term
from seasonal_jax.model.renewal.kernels import Exponential, Gamma, Tabulated, Window
from seasonal_jax.numerics.implicit_diff import stop_gradient
from seasonal_jax.outbreak.renewal.convolution import (
    GammaRule,
    Response,
    TrialStep,
    decaying,
    delayed,
    tabulated,
)
from seasonal_jax.outbreak.renewal.history import INTEGRAL, ORDER, at_end

# The first two signals. The second is S, plus the hosts who will return after a fixed time.
CASES, UNSPENT = 0, 1

# How much smoother a break is after a lag that ends at a jump, or at a kink, of a kernel. A kink
# counts for more than its 2, or the many ages of a table would multiply the breaks without need.
_JUMP, _KINK = 1, 4

# The signals in a kernel's output, each with its factor.
Mix = list[tuple[int, Any]]


class Moment(NamedTuple):
    """What stages need to know besides the panel."""

    passed: Array  # for each of `KernelChains.jumps`, whether it has happened
    weight: Array  # all cases so far, over the share of an integral that may be left out


class Signal(NamedTuple):
    source: int
    respond: Callable[[TrialStep, Moment], Response]
    mass: Any  # its integral for one case
    age: Any  # the mean time since infection in it
    reach: Any  # how much of its source's past it depends on
    initial: Any = 0.0


def _mean_age(stage: Stage) -> Any:
    if isinstance(stage, Exponential):
        return 1 / stage.rate
    if isinstance(stage, Gamma):
        return stage.shape / stage.rate
    ages, values = _points(stage)
    weights = (values[1:] + values[:-1]) * jnp.diff(ages) + jnp.finfo(ages.dtype).tiny
    return jnp.sum(weights * (ages[1:] + ages[:-1])) / (2 * weights.sum())


def _points(stage: Stage) -> tuple[Array, Array]:
    if isinstance(stage, Window):
        return stage.length * jnp.array([0.0, 1.0]), jnp.ones(2)
    assert isinstance(stage, Tabulated)
    return jnp.asarray(stage.ages), jnp.asarray(stage.values)


class KernelChains:
    """The introduced hosts are a unit mass at time 0, which each first stage turns into a function.

    That is the only way in which a signal after the cases can jump. A delay is taken with the first
    stage, so what is read from the past is continuous, and has derivatives in the delay.
    """

    def __init__(self, form: RenewalEpidemic, watched: Sequence[str] = ()) -> None:
        self.introduced = form.introduced
        self.signals: list[Signal] = []
        self.jumps: list[Any] = []
        self.lags: list[tuple[Array, Array]] = []  # each with the smoothness that it adds
        self._mixes: dict[int, Mix] = {}
        self._fixed: set[int] = set()
        self.force = self._mix(form.kernel)
        back = [] if form.recovery is None else self._mix(form.recovery)
        self.held = [part for part in back if part[0] in self._fixed]
        self.returning = [part for part in back if part[0] not in self._fixed]
        self.compartments = {name: self._mix(form.compartments[name]) for name in watched}

        own = [self.signals[index - 2] for index, _ in self.force]
        shares = jnp.stack([s.mass * f for s, (_, f) in zip(own, self.force, strict=True)]) + 1e-30
        self.generation = stop_gradient(shares @ jnp.stack([s.age for s in own]) / shares.sum())
        self.masses = stop_gradient(
            jnp.array([1.0, 0.0, *(signal.mass for signal in self.signals)])
        )
        ages = [self.generation, self.generation, *(signal.age for signal in self.signals)]
        # No signal can be more accurate than the cases, so none forgets its size faster.
        self.ages = stop_gradient(jnp.maximum(jnp.array(ages), self.generation))
        self.reach = stop_gradient(
            jnp.array([signal.reach for signal in self.signals], float).max()
        )
        susceptible = form.population - form.immune - form.introduced
        unspent = susceptible + form.introduced * sum(factor for _, factor in self.held)
        self.initial = jnp.array([0.0, unspent, *(signal.initial for signal in self.signals)])

    def _mix(self, kernel: Kernel) -> Mix:
        """A kernel that the model uses twice is solved, and compiled, once."""
        if isinstance(kernel, Scaled):
            return [(index, kernel.factor * factor) for index, factor in self._mix(kernel.base)]
        if id(kernel) not in self._mixes:
            self._mixes[id(kernel)] = [(self._chain(t), t.factor) for t in kernel.expanded()]
        return self._mixes[id(kernel)]

    def _add(self, signal: Signal) -> int:
        """`signal` gives the mass and age of its own stage."""
        if signal.source != CASES:
            source = self.signals[signal.source - 2]
            signal = signal._replace(mass=signal.mass * source.mass, age=signal.age + source.age)
        self.signals.append(signal)
        return len(self.signals) + 1

    def _jump(self, time: Any) -> Callable[[Moment], Any]:
        """Whether a time since the start has passed. None is the start itself."""
        if time is None:
            return lambda _: True
        self.jumps.append(time)
        index = len(self.jumps) - 1
        return lambda moment: moment.passed[index]

    def _chain(self, term: Term) -> int:
        source, delay = CASES, term.delay
        if not term.stages:
            # A return after a fixed time: the signal is the hosts who are waiting for it.
            ages = delay * jnp.array([0.0, 1.0])
            waiting = self._table(CASES, None, ages, jnp.ones(2), delay, delay / 2)
            self._fixed.add(waiting)
            return waiting
        if delay is not None:
            self.lags.append((jnp.reshape(delay, 1), jnp.array([_JUMP])))
        for stage in term.stages:
            mass, age = stage_mass(stage), _mean_age(stage)
            if isinstance(stage, Exponential):
                source = self._exponential(source, delay, stage)
            elif isinstance(stage, Gamma):
                source = self._gamma(source, delay, stage)
            else:
                source = self._table(source, delay, *_points(stage), mass, age)
            delay = None
        return source

    def _exponential(self, source: int, delay: Any, stage: Exponential) -> int:
        own, mean = len(self.signals) + 2, 1 / stage.rate
        initial = self.introduced if source == CASES else 0.0
        self._add(
            Signal(source, lambda at, _: decaying(at, stage.rate, own), mean, mean, 0.0, initial)
        )
        if delay is None:
            return own
        begun = self._jump(delay)

        def respond(trial: TrialStep, moment: Moment) -> Response:
            local, past, forgot, _ = delayed(trial, own, delay)
            on = begun(moment)
            return Response(jnp.where(on, local, 0.0), jnp.where(on, past, 0.0), forgot)

        return self._add(Signal(own, respond, 1.0, delay, delay))

    def _gamma(self, source: int, delay: Any, stage: Gamma) -> int:
        rule, begun, lag = GammaRule(stage), self._jump(delay), 0.0 if delay is None else delay

        def respond(trial: TrialStep, moment: Moment) -> Response:
            found = rule(trial, source, lag, moment.weight * self.masses[source])
            if source != CASES:
                return found
            first = jnp.where(begun(moment), rule.density(trial.times(lag)), 0.0)
            return found._replace(past=found.past + self.introduced * first)

        reach = lag + (stage.shape + 8 * jnp.sqrt(stage.shape) + 30) / stage.rate
        return self._add(Signal(source, respond, 1.0, lag + _mean_age(stage), reach))

    def _table(
        self, source: int, delay: Any, ages: Array, values: Array, mass: Any, age: Any
    ) -> int:
        lag = 0.0 if delay is None else delay
        at_end = np.isin(np.arange(ages.size), [0, ages.size - 1])
        self.lags.append((lag + ages, jnp.where(at_end & (values > 0), _JUMP, _KINK)))
        ends = [self._jump(lag + ages[end]) for end in (0, -1) if source == CASES]

        def respond(trial: TrialStep, moment: Moment) -> Response:
            found = tabulated(trial, source, lag, ages, values)
            if not ends:
                return found
            inside = ends[0](moment) & ~ends[1](moment)
            first = jnp.where(inside, jnp.interp(trial.times(lag), ages, values), 0.0)
            return found._replace(past=found.past + self.introduced * first)

        return self._add(Signal(source, respond, mass, lag + age, lag + ages[-1]))

    def on_panel(self, trial: TrialStep, moment: Moment) -> tuple[list[Array], Array, Any]:
        """Each signal at the nodes, as a matrix that acts on (the cases at the nodes, 1).

        Also whether a forgotten panel was needed, and the cells that were integrated over.
        """
        constant = np.eye(ORDER + 1)[-1:]
        maps, forgot, work = [jnp.eye(ORDER, ORDER + 1)] * 2, jnp.bool_(False), 0
        for signal in self.signals:
            local, past, lost, cells = signal.respond(trial, moment)
            if signal.source == CASES:
                maps.append(jnp.concatenate([local, past[:, None]], axis=1))
            else:
                maps.append(local @ maps[signal.source] + past[:, None] * constant)
            forgot, work = forgot | lost, work + cells
        spent = 1 - sum(factor for _, factor in self.held)
        change = mixed(self.returning, maps) - spent * maps[CASES]
        maps[UNSPENT] = trial.width * INTEGRAL @ change + at_end(trial.last[UNSPENT]) * constant
        return maps, forgot, work

    def susceptible(self, signals: Any) -> Array:
        return signals[UNSPENT] - mixed(self.held, signals)


def mixed(mix: Mix, signals: Any) -> Any:
    return sum(factor * signals[index] for index, factor in mix)
