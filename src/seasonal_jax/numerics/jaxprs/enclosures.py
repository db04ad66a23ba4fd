"""First-order Taylor models: bounds on every value of a traced program over one step.

An adaptive solver sees only its stages, so it can step over a short pulse. These bounds say how
much of a step is certain to hold no kink, no jump and no feature much narrower than itself.

Integers and booleans keep their values at the start of the step. That holds up to the first zero
of a switching function, the difference that a `max`, a comparison or a `floor` tests.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.jaxprs.analysis import (
    LINEAR,
    LOW_DEGREE,
    bind,
    interpret,
    operation_name,
)
from seasonal_jax.numerics.xla.barriers import materialise
from seasonal_jax.numerics.xla.trig import bind_fast

# A second derivative can be this much larger inside a step than at its ends.
_MARGIN = 1.25
# An operation with no rule is tried this far along the step.
_NEAR_END = 0.999
_STEPPED = ("floor", "ceil", "round", "sign", "eq", "ne", "is_finite")


class Enclosure(NamedTuple):
    """At the share θ of the step, the value is `start` + `slope`·θ ± `bend`·θ²."""

    start: Array
    slope: Array
    bend: Array
    rounding: Array  # a running bound on the rounding error in `start`

    @classmethod
    def line(cls, start: Array, slope: Array) -> "Enclosure":
        return cls(start, slope, jnp.zeros_like(start), epsilon() * abs(start))

    @property
    def radius(self) -> Array:
        return abs(self.slope) + self.bend


def _enclosure(x: Any) -> Enclosure:
    if isinstance(x, Enclosure):
        return x
    zero: Any = np.zeros(jnp.shape(x))
    return Enclosure(jnp.asarray(x, float), zero, zero, zero)


def _start(x: Any) -> Any:
    return x.start if isinstance(x, Enclosure | _Varying) else x


def _sum(a: Any, b: Any, sign: float = 1.0) -> Enclosure:
    a, b = _enclosure(a), _enclosure(b)
    add = jnp.add if sign > 0 else jnp.subtract
    start = add(a.start, b.start)
    rounding = a.rounding + b.rounding + epsilon() * abs(start)
    return Enclosure(start, add(a.slope, b.slope), a.bend + b.bend, rounding)


def _product(a: Any, b: Any, times: Callable[[Array, Array], Array] = jnp.multiply) -> Enclosure:
    if not isinstance(a, Enclosure):
        return Enclosure(*(times(a if k < 2 else abs(a), part) for k, part in enumerate(b)))
    if not isinstance(b, Enclosure):
        return _product(b, a, lambda x, y: times(y, x))
    size_a, size_b = abs(a.start), abs(b.start)
    return Enclosure(
        times(a.start, b.start),
        times(a.start, b.slope) + times(a.slope, b.start),
        times(size_a, b.bend) + times(a.bend, size_b) + times(a.radius, b.radius),
        times(size_a, b.rounding) + times(a.rounding, size_b),
    )


def _composed(function: Callable[[Array], Array], x: Enclosure) -> Enclosure:
    """On a range within `_scale`, the mean curvature from the start is greatest at an end."""
    one = jnp.ones_like(x.start)
    with_rate = functools.partial(jax.jvp, function, tangents=(one,))
    (start, rate), (_, curvature) = jax.jvp(lambda x: with_rate((x,)), (x.start,), (one,))
    rate, curvature = (jnp.where(jnp.isfinite(x), x, 0.0) for x in (rate, curvature))
    ends = jnp.minimum(x.slope - x.bend, 0.0), jnp.maximum(x.slope + x.bend, 0.0)
    low, high = (abs(function(x.start + end) - start - rate * end) for end in ends)
    own = jnp.maximum(jnp.maximum(low, high), abs(curvature) * x.radius**2 / 2)
    slope, bend = materialise((rate * x.slope, abs(rate) * x.bend + _MARGIN * own), x.start)
    return Enclosure(start, slope, bend, abs(rate) * x.rounding + epsilon() * abs(start))


def _scale(name: str, x: Enclosure, exponent: Any = -1) -> Array | float | None:
    """How far the argument of a smooth function may move before it could hide a feature."""
    size = abs(x.start)
    if name in ("sin", "cos"):
        return 1.0
    if name == "turns":
        return 1 / math.tau
    if name in ("tanh", "logistic", "erf", "erfc", "atan", "asinh"):
        return jnp.maximum(1.0, size / 2)
    if name in ("exp", "exp2", "expm1", "sinh", "cosh"):
        return jnp.maximum(2.0, -x.start / 2 * name.startswith("exp"))
    if name in ("log", "log1p", "sqrt", "rsqrt", "cbrt", "reciprocal"):
        return abs(x.start + (name == "log1p")) / 1.5
    if name == "pow" and isinstance(exponent, int) and 0 <= exponent <= LOW_DEGREE:
        return math.inf
    if name == "pow":
        steep = abs(exponent) > LOW_DEGREE
        polynomial = (exponent >= 0) & (exponent % 1 == 0) & jnp.logical_not(steep)
        negligible = steep & (exponent > 0) & ((size + x.radius) ** exponent < epsilon() ** 2)
        allowed = size / jnp.maximum(1.5, abs(exponent) / LOW_DEGREE)
        return jnp.where(polynomial | negligible, jnp.inf, allowed)
    return None


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def _switching_functions(
    equation: Any, inputs: list[Any], difference: Callable[..., Any]
) -> list[Any]:
    """The functions whose signs choose an operation's branch, as `difference(a, b)` makes them."""
    name, x = operation_name(equation), inputs[0]
    if name in ("max", "min", "lt", "le", "gt", "ge"):
        return [difference(x, inputs[1])]
    if name in ("abs", "sign"):
        return [difference(x, 0.0)]
    if name == "clamp":
        return [difference(inputs[1], bound) for bound in inputs[::2]]
    truncates = name == "convert_element_type" and not _is_real(equation.outvars[0])
    if name in ("floor", "ceil", "round", "rem") or truncates:
        # A triangle wave, which is 0 at every whole number of units.
        unit, offset = _start(inputs[1]) if name == "rem" else 1.0, 0.5 * (name == "round")
        nearest = lax.stop_gradient(jnp.round(_start(x) / unit - offset))
        return [difference(x, (nearest + offset) * unit, 1 - 2 * (nearest % 2), unit)]
    return []


