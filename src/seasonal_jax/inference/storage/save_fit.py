"""Writing a fit as JSON."""

import dataclasses
import json
import os
from typing import Any, cast

import msgspec
import numpy as np

from seasonal_jax import __version__
from seasonal_jax.errors import InputError
from seasonal_jax.files import atomic_path
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.mle.intervals import Interval
from seasonal_jax.inference.mle.result import Fit
from seasonal_jax.inference.storage import fit_schema_v1 as stored
from seasonal_jax.inference.storage.codecs import (
    write_model,
    write_moment,
    write_number,
    write_value,
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RecordedFit(Fit):
    """A fit that knows the `command` (if any) and the `version` of seasonal-jax that made it."""

    command: str | None = None
    version: str = __version__


def recorded(fit: Fit, command: str | None = None) -> RecordedFit:
    if not isinstance(fit, Fit):
        raise InputError(f"give the result of sj.fit or sj.load_fit, not {fit!r:.40}")
    if isinstance(fit, RecordedFit):
        return fit
    fields = {field.name: getattr(fit, field.name) for field in dataclasses.fields(fit)}
    return RecordedFit(**fields, command=command)


def save_fit(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit, with its model and its data, as JSON that every later release can load.

    The file appears whole or not at all. If no model file can state the model (a class with array
    compartments or JAX calls), only its numbers are saved, and `load_fit` needs `model=`.
    """
    text = fit_text(fit)
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="ascii", newline="\n")


def fit_text(fit: Fit) -> str:
    """In ASCII, so that no code page can change it."""
    document = msgspec.to_builtins(_stored(recorded(fit)))
    # A file name that is not Unicode leaves halves of characters, which JSON readers refuse.
    document = json.loads(json.dumps(document, ensure_ascii=False).encode(errors="replace"))
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def value_slopes(fit: Fit) -> Floats:
    """How much each parameter changes for a step of 1 in its coordinate."""
    space = fit._problem.space
    return np.where(space.unit == 0, fit._values + space.shift, space.unit)


def _stored(fit: RecordedFit) -> stored.StoredFit:
    request, spread = fit._request, np.sqrt(np.diag(fit._covariance))
    surveys = [means[0] for one, means in fit._fitted if one.is_survey]

    def moment(x: Any) -> stored.Moment | None:
        return None if x is None else write_moment(x)

    return stored.StoredFit(
        kind=stored.KIND,
        format=stored.FORMAT,
        version=fit.version,
        command=fit.command,
        converged=bool(fit.converged),
        log_likelihood=float(fit.log_likelihood),
        parameters={name: _interval(found) for name, found in fit.parameters.items()},
        warnings=list(fit.warnings),
        notes=list(fit.notes),
        optima=_numbers(fit.optima),
        order=list(fit.parameters),
        standard_errors=_numbers(spread * value_slopes(fit)),
        correlations=[_numbers(row) for row in fit._covariance / np.outer(spread, spread)],
        model=write_model(request.model),
        request=stored.StoredRequest(
            free=list(request.free),
            separate=list(request.separate),
            values=[(name, write_value(name, x)) for name, x in request.values.items()],
            bounds={name: (moment(a), moment(b)) for name, (a, b) in request.bounds.items()},
            start=moment(request.start),
        ),
        series=[_series(fit, name) for name in request.tables],
        serosurveys=[
            stored.StoredSurvey(
                date=write_moment(survey.date),
                positive=int(survey.positive),
                tested=int(survey.tested),
                compartments=survey.compartments,
                series=survey.series,
                fitted=write_number(mean),
            )
            for survey, mean in zip(request.serosurveys, surveys, strict=True)
        ],
    )


def _series(fit: Fit, name: str) -> stored.StoredSeries:
    request, one = fit._request, fit.series[name]
    start, end = (list(map(write_moment, one.table[side].to_numpy())) for side in ("start", "end"))
    return stored.StoredSeries(
        name=name,
        observe=request.observe[name],
        likelihood=request.likelihood[name],
        r0=None if one.r0 is None else _interval(one.r0),
        final_size=None if one.final_size is None else _interval(one.final_size),
        notes=list(map(str, request.tables[name].attrs.get("notes", ()))),
        start=start,
        end=end,
        cases=_numbers(one.table["cases"]),
        fitted=_numbers(one.table["fitted"]),
    )


def _numbers(values: Any) -> list[Any]:
    return list(map(write_number, values))


def _interval(found: Interval) -> stored.StoredInterval:
    ends = write_number(found.low), write_number(found.high)
    return stored.StoredInterval(float(found.value), *ends, cast(Any, found.method))
