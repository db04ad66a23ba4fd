"""One step of Dormand and Prince's method of order 8, as a Diffrax solver in two layouts."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.numerics.ode.stages import split_field
from seasonal_jax.numerics.xla.barriers import materialise

# Diffrax's fourteenth stage serves only its interpolation.
_STAGES = 13
# For a longer state, XLA sums the stages far faster as a matrix product.
_LONG = 256
_TABLEAU = diffrax.Dopri8.tableau
_NODES = np.concatenate([[0.0], _TABLEAU.c[: _STAGES - 1]])
_WEIGHTS = np.array(
    [
        np.pad(row, (0, _STAGES - len(row)))
        for row in [np.zeros(0), *_TABLEAU.a_lower[: _STAGES - 1]]
    ]
)
_SOLUTION = _TABLEAU.b_sol[:_STAGES]
_ERROR = _TABLEAU.b_error[:_STAGES]


def _combine(weights: np.ndarray, slopes: Sequence[Any]) -> Any:
    def total(*leaves: Array) -> Array:
        first, *others = (float(w) * leaf for w, leaf in zip(weights, leaves, strict=False) if w)
        return sum(others, first)

    return jax.tree.map(total, *slopes)


def _unrolled(field: Callable[[Any, Any], Any], at: list[Any], y: Any, h: Array) -> tuple[Any, Any]:
    # Each slope is scaled once, so the derivative in h has a term for each and not for each pair.
    def increment(row: Any, y: Any) -> Any:
        return materialise(jax.tree.map(lambda slope: h * slope, field(row, y)), h)

    def moved(weights: np.ndarray) -> Any:
        return materialise(jax.tree.map(jnp.add, y, _combine(weights, increments)), h)

    increments = [increment(at[0], y)]
    for row, weights in zip(at[1:], _WEIGHTS[1:], strict=True):
        increments.append(increment(row, moved(weights)))
    return moved(_SOLUTION), _combine(_ERROR, increments)


def _looped(field: Callable[[Any, Array], Array], at: Any, y: Array, h: Array) -> tuple[Any, Any]:
    def change(weights: Any, slopes: Array) -> Array:
        if y.size > _LONG:
            return h * (jnp.asarray(weights, y.dtype) @ slopes)
        return h * jnp.sum(jnp.asarray(weights, y.dtype)[:, None] * slopes, axis=0)

    def stage(slopes: Array, row: tuple[Any, Any, Any]) -> tuple[Array, None]:
        index, when, weights = row
        slope = field(when, y + change(weights, slopes))
        return lax.dynamic_update_index_in_dim(slopes, slope, index, 0), None

    rows = (np.arange(_STAGES, dtype=np.uint32), at, _WEIGHTS)
    slopes, _ = lax.scan(stage, jnp.zeros((_STAGES, y.size), y.dtype), rows)
    return y + change(_SOLUTION, slopes), change(_ERROR, slopes)


class DormandPrince(diffrax.AbstractAdaptiveSolver):
    """Unrolled, the state is any tree and the zeros of the tableau are skipped: under `vmap` each
    scalar becomes one contiguous array. Looped, it is one vector, and the field compiles once.
    `split` is for a field that is costly in time, and is implied by `unrolled`: see `stages`.
    """

    unrolled: bool = eqx.field(static=True)
    split: bool = eqx.field(static=True, default=False)

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 8

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> tuple[Any, Any, dict[str, Any], None, Any]:
        field, h = functools.partial(terms.vf, args=args), jnp.asarray(t1 - t0)
        if self.unrolled or self.split:
            coefficients, stage = split_field(field, t0, y0)
            at = jax.vmap(coefficients)(t0 + _NODES[: _STAGES - self.unrolled] * h)
            if self.unrolled:
                # The last two stages share their time, and twelve times fill whole registers.
                rows = [materialise([x[k] for x in at], h) for k in range(_STAGES - 1)]
                y1, error = _unrolled(jax.jit(stage), [*rows, rows[-1]], y0, h)
            else:
                y1, error = _looped(stage, at, y0, h)
        else:
            y1, error = _looped(lambda node, y: field(t0 + node * h, y), _NODES, y0, h)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
