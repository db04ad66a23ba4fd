"""The waves of a run, and the troughs between them."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.errors import ComputationError, InputError, ModelWarning
from seasonal_jax.model.arguments import end_time, number, positive, whole_number
from seasonal_jax.model.compartments.explicit_first import explicit_first
from seasonal_jax.model.compartments.model import (
    CompartmentModel,
    require_compartments,
    require_no_pulses,
)
from seasonal_jax.model.compartments.validation import diagnose, validity
from seasonal_jax.model.compartments.vector_field import Dynamics, people_per_unit
from seasonal_jax.numerics.batching import PLAIN, Mode
from seasonal_jax.numerics.control_flow import coarse_and_fine, is_traced
from seasonal_jax.numerics.estimate import Estimate, Result, epsilon, tolerance
from seasonal_jax.numerics.implicit_diff import stop_gradient, with_derivatives_of
from seasonal_jax.numerics.status import (
    Status,
    first_failure,
    nan_if_failed,
    raise_on_failure,
    status_unless,
)
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.final_size_by_group import FRACTIONS
from seasonal_jax.outbreak.ode.stopping_rule import diagnose_ending, outbreak_end
from seasonal_jax.outbreak.ode.trajectory import prevalence
from seasonal_jax.outbreak.ode.turning_points import TurningPoint, find_waves, refine_turning_points

MAX_WAVES = 10_000
# The run is made with both these shares of rtol as the tolerance of a step.
_COARSE, _FINE = 1e-3, 3e-5
_END_TOLERANCE = 1e-6


class Waves(Result):
    """The `dates` and `heights` of the peaks of prevalence among the hosts.

    `troughs[k]` is the lowest prevalence between wave k and the one before, or the start, and it
    falls on `trough_dates[k]`. The run ends at `until`. Each of the four is an `Estimate` with one
    element a wave. Under a JAX transformation they have `most` elements, NaN after `count`.
    """

    dates: Estimate
    heights: Estimate
    trough_dates: Estimate
    troughs: Estimate
    count: Array
    until: Array
    status: Array

    def __repr__(self) -> str:
        if is_traced(self) or self.count.ndim:
            return f"Waves(count = {self.count})"
        columns = (self.dates, self.heights, self.troughs, self.trough_dates)
        rows = np.stack([column.value for column in columns], axis=1)[: int(self.count)]
        lines = [f"{k:<6}" + "".join(f"{x:<15.7g}" for x in row) for k, row in enumerate(rows, 1)]
        header = f"{'wave':<6}{'date':<15}{'height':<15}{'trough before':<15}its date"
        return "\n".join(map(str.rstrip, [header, *lines])) if lines else "no wave"


@explicit_first
def waves(
    model: CompartmentModel,
    until: ArrayLike | None = None,
    *,
    population: ArrayLike | None = None,
    dip: Any = 0.1,
    most: int = 64,
    rtol: float | None = None,
) -> Waves:
    """The epidemic waves of a run: the peaks of prevalence, and the troughs between them.

    A wave is a peak in the number of infected hosts that is at least a thousandth of every earlier
    one. A plain call warns where a wave follows a trough of less than one person.

    Args:
        model: A compartment model.
        until: The end of the run; by default the end of the outbreak.
        population: For a model in fractions, the number of hosts. It turns the sizes into people.
        dip: The share by which prevalence must fall on both sides of a peak, unless the run ends.
        most: The most waves to return.
        rtol: The relative tolerance, 1e-8 by default. For dates it is relative to the period.

    Returns:
        The dates and sizes of the peaks and troughs.

    >>> int(sj.waves(sj.load("chikungunya")).count)
    2
    """
    require_compartments(model, "waves")
    require_no_pulses(model, "waves", "read the peaks from `simulate`")
    until, population = end_time(until, model), positive(population, "population")
    most = whole_number(most, "most", MAX_WAVES)
    dip = number(np.nan if dip is None else dip, "dip")
    if not is_traced(dip) and not 0 < dip < 1:
        raise InputError(f"dip must be a share between 0 and 1, such as 0.1, not {float(dip):g}")
    result, hosts, first = _waves(model, until, population, dip, tolerance(rtol), most)
    raise_on_failure(result, "the waves", lambda status: _diagnose(model, until, most, status))
    if is_traced(result):
        return result
    result = jax.tree.map(lambda leaf: leaf[: int(result.count)] if leaf.ndim else leaf, result)
    _warn_of_troughs(result, float(hosts), float(first))
    return result


def last_time(model: CompartmentModel) -> float:
    """When the outbreak is over, to a millionth of its cases."""
    require_compartments(model, "an outbreak's end")
    ending = compiled(outbreak_end)(model, np.asarray(_END_TOLERANCE), validity(model))
    raise_on_failure(ending, "the outbreak's end", lambda why: _diagnose(model, None, 0, why))
    return float(ending.horizon)


def _diagnose(model: CompartmentModel, until: Any, most: int, status: Status) -> None:
    if status == Status.TRUNCATED:
        raise ComputationError(
            f"the run has more than {most} waves; end it sooner, or raise `most`"
        )
    if status in (Status.REPLENISHED, Status.NEVER_ENDS):
        raise InputError(f"{model.where}the outbreak has no end; give a date with until or --until")
    if status == Status.NOT_CONVERGED:
        raise ComputationError(
            "cannot compute the waves: the run magnifies tiny errors; "
            "end it sooner, or pass a larger rtol"
        )
    diagnose(model, periodic=until is None)
    diagnose_ending(model, status)


def _warn_of_troughs(result: Waves, hosts: float, first: float) -> None:
    troughs, dates = np.asarray(result.troughs.value), np.asarray(result.trough_dates.value)
    # The few who are introduced may decline a little while vectors or water hold the infection.
    real = (np.arange(len(troughs)) > 0) | (troughs < first / 10)
    if not real.any():
        return
    if hosts < FRACTIONS:
        lowest = troughs[real].min() / max(hosts, 1.0)
        if lowest < 1e-6:
            size = f"under {1 / lowest:.1e}" if lowest > 1e-300 else "of any size"
            _warn(f"prevalence falls to {lowest:.1e}, below one person in a population {size}")
    elif (low := real & (troughs < 1)).any():
        k = int(low.argmax())
        when = f", at t = {dates[k]:.6g}" if np.isfinite(dates[k]) else ""
        _warn(f"before wave {k + 1} prevalence falls below one person, to {troughs[k]:.2g}{when}")


def _warn(fact: str) -> None:
    message = f"{fact}; the infection may well be gone by then, and what follows an artefact"
    warnings.warn(message, ModelWarning, stacklevel=5)


def _measured(arguments: Any, found: Any, mode: Mode) -> tuple[tuple[Array, Array], Array, Array]:
    (model, population), (turns, used, step_tolerance, status) = arguments, found
    dynamics = Dynamics(model)
    dates, sizes, shifts, status = refine_turning_points(
        dynamics, turns, used, step_tolerance, status, mode
    )
    return (dates, sizes * people_per_unit(dynamics, population)), shifts, status


@compiled
def _waves(
    model: CompartmentModel, until: Any, population: Any, dip: Any, rtol: Any, most: int
) -> tuple[Waves, Array, Array]:
    """The waves, and the numbers of hosts and of infected hosts at the start."""
    arguments = (model, population)
    fixed, until, dip, rtol = stop_gradient((arguments, until, dip, rtol))
    dynamics = Dynamics(fixed[0])
    if until is None:
        ending = outbreak_end(fixed[0], jnp.maximum(rtol, _END_TOLERANCE), validity(fixed[0]))
        until, status = ending.horizon, ending.status
    else:
        status = first_failure(
            validity(fixed[0], periodic=False),
            status_unless(until > dynamics.start, Status.INVALID_MODEL),
        )
    turns, found, status = find_waves(
        dynamics, until, dip, jnp.minimum(_COARSE * rtol, 1e-9), status, most
    )
    turns = TurningPoint(*(leaf.ravel() for leaf in turns._replace(t=turns.t - dynamics.start)))
    used = jnp.arange(2 * most) < 2 * found

    (rough, _, rough_status), ((dates, sizes), shifts, fine_status) = coarse_and_fine(
        lambda share: _measured(fixed, (turns, used, share * rtol, status), PLAIN), _COARSE, _FINE
    )
    at_start = (turns.step_size == 0) & ~turns.at_break
    date_errors, size_errors = abs(dates - rough[0]), abs(sizes - rough[1])
    date_errors += shifts + ~at_start * (
        dynamics.breakpoints.slack(dates) + _FINE * rtol * fixed[0].period
    )
    size_errors += (_FINE * rtol + epsilon()) * sizes
    # A trough below the range of floats is 0, and has no date.
    lost = ~at_start & (sizes < jnp.finfo(sizes.dtype).tiny ** 0.9)
    close = lost | (date_errors <= rtol * fixed[0].period) & (size_errors <= rtol * sizes)
    status = first_failure(
        status,
        rough_status,
        fine_status,
        status_unless(jnp.all(close | ~used), Status.NOT_CONVERGED),
    )
    dates, sizes = with_derivatives_of(
        (dates, sizes),
        lambda *given: _measured(*given)[0],
        arguments,
        (turns, used, _FINE * rtol, status),
    )

    def column(name: str, values: Array, errors: Array, known: Array, side: int) -> Estimate:
        # Padding is no failure, so it must not spoil the derivatives of the others.
        values, errors = (
            jnp.where(known, nan_if_failed(x, status), jnp.nan)[side::2] for x in (values, errors)
        )
        return Estimate(
            values,
            errors,
            first_failure(status, status_unless(known[side::2], Status.UNUSED)),
            name,
        )

    result = Waves(
        column("date", dates, date_errors, used, 1),
        column("height", sizes, size_errors, used, 1),
        column("trough date", dates, date_errors, used & ~lost, 0),
        column("trough", sizes, size_errors, used, 0),
        found,
        until,
        status,
    )
    scale = people_per_unit(dynamics, fixed[1])
    return result, scale * dynamics.population(), scale * prevalence(dynamics, dynamics.initial)
