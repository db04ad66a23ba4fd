"""Reverse mode through a loop of unknown length, in little memory.

The backward pass runs the loop again, records its last iterations on a tape, and differentiates
those. It reaches earlier ones from checkpoints, each halfway to the end from the one before. The
points of a batch all write at one place, which is far faster than Equinox's checkpointed loop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from seasonal_jax.numerics.implicit_diff import stop_gradient
from seasonal_jax.numerics.xla.barriers import materialise

# Each array has a spare row, which may be overwritten. A bit mask picks the tape's 64 rows.
_RECORDED, _CHECKPOINTS = 63, 10


class Tape(NamedTuple):
    rows: Array
    limit: Array  # the loop stops after this many iterations

    def written(self, count: Array, state: Any, details: Any) -> "Tape":
        """With the iteration that follows `count` others."""
        return self._replace(rows=_set(self.rows, count & _RECORDED, (state, details)))


class Carry(NamedTuple):
    state: Any  # the part that is differentiated
    rest: Any
    active: Array
    status: Array
    scale: Array  # an integer that says in which unit the state is


class Loop(NamedTuple):
    # (carry, the iterations so far, a tape or None) -> the same, at the end or the tape's limit
    resume: Callable[[Carry, Array, Any], tuple[Carry, Array, Any]]
    details: Any  # an example of what it writes beside each state
    repeat: Callable[[Any, Any], Any]  # (state, details) -> the next state


def run_reversibly(loop: Loop, first: Carry) -> Carry:
    """The end of the loop. Its state has a reverse derivative, which is NaN if the loop fails.

    That is with respect to the first state and to what `loop.repeat` closes over. Forward mode can
    differentiate it again.
    """
    tape = Tape(_blank(_RECORDED, (first.state, loop.details)), zero := jnp.int32(0))
    run, resume = (_as_tree(loop.resume, first, zero, x) for x in (None, tape))
    repeat = _as_tree(loop.repeat, first.state, loop.details)
    end = _run(first, repeat, (run, resume, loop.details))
    return end._replace(rest=stop_gradient(end.rest))


def _as_tree(function: Callable[..., Any], *example: Any) -> Any:
    """The function, as a tree of the arrays that it closes over."""
    arrays, static = eqx.partition(eqx.filter_closure_convert(function, *example), eqx.is_array)
    return Partial(lambda arrays, *given: eqx.combine(arrays, static)(*given), arrays)


def _blank(rows: int, tree: Any) -> Array:
    row = ravel_pytree(tree)[0]
    return jnp.zeros((rows + 1, row.size), row.dtype)


def _set(rows: Array, index: Array, tree: Any) -> Array:
    return lax.dynamic_update_index_in_dim(rows, ravel_pytree(tree)[0], index, 0)


def _get(rows: Array, index: Array, example: Any) -> Any:
    row = lax.dynamic_index_in_dim(rows, index, keepdims=False)
    return materialise(ravel_pytree(example)[1](row), row[0])


@jax.custom_vjp
def _run(first: Carry, repeat: Any, others: Any) -> Carry:
    return others[0](first, jnp.int32(0), None)[0]


def _forward(*given: Any) -> tuple[Carry, Any]:
    first, repeat, (run, resume, details) = jax.tree.map(lambda x: x.value, given)
    moves = jax.tree.map(lambda x: x.perturbed and eqx.is_inexact_array(x.value), given[1])
    end, count, _ = run(first, jnp.int32(0), None)
    first = first._replace(active=end.status == 0)  # a loop that fails may be very long
    return end, (first, *eqx.partition(repeat, moves), resume, details, count, *end[-2:])


class _Backward(NamedTuple):
    rows: Array
    checkpoints: Array  # a stack of carries
    counts: Array  # and of the iterations before each
    top: Array
    left: Array  # the iterations that have yet to be differentiated
    cotangent: Any
    slopes: Any
    sound: Array


def _backward(saved: Any, cotangent: Carry) -> Any:
    first, moving, fixed, resume, details, count, status, scale = saved

    def undo(rows: Array, index: Array, cotangent: Any, slopes: Any) -> tuple[Array, Any, Any]:
        state, own = _get(rows, (index - 1) & _RECORDED, (first.state, details))
        pullback = jax.vjp(lambda x, y: eqx.combine(x, fixed)(y, own), moving, state)[1]
        more, earlier = pullback(cotangent)
        return index - 1, earlier, jax.tree.map(jnp.add, slopes, more)

    def segment(now: _Backward) -> _Backward:
        begin = now.counts[now.top]
        span = jnp.minimum(now.left, count) - begin
        halves = (span > _RECORDED) & (now.top < _CHECKPOINTS - 1)
        limit = jnp.where(halves, begin + _RECORDED * -(-span // (2 * _RECORDED)), now.left)
        end, reached, tape = resume(
            _get(now.checkpoints, now.top, first), begin, Tape(now.rows, limit)
        )
        onward = halves & (reached == limit)
        low = jnp.where(onward, reached, jnp.maximum(reached - _RECORDED, begin))
        # With other rounding the iterations differ a little, which matters only if their end does.
        alike = end.active | (end.status == status) & (end.scale == scale)
        _, cotangent, slopes = lax.while_loop(
            lambda carry: carry[0] > low,
            lambda carry: undo(tape.rows, *carry),
            (reached, now.cotangent, now.slopes),
        )
        return _Backward(
            tape.rows,
            _set(now.checkpoints, now.top + 1, end),
            now.counts.at[now.top + 1].set(reached),
            jnp.where(onward, now.top + 1, jnp.maximum(now.top - (low == begin), 0)),
            jnp.where(onward, now.left, low),
            cotangent,
            slopes,
            now.sound & alike,
        )

    now = _Backward(
        _blank(_RECORDED, (first.state, details)),
        _set(_blank(_CHECKPOINTS, first), jnp.int32(0), first),
        jnp.zeros(_CHECKPOINTS + 1, jnp.int32),
        jnp.int32(0),
        jnp.int32(jnp.iinfo(jnp.int32).max),  # other rounding may change their number
        jax.tree.map(
            lambda x: jnp.zeros(x.shape) if type(x) is SymbolicZero else x, cotangent.state
        ),
        jax.tree.map(jnp.zeros_like, moving),
        jnp.bool_(True),
    )
    now = lax.while_loop(lambda now: eqxi.unvmap_any(now.left > 0), segment, now)
    factor = jnp.where(now.sound, 1.0, jnp.nan)
    state, slopes = jax.tree.map(lambda x: factor * x, (now.cotangent, now.slopes))
    return Carry(state, None, None, None, None), slopes, None  # pyright: ignore[reportArgumentType]


_run.defvjp(_forward, _backward, symbolic_zeros=True)
