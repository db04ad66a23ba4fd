"""The `Simulator` of renewal models with hosts."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.model.compartments.flows import State
from seasonal_jax.model.parameters import require
from seasonal_jax.model.renewal.epidemic import RenewalEpidemicModel
from seasonal_jax.model.renewal.model import as_season
from seasonal_jax.numerics.batching import Mode, in_chunks
from seasonal_jax.numerics.control_flow import coarse_and_fine
from seasonal_jax.numerics.estimate import Estimate, in_order
from seasonal_jax.numerics.implicit_diff import stop_gradient, with_forward_derivatives_of
from seasonal_jax.numerics.status import (
    Status,
    first_failure,
    nan_if_failed,
    raise_on_failure,
    status_unless,
)
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.outbreak_end import USE_UNTIL
from seasonal_jax.outbreak.renewal.history import negligible
from seasonal_jax.outbreak.renewal.stopping_rule import final_size_of_renewal
from seasonal_jax.outbreak.renewal.trajectory import REASONS, Outputs, renewal_trajectory
from seasonal_jax.outbreak.simulator import Observations, Observed, Run, Simulator

# The run is made twice, with these shares of rtol as the tolerance of a panel.
_COARSE, _FINE = 1.0, 0.01
# Between the pulses of an outbreak with delays a value can be exactly 0, so its error is relative
# to at least this share of its recent size.
_ERROR_FLOOR = 1e-3


class RenewalSimulator(Simulator[RenewalEpidemicModel]):
    resumable = False

    @property
    def reinfects(self) -> bool:
        return self.model.epidemic_form().recovery is not None

    def hosts(self) -> tuple[Array, Array]:
        form = self.model.epidemic_form()
        return form.population, form.introduced

    def run(self, times: Array, rtol: Array, on_cycle: bool) -> Run:
        run = _simulate(self.model, times, rtol)
        raise_on_failure(run, "the run", reasons=REASONS)
        return in_order(run, self.model.epidemic_form().state_names)

    def final_size(self, rtol: Array) -> Estimate:
        if self.reinfects:
            cause = "hosts become susceptible again, so there is no final size"
            raise InputError(f"{self.model.where}{cause}; {USE_UNTIL}")
        result = final_size_of_renewal(self.model, rtol)
        raise_on_failure(result, "the final size", reasons=REASONS)
        return result

    def observable(self, text: str | None, share: bool = False) -> Observed:
        if text in (None, "cases"):
            return Observed("share" if share else "cases")
        known = self.model.epidemic_form().state_names
        names = tuple(part.strip() for part in str(text).split("+"))
        for name in names:
            if name not in known:
                advice = suggest(name, known if share else ["cases", *known])
                raise InputError(f"cannot observe {name!r}: no such compartment; {advice}")
        return Observed("share" if share else "level", names)

    def observe(
        self,
        observed: Sequence[Observed],
        times: Array,
        tolerance: ArrayLike,
        mode: Mode,
        initial: State | None = None,
    ) -> Observations:
        assert initial is None, "a renewal model's state includes its history"
        wanted = {name for kind, names in observed if kind != "cases" for name in names or ("S",)}

        def evaluate(arguments: Any, tolerance: ArrayLike) -> Observations:
            model, times = arguments
            run = renewal_trajectory(model, times, tolerance, sorted(wanted))
            population = model.epidemic_form().population

            def row(kind: str, names: tuple[str, ...]) -> Array:
                if kind == "cases":
                    return run.cases
                if not names:
                    return 1 - run.states["S"] / population
                total = jnp.stack([run.states[name] for name in names]).sum(axis=0)
                return total / population if kind == "share" else total

            return Observations(jnp.stack([row(*x) for x in observed]), run.steps, run.status, {})

        arguments, tolerance = (self.model, times), jnp.asarray(tolerance, float)
        if not mode.reverse:
            return evaluate(arguments, tolerance)
        found = evaluate(stop_gradient(arguments), tolerance)
        values = with_forward_derivatives_of(
            found.values, lambda *x: evaluate(*x).values, arguments, tolerance, serial=True
        )
        return found._replace(values=values)

    def states_at(self, times: Array, tolerance: ArrayLike) -> tuple[State, Array]:
        run = renewal_trajectory(self.model, times, tolerance)
        return run.states, run.status

    def instantaneous_r(self, t: Array, y: State) -> Array:
        form = self.model.epidemic_form()
        contact = as_season(form.contact)(t / self.model.period)
        return contact * y["S"] / form.population * form.kernel.transform(0.0)

    def diagnose(self) -> None:
        require(self.model.all_conditions(), self.model.where)


def _two_runs(model: RenewalEpidemicModel, times: Array, target: Array, status: Array) -> Any:
    run = functools.partial(renewal_trajectory, model, times, status=status)
    return coarse_and_fine(lambda share: run(share * target), _COARSE, _FINE)


def _rerun(arguments: Any, found: tuple[Array, Array]) -> Outputs:
    (model, times), (tolerance, status) = arguments, found
    return renewal_trajectory(model, times, tolerance, status=status)[:2]


@compiled
def _simulate(model: RenewalEpidemicModel, times: Array, target: Array) -> Run:
    slack = 1e-11 * (abs(model.start) + model.period)
    ascending = (jnp.diff(times, prepend=model.start - slack) >= 0).all()
    status = status_unless(ascending, Status.INVALID_MODEL)
    fixed, target = stop_gradient((model, times)), stop_gradient(target)
    # Each point of a `vmap` has a long history to hold.
    coarse, fine = in_chunks(_two_runs, *fixed, target, status, chunk=1)
    status = first_failure(fine.status, coarse.status)
    population = fixed[0].epidemic_form().population

    def relative_error(coarse: Array, value: Array, scale: Array, error: Array) -> Array:
        size = jnp.maximum(value, _ERROR_FLOOR * scale) + negligible() ** 0.35 * population
        # Two runs can take the same panels, and so agree whatever the interpolation error.
        return (abs(coarse - value) + error) / size

    errors = jax.tree.map(relative_error, coarse[:2], fine[:2], fine.scales, fine.errors)
    error = jnp.stack(jax.tree.leaves(errors)).max(axis=0) + _FINE * target + fine.unresolved
    # What the background force of infection leaves of a finished outbreak is reported as 0.
    least = negligible() ** 0.5 * population
    outputs = jax.tree.map(lambda rows: jnp.where(rows < least, 0.0, rows), fine[:2])
    outputs = with_forward_derivatives_of(
        outputs, _rerun, (model, times), (_FINE * target, status), serial=True
    )
    states, cases = nan_if_failed(outputs, status)
    return Run(times, states, cases[1:], nan_if_failed(error, status), status)
