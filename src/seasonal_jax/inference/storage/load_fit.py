"""Reading a saved fit. Its text is parsed and checked, and never run."""

import collections
import json
import math
import os
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from seasonal_jax.errors import InputError, error_prefix
from seasonal_jax.files import as_path, first_bytes
from seasonal_jax.inference.likelihood.build import build_problem
from seasonal_jax.inference.likelihood.parameter_transforms import Floats, Space
from seasonal_jax.inference.likelihood.specification import Serosurvey, Specification
from seasonal_jax.inference.mle.derived_quantities import DERIVED
from seasonal_jax.inference.mle.intervals import Interval
from seasonal_jax.inference.mle.result import Fit, RecordedFit, details_of
from seasonal_jax.inference.storage import fit_schema_v1 as stored
from seasonal_jax.inference.storage.codecs import (
    read_model,
    read_moment,
    read_moments,
    read_number,
    read_value,
)
from seasonal_jax.model.base import Model
from seasonal_jax.model.noise.terms import noise_of

MAX_BYTES = 50 * 2**20
_REMEDY = "give a file that `seasonal-jax fit --save` or sj.save_fit wrote"


def load_fit(path: str | os.PathLike[str], *, model: Model | None = None) -> Fit:
    """Read a fit that `save_fit` wrote, in this or any earlier release.

    Args:
        path: A JSON file of up to 50 MB.
        model: For a file that holds no equations. It takes the saved numbers, and must then give
            the saved log-likelihood.

    Returns:
        The `Fit`, which also has the `command` and the `version` that made it.
    """
    with error_prefix(f"{as_path(path)}: "):
        content = first_bytes(path, MAX_BYTES + 1, _REMEDY)
        if len(content) > MAX_BYTES:
            raise InputError(f"is larger than the limit of {MAX_BYTES >> 20} MB; {_REMEDY}")
        return parse_fit(content, model)


def parse_fit(content: bytes | str, model: Model | None = None) -> Fit:
    saved = _document(content)
    series, surveys = saved.series, saved.serosurveys
    means = [x for one in series for x in one.fitted] + [survey.fitted for survey in surveys]
    spec = _specification(saved, model)
    parameters, covariance = _estimates(saved, build_problem(spec).space)
    fit = RecordedFit(
        parameters=parameters,
        log_likelihood=saved.log_likelihood,
        converged=saved.converged,
        optima=tuple(map(read_number, saved.optima)),
        warnings=tuple(saved.warnings),
        notes=tuple(saved.notes),
        _request=spec,
        _answers={
            one.name: {key: (x := getattr(one, key)) and _interval(x) for key in DERIVED}
            for one in series
        },
        _means=_floats(means),
        _covariance=covariance,
        _noises=_noises(saved) if noise_of(spec.model) else None,
        command=saved.command,
        version=saved.version,
    )
    details_of(fit).fitted  # noqa: B018 (refuses estimates that the model cannot take)
    if saved.model.file is None:
        found = float(fit.likelihood(details_of(fit).estimates))
        if not math.isclose(found, fit.log_likelihood, rel_tol=1e-6, abs_tol=1e-3):
            raise InputError(
                f"the model given has a log-likelihood of {found:.3f} at the estimates, not "
                f"{fit.log_likelihood:.3f}; give the {saved.model.name:.70} that was fitted"
            )
    return fit


def _noises(saved: stored.StoredFit) -> Floats:
    rows = [one.predictive or [] for one in saved.series]
    whole = all(len(own) == len(one.cases) for own, one in zip(rows, saved.series, strict=True))
    _require(whole, "a row lacks its predictive noise")
    return _floats([x for own in rows for x in own] + [x.tested for x in saved.serosurveys])


