"""First-order Taylor models: bounds on every value of a traced program over one step.

An adaptive solver sees only its stages, so it can step over a short pulse. These bounds say how
much of a step is certain to hold no kink, no jump and no feature much narrower than itself.

Integers and booleans keep their values at the start of the step. That holds up to the first zero
of a switching function, the difference that a `max`, a comparison or a `floor` tests.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.jaxpr_analysis import LINEAR, LOW_DEGREE, bind, interpret, operation_name

# A step stops this far towards a bound, so that the shortened step passes the same test.
_TOWARDS_ZERO, _TOWARDS_LIMIT = 0.999, 0.8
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
    """The distance from the tangent is greatest at an end, on a range within `_scale`."""
    start, rate = jax.jvp(function, (x.start,), (jnp.ones_like(x.start),))
    rate = jnp.where(jnp.isfinite(rate), rate, 0.0)
    ends = jnp.minimum(x.slope - x.bend, 0.0), jnp.maximum(x.slope + x.bend, 0.0)
    low, high = (abs(function(x.start + end) - start - rate * end) for end in ends)
    bend = abs(rate) * x.bend + jnp.maximum(low, high)
    return Enclosure(start, rate * x.slope, bend, abs(rate) * x.rounding + epsilon() * abs(start))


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


def _joined(parts: Sequence[Any]) -> Array:
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, parts)])


def switch_values(program: Any, arguments: Sequence[Any]) -> Array:
    """The starts of `Bounds.switches`, at a fraction of the cost, and with derivatives."""
    found = []

    def apply(equation: Any, inputs: list[Any]) -> Any:
        name, starts = operation_name(equation), list(map(_start, inputs))
        found.extend(
            _switching_functions(equation, starts, lambda a, b, sign=1, _=0: sign * (a - b))
        )
        for branch in equation.params["branches"] if name == "cond" else ():
            interpret(branch, inputs[1:], _Varying, apply)
        outputs = jax.tree.leaves(bind(equation, *starts))
        pairs = zip(outputs, equation.outvars, strict=True)
        return [_Varying(x) if _is_real(v) and name not in _STEPPED else x for x, v in pairs]

    interpret(program, list(map(_Varying, arguments)), _Varying, apply)
    return _joined(found)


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
    """A program's `outputs` and switching functions, given enclosures of its arguments."""

    def __init__(self, program: Any, arguments: Sequence[Any]) -> None:
        self._switches: list[Enclosure] = []
        self._smooth_shares: list[Array] = []
        self.outputs = list(map(_enclosure, interpret(program, arguments, Enclosure, self._apply)))
        self.switches = Enclosure(*(_joined([x[k] for x in self._switches]) for k in range(4)))

    def share(self, least: Array, fineness: float) -> Array:
        """The share of the step that hides nothing; 1 or more if all of it does.

        No share below `least` will be taken. Smooth functions must change `fineness` times less
        than a solver needs.
        """
        smooth, x = _joined(self._smooth_shares) / fineness, self.switches
        distance, away = abs(x.start), jnp.sign(x.start) * x.slope
        root = jnp.sqrt(away**2 + 4 * x.bend * distance)
        to_zero = jnp.where(away > 0, (away + root) / (2 * x.bend), 2 * distance / (root - away))
        # No step could take a tied function out of its rounding error.
        tied = jnp.maximum(distance, least * abs(x.slope)) <= 4 * x.rounding
        to_zero = jnp.where(tied | (x.radius == 0) | ~jnp.isfinite(x.start), jnp.inf, to_zero)
        shares = jnp.append(
            jnp.where(smooth < 1, _TOWARDS_LIMIT * smooth, smooth),
            jnp.where(to_zero <= 1, _TOWARDS_ZERO * to_zero, to_zero),
        )
        return jnp.min(jnp.where(jnp.isnan(shares), 0.0, shares), initial=jnp.inf)

    def _apply(self, equation: Any, inputs: list[Any]) -> Any:
        name, plain = operation_name(equation), functools.partial(bind, equation)
        first, last, starts = inputs[0], inputs[-1], list(map(_start, inputs))
        switches = _switching_functions(equation, inputs, _enclosed_difference)
        self._switches += switches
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
        ends = [
            x.start + _TOWARDS_ZERO * x.slope if isinstance(x, Enclosure) else x for x in inputs
        ]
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
        share = jnp.divide(_scale(name, x, exponent), x.radius)  # pyright: ignore
        # A start that is not finite is left to the solver, which reports it.
        self._smooth_shares.append(
            jnp.where((x.radius == 0) | ~jnp.isfinite(x.start), jnp.inf, share)
        )
        return _composed(function, x)
