"""A renewal model's trajectory at given output times."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.model.renewal.epidemic import RenewalEpidemicModel
from seasonal_jax.numerics.status import Status
from seasonal_jax.outbreak.renewal.collocation import MAX_STEPS, CollocationStepper, SolverState
from seasonal_jax.outbreak.renewal.history import CAPACITY, NODES, WEIGHTS, basis, position_in
from seasonal_jax.outbreak.renewal.kernel_chains import CASES, POOL, combine

Outputs = tuple[dict[str, Array], Array]  # states and cases

# The usual reasons speak of compartments and flows.
REASONS = {
    Status.TOO_MANY_STEPS: f"the solver reached its step limit of {MAX_STEPS:,}, or {CAPACITY:,} "
    "within the length of one stage (or of a period, for a final size); check the units, pass a "
    "larger rtol, or write a long stage as exponentials, which need no history",
    Status.NOT_FINITE: "the incidence is singular, as after a delay with a gamma shape below 1; "
    "check the units, or pass a larger rtol",
}


class RenewalTrajectory(NamedTuple):
    """Each leaf but the last two has one row a time."""

    states: dict[str, Array]
    cases: Array  # since the time before, or since `start`
    scales: Outputs  # the recent size of each of those
    errors: Outputs  # their absolute interpolation errors
    unresolved: Array
    steps: Array
    status: Array


def renewal_trajectory(
    model: RenewalEpidemicModel,
    times: Array,
    tolerance: ArrayLike,
    names: Sequence[str] | None = None,
    status: ArrayLike = 0,
) -> RenewalTrajectory:
    """The cases, and all states or those in `names`. Earlier times are read as `start`."""
    form = model.epidemic_form()
    listed, names = form.compartments, form.state_names if names is None else names
    with_rest = "R" in names and "R" not in listed
    compartments = [name for name in listed if with_rest or name in names]
    stepper = CollocationStepper(model, tolerance, compartments)
    chains = stepper.chains

    def advance_to(carry: tuple[SolverState, Array, Array], time: Array) -> tuple[Any, Any]:
        now, pending, before = carry
        time = jnp.where(time >= stepper.start, time - stepper.start, 0.0)

        def behind(now: SolverState) -> Array:
            # A state that jumps at this very time is read after its jump.
            return (now.status == 0) & (now.panel.end <= time + stepper.tracker.slack(time))

        def step(carry: tuple[SolverState, Array]) -> tuple[SolverState, Array]:
            now, accepted = stepper.attempt(carry[0], behind(carry[0]))
            return now, carry[1] + jnp.where(accepted, now.panel.new, 0.0)

        now, pending = lax.while_loop(lambda c: eqxi.unvmap_any(behind(c[0])), step, (now, pending))
        panel = now.panel
        position = position_in(panel.begin, panel.end, time - panel.begin)
        weights = basis(position + (1 - position) * jnp.append(NODES, 0.0))
        later = (panel.end - time) * (WEIGHTS @ weights[:-1] @ panel.values[CASES])
        signals = panel.values @ weights[-1]
        # No case comes before the first output time, however sharply they begin.
        later = jnp.where(time > before, later, pending - (time - before) * signals[CASES])

        def outputs(signals: Array, susceptible: Array, ever: Array, cases: Array) -> Outputs:
            states = {name: combine(parts, signals) for name, parts in chains.compartments.items()}
            states |= {"S": susceptible} | ({"R": ever} if with_rest else {})
            return {name: states[name] for name in names}, cases

        ever = form.immune + panel.cases - later
        rest = ever - sum(combine(parts, signals) for parts in chains.compartments.values())
        elapsed, errors = time - before, panel.errors
        values = outputs(signals, chains.susceptible(signals), rest, pending - later)
        scales = outputs(panel.levels, 1e-3 * form.population, ever, panel.levels[CASES] * elapsed)
        case_error = errors[CASES] * jnp.minimum(elapsed, panel.end - panel.begin)
        errors = outputs(errors, errors[POOL], case_error, case_error)
        return (now, later, time), (values, scales, errors, panel.unresolved)

    first = (stepper.initial_state(status), jnp.zeros(()), jnp.zeros(()))
    (last, *_), rows = lax.scan(advance_to, first, jnp.asarray(times, float))
    states, cases = jax.tree.map(lambda x: x - lax.stop_gradient(jnp.minimum(x, 0.0)), rows[0])
    _, scales, errors, unresolved = rows
    return RenewalTrajectory(states, cases, scales, errors, unresolved, last.steps, last.status)
