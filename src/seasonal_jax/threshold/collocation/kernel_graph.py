"""Every renewal form as routes between types of case, each route a chain of legs."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.errors import InputError
from seasonal_jax.model.renewal.delay_system import DelaySystem
from seasonal_jax.model.renewal.kernel_algebra import Stage
from seasonal_jax.model.renewal.kernels import Exponential
from seasonal_jax.model.renewal.matrix_kernel import MatrixKernel
from seasonal_jax.model.renewal.model import Renewal, RenewalModel, as_season, factored
from seasonal_jax.numerics.estimate import Status, status_unless
from seasonal_jax.numerics.fourier import gauss_rule, harmonic_rule
from seasonal_jax.threshold.collocation.quadrature import ConvolutionStage

# Corners beyond this many are left for the mesh to find.
_MAX_CORNERS = 32


class KernelTerm(NamedTuple):
    source: slice
    target: slice
    first: ConvolutionStage
    factor: Any = 1.0
    counted: bool = True  # whether R0 divides it
    # The stages after the first leg. Those of one kind are stacked, and compiled once.
    later: tuple[Stage, ...] = ()
    leg_of: Any = None


class KernelGraph(NamedTuple):
    """All times are in periods."""

    types: int
    routes: Callable[[Array], list[KernelTerm]]  # with every age x weighted by exp(−s·x)
    knots: Array  # the phases at which rates jump or kink
    echoes: list[Any]  # a kink in the solution recurs after each of these; None is at once
    abscissa: Any = -np.inf
    scale: Any = 1.0  # a factor that is left out of the routes
    power: int = 1  # R0 is the radius to this power
    # () -> which types feed which, which do so by infection, and a status
    links: Callable[[], tuple[Array, Array, Array]] | None = None
    # s -> whether the kernels' sums over periods are complete
    complete: Callable[[Array], Any] = lambda _: True


def network_of(form: RenewalModel) -> KernelGraph:
    if isinstance(form, Renewal):
        return _of_renewal(form)
    if isinstance(form, MatrixKernel):
        return _of_matrix(form)
    if isinstance(form, DelaySystem):
        return _of_delays(form)
    raise InputError(
        f"{form.where}renewal_form must return a Renewal, a MatrixKernel or a DelaySystem"
    )


def _stage_leg(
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


def _of_renewal(form: Renewal) -> KernelGraph:
    """The unknown is the infectiousness, which contact turns into incidence."""
    scale, shape = factored(form)
    contact, period, terms = shape.contact, form.period, shape.kernel.expanded()

    def routes(s: Array) -> list[KernelTerm]:
        found = []
        for factor, delay, stages in terms:
            first = _stage_leg(stages[0], s, period, contact, contact.knots(), delay)
            leg_of = functools.partial(_stage_leg, s=s, period=period)
            found.append(
                KernelTerm(slice(1), slice(1), first, factor, True, _stacked(stages[1:]), leg_of)
            )
        return found

    def complete(s: Array) -> Array:
        return jnp.array([x.folds_whole(s, period) for term in terms for x in term.stages]).all()

    echoes = []
    for _, delay, stages in terms:
        corners = itertools.product(*([None, *stage.corners()[:_MAX_CORNERS]] for stage in stages))
        for chosen in itertools.islice(corners, _MAX_CORNERS + 1):
            parts = [part / period for part in (delay, *chosen) if part is not None]
            echoes.append(sum(parts) if parts else None)
    abscissa = form.kernel.abscissa()
    return KernelGraph(1, routes, contact.knots(), echoes, abscissa, scale, complete=complete)


def _of_matrix(form: MatrixKernel) -> KernelGraph:
    period, types = form.period, form.types
    whole = np.arange(float(form.periods))[:, None, None]

    def values(t: Array, ages: Any) -> Array:
        found = jax.vmap(form, (None, 0), -1)(period * (t % 1), period * ages.ravel())
        return period * found.reshape(types, types, *ages.shape)

    def routes(s: Array) -> list[KernelTerm]:
        def kernel(t: Array, x: Array, checking: Array) -> tuple[Array, Array]:
            # The checks stop sooner, so that a tail that still matters counts as an error.
            kept = ~(checking & (whole >= 3 * form.periods // 4))
            weights = kept * jnp.exp(
                jnp.minimum(-s * period * whole, np.log(jnp.finfo(x.dtype).max) - 9)
            )
            return jnp.sum(weights * values(t, whole + x), axis=2), -s * period * x

        leg = ConvolutionStage(kernel, lambda _: form.ages / period, jnp.zeros(0))
        return [KernelTerm(slice(types), slice(types), leg)]

    def links() -> tuple[Array, Array, Array]:
        even = np.append(0.25 ** np.arange(2.0, 10), np.arange(8 * form.periods + 1) / 8)
        ages = gauss_rule(jnp.sort(jnp.append(even, form.ages / period)), 4)[0].ravel()
        times = harmonic_rule(form.breaks, 0)[0][::4]
        found = lax.map(lambda t: values(t, ages), times)
        valid = status_unless(((found >= 0) & (found < jnp.inf)).all(), Status.INVALID_MODEL)
        return *2 * [(found > 0).any(axis=(0, 3))], valid

    echoes = [None, *(form.ages / period)]
    power = types if form.cyclic else 1
    return KernelGraph(types, routes, form.breaks, echoes, power=power, links=links)


def _of_delays(form: DelaySystem) -> KernelGraph:
    """Everybody leaves at one constant pace, and those who should have stayed come back."""
    period, names = form.period, form.compartments
    place = {name: slice(index, index + 1) for index, name in enumerate(names)}
    exits = {x: [as_season(y.rate) for y in form.transitions if y.source == x] for x in names}
    most = [sum(rate(rate.extremes()).max() for rate in rates) for rates in exits.values()]
    pace = lax.stop_gradient(1.01 * jnp.max(jnp.array(most)) + 1 / period)
    stay = Exponential(pace)
    feeding = [(link, True) for link in form.infections]
    feeding += [(link, False) for link in form.transitions if link.target]

    def routes(s: Array) -> list[KernelTerm]:
        found = []
        for name, rates in exits.items():
            knots = jnp.concatenate([rate.knots() for rate in rates])
            back = _stage_leg(
                stay, s, period, lambda t, x=rates: pace - sum(r(t) for r in x), knots
            )
            found.append(KernelTerm(place[name], place[name], back, counted=False))
        for link, counted in feeding:
            rate = as_season(link.rate)
            lag = link.delay / period if counted and link.delay is not None else 0.0
            late = lambda t, rate=rate, lag=lag: rate(t + lag)  # noqa: E731
            leg = _stage_leg(stay, s, period, late, rate.knots() - lag, link.delay)
            found.append(
                KernelTerm(place[link.source], place[str(link.target)], leg, counted=counted)
            )
        return found

    def links() -> tuple[Array, Array, Array]:
        found = jnp.zeros((2, len(names), len(names)))
        for link, counted in feeding:
            where = (int(counted), place[str(link.target)], place[link.source])
            found = found.at[where].add(as_season(link.rate).average())
        return found.sum(axis=0) + np.eye(len(names)) > 0, found[1] > 0, jnp.int32(0)

    knots = jnp.concatenate([as_season(x.rate).knots() for x in form.infections + form.transitions])
    echoes = [None, *(link.delay / period for link, _ in feeding if link.delay is not None)]
    return KernelGraph(len(names), routes, knots, echoes, -pace, links=links)


def kinks(network: KernelGraph, wanted: int) -> Array:
    """About this many phases at which the solution is not smooth, the roughest first."""
    count = network.knots.size
    if not count:
        return network.knots
    steps = [(index,) for index, echo in enumerate(network.echoes) if echo is not None]
    first = [()] * (len(steps) < len(network.echoes)) + steps
    paths = dict.fromkeys(first)
    for _ in range(6):
        later = (tuple(sorted(path + step)) for path in list(paths)[:wanted] for step in steps)
        paths |= dict.fromkeys(later)
    kept = list(paths)[: max(wanted // count, min(len(first), 2))]
    return jnp.concatenate([network.knots + sum(network.echoes[k] for k in path) for path in kept])
