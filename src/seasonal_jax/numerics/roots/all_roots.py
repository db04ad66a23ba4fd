"""Every root of a function of one number within a range, under `jit` and `vmap` too."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from seasonal_jax.numerics.control_flow import while_loop
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.status import Status, first_failure, status_unless
from seasonal_jax.numerics.xla.compiler_options import compiled

_BATCH = 16
_CAPACITY = 2048
# How much more the function may bend inside an interval than its neighbours suggest.
_SAFETY = 8
# A range of one sign wider than this ratio is sampled evenly in the logarithm.
_LOGARITHMIC = 100


class Roots(NamedTuple):
    """Each array has `most` slots: `number` roots in ascending order, then NaN."""

    values: Array
    errors: Array
    slopes: Array
    number: Array
    status: Array
    sign_changes: Array  # roots and jumps across zero


class _Samples(NamedTuple):
    at: Array  # ascending shares of the range; infinite in unused slots
    value: Array
    error: Array


class _Bisection(NamedTuple):
    known: _Samples
    shares: Array  # to sample next; infinite in unused slots
    points: Array  # at those shares
    status: Array
    going: Array


def all_roots(
    function: Callable[[Array], tuple[Any, Any, Any]],
    low: ArrayLike,
    high: ArrayLike,
    most: int,
    intervals: int = 120,
) -> Roots:
    """The points at which `function(points) -> (values, errors, statuses)` crosses zero.

    Starting from at least `intervals`, each is bisected while it holds a crossing, or bends enough
    to hide a pair of them, until it is straight to within the function's own error. A jump across
    zero is no root, and a spike that leaves no trace on the first grid is missed. The status is
    the function's if it fails anywhere, and TRUNCATED for more than `most` roots. Outside a JAX
    transformation the loop runs in Python, so `function` need not be traceable. Nothing here can
    be differentiated: use `implicit_newton_steps` with the slopes.
    """

    low, high = jnp.asarray(low, float), jnp.asarray(high, float)

    def sample(search: _Bisection) -> _Bisection:
        return _with_samples(search, function(search.points), low, high, 1.01 / intervals)

    return _roots(while_loop(lambda x: x.going, sample, _first(low, high)), low, high, most)


def _place(share: Array, low: Array, high: Array) -> Array:
    ratio = high / low
    logarithmic = (low * high > 0) & (abs(jnp.log(ratio)) > math.log(_LOGARITHMIC))
    return jnp.clip(
        jnp.where(logarithmic, low * ratio**share, low + share * (high - low)), low, high
    )


@compiled
def _first(low: Array, high: Array) -> _Bisection:
    empty = _Samples(jnp.full(_CAPACITY, jnp.inf), jnp.zeros(_CAPACITY), jnp.zeros(_CAPACITY))
    shares = jnp.linspace(0.0, 1.0, _BATCH)
    return _Bisection(empty, shares, _place(shares, low, high), jnp.int32(0), jnp.bool_(True))


@compiled
def _with_samples(
    search: _Bisection, new: Any, low: Array, high: Array, widest: float
) -> _Bisection:
    value, error, status = new
    status = first_failure(status, status_unless(jnp.isfinite(value), Status.NOT_FINITE))
    room = status_unless(jnp.isinf(search.known.at[-_BATCH]), Status.NOT_CONVERGED)
    status = first_failure(status[jnp.argmax(status != 0)], room)
    merged = jax.tree.map(jnp.append, search.known, _Samples(search.shares, value, error))
    order = jnp.argsort(merged.at)[:_CAPACITY]
    known = jax.tree.map(lambda column: column[order], merged)
    shares = _midpoints(known, widest)
    points = _place(jnp.where(jnp.isfinite(shares), shares, shares[0]), low, high)
    return _Bisection(known, shares, points, status, jnp.isfinite(shares[0]) & (status == 0))


@compiled
def _roots(search: _Bisection, low: Array, high: Array, most: int) -> Roots:
    known = search.known
    bend, noise = _bend_and_noise(known)
    rise = jnp.diff(known.value)
    is_root = _crosses(known) & (bend <= jnp.maximum(noise, jnp.abs(rise) / 4))
    (index,), count = jnp.nonzero(is_root, size=most), jnp.sum(is_root)
    slopes = (rise / jnp.diff(_place(known.at, low, high)))[index]
    shares = known.at[index] - known.value[index] * (jnp.diff(known.at) / rise)[index]
    values = _place(shares, low, high)
    errors = (bend + noise)[index] / _SAFETY / jnp.abs(slopes) + 16 * epsilon() * jnp.abs(values)
    values, errors, slopes = (
        jnp.where(jnp.arange(most) < count, a, jnp.nan) for a in (values, errors, slopes)
    )
    status = first_failure(search.status, status_unless(count <= most, Status.TRUNCATED))
    return Roots(values, errors, slopes, count, status, _crosses(known).sum())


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


def _midpoints(known: _Samples, widest: float) -> Array:
    """The next shares to sample, widest interval first; infinite where none is needed."""
    widths, size = jnp.diff(known.at), jnp.abs(known.value)
    bend, noise = _bend_and_noise(known)
    may_hide = bend > jnp.maximum(
        jnp.minimum(size[1:], size[:-1]), jnp.abs(jnp.diff(known.value)) / 4
    )
    unresolved = (_crosses(known) | may_hide) & (bend > noise) & (widths > 64 * epsilon())
    needed = jnp.isfinite(widths) & (unresolved | (widths > widest))
    chosen, index = lax.top_k(jnp.where(needed, widths, 0.0), _BATCH)
    return jnp.where(chosen > 0, known.at[index] + chosen / 2, jnp.inf)
