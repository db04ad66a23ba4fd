"""R0 and its relatives for compartment models."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.errors import error_prefix
from seasonal_jax.model.compartments.disease_free import (
    cycle_at,
    diagnose_cycle_overdraft,
    find_cycle,
)
from seasonal_jax.model.compartments.flow_graph import Structure, initial_state
from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.compartments.linearisation import matrices
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.next_generation import diagnose_persistence
from seasonal_jax.model.compartments.validation import diagnose
from seasonal_jax.model.compartments.vector_field import Dynamics, subset
from seasonal_jax.model.renewal.from_compartments import cyclic_form, not_cyclic
from seasonal_jax.numerics.estimate import Estimate
from seasonal_jax.numerics.perron import log_radius
from seasonal_jax.numerics.status import Status, first_failure, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.threshold.core.method import Quantity
from seasonal_jax.threshold.core.threshold_solver import Eigenfunction, ThresholdSolver
from seasonal_jax.threshold.model_kinds.cyclic import r0_by_proven_form
from seasonal_jax.threshold.monodromy.eigenfunctions import compartment_eigenfunctions
from seasonal_jax.threshold.monodromy.solver import solve_by_monodromy

# A compartment is far from the cycle if it is off by this share of its population.
_FAR = 0.05


class CompartmentThreshold(ThresholdSolver[CompartmentModel]):
    @property
    def counted(self) -> str:
        structure = Structure.of(self.model)
        infections = list(filter(structure.is_infection, structure.flows))
        cases = ", ".join(f'"{flow.arrow}"' for flow in infections if structure.is_case(flow))
        others = ", ".join(f'"{flow.arrow}"' for flow in infections if not structure.is_case(flow))
        return f"infections {cases}" + (f", and not {others}" if others else "")

    def default(self, quantity: Quantity, tolerance: ArrayLike) -> Estimate:
        found = r0_by_proven_form(self.model, tolerance) if quantity is Quantity.R0 else None
        return self.floquet(quantity, tolerance) if found is None else found

    def independent(self, quantity: Quantity, tolerance: ArrayLike) -> Estimate:
        return self.floquet(quantity, tolerance)

    def floquet(self, quantity: Quantity, tolerance: ArrayLike) -> Estimate:
        return solve_by_monodromy(self.model, quantity, tolerance)

    def fourier(self, quantity: Quantity, tolerance: ArrayLike, size: int | None) -> Estimate:
        from seasonal_jax.threshold.spectral.fourier_blocks import solve_fourier_blocks

        return solve_fourier_blocks(
            self.model, quantity, tolerance, size, self.reference(quantity, tolerance)
        )

    def fourier_obstacle(self, size: int | None) -> str | None:
        from seasonal_jax.threshold.spectral.fourier_blocks import too_large

        return Structure.of(self.model).pulse_obstacle() or too_large(self.model, size)

    def renewal_form(self) -> tuple[Any, Any, bool]:
        return *cyclic_form(self.model), False  # it is fitted to samples of the flows

    def separable_obstacle(self, cosine: bool) -> str | None:
        return not_cyclic(self.model)

    def eigenfunction(
        self, times: Array, quantity: Quantity, root: Estimate, rtols: Any, adjoint: bool
    ) -> Eigenfunction:
        structure, zero = self._dense("an eigenfunction"), jnp.zeros(())
        z, rate = (jnp.log(root.value), zero) if quantity is Quantity.R0 else (zero, root.value)
        curves, errors, status = compartment_eigenfunctions(
            self.model, times, z, rate, rtols[1], root.status
        )
        value, parts = curves[2:] if adjoint else curves[:2]
        error = jnp.stack(jax.tree.leaves(errors[2:] if adjoint else errors[:2])).max()
        # A newcomer to a compartment enters its first stage.
        parts = (structure.layout.first_stages if adjoint else structure.layout.totals)(parts)
        return Eigenfunction(value, subset(parts, structure.infected), error, status)

    def _dense(self, what: str) -> Structure:
        structure = Structure.of(self.model)
        with error_prefix(self.model.where):
            structure.layout.require_dense(structure.infected, what)
        return structure

    def instantaneous_radius(
        self, rate: Array, time: Array, tolerance: Array, status: Array
    ) -> tuple[Array, Array, Array]:
        self._dense("R0 from a growth rate")
        return _instantaneous_radius(self.model, rate, time, tolerance, status)

    def far_from_initial(self) -> list[tuple[str, float, float]]:
        structure, (*states, status) = Structure.of(self.model), _initial_and_cycle(self.model)
        initial, cycle = ({name: np.asarray(y).sum() for name, y in x.items()} for x in states)
        return [
            (name, cycle[name], initial[name])
            for name in (() if status else structure.uninfected)
            if abs(cycle[name] - initial[name])
            > _FAR * sum(max(cycle[x], initial[x]) for x in structure.joined_to([name]))
        ]

    def diagnose(self, status: Status) -> None:
        diagnose(self.model)
        if status == Status.INFINITE:
            diagnose_persistence(self.model)
        if status in (Status.OVERDRAWN, Status.NO_CYCLE):
            diagnose_cycle_overdraft(self.model)


@compiled
def _instantaneous_radius(
    model: CompartmentModel, rate: Array, time: Array, target: Array, status: Array
) -> tuple[Array, Array, Array]:
    """The radius of F (V + rate)⁻¹, its relative error, and a status."""
    dynamics, cycle = Dynamics(model), find_cycle(model, target, status)
    states, status = cycle_at(dynamics, cycle.state, jnp.reshape(time, 1), target / 100)
    y = {name: rows[0] for name, rows in states.items()}
    cases, others = matrices(dynamics.structure, dynamics.flows_at, time, y)
    inverse = jnp.linalg.inv(others + rate * jnp.eye(len(others)))
    # The time spent infected, discounted at `rate`, is positive exactly if it is finite.
    spent = inverse.sum(axis=0)
    finite = status_unless(jnp.all((spent > 0) & (spent < jnp.inf)), Status.INFINITE)
    offspring = cases @ inverse
    radius = jnp.exp(log_radius(jnp.where(offspring < 0, 0.0, offspring)))
    return radius, cycle.error + target, first_failure(cycle.status, status, finite)


@compiled
def _initial_and_cycle(model: CompartmentModel) -> tuple[State, State, Array]:
    cycle = find_cycle(model, 1e-3)
    return initial_state(model), cycle.state, cycle.status
