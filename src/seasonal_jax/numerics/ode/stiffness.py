"""When the explicit method hands over to the implicit one, and back.

Each keeps a running account, `ODEState.waste`, of the work that it has lately done beyond what the
other would have needed. The unit is one implicit step. A method stops when that passes its limit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Beyond this many components the implicit method's dense matrices would never pay.
MAX_IMPLICIT = 600
# The implicit method takes about this many steps in a period.
_IMPLICIT_STEPS = 150
# An explicit step is stable up to this multiple of the fastest time scale.
_STABLE = 4.0
# The implicit method's limit leaves it a few steps in which to lengthen them.
_EXPLICIT_LIMIT, _IMPLICIT_LIMIT = 60.0, 12.0
# Where the implicit method has yet to be compiled, the explicit one may be this much slower.
_PATIENCE = 12.0


class Account(NamedTuple):
    size: int  # of the state
    period: Array
    compiled: bool  # whether the implicit method is

    @property
    def _cost(self) -> float:
        """Of an implicit step, in explicit ones."""
        return (4 + self.size**2 / 200) * (1 if self.compiled else _PATIENCE)

    def after_explicit(self, waste: Array, advance: Array) -> tuple[Array, Array]:
        """The waste once an attempt has added `advance` to the time, and if it is too much."""
        waste = jnp.maximum(waste + 1 / self._cost - advance * (_IMPLICIT_STEPS / self.period), 0.0)
        return waste, waste > _EXPLICIT_LIMIT

    def after_implicit(self, waste: Array, advance: Array, rate: Array) -> tuple[Array, Array]:
        waste = jnp.maximum(waste + 1 - advance * rate / (_STABLE * self._cost), 0.0)
        return waste, waste > _IMPLICIT_LIMIT
