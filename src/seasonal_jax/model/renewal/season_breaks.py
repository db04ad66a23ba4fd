"""Seasons that are a user's formula: finding their kinks and jumps, or refusing them.

The solvers of renewal models sample a season between its knots, and cannot see what else it holds.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.model.seasons import Periodic, Season, map_seasons, seasons_in
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.fourier import gauss_rule
from seasonal_jax.numerics.implicit_diff import implicit_newton_steps, stop_gradient
from seasonal_jax.numerics.ode.breakpoints import Breakpoints
from seasonal_jax.numerics.ode.events import TracedField, resolved_mesh, resolved_quadrature
from seasonal_jax.numerics.spectral_elements import inset
from seasonal_jax.numerics.xla.compiler_options import compiled

T = TypeVar("T")

UNDECLARED = (
    "has a kink, a jump or a short pulse that sampling would miss; in Periodic(function, breaks), "
    "list the phase of every kink and jump, and of both ends of each pulse where it has died away"
)
_MOST_FOUND, _MOST_STEPS = 8, 512
# The rule that stands for the solvers' sampling has even cells, and these shares of each piece.
_EVEN_CELLS = 64
_SHARES = np.array([0, 1 / 512, 1 / 64, *np.arange(1, 8) / 8, 63 / 64, 511 / 512])


def bisect(side: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where `side` changes in each interval, or else its upper end. It has no derivatives."""
    first = side(low)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        same = side(middle) == first
        return jnp.where(same, middle, ends[0]), jnp.where(same, ends[1], middle)

    return lax.fori_loop(0, 50, halve, (low, high))[1]


def with_root_derivatives(residual: Callable[[Array], Array], roots: Array) -> Array:
    """Each root, moving so that its own entry of `residual` stays as it is."""
    slopes = lax.stop_gradient(jax.jvp(residual, (roots,), (jnp.ones_like(roots),))[1])
    slopes = jnp.where(abs(slopes) > epsilon() ** 0.5, slopes, jnp.inf)

    def correct(roots: Array) -> Array:
        change = residual(roots)
        return roots - (change - lax.stop_gradient(change)) / slopes

    return implicit_newton_steps(correct, roots)


def is_formula(season: Any) -> bool:
    """Whether this is a `Periodic` or a user's own class of season, or is made from one."""
    if not isinstance(season, Season):
        return False
    own = not type(season).__module__.startswith("seasonal_jax.")
    return own or isinstance(season, Periodic) or is_formula(getattr(season, "season", None))


def with_found_breaks(tree: T) -> T:
    """`tree`, with the first few breaks of each `Periodic` that lists none."""

    def lacks_breaks(season: Season) -> bool:
        return isinstance(season, Periodic) and not season.breaks.size

    def completed(season: Any) -> Season:
        if not lacks_breaks(season):
            return season
        return eqx.tree_at(lambda x: x.breaks, season, _switching_phases(season))

    return map_seasons(completed, tree) if any(map(lacks_breaks, seasons_in(tree))) else tree


@compiled
def _switching_phases(season: Periodic) -> Array:
    """Where a `max` or a comparison changes branch. Places left over hold other phases."""
    begin, unit = jnp.asarray(4 * inset()), Breakpoints(jnp.ones(()), jnp.zeros(0))
    field = TracedField.of(lambda t, _: season.function(t), begin, ())
    if not jax.eval_shape(field.switches, begin, ()):
        return jnp.zeros(0)

    def switches(field: TracedField, phase: Array) -> Array:
        return jnp.concatenate([jnp.ravel(x) for x in field.switches(phase, ())])

    fixed = stop_gradient(field)
    ends = resolved_mesh(lambda _: fixed, unit, (), begin, 1 - begin, _MOST_STEPS, False)[0]
    changes = jnp.diff(jax.vmap(lambda phase: switches(fixed, phase))(ends) > 0, axis=0)
    crossed = changes.any(axis=1)
    # Beside its zero, rounding can change the sign of a switching function many times.
    previous = jnp.append(-1.0, lax.cummax(jnp.where(crossed, ends[:-1], -1.0))[:-1])
    crossed &= ends[1:] - previous > 4 * inset()
    (steps,) = jnp.nonzero(crossed, size=_MOST_FOUND)
    which = jnp.argmax(changes[steps], axis=1)

    def switch(field: TracedField, phases: Array) -> Array:
        return jax.vmap(lambda phase, k: switches(field, phase)[k])(phases, which)

    found = bisect(lambda phases: switch(fixed, phases) > 0, ends[steps], ends[steps + 1])
    found = with_root_derivatives(lambda phases: switch(field, phases), found)
    places = np.arange(_MOST_FOUND)
    return jnp.sort(jnp.where(places < crossed.sum(), found, (places * 0.6180339887 + 0.1414) % 1))


@compiled
def sampling_suffices(season: Season) -> Array:
    """Whether a fixed rule between the knots finds the mean of the season, and of its square."""
    season = stop_gradient(season)
    knots = season.knots()
    within = knots[:, None] + jnp.diff(knots, append=knots[:1] + 1)[:, None] * _SHARES
    edges = jnp.sort(jnp.append(within % 1, (np.arange(_EVEN_CELLS) + 0.318309) / _EVEN_CELLS))
    fixed = gauss_rule(jnp.append(edges, edges[0] + 1), 16)
    breakpoints, size = Breakpoints(jnp.ones(()), knots), _MOST_STEPS + 64 * knots.size
    resolved = resolved_quadrature(lambda _: lambda t, _: season(t), breakpoints, (), 0.0, size)

    def moments(phases: Array, weights: Array) -> Array:
        values = season(phases.ravel())
        return jnp.stack([abs(values), values**2]) @ weights.ravel()

    sampled, true = moments(*fixed), moments(*resolved)
    return (abs(sampled - true) <= epsilon() ** 0.52 * true).all()
