"""The state at each report given all the counts, by the modified Bryson–Frazier smoother.

Unlike Rauch, Tung and Striebel's, it inverts no covariance, which a conserved total makes singular.
"""

import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.inference.filtering.moment_equations import MomentEquations, Moments
from seasonal_jax.inference.filtering.moment_filter import Adjoint, Filtered, moved_within_bounds


def smoothed(equations: MomentEquations, found: Filtered) -> Moments:
    """One row a report, from a filter that was run with `smoothing`."""

    def back(later: tuple[Array, Array], row: tuple[Moments, Adjoint]) -> tuple[tuple, Moments]:
        (mean, covariance, transition), own = row
        score = own.score + later[0] @ own.jacobian
        information = own.information + own.jacobian.T @ later[1] @ own.jacobian
        mean, kept = moved_within_bounds(mean, covariance @ score, equations.is_process)
        covariance = kept[:, None] * (covariance - covariance @ information @ covariance) * kept
        earlier = score @ transition, transition.T @ information @ transition
        return earlier, Moments(mean, covariance)

    nothing = jnp.zeros(equations.size), jnp.zeros((equations.size,) * 2)
    return lax.scan(back, nothing, (found.before, found.adjoints), reverse=True)[1]
