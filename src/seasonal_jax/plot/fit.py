"""A fit beside its data, and the axes that a forecast's figure shares with it."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.inference.likelihood.problem import ObservedSeries
from seasonal_jax.inference.likelihood.specification import require_series
from seasonal_jax.inference.mle.result import Fit, details_of
from seasonal_jax.model.base import Model
from seasonal_jax.model.groups.axes import entry_names
from seasonal_jax.model.groups.dotted_names import head_of
from seasonal_jax.model.seasons import Covariate, Season
from seasonal_jax.plot.style import (
    COLOURS,
    add_warnings,
    axes,
    count_axis,
    date_axis,
    duration,
    legend_above,
    panel_rows,
    plain_text,
    time_axis,
    time_unit,
    year_axis,
)

_MAX_DRIVERS = 3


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
    family, noise = details_of(fit).predictive(one.name)
    low, high = scale * family.quantile(np.array([[0.025], [0.975]]), means, noise)
    label = "95% prediction interval"
    ax.fill_between(x, low, high, color=COLOURS[0], alpha=0.2, linewidth=0, label=label)
    label = "predicted from earlier rows" if details_of(fit).problem.has_noise else "fitted mean"
    ax.plot(
        x,
        scale * means,
        color=COLOURS[0],
        linewidth=1.5 - 0.7 * (len(x) > 300),
        label=label,
        zorder=3,
    )
    size = 3.5 if len(x) < 200 else 1.5
    ax.plot(x, scale * one.counts, "o", color="black", markersize=size, label="data", clip_on=False)
    label_axes(ax, fit, one, usual)
    count_axis(ax, log, scale * one.counts)
    return ax


def fitted_seasons(
    fit: Fit, *, series: str | None = None, name: str | None = None, ax: Axes | None = None
) -> Axes:
    """A season over one period, or a covariate over the time of the data, in its own units.

    Args:
        fit: The result of `fit`.
        series: The name of a series, if the fit has several.
        name: The parameter, if several vary; by default the first that was estimated.
        ax: The axes to draw on and return; by default new ones.
    """
    one, _ = chosen_series(fit, series)
    drivers = _time_varying(fit, one)
    if name is not None and name not in drivers:
        raise InputError(f"no season or covariate {name!r}; {suggest(str(name), drivers)}")
    ax, name = axes(ax), name or next(iter(drivers), None)
    if name is None:
        ax.set_title("no parameter varies in time", fontsize=10)
        return ax
    driver, whose = drivers[name], f"@{one.name}" * details_of(fit).problem.separate_models
    if isinstance(driver, Season):
        phases = np.linspace(0, 1, 1001)[:-1]
        for label, curve in _curves(one.model, name, phases).items():
            ax.plot(float(one.model.period) * phases, curve, label=plain_text(label + whose))
        year_axis(ax, one.model)
    else:
        times = np.linspace(one.edges[0], one.edges[-1], 4001)
        ax.plot(positions(fit, times), driver(times), label=plain_text(name + whose))
        _label_times(ax, fit, one)
    ax.set_ylabel(name, parse_math=False)
    if 1 < len(ax.lines) <= len(COLOURS):
        legend_above(ax)
    elif ax.get_legend():  # more curves than colours cannot be told apart
        ax.legend([]).remove()
    return ax


def _curves(model: Model, name: str, phases: Any) -> dict[str, Any]:
    """Of a season that differs by group, the first few of its distinct curves."""
    values, own = np.asarray(jax.vmap(model.get(name))(phases)), model._axes_of(name)
    if values.ndim == 1:
        return {name: values}
    shape = tuple(axis.size for axis in own) or values.shape[1:]
    curves = np.broadcast_to(values, (len(phases), *shape)).reshape(len(phases), -1).T
    distinct = sorted(np.unique(curves, axis=0, return_index=True)[1])
    names = entry_names(name, shape, own) if distinct[1:] else [name]
    return {names[k]: curves[k] for k in distinct[: len(COLOURS)]}


def fit_figure(fit: Fit) -> Figure:
    """Every series, the seasons, and the warnings, which must travel with the picture."""
    names, details = list(fit.series), details_of(fit)
    drivers = list(_time_varying(fit, details.fitted[0][0]))[:_MAX_DRIVERS]
    figure, spare = series_panels(partial(fitted_curve, fit), names, spare=len(drivers))
    for driver, ax in zip(drivers, spare, strict=True):
        for name in names if details.problem.separate_models else names[:1]:
            fitted_seasons(fit, series=name, name=driver, ax=ax)
    title = [f"log-likelihood {fit.log_likelihood:.2f}"]
    title += [f"R0 {fit.r0}"] if fit.r0 else []
    title += [f"final size {fit.final_size}"] if fit.final_size else []
    figure.suptitle(",  ".join(title), fontsize=10)
    add_warnings(figure, fit.warnings)
    return figure


def series_panels(
    draw: Callable[..., Axes], names: Sequence[str], spare: int = 0
) -> tuple[Figure, list[Axes]]:
    """A panel for each series, or a linear and a logarithmic one for one; and `spare` others."""
    curves = [(name, log) for name in names for log in (False, True)[: 1 + (len(names) == 1)]]
    columns = 1 if len(names) < 4 else 2 if len(names) < 13 else 4
    rows = math.ceil(len(curves) / columns)
    grid = panel_rows([columns] * rows + [1] * spare, 2.4 if columns == 1 else 1.9)
    for k, (ax, (name, log)) in enumerate(zip(grid, curves, strict=False)):
        legend = draw(series=name, log=log, ax=ax).get_legend()
        if columns > 1:
            ax.set_title(name, fontsize=10, parse_math=False)
            ax.set_ylabel(ax.get_ylabel().removeprefix(f"{name}: "), fontsize=8)
            ax.tick_params(labelsize=8)
        if legend and k:
            legend.remove()
        elif legend and columns > 1:  # too wide for one panel, so it lies across the first row
            legend.set_bbox_to_anchor((0, 1.16))
            legend.set_in_layout(False)
            ax.set_title(f"\n\n{name}", fontsize=10, parse_math=False)
    for ax in grid[len(curves) : rows * columns]:
        ax.remove()
    return cast(Figure, grid[0].figure), grid[rows * columns :]


def _time_varying(fit: Fit, one: ObservedSeries) -> dict[str, Any]:
    """Those that were estimated come first."""
    free = {head_of(x.target) for x in details_of(fit).problem.space.free}
    children = sorted(one.model.children().items(), key=lambda pair: pair[0] not in free)
    return {name: child for name, child in children if isinstance(child, Covariate | Season)}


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


def label_axes(ax: Axes, fit: Fit, one: ObservedSeries, length: float) -> None:
    """Say what is drawn, what is counted in rows of this `length` of model time, and when."""
    _label_times(ax, fit, one)
    legend_above(ax)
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
