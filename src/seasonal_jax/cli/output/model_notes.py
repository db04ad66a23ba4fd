"""What commands say about a model beside their answer."""

import numpy as np
from jax import Array

from seasonal_jax.cli.output.printing import note
from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.disease_free import find_cycle
from seasonal_jax.model.compartments.flow_graph import Structure, initial_state
from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.numerics.xla.compiler_options import compiled

# A compartment is far from the cycle if it is off by this share of its population.
_FAR = 0.05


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
