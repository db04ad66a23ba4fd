"""Numbers, dates, seasons and models, to and from the plain values of a saved fit."""

import dataclasses
import math
import re
from typing import Any

import numpy as np

from seasonal_jax.errors import InputError, error_prefix
from seasonal_jax.inference.likelihood.distributions import LOGNORMAL
from seasonal_jax.inference.likelihood.parameter_names import resolve
from seasonal_jax.inference.likelihood.specification import Specification
from seasonal_jax.inference.storage.fit_schema_v1 import Moment, Number, StoredModel, Value
from seasonal_jax.model.base import Model
from seasonal_jax.model.io.class_to_equations import equations_of
from seasonal_jax.model.io.compartment_file import ExtendedEquations
from seasonal_jax.model.io.expressions import calls_added_function
from seasonal_jax.model.io.model_file import model_text, parse_model
from seasonal_jax.model.io.noise_table import read_noise, with_noise, write_noise
from seasonal_jax.model.noise.terms import NOISE, noise_of
from seasonal_jax.model.parameters import as_floats
from seasonal_jax.model.seasons import (
    FILE_SEASONS,
    Campaign,
    Covariate,
    Season,
    Spline,
    roles,
    seasons_in,
)

_KINDS = {kind.__name__.lower(): kind for kind in (*FILE_SEASONS, Covariate)}
_ISO = re.compile(r"\d{4}-\d\d-\d\d(T\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?", re.ASCII)


def write_number(x: Any) -> Number:
    if math.isinf(x):
        return "inf" if x > 0 else "-inf"
    return None if math.isnan(x) else float(x)


def read_number(x: Number) -> float:
    return math.nan if x is None else float(x)


def write_moment(x: Any) -> Moment:
    if isinstance(x, int | float | np.number):
        return str(float(x)) if math.isinf(x) else float(x)
    return str(np.datetime_as_string(np.datetime64(x, "us"), "auto"))


def read_moment(x: Moment) -> Moment:
    if x in ("inf", "-inf") or not isinstance(x, str):
        return float(x)
    if not _ISO.fullmatch(x):
        raise InputError(f"{x!r:.40} is neither a number nor a date like 2024-08-12")
    return x


def read_moments(moments: list[Moment]) -> Any:
    """A column of dates, or one of model times."""
    if not any(isinstance(x, str) for x in moments):
        return np.array(moments, float)
    dates = [read_moment(str(x)) for x in moments]
    try:
        return np.array(dates, "datetime64[us]")
    except ValueError as error:
        raise InputError(f"a date does not exist: {error!s:.80}") from None


def write_value(name: str, value: Any) -> Value:
    if name.partition("@")[0].strip() == "start":
        return write_moment(value)
    for label, kind in _KINDS.items():
        if type(value) is kind:
            keys = (field.name for field in dataclasses.fields(kind))
            return {"kind": label} | {key: np.asarray(getattr(value, key)).tolist() for key in keys}
    if not hasattr(as_floats(value), "tolist"):
        raise InputError(
            f"cannot save the {type(value).__name__} given for {name}: put it in the model with "
            "model.replace, and not in values"
        )
    return as_floats(value).tolist()


def read_value(name: str, value: Value) -> Any:
    with error_prefix(f"{name:.70}: "):
        if not isinstance(value, dict):
            return _array(value) if isinstance(value, list) else read_moment(value)
        kind = _KINDS.get(str(value.get("kind")))
        if kind is None:
            raise InputError(f"kind must be one of {', '.join(_KINDS)}")
        flags: dict[str, Any] = {"log": value.get("log")} if kind is Spline else {}
        return kind(*(_array(value.get(key)) for key in roles(kind)), **flags)


def _array(value: Any) -> Any:
    array = as_floats(value)
    if not isinstance(array, np.ndarray | np.floating):
        raise InputError(f"{value!r:.40} is neither a number nor a list of numbers")
    return array


def write_model(model: Model) -> StoredModel:
    """As a model file if one can state it, so that no later change to a class can alter it."""
    name = model.where.removesuffix(": ")
    covariates = {key: x for key, x in model.children().items() if type(x) is Covariate}
    plain = model.replace({key: x.values[0] for key, x in covariates.items()})
    try:
        text = model_text(plain)
        if text is not None and parse_model(text).parameters.keys() != plain.parameters.keys():
            text = None
    except InputError:
        text = None
    values = model.parameters if text is None else covariates
    lines = None if text is None else text.removesuffix("\n").split("\n")
    written = {key: write_value(key, x) for key, x in values.items()}
    if text is None and (noise := noise_of(model)):
        written[NOISE] = write_noise(noise)
    return StoredModel(name, lines, written)


def format_of(model: StoredModel, spec: Specification) -> int:
    """The lowest format that holds the fit, so that older releases open all that they can."""
    seasons = seasons_in([spec.model, list(spec.values.values())])
    added = any(isinstance(season, Spline | Campaign) for season in seasons)
    added |= bool(spec.model._axes()) or isinstance(equations_of(spec.model), ExtendedEquations)
    added |= bool(noise_of(spec.model)) or LOGNORMAL in spec.likelihood.values()
    for name in (*spec.free, *spec.separate, *spec.values):
        found = resolve(spec, name)
        varies = isinstance(spec.values.get(name), Season | Covariate) or "." in found.target
        added |= varies and not found.of_model
    return 2 if added or any(map(calls_added_function, model.file or ())) else 1


def read_model(stored: StoredModel, given: Model | None) -> Model:
    """`given` is used only where the file holds no equations."""
    if stored.file is not None:
        given = parse_model("\n".join(stored.file), stored.name[:200])
    elif given is None:
        raise InputError(
            f"its model, {stored.name:.70}, is Python code, which a saved fit never holds; open it "
            "in Python with model= a model of that class"
        )
    elif not isinstance(given, Model):
        raise InputError(f"model must be an instance of {stored.name:.70}, not {given!r:.40}")
    model, values = given, dict(stored.values)
    if isinstance(table := values.get(NOISE), dict) and not isinstance(table.get("kind"), str):
        model: Any = with_noise(given, read_noise(table))
        del values[NOISE]
    return model.replace({key: read_value(key, x) for key, x in values.items()})
