"""A fit as a pypomp model, whose iterated filtering needs no Gaussian approximation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logit

from seasonal_jax.errors import InputError
from seasonal_jax.extras import require_extra
from seasonal_jax.inference.filtering.particle_filter import LEAST_LOG_DENSITY
from seasonal_jax.inference.filtering.timeline import Epidemics, Timeline
from seasonal_jax.inference.likelihood.distributions import FAMILIES
from seasonal_jax.inference.likelihood.parameter_transforms import Floats, Space
from seasonal_jax.inference.likelihood.specification import require_series
from seasonal_jax.inference.mle.result import Fit, FitDetails, details_of, recorded
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.groups.axes import entry_names
from seasonal_jax.model.noise.dynamics import NoisyDynamics
from seasonal_jax.stochastic.tau_leaping import Leaping, Particles

# An estimate on a bound is moved this share of its range inside, where it has a logit.
_INSIDE = 1e-4


def to_pomp(fit: Fit, *, series: str | None = None) -> Any:
    """The fit's model, counts and estimates as a `pypomp.Pomp`. It needs the extra `pomp`.

    Its parameters are the free ones, and its process is the one that `particle_filter` draws from.
    Use its `mif` where that check fails, as in small populations.

    Args:
        fit: A fit of a model with noise.
        series: The name of a series, if each has its own run.

    Returns:
        A `pypomp.Pomp`, with transformations that keep each parameter within its bounds.
    """
    import pandas as pd

    details, pypomp = details_of(recorded(fit)), require_extra("pypomp", "pomp")
    own = _Components(details, _lead(details, series))
    space, values = details.problem.space, _inside(details.problem.space, details.estimates)
    return pypomp.Pomp(
        ys=pd.DataFrame(own.counts, pd.Index(own.times, name="time"), own.columns),
        theta=pypomp.PompParameters(dict(zip(space.names, values.tolist(), strict=True))),
        statenames=own.names,
        t0=own.start,
        rinit=lambda theta_, key, covars, t0: own.initial(theta_, key),
        rproc=lambda X_, theta_, key, covars, t, dt: own.advanced(X_, theta_, key, t, dt),
        dmeas=lambda Y_, X_, theta_, covars, t: own.log_density(Y_, X_, theta_, t),
        par_trans=pypomp.ParTrans(*_transformations(space)),
        nstep=1,
        validate_logic=False,
    )


def _lead(details: FitDetails, name: str | None) -> int:
    problem, names = details.problem, list(details.spec.tables)
    if not problem.has_noise:
        raise InputError("without process noise there is nothing to filter; fit with --noise")
    for free in problem.space.free:
        if free.target in ("start", "period", "reporting_delay"):
            raise InputError(f"pypomp's times are fixed, so {free.name} cannot be free; set it")
    if name is None and problem.separate_models:
        raise InputError(f"each series has its own run; pass series= one of {', '.join(names)}")
    require_series(name := name or names[0], names)
    return problem.series[names.index(name)].epidemic


class _Components:
    """pomp's three functions. Its steps run from each distinct time of a report to the next."""

    def __init__(self, details: FitDetails, lead: int) -> None:
        self.problem, self.lead = details.problem, lead
        series = [x for x in self.problem.series_at(details.estimates) if x.epidemic == lead]
        epidemics, model = Epidemics(series), series[0].model
        self.start, self.columns = float(model.start), [one.name for one in series]
        reports = jax.device_get(epidemics.timelines[0].reports)
        # A level that is counted at the very start needs a step, however short.
        least = self.start + 1e-9 * float(model.period)
        self.times, rows = np.unique(np.maximum(reports.time, least), return_inverse=True)
        self.counts = np.full((len(self.times), len(series)), np.nan)
        self.places = np.zeros(self.counts.shape, int)
        for column, places in enumerate(epidemics.by_series(np.arange(len(rows))[None])):
            self.counts[rows[places], column] = reports.cases[places]
            self.places[rows[places], column] = places
        counters = len(epidemics.timelines[0].counted)
        self.emptied = np.zeros((len(self.times) + 1, counters), bool)
        counted = reports.output < counters
        self.emptied[rows[counted] + 1, reports.output[counted]] = True
        dynamics, self.names = self._at(details.estimates)[0], []
        layout = Structure.of(dynamics.model).layout
        for name, shape in sorted(layout.state_shapes.items()):
            axes = () if name in layout.stages else layout.axes_of(name)
            self.names += entry_names(name, shape, axes)
        self.cuts = np.cumsum([len(self.names), len(dynamics.processes)])
        self.names += [f"noise.{name}" for name in dynamics.processes]
        self.names += [f"counter.{k}" for k in range(counters)]

    def _at(self, values: Any) -> tuple[NoisyDynamics, Timeline, Leaping]:
        if isinstance(values, dict):
            values = jnp.array([values[name] for name in self.problem.space.names], float)
        series: Any = [x for x in self.problem.series_at(values) if x.epidemic == self.lead]
        dynamics, (timeline,) = NoisyDynamics(series[0].model), Epidemics(series).timelines
        leaping = Leaping(dynamics, timeline.counting(dynamics), timeline.population)
        return dynamics, timeline, leaping

    def _named(self, particles: Particles) -> dict[str, Array]:
        return dict(zip(self.names, jnp.concatenate(particles[:3])[:, 0], strict=True))

    def _parts(self, state: dict[str, Array]) -> list[Array]:
        return jnp.split(jnp.array([state[name] for name in self.names], float), self.cuts)

    def _row(self, t: Array) -> Array:
        return jnp.argmin(abs(self.times - t))

    def initial(self, values: Any, key: Array) -> dict[str, Array]:
        dynamics, _, leaping = self._at(values)
        return self._named(leaping.initial(key, dynamics.flat_initial, 1))

    def advanced(self, state: Any, values: Any, key: Array, t: Any, dt: Any) -> dict[str, Array]:
        compartments, processes, counters = (x[:, None] for x in self._parts(state))
        row, ends = self._row(t + dt), jnp.append(self.start, self.times)
        counters = jnp.where(jnp.asarray(self.emptied)[row, :, None], 0.0, counters)
        first = Particles(compartments, processes, counters, jnp.full(1, jnp.inf))
        moved, status = self._at(values)[2].advance(first, ends[row], ends[row + 1], key, 0)
        return self._named(jax.tree.map(lambda x: jnp.where(status == 0, x, jnp.nan), moved))

    def log_density(self, counts: Any, state: Any, values: Any, t: Array) -> Array:
        (dynamics, timeline, _), total = self._at(values), jnp.zeros(())
        densities = [FAMILIES[name].log_density for name in timeline.families]
        for name, place in zip(self.columns, jnp.asarray(self.places)[self._row(t)], strict=True):
            report = jax.tree.map(lambda x, place=place: x[place], timeline.reports)
            mean = jnp.maximum(timeline.mean(dynamics, report, *self._parts(state)), 0.0)
            term = lax.switch(report.family, densities, counts[name], mean, report.noise)
            total += jnp.where(jnp.isnan(counts[name]), 0.0, jnp.fmax(term, LEAST_LOG_DENSITY))
        return total


def _inside(space: Space, values: Floats) -> Floats:
    width = space.high - space.low
    margin = _INSIDE * np.where(
        np.isfinite(width), np.minimum(width, 1.0), space.unit + space.shift
    )
    values = np.where(values <= space.low, space.low + margin, values)
    return np.where(values >= space.high, space.high - margin, values)


def _transformations(space: Space) -> tuple[Any, Any]:
    """To and from the whole real line: a logit between two bounds, and a log beside one."""

    def pair(low: float, high: float) -> tuple[Any, Any]:
        if np.isfinite(high - low):
            width = high - low
            return lambda x: logit((x - low) / width), lambda z: low + width * jax.nn.sigmoid(z)
        if np.isfinite(low):
            return lambda x: jnp.log(x - low), lambda z: low + jnp.exp(z)
        if np.isfinite(high):
            return lambda x: -jnp.log(high - x), lambda z: high - jnp.exp(-z)
        return lambda x: x, lambda z: z

    pairs = dict(zip(space.names, map(pair, space.low, space.high), strict=True))
    return (
        lambda theta: {name: pairs[name][0](x) for name, x in theta.items()},
        lambda theta: {name: pairs[name][1](x) for name, x in theta.items()},
    )
