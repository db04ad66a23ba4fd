"""Sine and cosine of a number of turns.

XLA calls the scalar C library for a float64 sine on the CPU, which costs more than the rest of a
model. Counted in turns, an angle is reduced exactly by one `round`, and a polynomial does the rest.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from seasonal_jax.numerics.jaxprs.analysis import bind
from seasonal_jax.numerics.xla import WORKAROUNDS
from seasonal_jax.numerics.xla.barriers import materialise

# Chebyshev's interpolant of sin(2πx)/x in x², up to a quarter turn. The sine errs by 4e-16.
_COEFFICIENTS = (
    math.tau,
    -41.341702240398284,
    81.60524927557977,
    -76.70585968962867,
    42.05868995395094,
    -15.09450614073429,
    3.817365633469135,
    -0.6925067010720717,
)


@functools.partial(jax.jit, inline=True)  # so that it is traced once
def _sine_within_quarter_turn(turns: Array) -> Array:
    if not WORKAROUNDS:
        return jnp.sin(math.tau * turns)
    square = turns * turns
    total = _COEFFICIENTS[-1] * square
    for coefficient in _COEFFICIENTS[-2:0:-1]:
        total = (total + coefficient) * square
    # Clipped, so that a season of amplitude 1 never dips below zero by rounding.
    return jnp.clip((total + _COEFFICIENTS[0]) * turns, -1.0, 1.0)


@jax.custom_jvp
def sin_turns(turns: ArrayLike) -> Array:
    """sin(2π · turns)."""
    rest = turns - jnp.round(turns)
    folded = jnp.where(jnp.abs(rest) > 0.25, jnp.sign(rest) / 2 - rest, rest)
    return _sine_within_quarter_turn(folded)


@jax.custom_jvp
def cos_turns(turns: ArrayLike) -> Array:
    """cos(2π · turns)."""
    return _sine_within_quarter_turn(0.25 - jnp.abs(turns - jnp.round(turns)))


def _jvp(wave: Any, slope: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # In reverse mode XLA would repeat each of these for every parameter.
    parts = (wave(*primals), slope(*primals), *tangents)
    value, factor, tangent = materialise(parts, jnp.asarray(*primals))
    return value, factor * tangent


sin_turns.defjvp(functools.partial(_jvp, sin_turns, lambda x: math.tau * cos_turns(x)))
cos_turns.defjvp(functools.partial(_jvp, cos_turns, lambda x: -math.tau * sin_turns(x)))


def bind_fast(equation: Any, *inputs: Any) -> Any:
    """`bind`, with the polynomial for a sine, computed once: XLA would repeat it at each use."""
    wave = {"sin": sin_turns, "cos": cos_turns}.get(equation.primitive.name)
    if not (WORKAROUNDS and wave and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)):
        return bind(equation, *inputs)
    return materialise(wave(inputs[0] * (1 / math.tau)), jnp.asarray(inputs[0]))
