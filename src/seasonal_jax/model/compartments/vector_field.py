"""A compartment model as a system of differential equations."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from seasonal_jax.model.compartments.flow_graph import Structure, flows_of, initial_state
from seasonal_jax.model.compartments.flows import (
    Flow,
    FlowModel,
    Importation,
    Pulse,
    State,
    inflow,
    net_change,
    stated_population,
)
from seasonal_jax.model.compartments.pulses import Schedule, pulses_in, weighted
from seasonal_jax.model.evaluate_seasons import at_time, knots_of, map_covariates, on_pieces
from seasonal_jax.model.seasons import (
    FILE_SEASONS,
    Season,
    Spline,
    Table,
    covariates_in,
    map_seasons,
    seasons_in,
)
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.jaxprs.analysis import (
    LINEAR,
    affected_by_arguments,
    called_program,
    operation_name,
    operations_on_arguments,
)
from seasonal_jax.numerics.jaxprs.stable_formulas import CANCELLING, CLIPPING, with_stable_formulas
from seasonal_jax.numerics.ode.breakpoints import Breakpoints
from seasonal_jax.numerics.ode.events import resolved_mesh, resolved_quadrature
from seasonal_jax.numerics.ode.system import Field, System

FlowsAt = Callable[[Array, State], list[Flow]]
FieldOf = Callable[[FlowsAt], Field]

# Up to this many entries in all, times and probes are taken side by side, and not in a loop.
_FEW_TIMES, _FEW_PROBES = 2**8, 2**12
_COLOURS = 61  # a prime, which the sizes of few axes share
# Polynomials of low degree are as smooth as their arguments, and so can hide nothing from a solver.
_POLYNOMIAL = {
    *LINEAR,
    "add",
    "add_any",
    "sub",
    "mul",
    "div",
    "square",
    "integer_pow",
    "dot_general",
}


class Dynamics:
    """The flows of one model at any time and state. Make it inside the trace that uses it."""

    def __init__(self, model: FlowModel, structure: Structure | None = None) -> None:
        self.model = model
        self.structure = structure or Structure.of(model)
        self.start = jnp.asarray(model.start)
        self.initial = initial_state(model, self.structure.layout)
        self._covariates, self.schedule = covariates_in(model), None
        if self.structure.pulses:
            self.schedule = Schedule.of(pulses_in(self.amounts_at(self.start, self.initial)))
        # Pulses come first among the knots, so their amounts see a season as it was just before.
        self._knots = knots_of(model, self.schedule and self.schedule.phases)
        once = self.schedule.times if self.schedule else np.zeros(0)
        dates = jnp.sort(once) if once.size else None
        self.breakpoints = Breakpoints(jnp.asarray(model.period), jnp.sort(self._knots), dates)
        self._on_piece = on_pieces(model, self._knots)

    def flows_at(self, t: Array, y: State) -> list[Flow]:
        """One for each of `structure.flows`. A pulse has the rate 0."""
        return self._continuous(self.amounts_at(t, y))

    def amounts_at(self, t: Array, y: State) -> list[Flow]:
        """`flows_at`, with each pulse's amount for its rate."""
        return self._flows_of(at_time(self.model, t), t, y)

    def flows_with(self, value: Array) -> FlowsAt:
        """`flows_at` of a model without pulses or covariates, if every season had this value."""
        return functools.partial(self._flows_of, map_seasons(lambda _: value, self.model))

    def spread(self, flows: list[Flow]) -> list[Flow]:
        """From amounts, the rates at which pulses would move about as many in a period."""
        if self.schedule is None:
            return flows
        return weighted(flows, self.schedule.owners.sum(axis=1) / self.breakpoints.period, True)

    def spread_at(self, t: Array, y: State) -> list[Flow]:
        """For first guesses, and for which compartments are joined."""
        return self.spread(self.amounts_at(t, y))

    def _continuous(self, flows: list[Flow]) -> list[Flow]:
        return [x.with_rate(jnp.zeros(x.rate.shape)) if isinstance(x, Pulse) else x for x in flows]

    def pulses_on(self, piece: Array, counts: Array) -> FlowsAt:
        """Each pulse's amount times its count, at the end of a piece. Other flows are 0."""
        at = self._on_piece(piece)
        return lambda t, y: weighted(self._flows_of(at(t), t, y), counts, False)

    def pulses_at_break(self, piece: Array, date: Array) -> FlowsAt:
        """`pulses_on`, for the break that `System.jump` names."""
        assert self.schedule is not None
        phases, times, _ = self.schedule
        ranks = jnp.argsort(jnp.argsort(self._knots))[: phases.size]
        ending = (ranks == piece % max(self._knots.size, 1)) & (date < 0)
        counts = self.schedule.counts(ending, jnp.argsort(jnp.argsort(times)) == date)
        return self.pulses_on(piece, counts)

    def flows_on(self, piece: Array) -> FlowsAt:
        """The flows on one smooth piece between breakpoints."""
        at = self._on_piece(piece)
        return lambda t, y: self._continuous(self._flows_of(at(t), t, y))

    def field_on(self, piece: Array) -> Field:
        flows = self.flows_on(piece)
        return lambda t, y: net_change(flows(t, y), y)

    def _flows_of(self, current: FlowModel, t: Array, y: State) -> list[Flow]:
        layout = self.structure.layout
        if not self._may_be_unstable:
            return flows_of(current, t, y, layout)
        infected = subset(y, self.structure.infected)
        return with_stable_formulas(lambda x: flows_of(current, t, y | x, layout), infected)

    @functools.cached_property
    def _program(self) -> Any:
        """The rates as a jaxpr of the time, the covariates' and seasons' values, and the state."""

        def rates(t: Array, covariates: Any, seasons: Any, y: State) -> list[Array]:
            covariates, seasons = iter(covariates), iter(seasons)
            current = map_seasons(lambda _: next(seasons), self.model)
            current = map_covariates(lambda _: next(covariates), current)
            return [flow.rate for flow in flows_of(current, t, y, self.structure.layout)]

        seasons = [eqx.filter_eval_shape(season, 0.0) for season in seasons_in(self.model)]
        covariates = [self.start] * len(self._covariates)
        return jax.make_jaxpr(rates)(self.start, covariates, seasons, self.initial).jaxpr

    @functools.cached_property
    def _may_be_unstable(self) -> bool:
        if CANCELLING & operations_on_arguments(self._program, slice(-len(self.initial), None)):
            return True
        # Those on parameters count too, as in the thermal response to a constant temperature.
        calls = filter(None, map(called_program, self._program.eqns))
        inner = (operations_on_arguments(call.jaxpr) for call in calls)
        operations = set(map(operation_name, self._program.eqns)).union(*inner)
        return bool({"sqrt", "pow"} & operations and CLIPPING & operations)

    @functools.cached_property
    def depends_on_t(self) -> list[bool]:
        """For each flow, whether it depends on the time other than through a season."""
        affected = affected_by_arguments(self._program, slice(1 + len(self._covariates)))
        return list(map(affected, self._program.outvars))

    @functools.cached_property
    def forces_uninfected(self) -> bool:
        """Whether a pulse, or a flow that depends on the time, runs without infection."""
        affected = affected_by_arguments(self._program, slice(-len(self.initial)))
        flows = zip(self.structure.flows, self._program.outvars, strict=True)
        forced = (flow for flow, rate in flows if isinstance(flow, Pulse) or affected(rate))
        return any(map(self.structure.runs_uninfected, forced))

    def rests_at(self, y: State) -> Array:
        """Unforced compartments could still oscillate with the very period of the model."""
        names, period = self.structure.varying_uninfected, self.breakpoints.period
        flows = list(filter(self.structure.runs_uninfected, self.flows_at(self.start, y)))
        gross = sum(jnp.sum(abs(flow.rate)) for flow in flows) + total(y, names) / period
        return total(jax.tree.map(abs, net_change(flows, y, names))) <= epsilon() ** 0.3 * gross

    @functools.cached_property
    def has_events_in_time(self) -> bool:
        """Whether a flow could kink, jump or pulse at a time that is no breakpoint or knot."""
        in_time = operations_on_arguments(self._program, slice(-len(self.initial)))
        return bool(in_time - _POLYNOMIAL) or any(map(_has_events, seasons_in(self.model)))

    @functools.cached_property
    def has_switches(self) -> bool:
        """Whether it could at some time or state."""
        in_state = operations_on_arguments(self._program, slice(-len(self.initial), None))
        return bool(in_state - {*_POLYNOMIAL, "reciprocal", "pow"}) or self.has_events_in_time

    @functools.cached_property
    def has_events(self) -> bool:
        """Whether it could, or could vanish into its own rounding error."""
        # These may rise from 0, where their rounding error exceeds their value.
        tables = self._covariates or any(map(_may_rise_from_zero, seasons_in(self.model)))
        return bool(tables) or self.has_switches

    def is_analytic(self) -> bool:
        """Whether the flows are known to be as smooth in time as their seasons are."""
        return not (any(self.depends_on_t) or self.has_events or self.structure.pulses)

    def system(
        self, field_of: FieldOf, rescale: Any = None, jump_of: FieldOf | None = None
    ) -> System:
        """A system with this model's breakpoints, events and pulses.

        `field_of` makes the field from the flows. From the pulses it makes their jump, too, unless
        `jump_of` is given.
        """

        def field_on(piece: Array) -> Field:
            return field_of(self.flows_on(piece))

        def jump(piece: Array, date: Array) -> Field:
            return (jump_of or field_of)(self.pulses_at_break(piece, date))

        times = [covariate.times for covariate in self._covariates]
        knots = jnp.sort(jnp.concatenate(times)) if times else None
        system = System(
            field_on, self.breakpoints, rescale, has_events=self.has_events, knots=knots
        )
        return system._replace(jump=jump) if self.schedule else system

    def mesh(self, y: State, periods: float, size: int) -> tuple[Array, Array]:
        """The starts and lengths of steps from `start` that resolve the events at the state y."""
        end, size = self.start + periods * self.breakpoints.period, size + self.breakpoints.size
        return resolved_mesh(self._rates_on, self.breakpoints, y, self.start, end, size, False)

    def quadrature(self, y: State, size: int, nodes: int) -> tuple[Array, Array]:
        """Times and weights for the mean of the flows over a period; see `resolved_quadrature`."""
        return resolved_quadrature(self._rates_on, self.breakpoints, y, self.start, size, nodes)

    def _rates_on(self, piece: Array) -> Field:
        at = self._on_piece(piece)
        return lambda t, y: [flow.rate for flow in self._flows_of(at(t), t, y)]

    def incidence(self, flows: Iterable[Flow], y: State) -> State:
        """The new cases per unit of time, in each compartment of `cases`."""
        counted = [flow for flow in flows if self.structure.is_case(flow)]
        return {name: inflow(counted, y, name) for name in self.structure.cases}

    def stated_population(self) -> Any:
        totals = self.structure.layout.totals(self.initial)
        return stated_population(at_time(self.model, self.start), totals)

    def population(self) -> Array:
        """The number of hosts at `start`."""
        stated = self.stated_population()
        return total(self.initial, self.structure.hosts) if stated is None else jnp.sum(stated)

    def nobody_infected(self) -> State:
        return {name: jnp.zeros(self.structure.shapes[name]) for name in self.structure.infected}


