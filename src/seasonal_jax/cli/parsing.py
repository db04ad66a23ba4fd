"""From the text of an option to numbers, ranges and parameter values."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from seasonal_jax.errors import InputError, error_prefix

_MAX_VALUES = 10**8
_GRID = "NAME=LOW:HIGH:COUNT, NAME=LOW:HIGH:COUNT:log or NAME=A,B,C"


def parse_number(text: str, option: str) -> float:
    """A number, or arithmetic on numbers such as 365/7."""
    from seasonal_jax.model.io.expressions import constant

    with error_prefix(f"{option}: "):
        return constant(text)


def parse_moment(text: str, option: str) -> str | float:
    """A date as it is, or a model time."""
    text = text.strip()
    if re.match(r"\d+([-/.])\d+\1\d|\d{4}-", text):  # a date, perhaps misspelt, and no arithmetic
        return text
    return parse_number(text, option)


def parse_ends(text: str, option: str, form: str) -> tuple[float, float]:
    """Two numbers with a colon between them. `form` says how to write the option."""
    if text.count(":") != 1:
        raise InputError(f"{option}: write {form}")
    first, last = (parse_number(end, option) for end in text.split(":"))
    return first, last


def parse_span(text: str, option: str, form: str) -> tuple[str, tuple[float, float]]:
    """A parameter and two ends, as in gamma=40:60."""
    name, _, ends = text.partition("=")
    if not name.strip():
        raise InputError(f"{option}: write {form}")
    return name.strip(), parse_ends(ends, option, form)


def parse_method(text: str, _: str) -> Any:
    from seasonal_jax.threshold.methods import registry

    return registry.parse_method(text)


def parse_solver(text: str, option: str) -> Any:
    from seasonal_jax.numerics.ode.diffrax_solvers import solver_named

    with error_prefix(f"{option}: "):
        return solver_named(text.strip())


def with_solver(method: Any, solver: Any) -> Any:
    """The value of --method, given that of --solver."""
    from seasonal_jax.threshold.methods.floquet import Floquet

    if solver is not None and not isinstance(method, Floquet | None):
        raise InputError(f"--solver is for the method floquet, not {method.name}; drop one")
    return method if solver is None else Floquet(solver=solver)


def split_assignment(text: str) -> tuple[str, str, str]:
    """Like `partition("=")`, but a name may hold one in brackets, as `I[age=1]` does."""
    found = re.fullmatch(r"((?:[^=\[]|\[[^\[\]]*\])*+)=(.*)", text, re.DOTALL)
    return (found[1].strip(), "=", found[2].strip()) if found else (text.strip(), "", "")


def parse_assignments(assignments: Iterable[str], option: str = "--set") -> dict[str, Any]:
    """Each NAME=VALUE, where a value is a number, `[a, list]` or a season as in a model file."""
    from seasonal_jax.model.io.values import warn_of_peak

    values = {}
    for assignment in assignments:
        name, equals, text = split_assignment(assignment)
        if not (name and equals and text):
            raise InputError(f"{option} {assignment!r:.60}: write NAME=VALUE, such as gamma=52")
        values.pop(name, None)  # the last one given is applied last
        with error_prefix(f"{option} {name}: "):
            values[name] = _parse_value(text)
        warn_of_peak(f"{option} {name}", values[name])
    return values


def _parse_value(text: str) -> Any:
    from seasonal_jax.model.io.toml import parse_toml
    from seasonal_jax.model.io.values import read_number, read_parameter

    if text[0] not in "[{":
        return read_number(text)

    def numbers(items: Any) -> Any:
        return list(map(numbers, items)) if isinstance(items, list) else read_number(items)

    value = parse_toml(f"value = {text}")["value"]
    if "by" in re.findall(r"\w+", text):
        raise InputError("axes are given in the model file; here, list the groups' values in order")
    return numbers(value) if isinstance(value, list) else read_parameter(value)


def _named_parts(texts: Iterable[str], option: str, form: str) -> Iterator[tuple[str, list[str]]]:
    seen = set()
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise InputError(f"{option} {text!r:.60}: write {form}")
        if name in seen:
            raise InputError(f"{option} names {name} twice; keep one")
        seen.add(name)
        yield name, [part.strip() for part in value.split(":")]


def _range_ends(parts: list[str], where: str, log: bool) -> tuple[float, float]:
    low, high = (parse_number(part, where) for part in parts[:2])
    if log and min(low, high) <= 0:
        raise InputError(f"{where}: on a log scale both ends must be above 0")
    return low, high


def parse_grid(texts: Iterable[str]) -> dict[str, Any]:
    import numpy as np

    grid = {}
    for name, parts in _named_parts(texts, "--grid", _GRID):
        where, log = f"--grid {name}", parts[3:] == ["log"]
        if len(parts) == 1:
            grid[name] = np.array([parse_number(part, where) for part in parts[0].split(",")])
            continue
        if len(parts) != 3 + log:
            raise InputError(f"{where}: write {_GRID}")
        count = parse_number(parts[2], where)
        if count % 1 or not 2 <= count <= _MAX_VALUES:
            raise InputError(
                f"{where}: the third part is the number of values, from 2 to 10^8, not {parts[2]}"
            )
        grid[name] = (np.geomspace if log else np.linspace)(
            *_range_ends(parts, where, log), int(count)
        )
    return grid


def parse_ranges(texts: Iterable[str]) -> dict[str, Any]:
    from scipy.stats import loguniform

    ranges, form = {}, "NAME=LOW:HIGH or NAME=LOW:HIGH:log"
    for name, parts in _named_parts(texts, "--range", form):
        where, log = f"--range {name}", parts[2:] == ["log"]
        if len(parts) != 2 + log:
            raise InputError(f"{where}: write {form}")
        low, high = _range_ends(parts, where, log)
        if not low < high:
            raise InputError(f"{where}: the lower end comes first, and the ends must differ")
        ranges[name] = loguniform(low, high) if log else (low, high)
    return ranges
