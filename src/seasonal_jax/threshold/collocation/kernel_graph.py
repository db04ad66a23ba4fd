"""Write any renewal kernel as a sum of convolution chains between types of case."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.errors import InputError
from seasonal_jax.model.renewal.delay_system import DelaySystem, Link
from seasonal_jax.model.renewal.kernel_algebra import Stage
from seasonal_jax.model.renewal.kernels import Exponential
from seasonal_jax.model.renewal.matrix_kernel import MatrixKernel
from seasonal_jax.model.renewal.model import Renewal, RenewalModel, as_season, factored
from seasonal_jax.model.renewal.varying_delay import VaryingDelay
from seasonal_jax.numerics.fourier import gauss_rule, harmonic_rule
from seasonal_jax.numerics.status import Status, status_unless
from seasonal_jax.threshold.core.algorithm import RawSolution
from seasonal_jax.threshold.spectral.euler_lotka import averaged_growth

# Corners beyond this many are left to mesh adaptation.
_MAX_CORNERS = 32
# Kinks are followed through varying delays once, and again, if that adds no more than these.
_MAX_KINKS = (96, 16)


class ConvolutionStage(NamedTuple):
    """u ↦ ∫ kernel(t, x) u(t − delay − x) dx for x from 0 to 1. All times are in periods."""

    # (t, ages, whether this is a check point) -> a factor and an exponent, each [to, from, *ages]
    kernel: Callable[[Array, Array, Array], tuple[Array, Array]]
    # the slope of log u near t − delay -> the ages at which panels must end
    ages: Callable[[Array], Array]
    knots: Array  # and the phases of t − delay − x at which they must
    delay: Any = 0.0
    # In place of `delay`: u is then read at the departure of what arrives at t − x.
    varying: VaryingDelay | None = None
    arrival_knots: Any = ()  # further phases of t − x at which panels must end


class KernelTerm(NamedTuple):
    source: slice
    target: slice
    first: ConvolutionStage
    factor: Any = 1.0
    counted: bool = True  # whether R0 divides it
    # The stages after the first. Those of one kind are stacked, and compiled once.
    later: tuple[Stage, ...] = ()
    convolution_of: Any = None  # a later stage -> its `ConvolutionStage`


class KernelGraph(NamedTuple):
    """All times are in periods."""

    types: int
    terms: Callable[[Array], list[KernelTerm]]  # with every age x weighted by exp(−s·x)
    knots: Array  # the phases at which rates jump or kink
    discontinuity_lags: list[Any]  # a kink in the solution recurs after each; None is 0
    abscissa: Any = -np.inf
    scale: Any = 1.0  # a factor that is left out of the terms
    power: int = 1  # R0 is the spectral radius to this power
    # () -> the adjacency matrices of all terms and of the infections, and a status
    adjacency: Callable[[], tuple[Array, Array, Array]] | None = None
    # s -> whether the truncation of the periodic sums is negligible
    complete: Callable[[Array], Any] = lambda _: True
    # tolerance -> the growth rate of the averaged model, as a first guess
    averaged: Callable[[Array], RawSolution] | None = None


@functools.singledispatch
def kernel_graph(form: RenewalModel) -> KernelGraph:
    raise InputError(
        f"{form.where}renewal_form must return a Renewal, a MatrixKernel or a DelaySystem"
    )


def _convolution(
    stage: Stage,
    s: Array,
    period: Array,
    rate: Callable[[Array], Any] = lambda _: 1.0,
    knots: Any = (),
    delay: Any = None,
) -> ConvolutionStage:
    """A stage that is entered at `rate`, a function of the phase, and begins after a delay."""
    folded, lag = stage.folded(s, period), 0.0 if delay is None else delay / period

    def kernel(t: Array, x: Array, _: Array) -> tuple[Array, Array]:
        factor, exponent = folded(x * period)
        factor *= period * rate(t - lag - x)
        return factor[None, None], (exponent - s * lag * period)[None, None]

    def ages(slope: Array) -> Array:
        return stage.knots(s, period, slope / period) / period

    return ConvolutionStage(kernel, ages, jnp.asarray(knots, float), lag)


def _stacked(stages: tuple[Stage, ...]) -> tuple[Stage, ...]:
    kinds: dict[Any, list[Stage]] = {}
    for stage in stages:
        kinds.setdefault((type(stage), *map(jnp.shape, jax.tree.leaves(stage))), []).append(stage)
    return tuple(jax.tree.map(lambda *x: jnp.stack(x), *alike) for alike in kinds.values())


@kernel_graph.register
def _of_renewal(form: Renewal) -> KernelGraph:
    """The unknown is the infectiousness, which contact turns into incidence."""
    scale, shape = factored(form)
    contact, period, expanded = shape.contact, form.period, shape.kernel.expanded()

    def terms(s: Array) -> list[KernelTerm]:
        found = []
        for factor, delay, stages in expanded:
            first = _convolution(stages[0], s, period, contact, contact.knots(), delay)
            convolution_of = functools.partial(_convolution, s=s, period=period)
            later = _stacked(stages[1:])
            found.append(KernelTerm(slice(1), slice(1), first, factor, True, later, convolution_of))
        return found

    def complete(s: Array) -> Array:
        return jnp.array([x.folds_whole(s, period) for y in expanded for x in y.stages]).all()

    lags = []
    for _, delay, stages in expanded:
        corners = itertools.product(*([None, *stage.corners()[:_MAX_CORNERS]] for stage in stages))
        for chosen in itertools.islice(corners, _MAX_CORNERS + 1):
            parts = [part / period for part in (delay, *chosen) if part is not None]
            lags.append(sum(parts) if parts else None)
    abscissa, averaged = form.kernel.abscissa(), functools.partial(averaged_growth, form)
    graph = KernelGraph(1, terms, contact.knots(), lags, abscissa, scale)
    return graph._replace(complete=complete, averaged=averaged)


@kernel_graph.register
def _of_matrix(form: MatrixKernel) -> KernelGraph:
    period, types = form.period, form.types
    whole = np.arange(float(form.periods))[:, None, None]

    def values(t: Array, ages: Any) -> Array:
        found = jax.vmap(form, (None, 0), -1)(period * (t % 1), period * ages.ravel())
        return period * found.reshape(types, types, *ages.shape)

    def terms(s: Array) -> list[KernelTerm]:
        def kernel(t: Array, x: Array, checking: Array) -> tuple[Array, Array]:
            # Check points truncate sooner, so that a tail that still matters counts as an error.
            kept = ~(checking & (whole >= 3 * form.periods // 4))
            max_log = np.log(jnp.finfo(x.dtype).max) - 9
            weights = kept * jnp.exp(jnp.minimum(-s * period * whole, max_log))
            return jnp.sum(weights * values(t, whole + x), axis=2), -s * period * x

        convolution = ConvolutionStage(kernel, lambda _: form.ages / period, jnp.zeros(0))
        return [KernelTerm(slice(types), slice(types), convolution)]

    def adjacency() -> tuple[Array, Array, Array]:
        even = np.append(0.25 ** np.arange(2.0, 10), np.arange(8 * form.periods + 1) / 8)
        ages = gauss_rule(jnp.sort(jnp.append(even, form.ages / period)), 4)[0].ravel()
        times = harmonic_rule(form.breaks, 0)[0][::4]
        found = lax.map(lambda t: values(t, ages), times)
        valid = status_unless(((found >= 0) & (found < jnp.inf)).all(), Status.INVALID_MODEL)
        return *2 * [(found > 0).any(axis=(0, 3))], valid

    lags = [None, *(form.ages / period)]
    power = types if form.cyclic else 1
    return KernelGraph(types, terms, form.breaks, lags, power=power, adjacency=adjacency)


def _after_varying_delay(
    survival: Stage, s: Array, link: Link, delay: VaryingDelay, infection: bool
) -> ConvolutionStage:
    """An infection takes its rate on arrival, and a transition on departure."""
    rate = as_season(link.rate)

    def inflow(t: Array) -> Array:
        flow = rate(t if infection else delay.departure(t))
        return flow * delay.speed(t) if delay.conserving else flow

    stage = _convolution(survival, s, delay.period, inflow, () if infection else rate.knots())

    def kernel(t: Array, x: Array, checking: Array) -> tuple[Array, Array]:
        factor, exponent = stage.kernel(t, x, checking)
        return factor, exponent - s * delay.season(t - x)

    knots = jnp.append(delay.season.knots(), rate.knots() if infection else jnp.zeros(0))
    return stage._replace(kernel=kernel, varying=delay, arrival_knots=knots)


def _with_delayed_kinks(knots: Array, delays: list[VaryingDelay]) -> Array:
    """The knots of the rates and delays, and the phases at which their kinks recur."""
    found = [jnp.concatenate([knots, *(delay.season.knots() for delay in delays)])]
    growth = sum(1 if delay.conserving else 3 for delay in delays)
    for most in _MAX_KINKS:
        if 0 < found[-1].size * growth <= most:
            found.append(jnp.concatenate([delay.arrivals(found[-1])[0] for delay in delays]))
    return jnp.concatenate(found)


@kernel_graph.register
def _of_delays(form: DelaySystem) -> KernelGraph:
    """Uniformisation: remove at a constant rate Λ ≥ max v(t), and add back Λ − v(t)."""
    period, names = form.period, form.compartments
    slices = {name: slice(index, index + 1) for index, name in enumerate(names)}
    exits = {x: [as_season(y.rate) for y in form.transitions if y.source == x] for x in names}
    peaks = [sum(rate(rate.extremes()).max() for rate in rates) for rates in exits.values()]
    max_rate = lax.stop_gradient(1.01 * jnp.max(jnp.array(peaks)) + 1 / period)
    survival = Exponential(max_rate)
    inflows = [(link, True) for link in form.infections]
    inflows += [(link, False) for link in form.transitions if link.target]

    def terms(s: Array) -> list[KernelTerm]:
        found = []
        for name, rates in exits.items():
            knots = jnp.concatenate([rate.knots() for rate in rates])
            excess = lambda t, rates=rates: max_rate - sum(rate(t) for rate in rates)  # noqa: E731
            back = _convolution(survival, s, period, excess, knots)
            found.append(KernelTerm(slices[name], slices[name], back, counted=False))
        for link, counted in inflows:
            source, target = slices[link.source], slices[str(link.target)]
            found.append(KernelTerm(source, target, entering(s, link, counted), counted=counted))
        return found

    def entering(s: Array, link: Link, counted: bool) -> ConvolutionStage:
        if (delay := form.varying_delay(link)) is not None:
            return _after_varying_delay(survival, s, link, delay, counted)
        rate = as_season(link.rate)
        lag = link.delay / period if counted and link.delay is not None else 0.0
        knots = rate.knots() - lag
        return _convolution(survival, s, period, lambda t: rate(t + lag), knots, link.delay)

    def adjacency() -> tuple[Array, Array, Array]:
        found = jnp.zeros((2, len(names), len(names)))
        for link, counted in inflows:
            where = (int(counted), slices[str(link.target)], slices[link.source])
            found = found.at[where].add(as_season(link.rate).average())
        return found.sum(axis=0) + np.eye(len(names)) > 0, found[1] > 0, jnp.int32(0)

    knots = jnp.concatenate([as_season(x.rate).knots() for x in form.infections + form.transitions])
    delays = [(link.delay, form.varying_delay(link)) for link, _ in inflows]
    knots = _with_delayed_kinks(knots, [varying for _, varying in delays if varying is not None])
    lags = [None, *(x / period for x, varying in delays if x is not None and varying is None)]
    return KernelGraph(len(names), terms, knots, lags, -max_rate, adjacency=adjacency)


def breakpoints(graph: KernelGraph, wanted: int) -> Array:
    """About this many phases at which the solution is not smooth, the least smooth first."""
    count = graph.knots.size
    if not count:
        return graph.knots
    lags = graph.discontinuity_lags
    steps = [(index,) for index, lag in enumerate(lags) if lag is not None]
    first = [()] * (len(steps) < len(lags)) + steps
    paths = dict.fromkeys(first)
    for _ in range(6):
        later = (tuple(sorted(path + step)) for path in list(paths)[:wanted] for step in steps)
        paths |= dict.fromkeys(later)
    kept = list(paths)[: max(wanted // count, min(len(first), 2))]
    return jnp.concatenate([graph.knots + sum(lags[k] for k in path) for path in kept])