def _may_rise_from_zero(season: Season) -> bool:
    return isinstance(season, Table) or (isinstance(season, Spline) and not season.log)


def _has_events(season: Season) -> bool:
    if type(season) in FILE_SEASONS:
        return False
    piece = season.piece(jnp.int32(0)) if season.knots().size else season
    return bool(operations_on_arguments(jax.make_jaxpr(piece)(0.0).jaxpr) - {*_POLYNOMIAL, "turns"})


def without_importations(flows: Iterable[Flow]) -> list[Flow]:
    """The flows without importations."""
    return [flow for flow in flows if not isinstance(flow, Importation)]


def subset(y: State, names: Iterable[str]) -> State:
    return {name: y[name] for name in names}


def total(y: State, names: Iterable[str] | None = None) -> Array:
    alike: dict[tuple[int, ...], list[Any]] = {}  # one reduction for each shape compiles sooner
    for name in y if names is None else names:
        alike.setdefault(jnp.shape(y[name]), []).append(y[name])
    sums = [jnp.sum(functools.reduce(jnp.add, parts)) for parts in alike.values()]
    return functools.reduce(jnp.add, sums) if sums else jnp.zeros(())


def map_over_times(function: Callable[[Array], Any], times: Array, y: Any) -> Any:
    """For a state like `y`. A few times compile sooner side by side than in a loop."""
    few = times.size * sum(map(jnp.size, jax.tree.leaves(y))) <= _FEW_TIMES
    return jax.vmap(function)(times) if few else jax.lax.map(function, times)


