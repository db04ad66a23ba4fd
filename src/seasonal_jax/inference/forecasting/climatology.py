"""Covariates after the origin of a forecast, where their values were not yet known."""

import dataclasses
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.inference.likelihood.parameter_transforms import Floats
from seasonal_jax.inference.likelihood.problem import Problem
from seasonal_jax.model.base import Model
from seasonal_jax.model.evaluate_seasons import map_covariates
from seasonal_jax.model.seasons import Covariate, covariates_in

_MAX_NEW_POINTS = 5000


def covariates_of(model: Model) -> Iterator[tuple[str, Covariate]]:
    """Each with the name of the parameter that holds it."""
    return ((name, x) for name, child in model.children().items() for x in covariates_in(child))


def known_names(model: Model, known: Any) -> set[str]:
    texts = [known] if isinstance(known, str) or not np.iterable(known) else known
    names = {name.strip() for text in texts for name in str(text).split(",")}
    covariates = dict(covariates_of(model))
    for name in sorted(names - covariates.keys()):
        advice = suggest(name, covariates) if covariates else "the model has none, so leave it out"
        raise InputError(f"known: no covariate {name!r}; {advice}")
    return names


def known_by(covariate: Covariate, origin: float) -> Any:
    """Which values were known. One that is a row's mean stands at its middle, and needs its end."""
    times = np.asarray(covariate.times)
    # A little under half, since months differ in length.
    return times + 0.45 * np.diff(times, prepend=2 * times[0] - times[:2][-1]) <= origin


def climatology(covariate: Covariate, origin: float, year: float, until: float) -> Covariate:
    """After `origin`, the mean of earlier years at each date, or without any, the last value.

    Its times reach `until`, and are the same for every origin.
    """
    times, values = np.asarray(covariate.times), np.asarray(covariate.values)
    count = int(known_by(covariate, origin).cumprod().sum())
    past, values = times[:count], values[:count]
    step = np.median(np.diff(times)) if len(times) > 1 else year
    step = max(step, (until - times[-1]) / _MAX_NEW_POINTS)
    times = np.append(times, np.arange(times[-1], until + step, step)[1:])

    def usual(time: float) -> Floats:
        first, last = np.ceil((time - past[-1]) / year - 1e-9), (time - past[0]) / year + 1e-9
        earlier = time - year * np.arange(first, last)
        return np.interp(earlier, past, values).mean() if len(earlier) else values[-1]

    return Covariate(times, np.append(values, [usual(time) for time in times[count:]]))


def with_climatology(
    problem: Problem, origin: float, until: float, known: Collection[str]
) -> Problem:
    """The problem with each covariate, but those `known`, replaced after `origin`."""

    def replaced(model: Model) -> Model:
        year = float(model.period if model.year is None else model.year)
        unknown = {name: x for name, x in covariates_of(model) if name not in known}
        for name, covariate in unknown.items():
            if not known_by(covariate, origin)[0]:
                raise InputError(
                    f"{name} has no value before the forecast begins; give earlier values, or say "
                    f'that it was known, with --known {name} (known=["{name}"])'
                )
            child = map_covariates(lambda x: climatology(x, origin, year, until), model.get(name))
            model = model.replace({name: child})
        return model

    series = tuple(dataclasses.replace(one, model=replaced(one.model)) for one in problem.series)
    return dataclasses.replace(problem, series=series)
