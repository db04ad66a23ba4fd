"""What the figures of a fit and of a forecast share: choosing a series, and its axes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.inference.likelihood.problem import ObservedSeries
from seasonal_jax.inference.mle.result import Fit
from seasonal_jax.plot.style import date_axis, duration, time_axis, time_unit


def chosen(fit: Fit, name: str | None) -> tuple[ObservedSeries, Any]:
    """A series and its fitted means."""
    if not isinstance(fit, Fit):
        raise InputError(f"give the result of sj.fit, not {fit!r:.40}")
    names = list(fit.series)
    if name is None and len(names) > 1:
        raise InputError(f"the fit has several series; pass series= one of {', '.join(names)}")
    if name is not None and name not in names:
        raise InputError(f"no series {name!r}; {suggest(name, names)}")
    return fit._fitted[0 if name is None else names.index(name)]


def positions(fit: Fit, times: Any) -> Any:
    clock = fit._request.clock
    return times if clock is None else clock.dates(times)


def label_times(ax: Axes, fit: Fit, one: ObservedSeries) -> None:
    if fit._request.clock is None:
        time_axis(ax, one.model)
    else:
        date_axis(ax)
        ax.margins(x=0)


def label_counts(ax: Axes, fit: Fit, one: ObservedSeries, length: float) -> None:
    """Say what is counted, in rows of this `length` of model time."""
    clock, what = fit._request.clock, str(one.observed).replace("->", "→")
    if clock is None:
        row = duration(length, time_unit(one.model))
    else:
        row = duration(round(365.25 * length / clock.year_length), "days")
    labels = {
        "cases": f"cases per {row}",
        "flow": f"flow {what} per {row}",
        "level": f"number in {what}",
    }
    label = labels.get(one.observed.kind, what)
    ax.set_ylabel(f"{one.name}: {label}" if len(fit.series) > 1 else label, parse_math=False)


def log_counts(ax: Axes, one: ObservedSeries) -> None:
    """A logarithmic axis that has room for a count of 0."""
    ax.set_yscale("symlog", linthresh=min(1.0, np.nanmax(one.counts) / 100) or 1.0, linscale=0.3)