def _enclosed_difference(a: Any, b: Any, sign: Any = None, unit: Any = None) -> Enclosure:
    gap = _sum(a, b, -1.0)
    if sign is None:
        return gap
    turning = jnp.where(gap.radius > abs(unit) / 2, 4 * gap.radius**2 / abs(unit), 0.0)
    return _product(sign, gap._replace(bend=gap.bend + turning))


class _Varying(NamedTuple):
    start: Any


def _least(shares: Iterable[Array]) -> Array:
    """NaN counts as 0. Joining the parts first would be far slower in a batch."""
    least = functools.reduce(jnp.minimum, (jnp.min(x, initial=jnp.inf) for x in shares), jnp.inf)
    return jnp.where(jnp.isnan(least), 0.0, least)


def _to_zero(x: Enclosure, least: Array) -> Array:
    distance, away = abs(x.start), jnp.sign(x.start) * x.slope
    root = jnp.sqrt(away**2 + 4 * x.bend * distance)
    share = jnp.where(away > 0, away + root, 2 * distance) / jnp.where(
        away > 0, 2 * x.bend, root - away
    )
    # Within its rounding error a function has no sign, so a step may take it just out of that.
    tied = jnp.maximum(distance, least * abs(x.slope)) <= 4 * x.rounding
    share = jnp.where(tied, jnp.inf, share)
    share = jnp.where(tied & (x.slope != 0), 12 * x.rounding / abs(x.slope), share)
    return jnp.where((x.radius == 0) | ~jnp.isfinite(x.start), jnp.inf, share)


def switch_values(program: Any, arguments: Sequence[Any]) -> list[Array]:
    """The starts of `Bounds.switches`, at a fraction of the cost, and with derivatives."""
    found = []

    def apply(equation: Any, inputs: list[Any]) -> Any:
        name, starts = operation_name(equation), list(map(_start, inputs))
        found.extend(
            _switching_functions(equation, starts, lambda a, b, sign=1, _=0: sign * (a - b))
        )
        for branch in equation.params["branches"] if name == "cond" else ():
            interpret(branch, inputs[1:], _Varying, apply)
        outputs = jax.tree.leaves(bind_fast(equation, *starts))
        pairs = zip(outputs, equation.outvars, strict=True)
        return [_Varying(x) if _is_real(v) and name not in _STEPPED else x for x, v in pairs]

    interpret(program, list(map(_Varying, arguments)), _Varying, apply)
    return found


def _chosen(value: Array, candidates: Sequence[Any]) -> Enclosure:
    """The candidate whose start is `value`."""
    found = _enclosure(candidates[0])
    for other in map(_enclosure, candidates[1:]):
        found = Enclosure(*map(functools.partial(jnp.where, other.start == value), other, found))
    return found


