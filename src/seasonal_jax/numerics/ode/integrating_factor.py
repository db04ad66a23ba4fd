"""Taking fast exponential decay out of a step (Lawson's method).

Vectors that die at 100 a day fall by hundreds of orders of magnitude in a week. To follow that with
relative accuracy, any method needs thousands of steps, unless it follows y · exp(−λt) instead.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.numerics.ode.system import Field, negligible
from seasonal_jax.numerics.xla.barriers import materialise

# Slower decay, per period, is left alone, so that totals stay conserved to rounding.
_FAST = 30.0
# A component that falls faster than this is being drained through 0, which no exponential crosses.
_DRAINED = 1e9
# A step may take a component this far below what is negligible, in logs, but not to underflow.
_OVERSHOOT = 4.0


class Decay(NamedTuple):
    """The components that decay fastest share one λ, since exponentials cost more than flows."""

    rate: Array
    members: Any  # like the state

    @classmethod
    def of(cls, y: Any, slope: Any, h: Array, period: Array) -> "Decay":
        y, slope, h, period = lax.stop_gradient((y, slope, h, period))
        rates = jax.tree.map(lambda y, f: jnp.where(y > negligible(), f / y, 0.0), y, slope)
        rates = jax.tree.map(lambda rate: jnp.where(rate * period > -_DRAINED, rate, 0.0), rates)
        fastest = _least(rates)
        members = jax.tree.map(lambda rate: rate < jnp.minimum(fastest / 2, -_FAST / period), rates)
        smallest = _least(jax.tree.map(lambda own, y: jnp.where(own, y, jnp.inf), members, y))
        floor = math.log(negligible())
        deepest = jnp.maximum(floor - _OVERSHOOT - jnp.log(smallest), floor / 2)
        rate = jnp.where(smallest < jnp.inf, jnp.maximum(fastest, deepest / h), 0.0)
        return cls(materialise(rate, h), members)

    def over(self, elapsed: Array) -> Any:
        """The factor of each component."""
        factor = jnp.exp(self.rate * elapsed)
        return jax.tree.map(lambda own: jnp.where(own, factor, 1.0), self.members)

    def removed_from(self, field: Field, start: Array) -> Field:
        """The field of z = y · exp(−λτ) in τ = t − start, as λ would magnify the rounding of t."""

        def transformed(elapsed: Array, z: Any) -> Any:
            factor = jnp.exp(self.rate * elapsed)
            y = jax.tree.map(lambda own, z: jnp.where(own, factor * z, z), self.members, z)
            inverse = 1 / materialise(factor, factor)

            def slope(own: Array, f: Array, z: Array) -> Array:
                return jnp.where(own, f * inverse - self.rate * z, f)

            return jax.tree.map(slope, self.members, field(start + elapsed, y), z)

        return transformed


def _least(tree: Any) -> Array:
    return functools.reduce(
        jnp.minimum, (jnp.min(x, initial=jnp.inf) for x in jax.tree.leaves(tree))
    )
