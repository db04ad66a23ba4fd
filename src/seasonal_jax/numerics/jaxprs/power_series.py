"""A traced function applied to power series, by a recurrence for each of its operations.

Coefficients are made on demand and once each. One that is known to be 0 is None, so a series also
proves its degree as a polynomial, whatever the values of the parameters.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params

from seasonal_jax.numerics.jaxprs.analysis import (
    bind,
    called_program,
    evaluate,
    operation_name,
    without_dead_code,
)
from seasonal_jax.numerics.xla.barriers import materialise
from seasonal_jax.numerics.xla.trig import cos_turns, sin_turns

# Linear in all their operands together.
_REARRANGING = {
    *("broadcast_in_dim", "concatenate", "copy", "neg", "reduce_sum", "reshape", "slice"),
    *("squeeze", "stack", "transpose", "convert_element_type"),
}


class NoSeriesError(Exception):
    """The function has an operation for which there is no recurrence here."""


class PowerSeries:
    """Σ c_k τ^k, where `rule(k)` gives c_k. The `degree` of the series 0 is −1."""

    def __init__(self, rule: Callable[[int], Any], degree: float = math.inf) -> None:
        self.rule, self.degree = rule, degree
        self.reused = False  # whether each coefficient enters many others
        self.operation: tuple[Any, ...] = ("",)
        self._known: dict[int, Any] = {}

    @classmethod
    def of(cls, *coefficients: Any) -> "PowerSeries":
        return cls(coefficients.__getitem__, len(coefficients) - 1)

    def __getitem__(self, k: int) -> Any:
        if k > self.degree:
            return None
        if k not in self._known:
            value = self.rule(k)
            if self.reused and value is not None and self.degree > 1:
                value = materialise(value, value)
            self._known[k] = value
        return self._known[k]

    def _from(self, *operation: Any) -> "PowerSeries":
        self.operation = operation
        return self

    def __add__(self, other: "PowerSeries") -> "PowerSeries":
        if min(self.degree, other.degree) < 0:
            return other if self.degree < 0 else self
        total = PowerSeries(lambda k: _sum([self[k], other[k]]), max(self.degree, other.degree))
        return total._from("add", self, other)

    def __neg__(self) -> "PowerSeries":
        return self.map(jnp.negative)._from("neg", self) if self.degree >= 0 else self

    def __mul__(self, other: "PowerSeries") -> "PowerSeries":
        if self is ONE or other is ONE:
            return other if self is ONE else self
        if min(self.degree, other.degree) < 0:
            return ZERO
        product = PowerSeries(lambda k: _cauchy(self, other, k), self.degree + other.degree)
        if min(self.degree, other.degree) > 1:
            self.reused = other.reused = product.reused = True
        return product._from("mul", self, other)

    def __truediv__(self, other: "PowerSeries") -> "PowerSeries":
        if other.degree < 0:
            raise NoSeriesError
        if self.degree < 0:
            return self
        inverse = functools.cache(lambda: 1 / other[0])
        if other.degree == 0:
            return self * PowerSeries(lambda _: inverse(), 0)

        def rule(k: int) -> Any:
            known = _cauchy(other, quotient, k, first=1)
            return _sum([self[k], None if known is None else -known]) * inverse()

        quotient = PowerSeries(rule)
        quotient.reused = other.reused = True
        return quotient._from("div", self, other)

    def map(self, linear: Callable[[Any], Any]) -> "PowerSeries":
        return PowerSeries(lambda k: None if self[k] is None else linear(self[k]), self.degree)

    def over(self, factor: "PowerSeries") -> "PowerSeries | None":
        """self / factor with no division, if its operations show that it is a multiple of that."""
        if self is factor or self.degree < 0:
            return ONE if self is factor else self
        match self.operation:
            case ("add", a, b):
                a, b = a.over(factor), b.over(factor)
                return None if a is None or b is None else a + b
            case ("neg", a) if (a := a.over(factor)) is not None:
                return -a
            case ("mul", a, b) if (rest := b.over(factor)) is not None:
                return a * rest
            case ("mul", a, b) if (rest := a.over(factor)) is not None:
                return rest * b
            case ("div", a, b) if (rest := a.over(factor)) is not None:
                return rest / b
        return None


ZERO, ONE = PowerSeries.of(), PowerSeries.of(1.0)


def _sum(terms: Sequence[Any]) -> Any:
    terms = [term for term in terms if term is not None]
    return functools.reduce(jax.lax.add if _alike(terms) else jnp.add, terms) if terms else None


def _product(a: Any, b: Any) -> Any:
    if a is None or b is None:
        return None
    return (jax.lax.mul if _alike([a, b]) else jnp.multiply)(a, b)


def _alike(arrays: Sequence[Any]) -> bool:
    """Whether `lax` can take them as they are, which traces several times sooner."""
    return not any(map(np.ndim, arrays))


def _cauchy(a: PowerSeries, b: PowerSeries, k: int, first: int = 0) -> Any:
    indices = range(int(max(first, k - b.degree)), int(min(k, a.degree)) + 1)
    return _sum([_product(a[j], b[k - j]) for j in indices])


def exponential(first: Callable[[], Any], slope: PowerSeries) -> PowerSeries:
    """The solution of y′ = slope · y."""
    product: PowerSeries
    found = PowerSeries(lambda k: product[k - 1] * (1 / k) if k else first())
    product = slope * found
    return found


def _exp(a: PowerSeries) -> PowerSeries:
    slope = PowerSeries(lambda k: None if a[k + 1] is None else (k + 1) * a[k + 1], a.degree - 1)
    return exponential(lambda: jnp.exp(a[0]), slope)


class _Wave(PowerSeries):
    """offset + amplitude × the sine or cosine of an angle in turns that is linear in τ.

    Its coefficients are multiples of one sine and one cosine, so a product need not store them.
    """

    def __init__(
        self, angle: PowerSeries, is_cosine: bool, amplitude: PowerSeries, offset: PowerSeries
    ) -> None:
        if angle.degree != 1:
            raise NoSeriesError
        super().__init__(lambda k: self._coefficient_of_product(ONE, k))
        self._with = functools.partial(_Wave, angle, is_cosine)
        self._angle, self._is_cosine = angle, is_cosine
        self._amplitude, self._offset = amplitude, offset

    @functools.cached_property
    def _factors(self) -> list[Any]:
        """Of the even coefficients and of the odd ones."""
        even, odd = (cos_turns, sin_turns) if self._is_cosine else (sin_turns, cos_turns)
        waves = even(self._angle[0]), odd(self._angle[0]) * self._angle[1]
        return [materialise(x, x) for x in (self._amplitude[0] * wave for wave in waves)]

    def _coefficient_of_product(self, other: PowerSeries, k: int) -> Any:
        terms, square = [_product(self._offset[0], other[k])], self._angle[1] * self._angle[1]
        for parity, factor in enumerate(self._factors):
            total = None
            for j in reversed(range(parity, k + 1, 2)):  # by Horner's rule
                weight = (-1) ** ((j + self._is_cosine) // 2) * math.tau**j / math.factorial(j)
                total = _sum([_product(total, square), _product(other[k - j], weight)])
            terms.append(_product(factor, total))
        return _sum(terms)

    def __add__(self, other: PowerSeries) -> PowerSeries:
        if other.degree > 0:
            return super().__add__(other)
        return self._with(self._amplitude, self._offset + other)

    def __neg__(self) -> PowerSeries:
        return self._with(-self._amplitude, -self._offset)

    def __mul__(self, other: PowerSeries) -> PowerSeries:
        if other.degree == 0:
            return self._with(self._amplitude * other, self._offset * other)
        if other.degree <= 1:
            return super().__mul__(other)
        product = PowerSeries(functools.partial(self._coefficient_of_product, other))
        other.reused = product.reused = True
        return product._from("mul", self, other)

    __radd__, __rmul__ = __add__, __mul__


def _power(a: PowerSeries, exponent: int) -> PowerSeries:
    if exponent < 0:
        return ONE / _power(a, -exponent)
    if exponent < 2:
        return a if exponent else ONE
    root = _power(a, exponent // 2)
    return root * root * (a if exponent % 2 else ONE)


def _rearranged(equation: Any, operands: list[PowerSeries]) -> PowerSeries:
    before, after = equation.invars[0].aval, equation.outvars[0].aval
    if not jnp.issubdtype(after.dtype, jnp.floating):
        raise NoSeriesError
    if len(operands) == 1 and not before.shape and not after.shape:
        return -operands[0] if equation.primitive.name == "neg" else operands[0]

    def rule(k: int) -> Any:
        pairs = zip(operands, equation.invars, strict=True)
        return bind(equation, *(_as_array(x[k], variable.aval) for x, variable in pairs))

    return PowerSeries(rule, max(x.degree for x in operands))


def _as_array(value: Any, aval: Any) -> Any:
    return jnp.broadcast_to(jnp.asarray(0 if value is None else value, aval.dtype), aval.shape)


def _lifted(value: Any) -> PowerSeries:
    if isinstance(value, PowerSeries):
        return value
    known = not isinstance(value, jax.Array) and not np.any(np.asarray(value))
    return ZERO if known else PowerSeries.of(value)


def _apply(equation: Any, *inputs: Any) -> Any:
    name = operation_name(equation)
    if inner := called_program(equation):
        return _interpret(inner, inputs)
    operands = list(map(_lifted, inputs))
    zeros, result = [x.degree < 0 for x in operands], equation.outvars[0].aval
    linear = name in (*_REARRANGING, "add", "add_any", "sub")
    if (linear and all(zeros)) or (name == "mul" and any(zeros)) or (name == "div" and zeros[0]):
        return np.zeros(result.shape, result.dtype)
    if all(x.degree < 1 for x in operands):
        pairs = zip(inputs, equation.invars, strict=True)
        constants = (_as_array(x[0], y.aval) if isinstance(x, PowerSeries) else x for x, y in pairs)
        return bind(equation, *constants)
    a, b = operands[0], operands[-1]
    match name:
        case "add" | "add_any":
            return a + b
        case "sub":
            return a + -b
        case "mul":
            return a * b
        case "div":
            return a / b
        case "square" | "integer_pow":
            return _power(a, equation.params.get("y", 2))
        case "exp":
            return _exp(a)
        case "turns":
            (inner,) = jaxprs_in_params(equation.params)
            return _Wave(a, inner.debug_info.func_name == "cos_turns", ONE, ZERO)
        case _ if name in _REARRANGING:
            return _rearranged(equation, operands)
    raise NoSeriesError


def _interpret(program: Any, arguments: Sequence[Any]) -> list[Any]:
    program = program.replace(jaxpr=without_dead_code(program.jaxpr))
    return evaluate(program, arguments, _apply, lambda x: isinstance(x, PowerSeries))


def series_of(program: Any, arguments: Sequence[Any]) -> list[PowerSeries]:
    """The outputs of a closed jaxpr, some of whose arguments are series. Raises `NoSeriesError`."""
    return list(map(_lifted, _interpret(program, arguments)))
