"""The arithmetic of model files. Text is parsed to postfix steps, and never run as code."""

import dataclasses
import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import lax

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.model.groups.axes import aligned_to, contracted, split_labels, summed_to
from seasonal_jax.model.io.functions import own_functions

MAX_LENGTH = 4000
MAX_NESTING = 32

NAME = re.compile(r"[^\W\d]\w*")
# 2025-2-10, 2025-02 and 10/2/2025 must not be read as arithmetic.
DATE = re.compile(r"\s*(\d{4}-\d\d\s*$|\d{4}([-/.])\d\d?\2\d|\d\d?([-/.])\d\d?\3\d{4})")
_NUMBER = re.compile(r"(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9][0-9_]*)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|\S")
_THERMAL = ("briere", "quadratic")
# Release 0.1.0 lacks these, so a model's own names hide them, and a saved fit marks their use.
_ADDED = ("expm1", "log1p", "logistic", "step", *_THERMAL)
_LABELS = re.compile(r"(\[[^\[\]]*\])")
_ADDED_CALL = re.compile(rf"\b(?:{'|'.join(_ADDED)})\s*\(")
_FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "min", "max", *_ADDED)
_OPERATORS = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide"}
_BINARY = (*_OPERATORS.values(), "contract", "power", "minimum", "maximum")
_ARGUMENTS = dict.fromkeys(_BINARY, 2) | dict.fromkeys(_THERMAL, 4)  # the others take one

# ("number", value), ("name", name), ("integer_power", exponent), ("call", (name, count of
# arguments)), ("list", count), or (the name of a function of NumPy or `own_functions`, None).
# With groups, the parser also gives ("matmul", None), ("sum", axes) and ("pick", labels). They
# become the steps of `_ON_AXES` once the axes of each value are known.
Step = tuple[str, Any]


def _take(values: Any, places: tuple[tuple[int, int], ...]) -> Any:
    for axis, index in reversed(places):
        values = lax.index_in_dim(jnp.asarray(values), index, axis, keepdims=False)
    return values


_ON_AXES: dict[str, Callable[..., Any]] = {
    "align": lambda x, dims: aligned_to(x, *dims),
    "total": lambda x, dims: summed_to(x, *dims),
    "take": _take,
    "contract": lambda a, b, dims: contracted(a, b, *dims),
}


def argument_count(function: str) -> int:
    return _ARGUMENTS.get(function, 1)


@dataclasses.dataclass(frozen=True)
class Expression:
    """Two expressions are equal if their steps are, so they share compiled code."""

    text: str = dataclasses.field(compare=False)
    steps: tuple[Step, ...] = dataclasses.field(repr=False)

    @classmethod
    def parse(
        cls, text: str, calls: tuple[str, ...] = (), own: Collection[str] = (), groups: bool = False
    ) -> "Expression":
        """`calls` names further functions, whose arguments may be lists; see `__call__`.

        `own` holds the model's names. With `groups`, it may hold `@`, `sum` and labels.
        """
        if len(text) > MAX_LENGTH:
            raise InputError(
                f"the expression is longer than {MAX_LENGTH} characters; split it in [definitions]"
            )
        return cls(
            " ".join(text.split()), _Parser(text, calls=calls, own=own, groups=groups).parse()
        )

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for kind, name in self.steps if kind == "name"))

    @property
    def has_kinks(self) -> bool:
        """Whether it calls `maximum`; see `__call__`."""
        return any(kind in ("abs", "minimum", "maximum", *_THERMAL) for kind, _ in self.steps)

    @property
    def has_jumps(self) -> bool:
        return any(kind == "step" for kind, _ in self.steps)

    def __call__(
        self,
        values: Mapping[str, Any],
        maximum: Callable[[Any, Any], Any] = jnp.maximum,
        functions: Mapping[str, Callable[..., Any]] | None = None,
    ) -> Any:
        """The value. Every kink with a finite slope goes through `maximum`, which breaks ties.

        `functions` holds those of `calls`, and any that take the place of NumPy's.
        """
        kinks = {"minimum": lambda a, b: -maximum(-a, -b), "abs": lambda a: maximum(a, -a)}
        functions = {**own_functions(maximum), **(functions or {}), "maximum": maximum, **kinks}
        stack = []
        for kind, operand in self.steps:
            if kind in ("number", "name"):
                stack.append(operand if kind == "number" else values[operand])
            elif kind == "integer_power":
                stack.append(jnp.asarray(stack.pop()) ** operand)
            elif kind == "list":
                stack[-operand:] = [stack[-operand:]]
            elif kind in _ON_AXES:
                count = argument_count(kind)
                stack[-count:] = [_ON_AXES[kind](*stack[-count:], operand)]
            else:
                name, count = operand if kind == "call" else (kind, argument_count(kind))
                stack[-count:] = [(functions.get(name) or getattr(jnp, name))(*stack[-count:])]
        return stack[0]


