"""The `Simulator` of compartment models."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.model.compartments.disease_free import cycle_at, find_cycle, seeded
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.flows import Flow, State
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.validation import diagnose, validity
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.model.io.ode_model import require_flows
from seasonal_jax.model.noise.dynamics import NoisyDynamics
from seasonal_jax.numerics.batching import PLAIN, Mode, sized_to_batch
from seasonal_jax.numerics.control_flow import coarse_and_fine
from seasonal_jax.numerics.estimate import Estimate
from seasonal_jax.numerics.implicit_diff import stop_gradient, with_derivatives_of
from seasonal_jax.numerics.status import (
    Status,
    first_failure,
    nan_if_failed,
    raise_on_failure,
    status_unless,
)
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.ode.diagnosis import locate_failure
from seasonal_jax.outbreak.ode.instantaneous import instantaneous_radius
from seasonal_jax.outbreak.ode.observables import observed_level, observed_rate, parse_observed
from seasonal_jax.outbreak.ode.replenishment import counts_infections
from seasonal_jax.outbreak.ode.stopping_rule import diagnose_ending, final_size_of_compartments
from seasonal_jax.outbreak.ode.trajectory import Trajectory, prevalence, trajectory
from seasonal_jax.outbreak.simulator import GroupedRun, Observations, Observed, Run, Simulator

# The run is made twice, with these shares of rtol as the tolerance of a step.
_COARSE, _FINE = 0.1, 0.003


class CompartmentSimulator(Simulator[CompartmentModel]):
    resumable = True

    @property
    def has_waves(self) -> bool:
        return not Structure.of(self.model).pulses

    @property
    def reinfects(self) -> bool:
        return counts_infections(Structure.of(self.model))

    def hosts(self) -> tuple[Array, Array]:
        return _hosts(self.model)

    def run(self, times: Array, rtol: Array, on_cycle: bool) -> Run:
        return Structure.of(self.model).layout.shown(self.by_stage(times, rtol, on_cycle))

    def by_stage(self, times: Array, rtol: Array, on_cycle: bool = False) -> Run:
        """`run`, with the stages of a compartment kept apart."""
        run = _simulate(self.model, times, rtol, on_cycle)

        def explain(status: Status) -> None:
            diagnose(self.model, periodic=on_cycle)
            if not on_cycle:
                locate_failure(self.model, times[-1], status, "the run")

        raise_on_failure(run, "the run", explain)
        return run

    def final_size(self, rtol: Array) -> Estimate:
        result = final_size_of_compartments(self.model, rtol, validity(self.model))
        raise_on_failure(result, "the final size", lambda why: diagnose_ending(self.model, why))
        return result

    def observable(self, text: str | None, share: bool = False) -> Observed:
        if "->" in str(text).replace("→", "->"):
            require_flows(self.model, "observing a flow")
        return parse_observed(Structure.of(self.model), text, share)

    def observe(
        self,
        observed: Sequence[Observed],
        times: Array,
        tolerance: ArrayLike,
        mode: Mode,
        initial: State | None = None,
    ) -> Observations:
        dynamics, status = Dynamics(self.model), validity(self.model, periodic=False)
        integrated = [what for what in observed if what.accumulates]

        def integrand(flows: list[Flow], y: State) -> list[Array]:
            return [observed_rate(dynamics.structure, what, flows, y) for what in integrated]

        path = trajectory(dynamics, times, tolerance, mode, integrand, initial, status)
        values = [
            path.integrals[integrated.index(what)]
            if what.accumulates
            else jax.vmap(lambda y, what=what: observed_level(dynamics, what, y))(path.states)
            for what in observed
        ]
        return Observations(jnp.stack(values), path.steps, path.status, path.states)

    def states_at(self, times: Array, tolerance: ArrayLike) -> tuple[State, Array]:
        found = self.observe([Observed("cases")], times, tolerance, PLAIN)
        return found.states, found.status

    def instantaneous_r(self, t: Array, y: State) -> Array:
        return instantaneous_radius(NoisyDynamics(self.model), t, y)

    def diagnose(self) -> None:
        diagnose(self.model, periodic=False)


@compiled
def _hosts(model: CompartmentModel) -> tuple[Array, Array]:
    dynamics = Dynamics(model)
    return dynamics.population(), prevalence(dynamics, dynamics.initial)


def _outputs(structure: Structure, path: Trajectory) -> tuple[State, Array]:
    """The states, and the cases over the axes that they all have."""
    dims = structure.layout.shared_dims(structure.cases)
    return path.states, structure.layout.pooled(path.integrals, structure.cases, dims)


def _as_run(
    structure: Structure, times: Array, states: State, cases: Array, error: Array, status: Array
) -> Run:
    layout = structure.layout
    if cases.ndim == 1 and not layout.axes:
        return Run(times, states, cases, error, status)
    dims = layout.shared_dims(structure.cases)
    axes = {name: layout.axes_of(name) for name in layout.shapes}
    axes = (*axes.items(), (None, tuple(axis for axis in layout.axes if axis.name in dims)))
    whole = cases.sum(axis=tuple(range(1, cases.ndim)))
    return GroupedRun(times, states, whole, error, status, cases, axes)


def _rerun(arguments: Any, target: Array, mode: Mode) -> tuple[State, Array]:
    model, times, initial = arguments
    dynamics = Dynamics(model)
    path = trajectory(dynamics, times, _FINE * target, mode, initial=initial)
    return _outputs(dynamics.structure, path)


def _twice(arguments: Any, target: Array, status: Array, mode: Mode) -> tuple[Any, Array, Array]:
    model, times, initial = arguments
    dynamics = Dynamics(model)

    def run(share: Array) -> Trajectory:
        given = (dynamics, times, share * target, mode, None, initial, status)
        return trajectory(*given, differentiated=False)

    coarse, fine = coarse_and_fine(run, _COARSE, _FINE)

    def difference(a: Array, b: Array) -> Array:
        relative = abs(a - b) / (jnp.maximum(abs(a), abs(b)) + jnp.finfo(a.dtype).tiny ** 0.3)
        return relative.reshape(len(times), -1).max(axis=1)

    rough, precise = (_outputs(dynamics.structure, path) for path in (coarse, fine))
    differences = jax.tree.leaves(jax.tree.map(difference, rough, precise))
    status = first_failure(fine.status, coarse.status)
    return precise, jnp.stack(differences).max(axis=0) + fine.error, status


@compiled
def _simulate(model: CompartmentModel, times: Array, target: Array, on_cycle: bool) -> Run:
    dynamics = Dynamics(model)
    gaps = jnp.diff(
        times, prepend=dynamics.start - 1e4 * dynamics.breakpoints.slack(dynamics.start)
    )
    status = first_failure(
        validity(model, on_cycle), status_unless((gaps >= 0).all(), Status.INVALID_MODEL)
    )
    initial, inherited = dynamics.initial, 0.0
    if on_cycle:
        state, inherited, status = find_cycle(model, target, status)
        initial = seeded(dynamics, state)
    arguments = (model, times, initial)
    outputs, error, status = sized_to_batch(_twice, *stop_gradient((arguments, target, status)))
    states, cases = nan_if_failed(with_derivatives_of(outputs, _rerun, arguments, target), status)
    error = nan_if_failed(error + inherited, status)
    return _as_run(dynamics.structure, times, states, cases[1:], error, status)


@compiled
def disease_free_run(model: CompartmentModel, times: Array, target: Array) -> Run:
    cycle, dynamics = find_cycle(model, target, validity(model)), Dynamics(model)
    structure = dynamics.structure
    states, status = cycle_at(dynamics, cycle.state, times, _FINE * target)
    status = first_failure(cycle.status, status)
    error = jnp.full(times.shape, stop_gradient(cycle.error + 0.1 * target))
    dims = structure.layout.shared_dims(structure.cases)
    cases = structure.layout.pooled(states, structure.cases, dims)[1:]  # nobody is infected
    states, cases, error = nan_if_failed((states, cases, error), status)
    return _as_run(structure, times, states, cases, error, status)
