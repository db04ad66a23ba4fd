"""Numbers and seasons as a model file writes them."""

import dataclasses
import math
import re
import warnings
from collections.abc import Collection, Iterable
from typing import Any

import equinox as eqx
import numpy as np

from seasonal_jax.errors import InputError, ModelWarning, error_prefix, suggest
from seasonal_jax.model.io.expressions import constant
from seasonal_jax.model.seasons import FILE_SEASONS, Campaign, Cosine, Season, Spline, roles

_FORMS = (
    "{ mean, amplitude, peak }, { breaks, levels }, { phases, values }, { mean, cos, sin }, "
    "{ spline, log } or { start, length, level, base }"
)
# The keys of a file that are not the names of their fields.
_KEYS = {(Spline, "values"): "spline"}


def check_keys(given: Iterable[str], known: Collection[str]) -> None:
    for key in given:
        if key not in known:
            raise InputError(f"unknown key {key!r:.40}; {suggest(key[:40], known)}")


def read_number(value: Any) -> float:
    """A TOML number, or a string of arithmetic such as "1/30"."""
    if isinstance(value, str):
        return constant(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        kinds = {dict: "a table", list: "a list", bool: "true or false"}
        raise InputError(f"must be a number, not {kinds.get(type(value), value)!s:.40}")
    if abs(value) > 1.7e308 or math.isnan(value):
        raise InputError("must be a finite number; it is NaN or infinite")
    return float(value)


def read_parameter(value: Any) -> float | Season:
    if not isinstance(value, dict):
        return read_number(value)
    # Suggestions for an unknown key come from the season that the known keys belong to.
    nearest = max(FILE_SEASONS, key=lambda kind: len(value.keys() & _fields(kind)))
    every = dict.fromkeys(key for kind in FILE_SEASONS for key in _fields(kind))
    unknown = [key for key in value if key not in every]
    check_keys(unknown, _fields(nearest) if len(unknown) < len(value) else every)
    for kind in FILE_SEASONS:
        if value and set(value) <= set(_fields(kind)):
            return _read_season(kind, value | {"amplitude": 0} if [*value] == ["mean"] else value)
    raise InputError(f"is not one of the seasons {_FORMS}")


def warn_of_peak(name: str, value: Any) -> None:
    """A peak typed as a day or a month would wrap round unnoticed: day 30 would be 1 January."""
    if isinstance(value, Cosine | Campaign):
        field = "peak" if isinstance(value, Cosine) else "start"
        name, value = f"{name}.{field}", getattr(value, field)
    if isinstance(value, np.ndarray) and value.size:
        value = value.flat[abs(value).argmax()]
    if re.search(r"\.(peak|start)\b", name) and isinstance(value, float) and abs(value) > 1:
        warnings.warn(
            f"{name} is a share of the period, so {value:g} means {value % 1:g}; if it is a time, "
            "divide it by the period",
            ModelWarning,
            stacklevel=2,
        )


def _fields(kind: Any) -> dict[str, dataclasses.Field[Any]]:
    """Each field, by its key in a file."""
    return {_KEYS.get((kind, field.name), field.name): field for field in dataclasses.fields(kind)}


def field_of(season: Any, key: str) -> str:
    return _fields(type(season))[key].name


def _read_season(kind: Any, table: dict[str, Any]) -> Season:
    arguments = {}
    for key, field in _fields(kind).items():
        if key in table:
            with error_prefix(f"{key}: "):
                item = table[key]
                if field.metadata.get("static"):
                    arguments[field.name] = item
                elif not isinstance(item, list):
                    arguments[field.name] = read_number(item)
                elif key in roles(Cosine) | roles(Campaign):
                    raise InputError("must be a number, not a list")
                else:
                    arguments[field.name] = [read_number(x) for x in item]
        elif field.default is dataclasses.MISSING:
            raise InputError(f"{key} is missing; write {{ {', '.join(_fields(kind))} }}")
    try:
        return kind(**arguments)
    except InputError as error:
        name, _, fault = str(error).removeprefix(f"{kind.__name__}: ").partition(" ")
        raise InputError(f"{_KEYS.get((kind, name), name)} {fault}") from None


def write_parameter(value: Any) -> Any:
    """The inverse of `read_parameter`."""
    if eqx.is_array(value):
        return value.tolist()
    if type(value) not in FILE_SEASONS:
        raise InputError(f"a {type(value).__name__} cannot be written in a model file")
    fields = _fields(type(value)).items()
    return {key: np.asarray(getattr(value, field.name)).tolist() for key, field in fields}
