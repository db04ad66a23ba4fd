"""What commands say about a model beside their answer."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from seasonal_jax.cli.output.printing import note
from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.disease_free import find_cycle
from seasonal_jax.model.compartments.flow_graph import Structure, initial_state
from seasonal_jax.model.compartments.flows import Infection, State
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.ode.replenishment import counts_infections
from seasonal_jax.outbreak.ode.stopping_rule import initial_counting_state

# A compartment is far from the cycle if it is off by this share of its population.
_FAR = 0.05


def counted(model: Any) -> str:
    """Which infections are the cases."""
    if not isinstance(model, CompartmentModel):
        return model.counted
    structure = Structure.of(model)
    infections = [flow for flow in structure.flows if isinstance(flow, Infection)]
    cases = ", ".join(f'"{flow.arrow}"' for flow in infections if structure.is_case(flow))
    others = ", ".join(f'"{flow.arrow}"' for flow in infections if not structure.is_case(flow))
    return f"infections {cases}" + (f", and not {others}" if others else "")


@compiled
def _initial_and_cycle(model: CompartmentModel) -> tuple[State, State, Array]:
    cycle = find_cycle(model, 1e-3)
    return initial_state(model), cycle.state, cycle.status


def note_distant_cycle(model: Model) -> None:
    """Say so if the state at which a threshold is taken is not the one that the user wrote."""
    if not isinstance(model, CompartmentModel):
        return
    structure = Structure.of(model)
    *states, status = _initial_and_cycle(model)
    initial, cycle = ({name: np.asarray(y).sum() for name, y in state.items()} for state in states)
    far = [
        f"{name} is {cycle[name]:.4g} and not {initial[name]:.4g}"
        for name in structure.uninfected
        if abs(cycle[name] - initial[name])
        > _FAR * sum(max(cycle[other], initial[other]) for other in structure.joined_to([name]))
    ]
    if far and not status:
        note(
            "this is taken on the disease-free cycle, which is far from [initial]: at the start, "
            f"{'; '.join(far[:3])}. `simulate --disease-free` shows the cycle"
        )


class Hosts(NamedTuple):
    population: float
    infected: float
    reinfected: bool  # whether one can be a case twice


@compiled
def _hosts(model: CompartmentModel) -> tuple[Array, Array, bool]:
    dynamics = Dynamics(model)
    return (
        dynamics.population(),
        initial_counting_state(dynamics).y[1],
        counts_infections(dynamics.structure),
    )


def hosts_at_start(model: Any) -> Hosts:
    if not isinstance(model, CompartmentModel):
        form = model.epidemic_form()
        return Hosts(float(form.population), float(form.introduced), form.recovery is not None)
    population, infected, reinfected = _hosts(model)
    return Hosts(float(population), float(infected), reinfected)
