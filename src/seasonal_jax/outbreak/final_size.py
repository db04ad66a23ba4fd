"""The final size: the share of the hosts that an outbreak infects."""

from typing import Any

from jax.typing import ArrayLike

from seasonal_jax.errors import InputError
from seasonal_jax.model.arguments import end_time, positive, whole_number
from seasonal_jax.model.compartments.explicit_first import explicit_first, users_solver
from seasonal_jax.model.compartments.model import CompartmentModel, require_compartments
from seasonal_jax.model.parameters import as_floats, require
from seasonal_jax.model.renewal.epidemic import RenewalEpidemicModel
from seasonal_jax.model.solve_for_parameter import parameter_values
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.estimate import Estimate, estimate, tolerance
from seasonal_jax.numerics.ode.solver_choice import using
from seasonal_jax.numerics.status import Status, first_failure, status_unless
from seasonal_jax.outbreak.model_kinds import simulator_of
from seasonal_jax.outbreak.outbreak_end import NO_HOSTS
from seasonal_jax.outbreak.simulate import simulate


@explicit_first
def final_size(
    model: CompartmentModel | RenewalEpidemicModel,
    *,
    until: ArrayLike | None = None,
    rtol: float | None = None,
    solver: Any = None,
) -> Estimate:
    """The final size, or attack rate: the initially infected and all later cases, over the hosts.

    The run goes on, through as many seasons as it takes, until all further cases are bounded
    within the tolerance. A model whose susceptible hosts are replenished needs `until`.

    Args:
        model: A compartment model, or a renewal model with hosts.
        until: Count only the cases up to this time. The model then need not be periodic, and the
            error is that of `simulate`, so it can exceed `rtol`.
        rtol: The relative tolerance, 1e-8 by default.
        solver: An adaptive Diffrax solver, as for `simulate`.

    Returns:
        A share of the host population at `start`.

    >>> round(float(sj.final_size(sj.load("chikungunya"))), 6)
    0.985973
    """
    simulator, until = simulator_of(model, "final_size"), end_time(until, model)
    if until is None:
        with using(users_solver(model, solver)):
            return simulator.final_size(tolerance(rtol))
    population, infected = simulator.hosts()
    require([(population > 0, NO_HOSTS)], model.where)
    run = simulate(model, as_floats([model.start, until]), rtol=rtol, solver=solver)
    status = first_failure(run.status, status_unless(population > 0, Status.INVALID_MODEL))
    name = "size by time" + ("" if is_traced(until) else f" {until:g}")
    cases = run.cases[0] / population
    return estimate(name, infected / population + cases, run.error[-1] * cases, status)


def match_final_size(
    model: CompartmentModel,
    observed: ArrayLike,
    parameter: str,
    between: tuple[ArrayLike, ArrayLike],
    *,
    most: int = 16,
    rtol: float | None = None,
) -> Estimate:
    """Every value of a parameter that gives an observed final size.

    With seasons the final size can fall as R0 rises, so there may be several, or none.

    Args:
        model: A compartment model.
        observed: The attack rate, as a share of the hosts.
        parameter: The dotted name of one number.
        between: The range (low, high) to search.
        most: The most values to return.
        rtol: The relative tolerance on the final size, 1e-8 by default.

    Returns:
        The values, ascending. Under a JAX transformation they are padded to `most`, not `ok`.
    """
    require_compartments(model, "match_final_size")
    if observed is None:
        raise InputError("observed must be a share of the hosts, such as 0.38")
    target, most = positive(observed, "the observed final size"), whole_number(most, "most", 256)
    return parameter_values(_size, model, parameter, target, between, tolerance(rtol), most)[0]


def _size(model: CompartmentModel, rtol: Any) -> Estimate:
    return final_size(model, rtol=rtol)
