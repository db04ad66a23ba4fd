"""A compartment model as a system of differential equations."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from seasonal_jax.model.compartments.flow_graph import Structure, flows_of, initial_state
from seasonal_jax.model.compartments.flows import (
    Flow,
    FlowModel,
    Importation,
    State,
    inflow,
    net_change,
    stated_population,
)
from seasonal_jax.model.evaluate_seasons import at_time, breakpoints_of, on_pieces
from seasonal_jax.model.seasons import map_seasons, seasons_in
from seasonal_jax.numerics.jaxpr_analysis import affected_by_arguments, operations_on_arguments
from seasonal_jax.numerics.ode.breakpoints import Breakpoints
from seasonal_jax.numerics.ode.integrate import Field, System

FlowsAt = Callable[[Array, State], list[Flow]]

_ANALYTIC = {
    *("add", "sub", "neg", "mul", "div", "integer_pow", "exp", "dot_general", "reduce_sum"),
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "convert_element_type"),
}
_KINKED = {"max", "min", "abs", "clamp", "select_n", "sign", "floor", "ceil", "round", "rem"}


class Dynamics:
    """The flows of one model at any time and state. Make it inside the trace that uses it."""

    def __init__(self, model: FlowModel, structure: Structure | None = None) -> None:
        self.model = model
        self.structure = structure or Structure.of(model)
        self.breakpoints = breakpoints_of(model)
        self.start = jnp.asarray(model.start)
        self.initial = initial_state(model)
        self._on_piece = on_pieces(model)

    def flows_at(self, t: Array, y: State) -> list[Flow]:
        return flows_of(at_time(self.model, t), t, y)

    def flows_on(self, piece: Array) -> FlowsAt:
        """The flows on one smooth piece between breakpoints."""
        at = self._on_piece(piece)
        return lambda t, y: flows_of(at(t), t, y)

    def field_on(self, piece: Array) -> Field:
        flows = self.flows_on(piece)
        return lambda t, y: net_change(flows(t, y), y)

    @functools.cached_property
    def _program(self) -> Any:
        """The rates as a jaxpr of the covariates' time, the flows' own, and the seasons' values."""

        def rates(covariates_at: Array, t: Array, values: list[Array]) -> list[Array]:
            replacements = iter(values)
            current = at_time(map_seasons(lambda _: next(replacements), self.model), covariates_at)
            return [flow.rate for flow in flows_of(current, t, self.initial)]

        values = [eqx.filter_eval_shape(season, 0.0) for season in seasons_in(self.model)]
        return jax.make_jaxpr(rates)(self.start, self.start, values).jaxpr

    @functools.cached_property
    def depends_on_t(self) -> list[bool]:
        """For each flow, whether it depends on the time other than through a season."""
        program = self._program
        return list(map(affected_by_arguments(program, slice(2)), program.outvars))

    @functools.cached_property
    def _operations_in_time(self) -> set[str]:
        """The primitives that the flows apply to the time and to the seasons' values."""
        return operations_on_arguments(self._program, slice(1, None))

    def is_analytic(self) -> bool:
        """Whether the flows are known to be as smooth in time as their seasons are."""
        return not any(self.depends_on_t) and self._operations_in_time <= _ANALYTIC

    def system(self, field_on: Callable[[Array], Field], rescale: Any = None) -> System:
        """A system with this model's breakpoints."""
        kinked = bool(self._operations_in_time & _KINKED)
        system = System(field_on, self.breakpoints, rescale, kinked=kinked)
        # A formula in t declares no breaks, so only short steps can find a pulse in it.
        return system._replace(longest_step=1 / 64) if any(self.depends_on_t) else system

    def incidence(self, flows: Iterable[Flow], y: State) -> State:
        """The new cases per unit of time, in each compartment of `cases`."""
        counted = [flow for flow in flows if self.structure.is_case(flow)]
        return {name: inflow(counted, y, name) for name in self.structure.cases}

    def stated_population(self) -> Any:
        return stated_population(at_time(self.model, self.start), self.initial)

    def population(self) -> Array:
        """The number of hosts at `start`."""
        stated = self.stated_population()
        return total(self.initial, self.structure.hosts) if stated is None else jnp.sum(stated)

    def nobody_infected(self) -> State:
        return {name: jnp.zeros(self.structure.shapes[name]) for name in self.structure.infected}


def without_importations(flows: Iterable[Flow]) -> list[Flow]:
    """The flows without importations."""
    return [flow for flow in flows if not isinstance(flow, Importation)]


def subset(y: State, names: Iterable[str]) -> State:
    return {name: y[name] for name in names}


def total(y: State, names: Iterable[str] | None = None) -> Array:
    sums = [jnp.sum(y[name]) for name in (y if names is None else names)]
    return functools.reduce(jnp.add, sums) if sums else jnp.zeros(())


def fastest_rate(field_on: Callable[[Array], Field], breakpoints: Breakpoints, y: Any) -> Array:
    """The fastest rate of decay of any component near `y`, over a period: see `System`."""
    flat, unravel = ravel_pytree(y)

    def at(t: Array) -> Array:
        field = field_on(breakpoints.piece_at(t))
        rates = -jnp.diagonal(jax.jacfwd(lambda x: ravel_pytree(field(t, unravel(x)))[0])(flat))
        return jnp.max(jnp.where(jnp.isfinite(rates), rates, 0.0), initial=0.0)

    return jax.lax.stop_gradient(jnp.max(jax.lax.map(at, breakpoints.quadrature(4)[0])))


def with_stability_limit(system: System, y: Any) -> System:
    """The system with steps short enough to keep its derivatives right near `y`."""
    return system._replace(fastest_rate=fastest_rate(system.field_on, system.breakpoints, y))


def people_per_unit(dynamics: Dynamics, population: Array | None) -> Array:
    """What turns the model's compartments into individuals, given the number of hosts or not."""
    if population is None:
        return jnp.ones(())
    # Hosts that add up to less than 1 are fractions, with some left out of the model.
    return population / jnp.maximum(dynamics.population(), 1.0)
