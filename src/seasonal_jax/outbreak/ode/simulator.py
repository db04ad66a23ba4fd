"""The `Simulator` of compartment models."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.model.compartments.disease_free import cycle_at, find_cycle, seeded
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.flows import Flow, State, parse_arrow, write_arrow
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.validation import diagnose, validity
from seasonal_jax.model.compartments.vector_field import Dynamics, total
from seasonal_jax.model.io.ode_model import require_flows
from seasonal_jax.numerics.batching import Mode, sized_to_batch
from seasonal_jax.numerics.control_flow import coarse_and_fine
from seasonal_jax.numerics.estimate import Estimate, in_order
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
from seasonal_jax.outbreak.ode.replenishment import counts_infections
from seasonal_jax.outbreak.ode.stopping_rule import diagnose_ending, final_size_of_compartments
from seasonal_jax.outbreak.ode.trajectory import Trajectory, prevalence, trajectory
from seasonal_jax.outbreak.simulator import Observations, Observed, Run, Simulator

# The run is made twice, with these shares of rtol as the tolerance of a step.
_COARSE, _FINE = 0.1, 0.003


class CompartmentSimulator(Simulator[CompartmentModel]):
    resumable = has_waves = True

    @property
    def reinfects(self) -> bool:
        return counts_infections(Structure.of(self.model))

    def hosts(self) -> tuple[Array, Array]:
        return _hosts(self.model)

    def run(self, times: Array, rtol: Array, on_cycle: bool) -> Run:
        run = _simulate(self.model, times, rtol, on_cycle)

        def explain(status: Status) -> None:
            diagnose(self.model, periodic=on_cycle)
            if not on_cycle:
                locate_failure(self.model, times[-1], status, "the run")

        raise_on_failure(run, "the run", explain)
        return in_order(run, Structure.of(self.model).shapes)

    def final_size(self, rtol: Array) -> Estimate:
        result = final_size_of_compartments(self.model, rtol)
        raise_on_failure(result, "the final size", lambda why: diagnose_ending(self.model, why))
        return result

    def observable(self, text: str | None, share: bool = False) -> Observed:
        if "->" in str(text).replace("→", "->"):
            require_flows(self.model, "observing a flow")
        structure = Structure.of(self.model)
        if text is None or (text == "cases" and text not in structure.shapes):
            return Observed("share" if share else "cases")
        arrows = [flow.arrow for flow in structure.flows]
        known = list(structure.shapes) if share else [*dict.fromkeys(arrows), *structure.shapes]
        parts = [part.strip() for part in str(text).replace("→", "->").split("+")]
        names = tuple(write_arrow(*parse_arrow(part)) if "->" in part else part for part in parts)
        for name in names:
            if name not in known:
                wanted = "compartment" if share else "flow or compartment"
                raise InputError(
                    f"cannot observe {name!r}: no such {wanted}; {suggest(name, known)}"
                )
            if share and name not in structure.hosts:
                hosts = ", ".join(structure.hosts)
                raise InputError(f"a serosurvey tests hosts, and {name!r} holds none; use {hosts}")
        if len({name in arrows for name in names}) > 1:
            raise InputError(f"cannot observe {text!r}: add up flows or compartments, but not both")
        return Observed("share" if share else "flow" if names[0] in arrows else "level", names)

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
            return [_rate(dynamics.structure, what, flows, y) for what in integrated]

        path = trajectory(dynamics, times, tolerance, mode, integrand, initial, status)
        values = [
            path.integrals[integrated.index(what)]
            if what.accumulates
            else jax.vmap(lambda y, what=what: _level(dynamics, what, y))(path.states)
            for what in observed
        ]
        return Observations(jnp.stack(values), path.steps, path.status, path.states)

    def diagnose(self) -> None:
        diagnose(self.model, periodic=False)


@compiled
def _hosts(model: CompartmentModel) -> tuple[Array, Array]:
    dynamics = Dynamics(model)
    return dynamics.population(), prevalence(dynamics, dynamics.initial)


def _rate(structure: Structure, what: Observed, flows: list[Flow], y: State) -> Array:
    counted = structure.is_case if what.kind == "cases" else lambda flow: flow.arrow in what.names
    moved = [f.arriving(y) if f.target else f.leaving(y) for f in flows if counted(f)]
    return sum(map(jnp.sum, moved[1:]), jnp.sum(moved[0]))


def _level(dynamics: Dynamics, what: Observed, y: State) -> Array:
    if what.kind == "level":
        return total(y, what.names)
    structure = dynamics.structure
    left_out = dynamics.population() - total(dynamics.initial, structure.hosts)
    hosts = total(y, structure.hosts) + left_out
    if what.names:
        return total(y, what.names) / hosts
    susceptible = {name for case in structure.cases for name in structure.origins(case)}
    others = [name for name in structure.hosts if name not in susceptible]
    return (total(y, others) + left_out) / hosts


def _outputs(path: Trajectory) -> tuple[State, Array]:
    return path.states, jax.vmap(total)(path.integrals)


def _rerun(arguments: Any, target: Array, mode: Mode) -> tuple[State, Array]:
    model, times, initial = arguments
    return _outputs(trajectory(Dynamics(model), times, _FINE * target, mode, initial=initial))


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

    differences = jax.tree.leaves(jax.tree.map(difference, _outputs(coarse), _outputs(fine)))
    status = first_failure(fine.status, coarse.status)
    return _outputs(fine), jnp.stack(differences).max(axis=0) + fine.error, status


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
    return Run(times, states, cases[1:], nan_if_failed(error + inherited, status), status)


@compiled
def disease_free_run(model: CompartmentModel, times: Array, target: Array) -> Run:
    cycle = find_cycle(model, target, validity(model))
    states, status = cycle_at(Dynamics(model), cycle.state, times, _FINE * target)
    status = first_failure(cycle.status, status)
    error = jnp.full(times.shape, stop_gradient(cycle.error + 0.1 * target))
    states, cases, error = nan_if_failed((states, jnp.zeros(len(times) - 1), error), status)
    return Run(times, states, cases, error, status)