def calls_added_function(text: str) -> bool:
    """Whether it calls a function that release 0.1.0 lacks, even on constants, which are folded."""
    return bool(_ADDED_CALL.search(text))


def constant(text: str) -> float:
    """The value of arithmetic on numbers alone, such as `365 / 7`."""
    if DATE.match(text):
        raise InputError(
            f"give a number, not a date such as {text!r:.30}; times are in the model's unit"
        )
    (kind, value), *others = _Parser(text[: MAX_LENGTH + 1], {"pi": math.pi}).parse()
    if others or kind != "number" or len(text) > MAX_LENGTH:
        raise InputError(f"{text!r:.60} is not a number, or arithmetic on numbers such as 365/7")
    return value


class _Parser:
    """Recursive descent, with Python's precedence. Constant expressions are folded."""

    def __init__(
        self,
        text: str,
        constants: Mapping[str, float] | None = None,
        calls: tuple[str, ...] = (),
        own: Collection[str] = (),
        groups: bool = False,
    ) -> None:
        self.text, self.calls, self.own, self.groups = text, calls, own, groups
        self.constants = constants or {}
        self.tokens = [""]
        for k, part in reversed(list(enumerate(_LABELS.split(text) if groups else [text]))):
            self.tokens += [part] if k % 2 else reversed(_TOKEN.findall(re.sub("[−–]", "-", part)))
        self.steps: list[Step] = []
        self.depth = 0

    def parse(self) -> tuple[Step, ...]:
        self._sum()
        if self.tokens[-1]:
            self._unexpected("an operator such as * or +")
        return tuple(self.steps)

    def _take(self, *wanted: str) -> str | None:
        return self.tokens.pop() if self.tokens[-1] in wanted else None

    def _fail(self, problem: str) -> NoReturn:
        shown = self.text if len(self.text) <= 60 else self.text[:57] + "..."
        raise InputError(f"in {shown!r}, {problem}")

    def _unexpected(self, wanted: str) -> NoReturn:
        token = self.tokens[-1]
        if token == "@" and not self.groups:
            self._fail("'@' is not allowed without groups; add an axis such as [groups.age]")
        if self.groups and token in ("[", "]"):
            self._fail("a bracket has no partner; pick a group as in S[label]")
        if token and not (self.groups and token[0] in "[@") and not re.match(r"[\w()*/+^-]", token):
            self._fail(
                f"{token!r} is not allowed; use numbers, names, + - * / ^ and "
                + " ".join(_FUNCTIONS)
            )
        self._fail(f"expected {wanted} " + (f"before {token!r:.30}" if token else "at the end"))

    def _sum(self) -> None:
        self._product()
        while sign := self._take("+", "-"):
            self._product()
            self._apply(_OPERATORS[sign])

    def _product(self) -> None:
        self._unary()
        while sign := self._take("*", "/", *["@"] * self.groups):
            self._unary()
            if sign == "@":
                self.steps.append(("matmul", None))
            else:
                self._apply(_OPERATORS[sign])

    def _unary(self) -> None:
        if self.depth > MAX_NESTING:
            self._fail(f"nesting is deeper than {MAX_NESTING}; split it in [definitions]")
        self.depth += 1
        if sign := self._take("+", "-"):
            self._unary()
            if sign == "-":
                self._apply("negative")
        else:
            self._atom()
            while _LABELS.fullmatch(self.tokens[-1]):
                self.steps.append(("pick", split_labels(self.tokens.pop())[1]))
            if self._take("**", "^"):
                self._unary()
                self._apply("power")
        self.depth -= 1

    def _atom(self) -> None:
        if self._take("("):
            self._sum()
            self._close()
        elif self.calls and self._take("["):
            self.steps.append(("list", self._arguments("]")))
        elif _NUMBER.fullmatch(self.tokens[-1]):
            self._number(float(self.tokens.pop().replace("_", "")))
        elif NAME.fullmatch(self.tokens[-1]):
            name = self.tokens.pop()
            if self._take("("):
                self._call(name)
            elif name in self.constants:
                self._number(self.constants[name])
            else:
                self.steps.append(("name", name))
        else:
            self._unexpected("a number, a name or (")

    def _close(self, bracket: str = ")") -> None:
        if not self._take(bracket):
            self._unexpected(f"an operator or {bracket}")

    def _arguments(self, bracket: str) -> int:
        self._sum()
        count = 1
        while self._take(","):
            self._sum()
            count += 1
        self._close(bracket)
        return count

    def _call(self, name: str) -> None:
        if name.lower() in self.calls:
            self.steps.append(("call", (name.lower(), self._arguments(")"))))
            return
        if name not in _FUNCTIONS and not (name == "sum" and self.groups):
            self._fail(
                f"{name!r:.30} is not a function; put * before ( to multiply, or "
                + suggest(name, (*self.calls, *_FUNCTIONS))
            )
        if name in (*_ADDED, "sum") and name in self.own:
            self._fail(
                f"{name!r} is a name in this model, which hides the function; put * before ( to "
                "multiply, or rename it"
            )
        if name == "sum":
            self._sum_over_axes()
            return
        if name in _THERMAL:
            if self._arguments(")") != _ARGUMENTS[name]:
                self._fail(f"{name} takes four values; write {name}(T, c, low, high)")
            self._apply(name)
            return
        variadic = name in ("min", "max")
        self._sum()
        if variadic != (self.tokens[-1] == ","):
            self._fail(f"{name} takes {'two or more values' if variadic else 'one value and a )'}")
        while self._take(","):
            self._sum()
            self._apply(f"{name}imum")
        self._close()
        if not variadic:
            self._apply(name)

    def _sum_over_axes(self) -> None:
        self._sum()
        axes = []
        while self._take(","):
            if not NAME.fullmatch(self.tokens[-1]):
                self._fail("sum takes a value and then axes; write sum(x) or sum(x, age)")
            axes.append(self.tokens.pop())
        self._close()
        self.steps.append(("sum", tuple(axes)))

    def _number(self, value: float) -> None:
        if not math.isfinite(value):
            self._fail("a number is infinite or undefined; look for an overflow or a division by 0")
        self.steps.append(("number", float(value)))

    def _apply(self, function: str) -> None:
        count = argument_count(function)
        kinds, operands = zip(*self.steps[-count:], strict=True)
        if set(kinds) == {"number"}:
            del self.steps[-count:]
            fold = own_functions(np.maximum, np).get(function) or getattr(np, function)
            with np.errstate(all="ignore"):
                self._number(fold(*operands))
        elif function == "power" and kinds[1] == "number" and operands[1] in range(-64, 65):
            # A float power has NaN among its derivatives at 0, which is where R0 is taken.
            self.steps[-1] = ("integer_power", int(operands[1]))
        else:
            self.steps.append((function, None))
