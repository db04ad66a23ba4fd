"""The share of the hosts that an outbreak infects."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError
from seasonal_jax.model.compartments.model import CompartmentModel, require_compartments
from seasonal_jax.model.compartments.validation import diagnose, validity
from seasonal_jax.model.compartments.vector_field import Dynamics, with_stability_limit
from seasonal_jax.model.renewal.epidemic import RenewalEpidemicModel
from seasonal_jax.numerics.batching import Mode, sized_to_batch
from seasonal_jax.numerics.estimate import (
    Estimate,
    Status,
    epsilon,
    estimate,
    first_failure,
    raise_on_failure,
    status_unless,
    tolerance,
)
from seasonal_jax.numerics.implicit_diff import stop_gradient, with_derivatives_of
from seasonal_jax.numerics.ode.integrate import integrate_to
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.ode.replenishment import diagnose_replenishment, replenishment
from seasonal_jax.outbreak.ode.stopping_rule import (
    End,
    counting_system,
    initial_counting_state,
    run_to_end,
)

# The outbreak is run with ever smaller steps until two runs agree. The first has this share of rtol
# as the tolerance of a step, and each later one this share of the one before.
_FIRST_SHARE, _TIGHTENING = 1.0, 1 / 16


class Ending(NamedTuple):
    horizon: Array  # a time after which the cases are within the tolerance
    size: Array
    error: Array
    status: Array
    step_tolerance: Array


def final_size(
    model: CompartmentModel | RenewalEpidemicModel, *, rtol: float | None = None
) -> Estimate:
    """The initially infected hosts and all later cases, over the host population at `start`.

    The run goes on, through as many seasons as it takes, until all further cases are bounded
    within the tolerance. A model whose susceptible hosts are replenished has no final size.

    >>> round(float(sj.final_size(sj.load("chikungunya"))), 6)
    0.985973
    """
    if isinstance(model, RenewalEpidemicModel):
        from seasonal_jax.outbreak.renewal.stopping_rule import final_size_with_delays

        return final_size_with_delays(model, tolerance(rtol))
    require_compartments(model, "final_size")
    result = _final_size(model, tolerance(rtol))
    raise_on_failure(result, "the final size", lambda status: diagnose_ending(model, status))
    return result


def diagnose_ending(model: CompartmentModel, status: Status) -> None:
    if status == Status.REPLENISHED:
        diagnose_replenishment(model)
    if status == Status.INVALID_MODEL:
        diagnose(model)
        raise InputError(f"{model.where}the host population is 0; check [initial] and `population`")


def _agreeing_runs(model: CompartmentModel, rtol: Array, status: Array, mode: Mode) -> Ending:
    dynamics = Dynamics(model)

    def run(step_tolerance: Array, status: Array) -> End:
        return run_to_end(dynamics, rtol, step_tolerance, status, mode)

    return agreeing_runs(run, dynamics.population(), rtol, status)


def agreeing_runs(
    run: Callable[[Array, Array], End], population: Array, rtol: Array, status: Array
) -> Ending:
    """`run` takes the tolerance of a step, and a status whose failure skips it."""

    def unsure(carry: tuple[End, Array, Array]) -> Array:
        end, error, step_tolerance = carry
        return (end.status == 0) & ~(error <= rtol * end.cases) & (step_tolerance > 8 * epsilon())

    def rerun(carry: tuple[End, Array, Array]) -> tuple[End, Array, Array]:
        last, _, step_tolerance = carry
        step_tolerance *= _TIGHTENING
        idle = status_unless(unsure(carry), Status.NOT_CONVERGED)
        end = run(step_tolerance, idle)
        # Two runs can agree by chance, so no error is put below the tolerance of a few steps.
        error = abs(end.cases - last.cases) + end.tail + 4 * step_tolerance * end.cases
        return end, error, step_tolerance

    inf = jnp.full_like(rtol, jnp.inf)
    status = first_failure(status, status_unless(population > 0, Status.INVALID_MODEL))
    coarsest = jnp.minimum(_FIRST_SHARE * rtol, 1e-4) / _TIGHTENING
    first = (End(jnp.zeros_like(inf), jnp.full_like(inf, jnp.nan), inf, status), inf, coarsest)
    end, error, step_tolerance = lax.while_loop(unsure, rerun, first)
    status = first_failure(
        end.status, status_unless(error <= rtol * end.cases, Status.NOT_CONVERGED)
    )
    return Ending(end.t, end.cases / population, error / population, status, step_tolerance)


def outbreak_end(model: CompartmentModel, tolerance: ArrayLike) -> Ending:
    """When the outbreak ends, and its size, without derivatives."""
    model, rtol = stop_gradient((model, jnp.asarray(tolerance, float)))
    status = first_failure(validity(model), replenishment(Dynamics(model)))
    return sized_to_batch(_agreeing_runs, model, rtol, status)


def _size_at_horizon(model: CompartmentModel, found: tuple[Ending, Array], mode: Mode) -> Array:
    (ending, duration), dynamics = found, Dynamics(model)
    first = initial_counting_state(dynamics)._replace(status=ending.status)
    system = with_stability_limit(counting_system(dynamics), first.y)
    end = integrate_to(system, first, dynamics.start + duration, ending.step_tolerance, mode)
    return end.y[1] / dynamics.population() * jnp.where(end.status == 0, 1.0, jnp.nan)


@compiled
def _final_size(model: CompartmentModel, rtol: Array) -> Estimate:
    ending = outbreak_end(model, rtol)
    size = with_derivatives_of(
        ending.size, _size_at_horizon, model, (ending, ending.horizon - model.start)
    )
    return estimate("final size", size, ending.error, ending.status)
