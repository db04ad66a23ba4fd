"""An outbreak at given times."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.model.renewal.epidemic import RenewalEpidemicModel
from seasonal_jax.numerics.estimate import Status
from seasonal_jax.outbreak.renewal.collocation import MAX_STEPS, CollocationStepper, SolverState
from seasonal_jax.outbreak.renewal.history import MEMORY, NODES, WEIGHTS, basis, position_in
from seasonal_jax.outbreak.renewal.kernel_chains import CASES, UNSPENT, mixed

Outputs = tuple[dict[str, Array], Array]  # states and cases

# The usual reasons speak of compartments and flows.
REASONS = {
    Status.TOO_MANY_STEPS: f"it needs the work of over {MAX_STEPS:,} steps, or over {MEMORY:,} "
    "within the length of one stage (or of a period, for a final size); check the units, pass a "
    "larger rtol, or write a long stage as exponentials, which need no past",
    Status.NOT_FINITE: "the cases are too sharp to follow, as after a delay with a gamma shape "
    "below 1; check the units, or pass a larger rtol",
}


class RenewalTrajectory(NamedTuple):
    """Each leaf but the last two has one row a time."""

    states: dict[str, Array]
    cases: Array  # since the time before, or since `start`
    scales: Outputs  # the recent size of each of those
    errors: Outputs  # the absolute errors of reading them between the nodes
    unresolved: Array
    steps: Array
    status: Array


def renewal_trajectory(
    model: RenewalEpidemicModel,
    times: Array,
    tolerance: ArrayLike,
    names: Sequence[str] = (),
    status: ArrayLike = 0,
) -> RenewalTrajectory:
    """The cases and the states in `names`. Times before `start` hold the initial state."""
    listed = model.epidemic_form().compartments
    with_rest = "R" in names and "R" not in listed
    march = CollocationStepper(
        model, tolerance, [name for name in listed if with_rest or name in names]
    )
    network, population = march.network, march.form.population

    def reach(carry: tuple[SolverState, Array, Array], time: Array) -> tuple[Any, Any]:
        now, unread, before = carry
        time = jnp.where(time >= march.start, time - march.start, 0.0)

        def short(now: SolverState) -> Array:
            # A state that jumps at this very time is read after its jump.
            return (now.status == 0) & (now.panel.end <= time + march.breaks.slack(time))

        def step(carry: tuple[SolverState, Array]) -> tuple[SolverState, Array]:
            now, accepted = march.attempt(carry[0], short(carry[0]))
            return now, carry[1] + jnp.where(accepted, now.panel.new, 0.0)

        now, unread = lax.while_loop(lambda c: eqxi.unvmap_any(short(c[0])), step, (now, unread))
        panel = now.panel
        here = position_in(panel.begin, panel.end, time - panel.begin)
        weights = basis(here + (1 - here) * jnp.append(NODES, 0.0))
        later = (panel.end - time) * (WEIGHTS @ weights[:-1] @ panel.values[CASES])
        signals = panel.values @ weights[-1]
        # No case comes before the first reading, however sharply they begin.
        later = jnp.where(time > before, later, unread - (time - before) * signals[CASES])

        def outputs(signals: Array, susceptible: Array, ever: Array, cases: Array) -> Outputs:
            states = {name: mixed(mix, signals) for name, mix in network.compartments.items()}
            states |= {"S": susceptible} | ({"R": ever} if with_rest else {})
            return {name: states[name] for name in names}, cases

        ever = march.form.immune + panel.cases - later
        rest = ever - sum(mixed(mix, signals) for mix in network.compartments.values())
        lasted, errors = time - before, panel.errors
        values = outputs(signals, network.susceptible(signals), rest, unread - later)
        scales = outputs(panel.levels, 1e-3 * population, ever, panel.levels[CASES] * lasted)
        stray = errors[CASES] * jnp.minimum(lasted, panel.end - panel.begin)
        errors = outputs(errors, errors[UNSPENT], stray, stray)
        return (now, later, time), (values, scales, errors, panel.unresolved)

    first = (march.outset(status), jnp.zeros(()), jnp.zeros(()))
    (last, *_), rows = lax.scan(reach, first, jnp.asarray(times, float))
    states, cases = jax.tree.map(lambda x: x - lax.stop_gradient(jnp.minimum(x, 0.0)), rows[0])
    _, scales, errors, unresolved = rows
    return RenewalTrajectory(states, cases, scales, errors, unresolved, last.steps, last.status)
