"""A fit beside its data, and the axes that a forecast's figure shares with it."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seasonal_jax.errors import InputError
from seasonal_jax.inference.likelihood.distributions import FAMILIES
from seasonal_jax.inference.likelihood.problem import ObservedSeries
from seasonal_jax.inference.likelihood.specification import require_series
from seasonal_jax.inference.mle.intervals import Interval, interval_texts
from seasonal_jax.inference.mle.result import Fit, details_of
from seasonal_jax.model.seasons import Covariate, Season
from seasonal_jax.plot.style import (
    COLOURS,
    add_warnings,
    axes,
    date_axis,
    duration,
    mark_threshold,
    panels,
    time_axis,
    time_unit,
)
from seasonal_jax.plot.threshold import season_curves


def fitted_curve(
    fit: Fit, *, series: str | None = None, log: bool = False, ax: Axes | None = None
) -> Axes:
    """The counts, the fitted mean, and the 95% prediction interval at the estimates.

    Args:
        fit: The result of `fit`.
        series: The name of a series, if the fit has several.
        log: Whether the counts are on a logarithmic axis.
        ax: The axes to draw on and return; by default new ones.
    """
    one, means = chosen_series(fit, series)
    ax, accumulates = axes(ax), one.observed.accumulates
    lengths = one.ends - one.begins
    x = positions(fit, one.begins + accumulates * lengths / 2)
    # Where rows differ in length, heights are per usual row, so that the curve stays smooth.
    uneven = accumulates and lengths.max() > 1.15 * lengths.min()
    usual = float(np.quantile(lengths, 0.5, method="nearest"))
    scale = usual / lengths if uneven else 1.0
    low, high = scale * FAMILIES[one.family].quantile([[0.025], [0.975]], means, one.noise)
    label = "95% prediction interval"
    ax.fill_between(x, low, high, color=COLOURS[0], alpha=0.2, linewidth=0, label=label)
    ax.plot(x, scale * means, color=COLOURS[0], label="fitted mean", zorder=3)
    size = 3.5 if len(x) < 200 else 1.5
    ax.plot(x, scale * one.counts, "o", color="black", markersize=size, label="data", clip_on=False)
    label_axes(ax, fit, one, usual, log)
    least = np.nanmin(scale * np.fmin(one.counts, low))
    ax.set_ylim(bottom=10 ** np.floor(np.log10(least)) if log and least > 0 else min(least, 0))
    return ax


def fitted_seasons(fit: Fit, *, series: str | None = None, ax: Axes | None = None) -> Axes:
    """Each season and covariate, relative to its mean, over the time of the data.

    Args:
        fit: The result of `fit`.
        series: The name of a series, if the fit has several.
        ax: The axes to draw on and return; by default new ones.
    """
    (one, _), ax = chosen_series(fit, series), axes(ax)
    times = np.linspace(one.edges[0], one.edges[-1], 4001)
    whose = f"@{one.name}" * details_of(fit).problem.separate_models
    for name, driver in _time_varying(one).items():
        periodic = isinstance(driver, Season)
        if periodic and np.ndim(driver.average()):
            for label, curve in season_curves(one.model, name, times / one.model.period).items():
                ax.plot(positions(fit, times), curve, label=label + whose)
            continue
        values = np.asarray(driver(times / one.model.period if periodic else times))
        mean = float(driver.average() if periodic else values.mean())
        label = f"{name}{whose} (mean {interval_texts(Interval(mean))[0]})".replace("$", r"\$")
        ax.plot(positions(fit, times), values / (mean or 1.0), label=label)
    mark_threshold(ax)
    ax.set_ylabel("season over its mean")
    if _time_varying(one):
        ax.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 0.97))
    _label_times(ax, fit, one)
    return ax


def fit_figure(fit: Fit) -> Figure:
    """Every series, the seasons, and the warnings, which must travel with the picture."""
    names, details = list(fit.series), details_of(fit)
    seasonal = bool(_time_varying(details.fitted[0][0]))
    figure, rows = series_panels(fitted_curve, fit, names, spare=seasonal)
    if seasonal:
        for name in names if details.problem.separate_models else names[:1]:
            fitted_seasons(fit, series=name, ax=rows[-1])
    title = [f"log-likelihood {fit.log_likelihood:.2f}"]
    title += [f"R0 {fit.r0}"] if fit.r0 else []
    title += [f"final size {fit.final_size}"] if fit.final_size else []
    figure.suptitle(",  ".join(title), fontsize=10)
    add_warnings(figure, fit.warnings)
    return figure


def series_panels(
    draw: Callable[..., Axes], result: Any, names: list[str], spare: int = 0
) -> tuple[Figure, list[Axes]]:
    """A panel for each series, or a linear and a logarithmic one for a single series."""
    curves = [(name, log) for name in names for log in (False, True)[: 1 + (len(names) == 1)]]
    rows = panels(len(curves) + spare)
    for ax, (name, log) in zip(rows, curves, strict=False):
        draw(result, series=name, log=log, ax=ax).label_outer()
    return cast(Figure, rows[0].figure), rows


def _time_varying(one: ObservedSeries) -> dict[str, Any]:
    return {
        name: child
        for name, child in one.model.children().items()
        if isinstance(child, Covariate | Season)
    }


def chosen_series(fit: Fit, name: str | None) -> tuple[ObservedSeries, Any]:
    """A series and its fitted means."""
    if not isinstance(fit, Fit):
        raise InputError(f"give the result of sj.fit, not {fit!r:.40}")
    names = list(fit.series)
    if name is None and len(names) > 1:
        raise InputError(f"the fit has several series; pass series= one of {', '.join(names)}")
    name = names[0] if name is None else name
    require_series(name, names)
    return details_of(fit).fitted[names.index(name)]


def positions(fit: Fit, times: Any) -> Any:
    clock = details_of(fit).spec.clock
    return times if clock is None else clock.dates(times)


def _label_times(ax: Axes, fit: Fit, one: ObservedSeries) -> None:
    if details_of(fit).spec.clock is None:
        time_axis(ax, one.model)
    else:
        date_axis(ax)
        ax.margins(x=0)


def label_axes(ax: Axes, fit: Fit, one: ObservedSeries, length: float, log: bool) -> None:
    """Say what is counted, in rows of this `length` of model time, and when."""
    if log:  # with room for a count of 0
        ax.set_yscale("symlog", linthresh=min(1.0, np.nanmax(one.counts) / 100) or 1, linscale=0.3)
    else:
        ax.legend(frameon=False)
    _label_times(ax, fit, one)
    clock, what = details_of(fit).spec.clock, str(one.observed).replace("->", "→")
    if clock is None:
        row = duration(length, time_unit(one.model))
    else:
        row = duration(round(365.25 * length / clock.year_length), "days")
    labels = {
        "cases": f"cases per {row}",
        "flow": f"flow {what} per {row}",
        "level": f"number in {what}",
    }
    label = (
        f"{what} per {row}" if what.startswith("cases[") else labels.get(one.observed.kind, what)
    )
    named = len(fit.series) > 1 and f"[{one.name}]" not in what
    ax.set_ylabel(f"{one.name}: {label}" if named else label, parse_math=False)
