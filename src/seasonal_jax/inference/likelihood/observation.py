"""What can be observed of a model, and its run. Nothing else in a fit knows the kind of model."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.flows import Flow, State, parse_arrow, write_arrow
from seasonal_jax.model.compartments.model import require_compartments
from seasonal_jax.model.compartments.validation import diagnose, validity
from seasonal_jax.model.compartments.vector_field import Dynamics, total
from seasonal_jax.model.parameters import require
from seasonal_jax.model.renewal.epidemic import RenewalEpidemicModel
from seasonal_jax.numerics.batching import Mode
from seasonal_jax.numerics.estimate import Estimate
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.final_size import final_size
from seasonal_jax.outbreak.ode.replenishment import counts_infections
from seasonal_jax.outbreak.ode.trajectory import trajectory
from seasonal_jax.threshold.r0 import r0


class Observed(NamedTuple):
    """The model's cases, the sum of some flows or compartments, or a share of the hosts.

    A share with no names is that of the hosts who are no longer susceptible.
    """

    kind: Literal["cases", "flow", "level", "share"]
    names: tuple[str, ...] = ()

    @property
    def accumulates(self) -> bool:
        """Whether a row holds an integral over its interval, and not a value at its start."""
        return self.kind in ("cases", "flow")

    def __str__(self) -> str:
        return " + ".join(self.names) or self.kind


class Readings(NamedTuple):
    values: Array  # (observed, times): the integral since the time before, or the value then
    steps: Array
    status: Array
    states: State  # one row a time


class Answer(NamedTuple):
    title: str
    compute: Callable[[Any], Estimate]
    is_share: Callable[[Any], bool]  # whether it cannot exceed 1


def _counts_hosts(model: Any) -> bool:
    return isinstance(model, RenewalEpidemicModel) or not counts_infections(Structure.of(model))


# What a fit reports of its model, by the name that it has in the results.
ANSWERS = {
    "r0": Answer("R0", r0, lambda _: False),
    "final_size": Answer("final size", final_size, _counts_hosts),
}


def observable(model: Any, text: str | None, share: bool = False) -> Observed:
    """Understand `"I -> D"`, `"H"`, or a sum of flows or of compartments."""
    if isinstance(model, RenewalEpidemicModel):
        from seasonal_jax.outbreak.renewal import observation as observing

        return Observed(*observing.observable(model, text, share))
    require_compartments(model, "fit")
    structure = Structure.of(model)
    if text is None or (text == "cases" and text not in structure.shapes):
        return Observed("share" if share else "cases")
    arrows = [flow.arrow for flow in structure.flows]
    known = list(structure.shapes) if share else [*dict.fromkeys(arrows), *structure.shapes]
    parts = [part.strip() for part in str(text).replace("→", "->").split("+")]
    names = tuple(write_arrow(*parse_arrow(part)) if "->" in part else part for part in parts)
    for name in names:
        if name not in known:
            wanted = "compartment" if share else "flow or compartment"
            raise InputError(f"cannot observe {name!r}: no such {wanted}; {suggest(name, known)}")
        if share and name not in structure.hosts:
            hosts = ", ".join(structure.hosts)
            raise InputError(f"a serosurvey tests hosts, and {name!r} holds none; use {hosts}")
    if len({name in arrows for name in names}) > 1:
        raise InputError(f"cannot observe {text!r}: add up flows or compartments, but not both")
    return Observed("share" if share else "flow" if names[0] in arrows else "level", names)


def run(
    model: Any,
    observed: Sequence[Observed],
    times: Array,
    tolerance: ArrayLike,
    mode: Mode,
    initial: State | None = None,
) -> Readings:
    """Run the model from its `start` through ascending `times`. It never raises on values."""
    if isinstance(model, RenewalEpidemicModel):
        from seasonal_jax.outbreak.renewal import observation as observing

        if initial is not None:
            raise InputError("a renewal model remembers its past, so its run cannot be resumed")
        return Readings(*observing.readings(model, observed, times, tolerance, mode), {})
    dynamics = Dynamics(model)
    integrated = [what for what in observed if what.accumulates]

    def tally(flows: list[Flow], y: State) -> list[Array]:
        return [_rate(dynamics.structure, what, flows, y) for what in integrated]

    path = trajectory(dynamics, times, tolerance, mode, tally, initial, validity(model, False))
    values = [
        path.tallies[integrated.index(what)]
        if what.accumulates
        else jax.vmap(lambda y, what=what: _level(dynamics, what, y))(path.states)
        for what in observed
    ]
    return Readings(jnp.stack(values), path.steps, path.status, path.states)


def hosts_at_start(model: Any) -> float:
    with jax.ensure_compile_time_eval():
        if isinstance(model, RenewalEpidemicModel):
            return float(model.epidemic_form().population)
        return float(_population(model))


@compiled
def _population(model: Any) -> Array:
    return Dynamics(model).population()


def diagnose_run(model: Any) -> None:
    """Raise the error that explains a run's INVALID_MODEL."""
    if isinstance(model, RenewalEpidemicModel):
        require(model.all_conditions(), model.where)
    else:
        diagnose(model, periodic=False)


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