def sum_over_probes(function: Callable[[Any], Any], count: int, size: int) -> Any:
    """Of `function` at each index. Side by side, large probes would be slow to compile."""
    if count * size <= _FEW_PROBES:
        return jax.tree.map(lambda rows: rows.sum(axis=0), jax.vmap(function)(np.arange(count)))
    function = jax.jit(function)  # so that it is traced once
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape), jax.eval_shape(function, np.int32(0)))

    def add(index: Array, sums: Any) -> Any:
        return jax.tree.map(jnp.add, sums, function(index))

    return jax.lax.fori_loop(np.int32(0), np.int32(count), add, zeros)


def jacobian_diagonal(function: Callable[[Any], Any], y: Any) -> Array:
    """Flattened. In a large array, each entry also takes in its row's in every 61st column.

    Those are in its own unit and mostly 0, so the sum still shows how fast the entry changes.
    """
    flat, unravel = ravel_pytree(y)
    colours, count = [np.zeros(0, int)], 0
    for leaf in jax.tree.leaves(y):
        colours.append(count + np.arange(jnp.size(leaf)) % _COLOURS)
        count += min(jnp.size(leaf), _COLOURS)

    def along(colour: Array) -> Array:
        own = jnp.equal(np.concatenate(colours), colour)
        seed = own.astype(flat.dtype)
        slopes = jax.jvp(lambda x: ravel_pytree(function(unravel(x)))[0], (flat,), (seed,))[1]
        return jnp.where(own, slopes, 0.0)

    return sum_over_probes(along, count, flat.size)


def fastest_rate(field_on: Callable[[Array], Field], breakpoints: Breakpoints, y: Any) -> Array:
    """The fastest rate of decay of any component near `y`, over a period: see `System`."""

    def at(t: Array) -> Array:
        rates = -jacobian_diagonal(functools.partial(field_on(breakpoints.piece_at(t)), t), y)
        return jnp.max(jnp.where(jnp.isfinite(rates), rates, 0.0), initial=0.0)

    return jax.lax.stop_gradient(map_over_times(at, breakpoints.quadrature(4)[0], y).max())


def with_stability_limit(system: System, y: Any) -> System:
    """The system with steps short enough to keep its derivatives right near `y`."""
    return system._replace(fastest_rate=fastest_rate(system.field_on, system.breakpoints, y))


def people_per_unit(dynamics: Dynamics, population: Array | None) -> Array:
    """What turns the model's compartments into individuals, given the number of hosts or not."""
    if population is None:
        return jnp.ones(())
    # Hosts that add up to less than 1 are fractions, with some left out of the model.
    return population / jnp.maximum(dynamics.population(), 1.0)
