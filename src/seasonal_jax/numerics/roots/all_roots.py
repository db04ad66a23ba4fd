"""Every root of a function of one number within a range, under `jit` and `vmap` too."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.numerics.estimate import Status, epsilon, first_failure, status_unless

_BATCH = 16
_CAPACITY = 2048
# The whole range is sampled at least this finely.
_WIDEST = 1.01 / 120
# How much more the function may bend inside an interval than its neighbours suggest.
_SAFETY = 8
# A positive range wider than this ratio is sampled evenly in the logarithm.
_LOGARITHMIC = 100


class Roots(NamedTuple):
    """Each array has `most` slots: `number` roots in ascending order, then NaN."""

    values: Array
    errors: Array
    slopes: Array
    number: Array
    status: Array
    failed_at: Array  # where the function failed, if it did


class _Samples(NamedTuple):
    at: Array  # ascending shares of the range; infinite in unused slots
    value: Array
    error: Array


def all_roots(
    function: Callable[[Array], tuple[Array, Array, Array]],
    low: ArrayLike,
    high: ArrayLike,
    most: int,
) -> Roots:
    """The points at which `function(x) -> (value, error, status)` crosses zero.

    An interval is halved while it holds a crossing, or bends enough to hide a pair of them, until
    it is straight to within the function's own error. A jump across zero is no root. A spike that
    leaves no trace on a grid of 120 intervals is missed. The status is the function's if it fails
    anywhere, and TRUNCATED for more than `most` roots. Nothing here can be differentiated: pass
    frozen values, and `attach` a `refine` with the slopes.
    """
    low, high = jnp.asarray(low, float), jnp.asarray(high, float)

    def place(share: Array) -> Array:
        logarithmic = (low > 0) & (high > _LOGARITHMIC * low)
        inside = jnp.where(logarithmic, low * (high / low) ** share, low + share * (high - low))
        return jnp.clip(inside, low, high)

    def sample(carry: tuple[_Samples, Array, Array, Array]) -> tuple[_Samples, Array, Array, Array]:
        known, shares, _, _ = carry
        wanted = jnp.isfinite(shares)
        points = place(jnp.where(wanted, shares, shares[0]))
        value, error, status = jax.vmap(function)(points)
        status = first_failure(status, status_unless(jnp.isfinite(value), Status.NOT_FINITE))
        worst = jnp.argmax(status != 0)
        room = status_unless(jnp.isinf(known.at[-_BATCH]), Status.NOT_CONVERGED)
        merged = jax.tree.map(jnp.append, known, _Samples(shares, value, error))
        order = jnp.argsort(merged.at)[:_CAPACITY]
        known = jax.tree.map(lambda column: column[order], merged)
        return known, _midpoints(known), first_failure(status[worst], room), points[worst]

    empty = _Samples(jnp.full(_CAPACITY, jnp.inf), jnp.zeros(_CAPACITY), jnp.zeros(_CAPACITY))
    known, _, status, failed_at = lax.while_loop(
        lambda carry: jnp.isfinite(carry[1][0]) & (carry[2] == 0),
        sample,
        (empty, jnp.linspace(0.0, 1.0, _BATCH), jnp.int32(0), low),
    )

    x, f = place(known.at), known.value
    bend, noise = _bend_and_noise(known)
    rise = jnp.diff(f)
    is_root = _crosses(known) & (bend <= jnp.maximum(noise, jnp.abs(rise) / 4))
    (index,) = jnp.nonzero(is_root, size=most)
    count = jnp.sum(is_root)
    slopes = (rise / jnp.diff(x))[index]
    values = place(known.at[index] - f[index] * (jnp.diff(known.at) / rise)[index])
    errors = (bend + noise)[index] / _SAFETY / jnp.abs(slopes) + 16 * epsilon() * jnp.abs(values)
    values, errors, slopes = (
        jnp.where(jnp.arange(most) < count, a, jnp.nan) for a in (values, errors, slopes)
    )
    failed_at = jnp.where(status == 0, jnp.nan, failed_at)
    return Roots(
        values,
        errors,
        slopes,
        count,
        first_failure(status, status_unless(count <= most, Status.TRUNCATED)),
        failed_at,
    )


def _crosses(known: _Samples) -> Array:
    """Whether each interval holds a change of sign. An exact zero belongs to one interval only."""
    before, after = jnp.sign(known.value[:-1]), jnp.sign(known.value[1:])
    at_zero = ((after == 0) | ((before == 0) & (known.at[:-1] == 0))) & (before != after)
    return jnp.isfinite(known.at[1:]) & ((before * after < 0) | at_zero)


def _bend_and_noise(known: _Samples) -> tuple[Array, Array]:
    """How far each interval may be from a straight line, and how far errors alone would put it."""
    widths = jnp.diff(known.at)
    second = jnp.abs(jnp.diff(jnp.diff(known.value) / widths)) / (widths[1:] + widths[:-1])
    second = jnp.pad(jnp.where(jnp.isfinite(second), second, 0.0), 1)
    bend = _SAFETY * jnp.maximum(second[1:], second[:-1]) * widths**2 / 4
    error = known.error + epsilon() * jnp.abs(known.value)
    return bend, _SAFETY * jnp.maximum(error[1:], error[:-1])


def _midpoints(known: _Samples) -> Array:
    """The next shares to sample, widest interval first; infinite where none is needed."""
    widths, size = jnp.diff(known.at), jnp.abs(known.value)
    bend, noise = _bend_and_noise(known)
    may_hide = bend > jnp.maximum(
        jnp.minimum(size[1:], size[:-1]), jnp.abs(jnp.diff(known.value)) / 4
    )
    unresolved = (_crosses(known) | may_hide) & (bend > noise) & (widths > 64 * epsilon())
    needed = jnp.isfinite(widths) & (unresolved | (widths > _WIDEST))
    chosen, index = lax.top_k(jnp.where(needed, widths, 0.0), _BATCH)
    return jnp.where(chosen > 0, known.at[index] + chosen / 2, jnp.inf)
