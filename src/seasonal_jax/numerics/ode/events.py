"""Kinks, jumps and short pulses that a field does not declare: finding them, and their derivatives.

Steps close in on each zero of a switching function, and cross it in one step too short to matter.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from seasonal_jax.numerics.control_flow import if_any
from seasonal_jax.numerics.fourier import gauss_rule
from seasonal_jax.numerics.implicit_diff import stop_gradient
from seasonal_jax.numerics.jaxprs.analysis import evaluate, without_dead_code
from seasonal_jax.numerics.jaxprs.enclosures import Bounds, Enclosure, switch_values
from seasonal_jax.numerics.ode.breakpoints import Breakpoints
from seasonal_jax.numerics.xla.barriers import materialise
from seasonal_jax.numerics.xla.trig import bind_fast

# A bound over too long a step is far too wide, so the step is cut by at most this factor at a time.
_DEEPEST_CUT = 1 / 32
# The next step goes this far towards what the bounds allow, so that it is likely to pass them.
_SAFETY = 0.7


class ResolvedStep(NamedTuple):
    length: Array  # that hides nothing; 0 if the step was too long for the bounds to tell
    longest: Array  # to try next
    rounding: Any  # of the field at the start of the step, like the state
    switches: list[Enclosure]


def shortest_step(breakpoints: Breakpoints, t: Array) -> Array:
    """The length of a step that crosses a switch."""
    return lax.stop_gradient(16 * breakpoints.slack(t))


def _along(y: Any, length: Any, direction: Any) -> Any:
    return jax.tree.map(lambda a, b: a + length * b, y, direction)


class TracedField(eqx.Module):
    """A function of (t, y) as a jaxpr, with the values that it closed over."""

    jaxpr: Any = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    constants: list[Any]

    @classmethod
    def of(cls, field: Callable[[Array, Any], Any], t: Array, y: Any) -> "TracedField":
        program, shapes = jax.make_jaxpr(field, return_shape=True)(t, y)
        return cls(
            without_dead_code(program.jaxpr), jax.tree.structure(shapes), list(program.consts)
        )

    @property
    def _program(self) -> Any:
        return ClosedJaxpr(self.jaxpr, self.constants)

    def __call__(self, t: Array, y: Any) -> Any:
        return self.structure.unflatten(evaluate(self._program, jax.tree.leaves((t, y)), bind_fast))

    def switches(self, t: Array, y: Any) -> list[Array]:
        return switch_values(self._program, jax.tree.leaves((t, y)))

    def resolved_step(
        self, t: Array, y: Any, rate: Any, step: Array, shortest: Array, roots: bool = True
    ) -> ResolvedStep:
        """As much of `step` as hides nothing, while y changes at about `rate`.

        See `Bounds` for `roots`.
        """
        field, t, y, rate, step = stop_gradient((self, t, y, rate, step))
        starts, rates = jax.tree.leaves((t, y)), jax.tree.leaves((jnp.ones_like(t), rate))
        lines = [Enclosure.line(x, step * speed) for x, speed in zip(starts, rates, strict=True)]
        bounds = Bounds(field._program, lines, roots)
        valid, clear = bounds.valid_share(), bounds.share_to_switch(shortest / step)
        # Half of the shortest step is left before a switch, or rounding could carry past it.
        length = jnp.where(clear > 1, step, jnp.maximum(clear * step - shortest / 2, shortest))
        length = jnp.where(step <= shortest, step, jnp.where(valid >= 1, length, 0.0))
        longest = jnp.maximum(jnp.maximum(_SAFETY * valid, _DEEPEST_CUT) * step, shortest)
        rounding = field.structure.unflatten([x.rounding for x in bounds.outputs])
        longest = jnp.where(step > shortest, longest, jnp.inf)
        length, longest = materialise((length, longest), step)
        return ResolvedStep(length, longest, rounding, bounds.switches)

    def resolving_step(self, t: Array, step: Array, shortest: Array, fineness: float) -> Array:
        """For a field of the time alone, a length that hides nothing and is never 0.

        Smooth functions change `fineness` times less over it than a solver needs.
        """

        def cut(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            found = self.resolved_step(t, (), (), carry[1], shortest)
            return jnp.minimum(
                found.length, jnp.maximum(found.longest / fineness, shortest)
            ), found.longest

        return lax.while_loop(lambda c: (c[0] == 0) & (c[1] < jnp.inf), cut, (0 * step, step))[0]


def any_of(flags: list[Array]) -> Array:
    return functools.reduce(jnp.logical_or, map(jnp.any, flags), jnp.bool_(False))


def _joined(parts: list[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(part) for part in parts])


@eqx.filter_custom_jvp
def with_saltation(y: Any, field: TracedField, t: Array, crossed: Any, length: Array) -> Any:
    """`y` at the end of a step, with the derivatives due to the times of the switches `crossed`."""
    return y


@with_saltation.def_jvp
def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
    def moved(y: Any, field: TracedField, t: Array, crossed: Any, length: Array) -> Any:
        if not crossed:
            return y
        return if_any(
            any_of(crossed), lambda: _switched_late(y, field, t, _joined(crossed), length), y
        )

    return eqx.filter_jvp(moved, primals, tangents)


def _switched_late(y: Any, field: TracedField, t: Array, crossed: Array, length: Array) -> Any:
    """Forward on the old branch by the switch's delay, and back on the new one.

    The delay is 0, but has derivatives. The midpoint rule makes them exact to second order.
    """
    drift, margin = stop_gradient((field(t, y), 2 * length * crossed.any()))

    def branch(side: int, elapsed: Any, z: Any) -> Any:
        return field(t + elapsed + side * margin, _along(z, side * margin, drift))

    before = branch(-1, 0.0, y)
    fixed, point, direction = stop_gradient((field, (t, y), (jnp.ones_like(t), before)))
    values, rates = map(_joined, jax.jvp(fixed.switches, point, direction))
    # A function that changed sign only because another switch made it jump has no time of its own.
    own = crossed & (rates != 0) & (abs(values) <= 2 * margin * abs(rates))
    weights = own / jnp.where(own, rates, 1.0) / jnp.maximum(own.sum(), 1)

    def newton(carry: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], None]:
        delay, slope = carry
        found = _joined(field.switches(t + delay, _along(y, delay, slope)))
        delay -= jnp.sum(weights * jnp.where(own, found - lax.stop_gradient(found), 0.0))
        return (delay, branch(-1, delay / 2, _along(y, delay / 2, before))), None

    delay, slope = lax.scan(newton, (jnp.zeros_like(t), before), length=2)[0]
    at_switch = _along(y, delay, slope)
    midpoint = _along(at_switch, -delay / 2, stop_gradient(branch(1, 0.0, y)))
    return _along(at_switch, -delay, branch(1, delay / 2, midpoint))


def resolved_mesh(
    field_on: Callable[[Array], Any],
    breakpoints: Breakpoints,
    y: Any,
    begin: Array,
    end: Array,
    size: int,
    roots: bool,
    longest: Array | float = jnp.inf,
) -> tuple[Array, Array]:
    """The starts and lengths of the first `size` steps that hide nothing, with y held fixed.

    Once `end` is reached, the steps have no length. See `Bounds` for `roots`.
    """
    breakpoints, y, begin, end, longest = stop_gradient((breakpoints, y, begin, end, longest))
    still = jax.tree.map(jnp.zeros_like, y)

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        t, piece, step, count, steps = carry
        target = jnp.minimum(breakpoints.end_of(piece), end) if breakpoints.size else end
        field, shortest = TracedField.of(field_on(piece), t, y), shortest_step(breakpoints, t)
        wanted = jnp.clip(target - t, 0, jnp.minimum(step, longest))
        length, step, *_ = field.resolved_step(t, y, still, wanted, shortest, roots)
        lands, steps = (
            length >= target - t,
            steps.at[count].set(jnp.stack([t, length]), mode="drop"),
        )
        after = jnp.where(lands, target, t + length), piece + (lands & (target < end)), step
        return stop_gradient((*after, count + (lands | (length > 0)), steps))

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return eqxi.unvmap_any((carry[0] < end) & (carry[3] < size))

    unused = jnp.zeros((size, 2)).at[:, 0].set(end)
    first = (begin, breakpoints.piece_at(begin), end - begin, jnp.int32(0), unused)
    steps = lax.while_loop(unfinished, advance, first)[4]
    return steps[:, 0], steps[:, 1]


def resolved_quadrature(
    field_on: Callable[[Array], Any],
    breakpoints: Breakpoints,
    y: Any,
    begin: Array | float,
    size: int = 512,
    nodes: int = 8,
) -> tuple[Array, Array]:
    """Times and weights for the mean over the period from `begin`, by Gauss's rule on each step.

    The weights are NaN if `size` steps are too few. The rule moves with the breakpoints.
    """
    begin, period = jnp.asarray(begin, float), breakpoints.period
    size += breakpoints.size
    starts, lengths = resolved_mesh(
        field_on, breakpoints, y, begin, begin + period, size, True, period / 16
    )
    starts = period * (starts / lax.stop_gradient(period))
    if breakpoints.size:
        breaks = breakpoints.end_of(breakpoints.piece_at(begin) + jnp.arange(breakpoints.size))
        near = abs(starts[:, None] - breaks) <= breakpoints.slack(breaks)
        starts = jnp.where(near.any(axis=1), breaks[jnp.argmax(near, axis=1)], starts)
    times, weights = gauss_rule(jnp.append(starts, starts[0] + period), nodes)
    return times.ravel(), weights.ravel() / period * jnp.where(lengths[-1] == 0, 1.0, jnp.nan)
