"""Floquet's method: integrating the linearised system over one period."""

from typing import Any

import equinox as eqx
from jax.typing import ArrayLike

from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.explicit_first import users_solver
from seasonal_jax.numerics.estimate import Estimate
from seasonal_jax.numerics.ode.diffrax_solvers import checked_solver
from seasonal_jax.numerics.ode.solver_choice import using
from seasonal_jax.threshold.core.method import Method, Quantity
from seasonal_jax.threshold.model_kinds import threshold_solver


class Floquet(Method):
    """R0 is the λ at which x′ = (F(t)/λ − V(t)) x has dominant multiplier 1.

    A renewal model is solved in the time domain, by collocation of high degree. Rounding is then
    relative to the local size of the solution, so this stays right for short stages and strong
    seasonal forcing, where the Fourier methods fail. It applies to every model.

    For a compartment model, `solver` may be an adaptive Diffrax solver, as for `simulate`.

    >>> model = sj.Renewal(sj.Cosine(365, 0.9), sj.Exponential(365))
    >>> round(float(sj.r0(model, method=sj.Floquet())), 8)
    1.0
    """

    solver: Any = eqx.field(static=True, default=None, kw_only=True, converter=checked_solver)

    name = "floquet"

    @property
    def size(self) -> None:
        return None

    def __getstate__(self) -> Any:
        """Without a solver it has no state, as in the digests that sweep stores hold."""
        return None if self.solver is None else vars(self)

    def solve(self, model: Model, question: Quantity, tolerance: ArrayLike) -> Estimate:
        with using(users_solver(model, self.solver)):
            return threshold_solver(model).floquet(question, tolerance)
