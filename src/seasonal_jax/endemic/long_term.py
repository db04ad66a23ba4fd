"""A model's equilibria and its endemic cycle together, where either may be absent."""

from typing import Any, NamedTuple

import numpy as np

from seasonal_jax.endemic.equilibrium import Equilibrium, equilibria
from seasonal_jax.endemic.periodic_orbit import EndemicCycle, attempt_cycle, require_found
from seasonal_jax.errors import ComputationError
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.scale_seasonality import has_seasons
from seasonal_jax.numerics.status import Status


class LongTermStates(NamedTuple):
    model: CompartmentModel
    equilibria: list[Equilibrium]  # of the time-averaged model
    cycle: EndemicCycle | None
    seasonal: bool
    sought_cycle: bool
    notes: list[str]

    def is_endemic(self, equilibrium: Equilibrium) -> bool:
        return any(np.any(equilibrium.state[name]) for name in Structure.of(self.model).infected)

    @property
    def persists(self) -> bool:
        if self.sought_cycle:
            return self.cycle is not None
        return any(map(self.is_endemic, self.equilibria))


def long_term_states(
    model: CompartmentModel, periods: int | None, guess: Any, rtol: float | None
) -> LongTermStates:
    """A cycle is sought if the model has seasonal forcing, or `periods` or `guess` is given."""
    pulsed = bool(Structure.of(model).pulses)
    seasonal, cycle, notes = pulsed or has_seasons(model), None, []
    if sought := seasonal or periods is not None or guess is not None:
        periods = 1 if periods is None else periods
        attempt = attempt_cycle(model, periods, guess, rtol)
        if attempt.status != Status.NO_ENDEMIC_STATE:
            require_found(attempt, model)
            cycle, actual = attempt, int(attempt.periods)
            if actual < periods:
                notes.append(
                    f"no cycle of {periods} periods was found; this one repeats after {actual}"
                )
    try:
        found = [] if pulsed else equilibria(model, rtol=rtol)
    except ComputationError as error:
        if cycle is None:
            raise
        notes.append(f"with each season at its mean, {error}")
        found = []
    return LongTermStates(model, found, cycle, seasonal, sought, notes)
