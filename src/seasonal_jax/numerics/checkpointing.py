"""Reverse mode through a loop of unknown length, in little memory.

The backward pass runs the loop again, records its last iterations on a tape, and differentiates
those. It reaches earlier ones from checkpoints, each halfway to the end from the one before. The
points of a batch all write at one place, which is far faster than Equinox's checkpointed loop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from seasonal_jax.numerics.implicit_diff import stop_gradient
from seasonal_jax.numerics.xla.barriers import materialise

T = TypeVar("T")

# Each array has one more row, which may be overwritten. The tape's are a power of 2.
_RECORDED, _CHECKPOINTS = 63, 10


class Tape(NamedTuple):
    rows: Array
    limit: Array  # the loop stops after this many iterations

    def written(self, count: Array, state: Any, details: Any) -> "Tape":
        """With the iteration that follows `count` others."""
        return self._replace(rows=_set(self.rows, count & _RECORDED, (state, details)))


class Resumed(NamedTuple):
    carry: Any
    tape: Tape
    count: Array  # of the iterations so far
    unfinished: Array
    sound: Array  # false if it ended otherwise than the first time


class Loop(NamedTuple):
    """Two views of one loop: its whole carry, and the state that is differentiated."""

    first: Any  # carry
    resume: Callable[[Any, Array, Tape], Resumed]  # from a carry and its count of iterations on
    details: Any  # an example of what is written beside a state
    repeat: Callable[[Any, Any], Any]  # (state, details) -> the next state


def with_adjoint(end: T, start: T, count: Array, loop: Loop) -> T:
    """The state that the loop reached in `count` iterations, with its reverse derivative.

    That is with respect to the state at the `start`, and to what `loop.repeat` closes over.
    """
    first, details, example = stop_gradient((loop.first, loop.details, start))
    resume = eqx.filter_closure_convert(
        loop.resume, first, count, Tape(_blank(_RECORDED, (example, details)), count)
    )
    repeat = eqx.filter_closure_convert(loop.repeat, example, details)
    return _known((start, repeat), *stop_gradient((end, count, first, resume, details)))


def _blank(rows: int, tree: Any) -> Array:
    row = ravel_pytree(tree)[0]
    return jnp.zeros((rows + 1, row.size), row.dtype)


def _set(rows: Array, index: Array, tree: Any) -> Array:
    return lax.dynamic_update_index_in_dim(rows, ravel_pytree(tree)[0], index, 0)


def _get(rows: Array, index: Array, example: Any) -> Any:
    row = lax.dynamic_index_in_dim(rows, index, keepdims=False)
    return materialise(ravel_pytree(example)[1](row), row[0])


@eqx.filter_custom_vjp
def _known(varied: Any, end: T, *_: Any) -> T:
    return end


@_known.def_fwd
def _forward(perturbed: Any, varied: Any, end: T, *_: Any) -> tuple[T, None]:
    return end, None


class _Backward(NamedTuple):
    rows: Array
    checkpoints: Array  # a stack of carries
    counts: Array  # and of the iterations before each
    top: Array
    left: Array  # the iterations that have yet to be differentiated
    cotangent: Any
    slopes: Any
    sound: Array


@_known.def_bwd
def _backward(_: None, cotangent: Any, perturbed: Any, varied: Any, *given: Any) -> Any:
    end, count, first, resume, details = given
    moving, fixed = eqx.partition(varied[1], perturbed[1])

    def undo(rows: Array, index: Array, cotangent: Any, slopes: Any) -> tuple[Array, Any, Any]:
        state, own = _get(rows, (index - 1) & _RECORDED, (end, details))
        pullback = jax.vjp(lambda x, y: eqx.combine(x, fixed)(y, own), moving, state)[1]
        more, earlier = pullback(cotangent)
        return index - 1, earlier, jax.tree.map(jnp.add, slopes, more)

    def segment(now: _Backward) -> _Backward:
        begin = now.counts[now.top]
        span = jnp.minimum(now.left, count) - begin
        halves = (span > _RECORDED) & (now.top < _CHECKPOINTS - 1)
        limit = jnp.where(halves, begin + _RECORDED * -(-span // (2 * _RECORDED)), now.left)
        run: Resumed = resume(_get(now.checkpoints, now.top, first), begin, Tape(now.rows, limit))
        onward = halves & run.unfinished
        low = jnp.where(onward, run.count, jnp.maximum(run.count - _RECORDED, begin))
        _, cotangent, slopes = lax.while_loop(
            lambda carry: carry[0] > low,
            lambda carry: undo(run.tape.rows, *carry),
            (run.count, now.cotangent, now.slopes),
        )
        return _Backward(
            run.tape.rows,
            _set(now.checkpoints, now.top + 1, run.carry),
            now.counts.at[now.top + 1].set(run.count),
            jnp.where(onward, now.top + 1, jnp.maximum(now.top - (low == begin), 0)),
            jnp.where(onward, now.left, low),
            cotangent,
            slopes,
            now.sound & run.sound,
        )

    now = _Backward(
        _blank(_RECORDED, (end, details)),
        _set(_blank(_CHECKPOINTS, first), jnp.int32(0), first),
        jnp.zeros(_CHECKPOINTS + 1, jnp.int32),
        jnp.int32(0),
        jnp.int32(jnp.iinfo(jnp.int32).max),  # other rounding may change their number
        eqx.combine(cotangent, jax.tree.map(jnp.zeros_like, end)),
        jax.tree.map(jnp.zeros_like, moving),
        jnp.bool_(True),
    )
    now = lax.while_loop(lambda now: eqxi.unvmap_any(now.left > 0), segment, now)
    factor = jnp.where(now.sound, 1.0, jnp.nan)
    return jax.tree.map(lambda x: factor * x, (eqx.filter(now.cotangent, perturbed[0]), now.slopes))
