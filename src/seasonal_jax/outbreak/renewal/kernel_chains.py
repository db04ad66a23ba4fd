"""A model's kernels as chains of signals (functions of time), each linear in the incidence."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.model.renewal.epidemic import RenewalEpidemic, stage_mass
from seasonal_jax.model.renewal.kernel_algebra import Kernel, Scaled, Stage, Term
from seasonal_jax.model.renewal.kernels import Exponential, Gamma, Tabulated, Window
from seasonal_jax.numerics.implicit_diff import stop_gradient
from seasonal_jax.outbreak.renewal import convolution
from seasonal_jax.outbreak.renewal.convolution import GammaRule, Response, TrialStep
from seasonal_jax.outbreak.renewal.history import INTEGRAL, ORDER, at_end

# The first two signals. The pool is S, plus the hosts who will return after a fixed time.
CASES, POOL = 0, 1

# The derivatives that a breakpoint gains over a lag that ends at a kernel's jump, or at a kink. A
# kink counts for more than its 2, or a table's many ages would multiply the breakpoints needlessly.
_JUMP, _KINK = 1, 4

# A kernel's output: signals, each with its coefficient.
Combination = list[tuple[int, Any]]


class StageContext(NamedTuple):
    """What stages need to know besides the panel."""

    passed: Array  # for each of `KernelChains.jumps`, whether it has happened
    weight: Array  # all cases so far, over the share of an integral that may be left out


class Signal(NamedTuple):
    source: int
    response: Callable[[TrialStep, StageContext], Response]
    mass: Any  # its integral for one case
    age: Any  # the mean age of infection in it
    support: Any  # how much of its source's past it depends on
    initial: Any = 0.0


class KernelChains:
    """The introduced hosts are a unit mass at time 0, which each first stage turns into a function.

    That is the only way in which a signal after the cases can jump. A delay is taken with the first
    stage, so what is read from the past is continuous, and has derivatives in the delay.
    """

    def __init__(self, form: RenewalEpidemic, compartments: Sequence[str] = ()) -> None:
        self.introduced = form.introduced
        self.signals: list[Signal] = []
        self.jumps: list[Any] = []
        self.lags: list[tuple[Array, Array]] = []  # each with the smoothness that it adds
        self._outputs: dict[int, Combination] = {}
        self._fixed_returns: set[int] = set()
        self.force = self._output(form.kernel)
        recovery = [] if form.recovery is None else self._output(form.recovery)
        self.waiting = [part for part in recovery if part[0] in self._fixed_returns]
        self.returning = [part for part in recovery if part[0] not in self._fixed_returns]
        self.compartments = {name: self._output(form.compartments[name]) for name in compartments}

        own = [self.signals[index - 2] for index, _ in self.force]
        shares = jnp.stack([s.mass * f for s, (_, f) in zip(own, self.force, strict=True)]) + 1e-30
        mean_age = shares @ jnp.stack([s.age for s in own]) / shares.sum()
        self.generation_time = stop_gradient(mean_age)
        self.masses = stop_gradient(jnp.array([1.0, 0.0, *(s.mass for s in self.signals)]))
        ages = [self.generation_time, self.generation_time, *(s.age for s in self.signals)]
        # No signal can be more accurate than the cases, so no recent size decays faster.
        self.ages = stop_gradient(jnp.maximum(jnp.array(ages), self.generation_time))
        self.support = stop_gradient(jnp.array([s.support for s in self.signals], float).max())
        susceptible = form.population - form.immune - form.introduced
        pool = susceptible + form.introduced * sum(factor for _, factor in self.waiting)
        self.initial = jnp.array([0.0, pool, *(signal.initial for signal in self.signals)])

    def _output(self, kernel: Kernel) -> Combination:
        """A kernel that the model uses twice is solved, and compiled, once."""
        if isinstance(kernel, Scaled):
            return [(index, kernel.factor * factor) for index, factor in self._output(kernel.base)]
        if id(kernel) not in self._outputs:
            self._outputs[id(kernel)] = [(self._chain(t), t.factor) for t in kernel.expanded()]
        return self._outputs[id(kernel)]

    def _add(self, signal: Signal) -> int:
        """`signal` gives the mass and age of its own stage."""
        if signal.source != CASES:
            source = self.signals[signal.source - 2]
            signal = signal._replace(mass=signal.mass * source.mass, age=signal.age + source.age)
        self.signals.append(signal)
        return len(self.signals) + 1

    def _jump(self, time: Any) -> Callable[[StageContext], Any]:
        """Whether a time since the start has passed. None is the start itself."""
        if time is None:
            return lambda _: True
        self.jumps.append(time)
        index = len(self.jumps) - 1
        return lambda context: context.passed[index]

    def _chain(self, term: Term) -> int:
        source, delay = CASES, term.delay
        if not term.stages:
            # A return after a fixed time: the signal is the hosts who are waiting for it.
            ages = delay * jnp.array([0.0, 1.0])
            waiting = self._table(CASES, None, ages, jnp.ones(2), delay, delay / 2)
            self._fixed_returns.add(waiting)
            return waiting
        if delay is not None:
            self.lags.append((jnp.reshape(delay, 1), jnp.array([_JUMP])))
        for stage in term.stages:
            source, delay = self._stage(source, delay, stage), None
        return source

    def _stage(self, source: int, delay: Any, stage: Stage) -> int:
        mass = stage_mass(stage)  # which refuses any other kind of stage
        if isinstance(stage, Exponential):
            return self._exponential(source, delay, stage)
        if isinstance(stage, Gamma):
            return self._gamma(source, delay, stage)
        if isinstance(stage, Window):
            ages, values = stage.length * jnp.array([0.0, 1.0]), jnp.ones(2)
        else:
            assert isinstance(stage, Tabulated)
            ages, values = jnp.asarray(stage.ages), jnp.asarray(stage.values)
        weights = (values[1:] + values[:-1]) * jnp.diff(ages) + jnp.finfo(ages.dtype).tiny
        mean_age = jnp.sum(weights * (ages[1:] + ages[:-1])) / (2 * weights.sum())
        return self._table(source, delay, ages, values, mass, mean_age)

    def _exponential(self, source: int, delay: Any, stage: Exponential) -> int:
        own, mean = len(self.signals) + 2, 1 / stage.rate
        initial = self.introduced if source == CASES else 0.0

        def decay(trial: TrialStep, _: StageContext) -> Response:
            return convolution.exponential(trial, stage.rate, own)

        self._add(Signal(source, decay, mean, mean, 0.0, initial))
        if delay is None:
            return own
        started = self._jump(delay)

        def response(trial: TrialStep, context: StageContext) -> Response:
            local, past, evicted, _ = convolution.delayed(trial, own, delay)
            on = started(context)
            return Response(jnp.where(on, local, 0.0), jnp.where(on, past, 0.0), evicted)

        return self._add(Signal(own, response, 1.0, delay, delay))

    def _gamma(self, source: int, delay: Any, stage: Gamma) -> int:
        rule, started, lag = GammaRule(stage), self._jump(delay), 0.0 if delay is None else delay

        def response(trial: TrialStep, context: StageContext) -> Response:
            found = rule(trial, source, lag, context.weight * self.masses[source])
            if source != CASES:
                return found
            first = jnp.where(started(context), rule.density(trial.times(lag)), 0.0)
            return found._replace(past=found.past + self.introduced * first)

        support = lag + (stage.shape + 8 * jnp.sqrt(stage.shape) + 30) / stage.rate
        return self._add(Signal(source, response, 1.0, lag + stage.shape / stage.rate, support))

    def _table(
        self, source: int, delay: Any, ages: Array, values: Array, mass: Any, age: Any
    ) -> int:
        lag = 0.0 if delay is None else delay
        is_end = np.isin(np.arange(ages.size), [0, ages.size - 1])
        self.lags.append((lag + ages, jnp.where(is_end & (values > 0), _JUMP, _KINK)))
        ends = [self._jump(lag + ages[end]) for end in (0, -1) if source == CASES]

        def response(trial: TrialStep, context: StageContext) -> Response:
            found = convolution.tabulated(trial, source, lag, ages, values)
            if not ends:
                return found
            inside = ends[0](context) & ~ends[1](context)
            first = jnp.where(inside, jnp.interp(trial.times(lag), ages, values), 0.0)
            return found._replace(past=found.past + self.introduced * first)

        return self._add(Signal(source, response, mass, lag + age, lag + ages[-1]))

    def on_panel(self, trial: TrialStep, context: StageContext) -> tuple[list[Array], Array, Any]:
        """Each signal at the nodes, as a matrix that acts on (the cases at the nodes, 1).

        Also whether an evicted panel was needed, and the cells that were integrated over.
        """
        constant = np.eye(ORDER + 1)[-1:]
        maps, evicted, work = [jnp.eye(ORDER, ORDER + 1)] * 2, jnp.bool_(False), 0
        for signal in self.signals:
            local, past, missing, cells = signal.response(trial, context)
            if signal.source == CASES:
                maps.append(jnp.concatenate([local, past[:, None]], axis=1))
            else:
                maps.append(local @ maps[signal.source] + past[:, None] * constant)
            evicted, work = evicted | missing, work + cells
        lasting = 1 - sum(factor for _, factor in self.waiting)
        change = combine(self.returning, maps) - lasting * maps[CASES]
        maps[POOL] = trial.width * INTEGRAL @ change + at_end(trial.last[POOL]) * constant
        return maps, evicted, work

    def susceptible(self, signals: Any) -> Array:
        return signals[POOL] - combine(self.waiting, signals)


def combine(combination: Combination, signals: Any) -> Any:
    return sum(factor * signals[index] for index, factor in combination)
