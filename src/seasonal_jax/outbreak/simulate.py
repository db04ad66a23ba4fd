"""A model's course over time, and its disease-free cycle."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError, ModelWarning
from seasonal_jax.model.compartments.disease_free import cycle_at, find_cycle, seeded
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.compartments.model import CompartmentModel, require_compartments
from seasonal_jax.model.compartments.validation import diagnose, validity
from seasonal_jax.model.compartments.vector_field import Dynamics, total
from seasonal_jax.model.renewal.epidemic import RenewalEpidemicModel
from seasonal_jax.numerics.batching import Mode, sized_to_batch
from seasonal_jax.numerics.estimate import (
    Status,
    first_failure,
    is_traced,
    nan_if_failed,
    raise_on_failure,
    status_unless,
    tolerance,
)
from seasonal_jax.numerics.implicit_diff import stop_gradient, with_derivatives_of
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.ode.trajectory import Trajectory, trajectory

MAX_TIMES = 10_000_000
# The run is made twice, with these shares of rtol as the tolerance of a step.
_COARSE, _FINE = 0.1, 0.003


class Run(eqx.Module):
    """A model's course at `times`.

    `states[name]` has one row a time, and `cases` holds the new cases between consecutive times.
    `error` estimates, at each time, the largest relative error of a compartment or of the cases.
    Where a run fails under a JAX transformation, `ok` is false and its numbers are NaN.
    """

    times: Array
    states: dict[str, Array]
    cases: Array
    error: Array
    status: Array

    @property
    def ok(self) -> Array:
        return self.status == int(Status.OK)


def checked_times(times: ArrayLike, start: Any = -np.inf) -> Any:
    """The times as a float array, refused unless they ascend from `start`."""
    if is_traced(times):
        return jnp.asarray(times, float)
    try:
        values = np.asarray(times)
    except ValueError:
        values = np.empty(0)
    if values.dtype.kind not in "fiu" or values.ndim != 1 or not 0 < values.size <= MAX_TIMES:
        raise InputError(
            f"times must be a list of 1 to {MAX_TIMES:,} numbers in the model's unit of time, "
            f"such as np.arange(0, 365, 7), not {times!r:.60}"
        )
    if not np.isfinite(values).all() or (values[1:] < values[:-1]).any():
        raise InputError("times must be finite and ascending; sort them")
    if not is_traced(start) and values[0] < start and not np.isclose(values[0], start, 1e-12, 0):
        raise InputError(
            f"times begin at {values[0]:g}, before the model's start at {float(start):g}; "
            "begin later, or replace `start`"
        )
    return values.astype(float)


def simulate(
    model: CompartmentModel | RenewalEpidemicModel,
    times: ArrayLike,
    *,
    on_cycle: bool = False,
    rtol: float | None = None,
) -> Run:
    """Run the model from its `start`, and report it at `times`.

    With `on_cycle`, the initially infected arrive in a population on its disease-free cycle. Errors
    grow along a run, and fast in a chaotic one, so read `error`: a plain call warns when it passes
    the square root of `rtol`.

    >>> run = sj.simulate(sj.load("chikungunya"), np.arange(28, 400, 7))
    >>> run.states["I"].shape, run.cases.shape
    ((54,), (53,))
    """
    target = tolerance(rtol)
    if isinstance(model, RenewalEpidemicModel):
        from seasonal_jax.outbreak.renewal.simulate import run_with_delays

        run = run_with_delays(model, checked_times(times, model.start), target)
    else:
        require_compartments(model, "simulate")
        run = _simulate(model, checked_times(times, model.start), target, on_cycle)
        raise_on_failure(run, "the run", lambda _: diagnose(model, periodic=on_cycle))
        run = _in_model_order(model, run)
    if not is_traced(run) and (unsure := np.asarray(run.error) > np.sqrt(target)).any():
        warnings.warn(
            f"from t = {float(run.times[unsure.argmax()]):g} the run is sensitive to tiny errors, "
            f"as a chaotic one is, and they reach {float(run.error.max()):.0e} of a compartment; "
            "a smaller rtol delays this",
            ModelWarning,
            stacklevel=2,
        )
    return run


def _in_model_order(model: CompartmentModel, run: Run) -> Run:
    """JAX sorts the keys of a dict on its way out of compiled code."""
    states = {name: run.states[name] for name in Structure.of(model).shapes}
    return Run(run.times, states, run.cases, run.error, run.status)


def _outputs(path: Trajectory) -> tuple[State, Array]:
    return path.states, jax.vmap(total)(path.tallies)


def _rerun(arguments: Any, target: Array, mode: Mode) -> tuple[State, Array]:
    model, times, initial = arguments
    return _outputs(trajectory(Dynamics(model), times, _FINE * target, mode, initial=initial))


def _twice(arguments: Any, target: Array, status: Array, mode: Mode) -> tuple[Any, Array, Array]:
    model, times, initial = arguments
    dynamics = Dynamics(model)
    both = lax.map(
        lambda share: trajectory(dynamics, times, share * target, mode, None, initial, status),
        jnp.array([_COARSE, _FINE]),
    )
    coarse, fine = (jax.tree.map(lambda leaf, i=i: leaf[i], both) for i in (0, 1))

    def difference(a: Array, b: Array) -> Array:
        relative = abs(a - b) / (jnp.maximum(abs(a), abs(b)) + jnp.finfo(a.dtype).tiny ** 0.3)
        return relative.reshape(len(times), -1).max(axis=1)

    differences = jax.tree.leaves(jax.tree.map(difference, _outputs(coarse), _outputs(fine)))
    return _outputs(fine), jnp.stack(differences).max(axis=0) + fine.error, fine.status


@compiled
def _simulate(model: CompartmentModel, times: Array, target: Array, on_cycle: bool) -> Run:
    dynamics = Dynamics(model)
    gaps = jnp.diff(
        times, prepend=dynamics.start - 1e4 * dynamics.breakpoints.slack(dynamics.start)
    )
    status = first_failure(
        validity(model, on_cycle), status_unless((gaps >= 0).all(), Status.INVALID_MODEL)
    )
    initial, inherited = dynamics.initial, 0.0
    if on_cycle:
        state, inherited, status = find_cycle(model, target, status)
        initial = seeded(dynamics, state)
    arguments = (model, times, initial)
    outputs, error, status = sized_to_batch(_twice, *stop_gradient((arguments, target, status)))
    states, cases = nan_if_failed(with_derivatives_of(outputs, _rerun, arguments, target), status)
    return Run(times, states, cases[1:], nan_if_failed(error + inherited, status), status)


def disease_free(
    model: CompartmentModel, times: ArrayLike | None = None, *, rtol: float | None = None
) -> Run:
    """The disease-free cycle at any ascending `times`; by default at 101 across one period.

    It is where the model settles from its initial state once the infected are put back.

    >>> round(float(sj.disease_free(sj.load("sir")).states["S"][0]), 9)
    1.0
    """
    require_compartments(model, "disease_free")
    wanted = model.start + model.period * np.linspace(0, 1, 101) if times is None else times
    run = _disease_free(model, checked_times(wanted), tolerance(rtol))
    raise_on_failure(run, "the disease-free cycle", lambda _: diagnose(model))
    return _in_model_order(model, run)


@compiled
def _disease_free(model: CompartmentModel, times: Array, target: Array) -> Run:
    cycle = find_cycle(model, target, validity(model))
    states, status = cycle_at(Dynamics(model), cycle.state, times, _FINE * target)
    status = first_failure(cycle.status, status)
    error = jnp.full(times.shape, stop_gradient(cycle.error + 0.1 * target))
    states, cases, error = nan_if_failed((states, jnp.zeros(len(times) - 1), error), status)
    return Run(times, states, cases, error, status)
