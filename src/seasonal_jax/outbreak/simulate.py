"""Deterministic runs of a model, and its disease-free cycle."""

import warnings
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError, ModelWarning
from seasonal_jax.model.arguments import vector
from seasonal_jax.model.compartments.explicit_first import explicit_first, users_solver
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.model import CompartmentModel, require_compartments
from seasonal_jax.model.compartments.validation import diagnose
from seasonal_jax.model.renewal.epidemic import RenewalEpidemicModel
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.estimate import tolerance
from seasonal_jax.numerics.ode.solver_choice import using
from seasonal_jax.numerics.status import raise_on_failure
from seasonal_jax.outbreak.model_kinds import simulator_of
from seasonal_jax.outbreak.ode.simulator import disease_free_run
from seasonal_jax.outbreak.simulator import Run

MAX_TIMES = 10_000_000


def checked_times(times: ArrayLike, start: Any = -np.inf) -> Any:
    """The times as a float array, refused unless they ascend from `start`."""
    values = vector(times, "times", MAX_TIMES)
    if is_traced(values):
        return values
    if (values[1:] < values[:-1]).any():
        raise InputError("times must be ascending; sort them")
    if not is_traced(start) and values[0] < start and not np.isclose(values[0], start, 1e-12, 0):
        raise InputError(
            f"times begin at {values[0]:g}, before the model's start at {float(start):g}; "
            "begin later, or replace `start`"
        )
    return values


@explicit_first
def simulate(
    model: CompartmentModel | RenewalEpidemicModel,
    times: ArrayLike,
    *,
    on_cycle: bool = False,
    rtol: float | None = None,
    solver: Any = None,
) -> Run:
    """Solve the model's equations from its `start`.

    Args:
        model: A compartment model, or a renewal model with hosts.
        times: The ascending times at which to report, in the model's unit.
        on_cycle: Introduce the initially infected into a population on its disease-free cycle.
        rtol: The relative tolerance, 1e-8 by default. Errors grow along a run, and fast in a
            chaotic one, so read `error`: a plain call warns when it passes the square root of this.
        solver: An adaptive Diffrax solver, such as `diffrax.Kvaerno5()`. By default the library
            chooses, and changes to an implicit method wherever the model is stiff.

    Returns:
        The compartments at `times`, and the incidence between them.

    >>> run = sj.simulate(sj.load("chikungunya"), np.arange(28, 400, 7))
    >>> run.states["I"].shape, run.cases.shape
    ((54,), (53,))
    """
    target = tolerance(rtol)
    simulator, reported = simulator_of(model, "simulate"), checked_times(times, model.start)
    with using(users_solver(model, solver)):
        run = simulator.run(reported, target, on_cycle)
    if not is_traced(run) and (unsure := np.asarray(run.error) > np.sqrt(target)).any():
        warnings.warn(
            f"from t = {float(run.times[unsure.argmax()]):g} the run magnifies tiny errors, "
            f"and they reach {float(run.error.max()):.0e} of a compartment or of a row's cases; "
            "a smaller rtol delays this",
            ModelWarning,
            stacklevel=3,
        )
    return run


@explicit_first
def disease_free(
    model: CompartmentModel, times: ArrayLike | None = None, *, rtol: float | None = None
) -> Run:
    """The disease-free cycle: the periodic solution that the model tends to without infection.

    It is reached from the initial state, with the infected returned to where they came from.

    Args:
        model: A compartment model.
        times: Any ascending times; by default 101 across one period.
        rtol: The relative tolerance, 1e-8 by default.

    Returns:
        The compartments at `times`.

    >>> round(float(sj.disease_free(sj.load("sir")).states["S"][0]), 9)
    1.0
    """
    require_compartments(model, "disease_free")
    wanted = model.start + model.period * np.linspace(0, 1, 101) if times is None else times
    run = disease_free_run(model, checked_times(wanted), tolerance(rtol))
    raise_on_failure(run, "the disease-free cycle", lambda _: diagnose(model))
    return Structure.of(model).layout.shown(run)
