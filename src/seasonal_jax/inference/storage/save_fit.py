"""Writing a fit as JSON."""

import json
import os
from typing import Any, cast

import msgspec
import numpy as np

from seasonal_jax.errors import InputError
from seasonal_jax.files import atomic_path
from seasonal_jax.inference.likelihood.custom_distribution import is_custom
from seasonal_jax.inference.mle.intervals import Interval
from seasonal_jax.inference.mle.result import Fit, RecordedFit, details_of, recorded
from seasonal_jax.inference.storage import fit_schema_v1 as stored
from seasonal_jax.inference.storage.codecs import (
    format_of,
    write_model,
    write_moment,
    write_number,
    write_value,
)


def save_fit(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit, with its model and its data, as JSON that every later release can load.

    The file appears whole or not at all. If no model file can state the model (a class with array
    compartments or JAX calls), only its numbers are saved, and `load_fit` needs `model=`.

    Args:
        fit: The result of `fit` or `load_fit`.
        path: The file to write.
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


def _stored(fit: RecordedFit) -> stored.StoredFit:
    details = details_of(fit)
    spec, spread = details.spec, np.sqrt(np.diag(details.covariance))
    surveys = [means[0] for one, means in details.fitted if one.is_survey]
    model = write_model(spec.model)

    def moment(x: Any) -> stored.Moment | None:
        return None if x is None else write_moment(x)

    return stored.StoredFit(
        kind=stored.KIND,
        format=format_of(model, spec),
        version=fit.version,
        command=fit.command,
        converged=bool(fit.converged),
        log_likelihood=float(fit.log_likelihood),
        parameters={name: _interval(found) for name, found in fit.parameters.items()},
        warnings=list(fit.warnings),
        notes=list(fit.notes),
        optima=_numbers(fit.optima),
        order=list(fit.parameters),
        standard_errors=_numbers(spread * details.problem.space.jacobian(details.estimates)),
        correlations=[_numbers(row) for row in details.covariance / np.outer(spread, spread)],
        model=model,
        request=stored.StoredRequest(
            free=list(spec.free),
            separate=list(spec.separate),
            values=[(name, write_value(name, x)) for name, x in spec.values.items()],
            bounds={name: (moment(a), moment(b)) for name, (a, b) in spec.bounds.items()},
            start=moment(spec.start),
        ),
        series=[_series(fit, name) for name in spec.tables],
        serosurveys=[
            stored.StoredSurvey(
                date=write_moment(survey.date),
                positive=int(survey.positive),
                tested=int(survey.tested),
                compartments=survey.compartments,
                series=survey.series,
                fitted=write_number(mean),
            )
            for survey, mean in zip(spec.serosurveys, surveys, strict=True)
        ],
    )


def _series(fit: Fit, name: str) -> stored.StoredSeries:
    details, one = details_of(fit), fit.series[name]
    spec = details.spec
    if is_custom(spec.likelihood[name]):
        raise InputError(
            "a likelihood of your own is code, which a saved fit never holds; keep the script and "
            "fit.parameters, or fit with one of the named likelihoods"
        )
    start, end = (list(map(write_moment, one.table[side].to_numpy())) for side in ("start", "end"))
    return stored.StoredSeries(
        name=name,
        observe=spec.observe[name],
        likelihood=spec.likelihood[name],
        r0=None if one.r0 is None else _interval(one.r0),
        final_size=None if one.final_size is None else _interval(one.final_size),
        notes=list(map(str, spec.tables[name].attrs.get("notes", ()))),
        start=start,
        end=end,
        cases=_numbers(one.table["cases"]),
        fitted=_numbers(one.table["fitted"]),
        predictive=msgspec.UNSET
        if details.noises is None
        else _numbers(details.predictive(name)[1]),
    )


def _numbers(values: Any) -> list[Any]:
    return list(map(write_number, values))


def _interval(found: Interval) -> stored.StoredInterval:
    ends = write_number(found.low), write_number(found.high)
    return stored.StoredInterval(float(found.value), *ends, cast(Any, found.method))
