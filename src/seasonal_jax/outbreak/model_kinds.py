"""The `Simulator` of each kind of model."""

from typing import Any

from seasonal_jax.model.compartments.model import require_compartments
from seasonal_jax.model.renewal.epidemic import RenewalEpidemicModel
from seasonal_jax.outbreak.ode.simulator import CompartmentSimulator
from seasonal_jax.outbreak.simulator import Simulator


def simulator_of(model: Any, what: str = "a run") -> Simulator[Any]:
    """`what` names the caller, in the error for a model that cannot be run."""
    if isinstance(model, RenewalEpidemicModel):
        from seasonal_jax.outbreak.renewal.simulator import RenewalSimulator  # slow to import

        return RenewalSimulator(model)
    require_compartments(model, what)
    return CompartmentSimulator(model)