def _document(content: bytes | str) -> stored.StoredFit:
    try:
        plain = json.loads(
            content, object_pairs_hook=_once_each, parse_float=_finite, parse_constant=_finite
        )
    except RecursionError:
        raise InputError(f"has brackets nested too deeply; {_REMEDY}") from None
    except ValueError as error:
        raise InputError(f"is not whole, valid JSON ({error!s:.120}); {_REMEDY}") from None
    if not isinstance(plain, dict) or plain.get("kind") != stored.KIND:
        raise InputError(f"is not a saved fit (nor is what --json prints); {_REMEDY}")
    _require(isinstance(plain.get("format"), int | float), "its format is not a number")
    if plain["format"] not in stored.FORMATS:
        raise InputError(
            f"has format {plain['format']!r:.20}, but this release reads formats up to "
            f"{stored.FORMATS[-1]}; upgrade seasonal-jax"
        )
    try:
        return msgspec.json.decode(json.dumps(plain), type=stored.StoredFit)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"is damaged ({error!s:.200}); restore it, or fit again") from None


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in collections.Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"the key {key!r:.40} is there twice")
    return dict(pairs)


def _finite(text: str) -> float:
    if not math.isfinite(float(text)):
        raise ValueError(f"{text:.20} is not a finite number")
    return float(text)


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise InputError(f"is damaged ({fault}); restore it, or fit again")


def _whole(number: float) -> int:
    _require(number % 1 == 0 and number < 1e15, f"{number:g} is no number of people")
    return int(number)


def _floats(numbers: list[Any]) -> Floats:
    return np.array(list(map(read_number, numbers)), float)


def _interval(saved: stored.StoredInterval) -> Interval:
    return Interval(saved.value, read_number(saved.low), read_number(saved.high), saved.method)


def _specification(saved: stored.StoredFit, model: Model | None) -> Specification:
    asked, tables = saved.request, {one.name: _table(one) for one in saved.series}
    _require(len(tables) == len(saved.series), "two series have one name")

    def moment(x: stored.Moment | None) -> stored.Moment | None:
        return None if x is None else read_moment(x)

    spec = Specification.of(
        read_model(saved.model, model),
        tables,
        asked.free,
        asked.separate,
        {name: read_value(name, x) for name, x in asked.values},
        {name: (moment(low), moment(high)) for name, (low, high) in asked.bounds.items()},
        {one.name: one.observe for one in saved.series},
        {one.name: one.likelihood for one in saved.series},
        moment(asked.start),
        list(map(_survey, saved.serosurveys)),
    )
    for name, table in tables.items():
        same = np.array_equal(spec.tables[name]["start"], table["start"])
        _require(same, f"the rows of {name:.40} are out of order")
    return spec


def _survey(saved: stored.StoredSurvey) -> Serosurvey:
    found = read_moment(saved.date), _whole(saved.positive), _whole(saved.tested)
    return Serosurvey(*found, compartments=saved.compartments, series=saved.series)


def _table(saved: stored.StoredSeries) -> pd.DataFrame:
    lengths = set(map(len, (saved.start, saved.end, saved.cases, saved.fitted)))
    _require(len(lengths) == 1, f"the columns of {saved.name:.40} differ in length")
    start, end = read_moments(saved.start), read_moments(saved.end)
    _require(start.dtype == end.dtype, f"{saved.name:.40} mixes dates and model times")
    table = pd.DataFrame({"start": start, "end": end, "cases": np.array(saved.cases, float)})
    table.attrs["notes"] = saved.notes
    return table


def _estimates(saved: stored.StoredFit, space: Space) -> tuple[dict[str, Interval], Floats]:
    """The estimates and their covariance in the problem's order, which JSON need not keep."""
    names, size = space.names, len(saved.parameters)
    _require(set(names) == set(saved.parameters), "its estimates are not of its free parameters")
    lengths = set(map(len, (saved.standard_errors, saved.correlations, *saved.correlations)))
    _require(lengths == {size}, "its errors and correlations do not match its parameters")
    _require(sorted(saved.order) == sorted(names), "its order does not list its parameters")
    parameters = {name: _interval(saved.parameters[name]) for name in names}
    values = np.array([found.value for found in parameters.values()])
    inside = (space.low <= values) & (values <= space.high)
    _require(inside.all(), f"{names[inside.argmin()]} is outside its bounds")
    order = [saved.order.index(name) for name in names]
    with np.errstate(all="ignore"):
        spread = _floats(saved.standard_errors)[order] / space.jacobian(values)
        correlations = np.array(list(map(_floats, saved.correlations)))[np.ix_(order, order)]
        return parameters, correlations * np.outer(spread, spread)
