"""Newton's method for equilibria and periodic orbits: the first guess, and the final steps.

Searches run in logarithms, which keep compartments positive and keep Newton's method off the
disease-free state. The final steps run on the compartments themselves, so that an empty one, such
as an excluded strain, has its error, its derivatives and its eigenvalue too.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from seasonal_jax.endemic.conservation_laws import ConservationLaws, flatten
from seasonal_jax.errors import InputError, suggest
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.implicit_diff import implicit_newton_steps


def search_tolerance() -> float:
    """Newton's method squares this in its last step, and the final steps square it again."""
    return epsilon() ** 0.4


class NewtonStep:
    """Newton's method for change(y) = 0 at fixed totals, with the Jacobian frozen at `y`."""

    def __init__(self, laws: ConservationLaws, y: Array, jacobian: Array) -> None:
        self.laws, self.scale = laws, laws.scale(y)
        matrix = laws.scaled(jacobian, self.scale)
        rows = abs(matrix).sum(axis=1)
        self.rows = jnp.where(rows > 0, rows, 1.0)
        constraints = jax.jacfwd(lambda x: laws.violation(x * self.scale, y))(y / self.scale)
        self.inverse = jnp.linalg.inv(matrix / self.rows[:, None] - constraints)

    def step(self, y: Array, change: Array, origin: Array) -> Array:
        change = jnp.where(self.laws.accumulator, 0.0, change) / (self.scale * self.rows)
        return -self.scale * (self.inverse @ (change - self.laws.violation(y, origin)))

    def rounding(self) -> Array:
        """The relative error that rounding alone leaves."""
        return epsilon() * jnp.max(abs(self.inverse).sum(axis=1))

    def root(self, change: Callable[[Array], Array], y: Array, origin: Array) -> Array:
        """The root `y`, with its derivatives in whatever `change` and `origin` depend on."""
        y = implicit_newton_steps(lambda y: y + self.step(y, change(y), origin), y)
        return y * _while_conserved(self.laws.violation(y, origin), y / self.scale)


@jax.custom_jvp
def _while_conserved(violation: Array, y: Array) -> Array:
    """1, with a NaN derivative along a change that breaks a conservation law.

    If births equal deaths by coincidence, there is no steady state once either moves alone.
    """
    return jnp.ones(())


@_while_conserved.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    leak, motion = (jnp.max(abs(tangent)) for tangent in tangents)
    broken = leak > epsilon() ** 0.4 * motion + epsilon() ** 0.6
    return _while_conserved(*primals), jnp.where(broken, jnp.nan, 0.0)


def checked_guess(model: CompartmentModel, guess: Mapping[str, Any], initial: Array) -> Array:
    """A guess as a vector. Compartments that it leaves out have their initial sizes.

    The stages of a compartment share its guess equally.
    """
    layout = Structure.of(model).layout
    shapes = layout.shapes
    if not isinstance(guess, Mapping):
        raise InputError(f'guess must be a dict such as {{"S": 0.1, "I": 1e-4}}, not {guess!r:.40}')
    state = ravel_pytree({k: jnp.zeros(s) for k, s in layout.state_shapes.items()})[1](initial)
    for name, given in guess.items():
        if name not in shapes:
            raise InputError(f"guess: {name!r} is not a compartment; {suggest(str(name), shapes)}")
        try:
            state[name] = jnp.broadcast_to(jnp.asarray(given, float), shapes[name])
        except (TypeError, ValueError):
            kind = f"an array of shape {shapes[name]}" if shapes[name] else "one number"
            raise InputError(f"guess: {name} must be {kind}, not {given!r:.40}") from None
        if not is_traced(state[name]) and not np.all(np.asarray(state[name]) >= 0):
            raise InputError(f"guess: {name} must be 0 or more, not {given!r:.40}")
        if stages := layout.stages.get(name):
            state[name] = jnp.broadcast_to(state[name] / stages, layout.state_shapes[name])
    return jax.lax.stop_gradient(flatten(state))
