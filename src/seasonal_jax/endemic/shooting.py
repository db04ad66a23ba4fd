"""The period (Poincaré) map, and the shooting method for its fixed points."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.endemic.conservation_laws import ConservationLaws, FlatSystem
from seasonal_jax.endemic.newton import search_tolerance
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.numerics.batching import PLAIN
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.ode.integrate import integrate_to
from seasonal_jax.numerics.ode.system import ODEState, init_state
from seasonal_jax.numerics.roots.continuation import ARRIVED, PathBounds, along_s, follow_curve
from seasonal_jax.numerics.status import Status, first_failure, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled

MAX_CYCLE_PERIODS = 32


class PeriodMap:
    """Runs of whole periods from the model's start. Every integration in this folder is one.

    `tolerance` is that of a step, by default tight enough for a search. `forcing` goes to
    `FlatSystem.ode`, and `settings`, such as limits on the step size, replace fields of its result.
    """

    def __init__(
        self, system: FlatSystem, tolerance: Any = None, forcing: Any = None, **settings: Any
    ) -> None:
        self.system, self.ode = system, system.ode(forcing)._replace(**settings)
        self.tolerance = 1e-4 * search_tolerance() if tolerance is None else tolerance
        self.start, self.period = system.dynamics.start, self.ode.breakpoints.period

    def initial_state(self, y: Array, **carried: Any) -> ODEState:
        return init_state(self.ode.breakpoints, self.start, y)._replace(**carried)

    def __call__(self, y: Array, periods: ArrayLike = 1, **carried: Any) -> ODEState:
        """The end of a run from `y`. `carried` are fields of the `ODEState` of an earlier run."""
        until = self.start + periods * self.period
        return integrate_to(
            self.ode, self.initial_state(y, **carried), until, self.tolerance, PLAIN
        )

    def path(self, y: Array, times: Array, status: ArrayLike = 0) -> tuple[Array, Array]:
        """The states at `times`, one a row, and a status. A failed `status` skips the run."""

        def advance(now: ODEState, time: Array) -> tuple[ODEState, Array]:
            now = integrate_to(self.ode, now, time, self.tolerance, PLAIN)
            return now, now.y

        end, path = lax.scan(advance, self.initial_state(y, status=jnp.int32(status)), times)
        return path, end.status

    def monodromy(
        self, y: Array, times: Array, status: ArrayLike = 0
    ) -> tuple[Array, Array, Array]:
        """The Jacobian of the state at the last of `times`, and then what `path` returns."""

        def run(y: Array) -> tuple[Array, tuple[Array, Array]]:
            found = self.path(y, times, status)
            return found[0][-1], found

        matrix, found = jax.jacfwd(run, has_aux=True)(y)
        return matrix, *found


class Shooting(NamedTuple):
    """The equations of a periodic orbit in the logarithms x of the state."""

    laws: ConservationLaws
    guess: Array  # what is 0 here stays 0
    periods: Any

    @property
    def held(self) -> Array:
        """The components that are not unknowns."""
        return self.laws.inert | (self.guess == 0)

    def initial_point(self, s: ArrayLike) -> Array:
        """The guess as x, followed by the parameter of a continuation."""
        return jnp.append(jnp.where(self.held, 0.0, self.laws.to_logs(self.guess)), s)

    def state(self, system: FlatSystem, x: Array) -> Array:
        return self.laws.from_logs(x, self.held, jnp.where(self.laws.inert, system.initial, 0.0))

    def residual(self, period_map: PeriodMap, x: Array) -> Array:
        """How far a run from `x` ends from it, or NaN if it fails or fills an empty compartment."""
        laws, held, system = self.laws, self.held, period_map.system
        y = self.state(system, x)
        end = period_map(y, self.periods)
        valid = (end.status == 0) & jnp.all(jnp.where(held, laws.inert | (end.y == 0), end.y > 0))
        gap = laws.to_logs(jnp.where(held, 1.0, end.y)) - x - laws.violation(y, system.initial)
        return jnp.where(held, x, gap) * jnp.where(valid, 1.0, jnp.nan)

    def monodromy(self, jacobian: Array) -> Array:
        """From the Jacobian of `residual`, a matrix with the Floquet multipliers of the unknowns.

        What is held gets a multiplier of 0, and a conserved total one between 0 and 1.
        """
        return jnp.where(self.held[:, None], 0.0, jacobian + jnp.eye(len(jacobian)))


class Orbit(NamedTuple):
    y: Array  # at `start`
    peak: Array  # of its states whole periods apart, the one of highest prevalence
    periods: Array  # the fewest after which it returns
    stable: Array  # against changes in the compartments that are not empty
    status: Array


def _minimal_period(
    laws: ConservationLaws, y: Array, period_map: PeriodMap, most: Array
) -> tuple[Array, Array]:
    """The fewest periods that divide `most` and bring `y` back, and the orbit's `peak`."""

    def not_back(carry: tuple[Array, Array, Array]) -> Array:
        count, now, _ = carry
        gap = jnp.max(jnp.where(laws.inert, 0.0, abs(now - y) / laws.scale(y)))
        back = (count > 0) & (most % jnp.maximum(count, 1) == 0) & (gap < 10 * search_tolerance())
        return (count < most) & ~back

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, now, peak = carry
        higher = laws.prevalence(now) > laws.prevalence(peak)
        return count + 1, period_map(now).y, jnp.where(higher & ~laws.inert, now, peak)

    count, _, peak = lax.while_loop(not_back, advance, (0 * most, y, y))
    return count, peak


@compiled
def solve_orbit(model: CompartmentModel, shooting: Shooting, forcing: Any, status: Array) -> Orbit:
    """The orbit near a guess at this share of the seasonal forcing, continued to all of it."""
    system, laws = FlatSystem(model), shooting.laws
    rate = system.fastest_rate(shooting.guess)

    def residual(x: Array, s: Array) -> Array:
        return shooting.residual(PeriodMap(system, forcing=s, fastest_rate=rate), x)

    z = shooting.initial_point(forcing)
    direction = along_s(z, jnp.where(forcing < 1, 1.0, 0.0))
    bounds = PathBounds(target=1.0, low=0.0, max_step=0.25)
    end, outcome = follow_curve(residual, z, direction, bounds, search_tolerance(), status != 0)
    found = shooting.state(system, end.z[:-1])
    # Where infection is too rare to change anything, rounding can pass for a solution.
    isolated = epsilon() * jnp.max(abs(jnp.linalg.inv(end.jacobian))) < search_tolerance()
    solved = (outcome == ARRIVED) & isolated & laws.is_endemic(found)
    status = first_failure(status, status_unless(solved, Status.NOT_CONVERGED))

    # `laws.violation` adds nothing along the directions that keep the totals.
    leading = laws.spectrum(shooting.monodromy(end.jacobian), laws.scale(found), jnp.abs, 0.0)[0]
    most = jnp.where(status == 0, shooting.periods, 0).astype(jnp.int32)
    least, peak = _minimal_period(laws, found, PeriodMap(system, fastest_rate=rate), most)
    return Orbit(found, peak, least, abs(leading) < 1, status)