def _linear(equation: Any, inputs: list[Any]) -> list[Enclosure]:
    def part(k: int) -> list[Array]:
        pairs = zip(inputs, equation.invars, strict=True)
        operands = (_enclosure(x)[k].astype(v.aval.dtype) if _is_real(v) else x for x, v in pairs)
        return jax.tree.leaves(bind(equation, *operands))

    parts = zip(*map(part, range(4)), strict=True)
    return [Enclosure(start, slope, abs(bend), abs(noise)) for start, slope, bend, noise in parts]


class Bounds:
    """A program's `outputs` and switching functions, given enclosures of its arguments.

    With `roots`, steps also close in on each zero of a square root. That hides nothing from error
    control, but derivatives and fixed rules of quadrature have none.
    """

    def __init__(self, program: Any, arguments: Sequence[Any], roots: bool = True) -> None:
        self._roots = roots
        self.switches: list[Enclosure] = []
        self._smooth_shares: list[Array] = []
        self.outputs = list(map(_enclosure, interpret(program, arguments, Enclosure, self._apply)))

    def valid_share(self) -> Array:
        """The share of the step that smooth functions allow. Below 1, no enclosure holds."""
        return _least(self._smooth_shares)

    def share_to_switch(self, least: Array) -> Array:
        """The share before any switching function can be 0. None below `least` will be taken."""
        return _least(_to_zero(x, least) for x in self.switches)

    def _apply(self, equation: Any, inputs: list[Any]) -> Any:
        name, plain = operation_name(equation), functools.partial(bind_fast, equation)
        first, last, starts = inputs[0], inputs[-1], list(map(_start, inputs))
        switches = _switching_functions(equation, inputs, _enclosed_difference)
        self.switches += switches
        if name in _STEPPED or (switches and not _is_real(equation.outvars[0])):
            return plain(*starts)
        if name in ("add", "add_any", "sub"):
            return _sum(first, last, -1.0 if name == "sub" else 1.0)
        if name in ("mul", "square", "dot_general"):
            return _product(first, last, plain if name == "dot_general" else jnp.multiply)
        if name == "div":
            inverse = self._smooth("reciprocal", jnp.reciprocal, last)
            return _product(first, inverse)._replace(start=plain(*starts))
        if name == "pow" and isinstance(last, Enclosure):
            logs = _product(last, self._smooth("log", jnp.log, first))
            return self._smooth("exp", jnp.exp, logs)._replace(start=plain(*starts))
        if name in ("pow", "integer_pow"):
            exponent = equation.params.get("y", last)
            return self._smooth("pow", lambda x: plain(x, *starts[1:]), first, exponent)
        if name == "rem":
            whole = _product(jnp.trunc(starts[0] / starts[1]), _enclosure(last))
            return _sum(first, whole, -1.0)._replace(start=plain(*starts))
        if switches:
            return _chosen(plain(*starts), [first, _sum(0, first, -1)] if name == "abs" else inputs)
        if name in LINEAR:
            return _linear(equation, inputs)
        if name == "cond":
            branches = equation.params["branches"]
            found = [interpret(x, inputs[1:], Enclosure, self._apply) for x in branches]
            each = [list(map(_enclosure, outputs)) for outputs in found]
            chosen = jax.tree.map(lambda *cases: lax.select_n(first, *cases), *each)
            pairs = zip(chosen, equation.outvars, strict=True)
            return [x if _is_real(v) else x.start.astype(v.aval.dtype) for x, v in pairs]
        if len(inputs) == 1 and _scale(name, first) is not None:
            return self._smooth(name, lambda x: jax.tree.leaves(plain(x))[0], first)
        ends = [x.start + _NEAR_END * x.slope if isinstance(x, Enclosure) else x for x in inputs]
        return jax.tree.map(self._between, plain(*starts), plain(*ends))

    def _between(self, start: Array, end: Array) -> Any:
        """The result of an operation with no rule, judged from the two ends of the step."""
        if jnp.issubdtype(start.dtype, jnp.floating):
            return Enclosure.line(start, end - start)._replace(bend=abs(end - start))
        self._smooth_shares.append(jnp.where(start != end, 0.5, jnp.inf))
        return start

    def _smooth(self, name: str, function: Any, x: Any, exponent: Any = -1) -> Any:
        if not isinstance(x, Enclosure):
            return function(x)
        if name == "sqrt" and not self._roots:
            return _composed(lambda x: function(jnp.maximum(x, 0.0)), x)
        share = jnp.divide(_scale(name, x, exponent), x.radius)  # pyright: ignore
        # A start that is not finite is left to the solver, which reports it.
        self._smooth_shares.append(
            jnp.where((x.radius == 0) | ~jnp.isfinite(x.start), jnp.inf, share)
        )
        return _composed(function, x)
