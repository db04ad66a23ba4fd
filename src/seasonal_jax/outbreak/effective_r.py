"""The effective reproduction number along a run."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError
from seasonal_jax.model.compartments.disease_free import without_infection
from seasonal_jax.model.compartments.explicit_first import explicit_first
from seasonal_jax.model.compartments.flow_graph import Structure, as_names, flows_of
from seasonal_jax.model.compartments.flows import Flow, Infection, Pulse, State
from seasonal_jax.model.compartments.layout import Layout
from seasonal_jax.model.compartments.model import CompartmentModel, require_compartments
from seasonal_jax.model.compartments.validation import diagnose
from seasonal_jax.model.compartments.vector_field import Dynamics, subset
from seasonal_jax.model.io.ode_model import require_flows
from seasonal_jax.numerics.estimate import Estimate, estimate, tolerance
from seasonal_jax.numerics.status import Status, first_failure, raise_on_failure, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.ode.simulator import CompartmentSimulator
from seasonal_jax.outbreak.simulate import checked_times
from seasonal_jax.outbreak.simulator import Run
from seasonal_jax.threshold.core.method import Quantity
from seasonal_jax.threshold.monodromy.solver import solve_by_monodromy


class _FixedHosts(CompartmentModel):
    """A model whose uninfected hosts stay as they are, while vectors go to their cycle.

    The infected hosts are counted as uninfected, which keeps any total that the flows divide by,
    and infections are cut to the `present` share of their source that is truly there.
    """

    model: CompartmentModel
    state: State
    present: State
    held: tuple[str, ...] = eqx.field(static=True)
    counted: tuple[str, ...] = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)

    @property
    def infected(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.model.infected

    @property
    def cases(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.counted

    def initial(self) -> State:
        return self.state

    def flows(self, t: Any, y: State) -> list[Flow]:
        kept = []
        for flow in flows_of(self.model, t, y, self.layout):
            infects = isinstance(flow, Infection | Pulse) and flow.target in as_names(self.infected)
            if infects and flow.source in self.held:
                kept.append(flow.scaled_by_source(self.present[flow.source], y))
            elif {flow.source, flow.target} - {*self.held, None}:
                kept.append(flow)
        return kept


@explicit_first
def effective_r(
    model: CompartmentModel, times: ArrayLike, *, rtol: float | None = None
) -> Estimate:
    """The effective reproduction number: the seasonal R0 among the hosts still susceptible.

    Those hosts are held fixed for all seasons, and vectors are on their disease-free cycle. Below
    1, no later season can bring a lasting outbreak unless susceptible hosts return.

    Args:
        model: A compartment model.
        times: Ascending times of its run.
        rtol: The relative tolerance, 1e-8 by default.

    Returns:
        One value a time.

    >>> sj.effective_r(sj.load("sir"), [0.5, 3.0]).value.round(3).tolist()
    [1.998, 0.336]
    """
    require_compartments(model, "effective_r")
    require_flows(model, "effective_r")
    structure = Structure.of(model)
    for flow in filter(structure.is_case, structure.flows):
        if flow.source is None:
            raise InputError(
                f"{model.where}{flow.label} has no source, so no compartment holds the susceptible "
                'hosts; add one, as in "S -> I"'
            )
    target = tolerance(rtol)
    run = CompartmentSimulator(model).by_stage(checked_times(times, model.start), target / 30)
    result = _effective(model, run, target)
    raise_on_failure(result, "the effective reproduction number", lambda _: diagnose(model))
    return result


@compiled
def _effective(model: CompartmentModel, run: Run, rtol: Array) -> Estimate:
    dynamics = Dynamics(model)
    structure = dynamics.structure
    held = tuple(name for name in structure.hosts if name in structure.uninfected)

    def at(y: State) -> Estimate:
        hosts = subset(without_infection(dynamics, y), held)
        present = {n: y[n] / jnp.where(hosts[n] > 0, hosts[n], 1.0) for n in held}
        state = without_infection(dynamics) | hosts
        times = {"period": model.period, "start": model.start}
        return solve_by_monodromy(
            _FixedHosts(model, state, present, held, structure.cases, structure.layout, **times),
            Quantity.R0,
            rtol / 2,
        )

    found = lax.map(at, run.states)
    error = found.error + run.error * found.value
    close = status_unless(error <= rtol * found.value, Status.NOT_CONVERGED)
    return estimate(
        "effective R", found.value, error, first_failure(run.status, found.status, close)
    )
