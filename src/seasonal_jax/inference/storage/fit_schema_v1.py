"""The layout of a saved fit in formats 1 and 2, which docs/saved-fits.md describes.

Every later release must read it, so these classes never change: a new layout gets new classes and
the next number. Keys that a reader does not know are ignored.
"""

from typing import Annotated, Any, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

KIND = "seasonal-jax fit"
# Format 2 holds something that release 0.1.0 lacks, in its model or its likelihood.
FORMATS = (1, 2)

# Strict JSON has no infinity and no NaN, which is null here.
Number = float | Literal["inf", "-inf"] | None
# An ISO date and time, or a model time.
Moment = float | str
# A number, a moment, an array, or a season or covariate as its `kind` and its fields.
Value = float | str | list[Any] | dict[str, Any]


class StoredInterval(Struct):
    value: float
    low: Number
    high: Number
    method: Literal["hessian", "profile"] | None


class StoredModel(Struct):
    name: str
    file: list[str] | None  # the lines of a model file; None if only Python can state the model
    values: dict[str, Value]  # those that the file cannot hold


class StoredSeries(Struct):
    name: str
    observe: str | None
    likelihood: str
    r0: StoredInterval | None
    final_size: StoredInterval | None
    notes: list[str]
    start: list[Moment]
    end: list[Moment]
    cases: list[float | None]
    fitted: list[Number]
    predictive: list[Number] | UnsetType = UNSET  # in format 2, with process noise


class StoredSurvey(Struct):
    date: Moment
    positive: float
    tested: float
    compartments: str | None
    series: str | None
    fitted: Number


class StoredRequest(Struct):
    free: list[str]
    separate: list[str]
    values: list[tuple[str, Value]]  # a later one may override part of an earlier one
    bounds: dict[str, tuple[Moment | None, Moment | None]]
    start: Moment | None


class StoredFit(Struct):
    kind: str
    format: float
    version: str
    command: str | None
    converged: bool
    log_likelihood: float
    parameters: Annotated[dict[str, StoredInterval], Meta(min_length=1)]
    warnings: list[str]
    notes: list[str]
    optima: list[Number]
    order: list[str]  # of the parameters, in the next two
    # In the parameters' own units, so that they do not depend on the optimiser's coordinates.
    standard_errors: list[Number]
    correlations: list[list[Number]]
    model: StoredModel
    request: StoredRequest
    series: list[StoredSeries]
    serosurveys: list[StoredSurvey]
