"""A forecast after its data."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seasonal_jax.errors import InputError
from seasonal_jax.inference.forecasting.result import CHANGED, UNCHANGED, Forecast
from seasonal_jax.plot.series_axes import chosen, label_counts, label_times, log_counts, positions
from seasonal_jax.plot.style import COLOURS, GREY, add_warnings, axes, panels

# The data are shown as far back as this many rows, or this many times the forecast's.
_PAST_ROWS, _PAST_SHARE = 110, 3


def forecast_bands(
    forecast: Forecast, *, series: str | None = None, log: bool = False, ax: Axes | None = None
) -> Axes:
    """The recent data, then each scenario with the bands of its mean (dark) and counts (pale)."""
    if not isinstance(forecast, Forecast):
        raise InputError(f"give the result of sj.forecast, not {forecast!r:.40}")
    fit, ax = forecast.fit, axes(ax)
    (one, means), clock = chosen(fit, series), fit._request.clock
    own = forecast.table.loc[forecast.table["series"] == one.name]
    usual = float(np.median((one.ends - one.begins)[-5:]))

    def placed(begins: Any, ends: Any) -> tuple[Any, Any]:
        """Where rows are drawn, and the factor that makes heights those of a recent row."""
        lengths, accumulates = ends - begins, one.observed.accumulates
        uneven = accumulates & (abs(np.log(lengths / usual)) > 0.15)
        return positions(fit, begins + accumulates * lengths / 2), np.where(
            uneven, usual / lengths, 1
        )

    past = slice(-max(_PAST_ROWS, _PAST_SHARE * len(own)), None)
    x, scale = placed(one.begins[past], one.ends[past])
    ax.plot(x, scale * means[past], color=GREY, linewidth=1, label="fitted mean")
    ax.plot(x, scale * one.counts[past], "o", color="black", markersize=3, label="data", zorder=4)
    for scenario, colour in ((UNCHANGED, COLOURS[0]), (CHANGED, COLOURS[2])):
        rows = own.loc[own["scenario"] == scenario]
        if not len(rows):
            continue
        sides = [rows[side].to_numpy() for side in ("start", "end")]
        x, scale = placed(*(sides if clock is None else map(clock.times, sides)))
        for prefix, alpha in (("", 0.15), ("expected_", 0.3)):
            low, high = (scale * rows[prefix + end].to_numpy() for end in ("low", "high"))
            ax.fill_between(x, low, high, color=colour, alpha=alpha, linewidth=0)
            if len(rows) == 1:
                ax.vlines(x, low, high, color=colour, alpha=2 * alpha, linewidth=5)
        name = scenario if forecast.changes else "forecast"
        ax.plot(
            x,
            scale * rows["expected"].to_numpy(),
            color=colour,
            label=name,
            marker="o" * (len(rows) == 1),
        )
    for change in forecast.changes:
        moment = positions(fit, fit._request.time_of(change.date, "the date of a change"))
        ax.axvline(moment, color=COLOURS[2], linestyle=":", linewidth=1)
    if log:
        log_counts(ax, one)
    else:
        ax.legend(frameon=False)
    ax.set_ylim(bottom=0)
    label_counts(ax, fit, one, usual)
    label_times(ax, fit, one)
    ax.margins(x=0.015)
    return ax


def forecast_figure(forecast: Forecast, *, warnings: bool = True) -> Figure:
    """Every series; a single one on a linear and on a logarithmic scale."""
    names = list(forecast.fit.series)
    curves = [(name, log) for name in names for log in (False, True)[: 1 + (len(names) == 1)]]
    rows = panels(len(curves))
    for ax, (name, log) in zip(rows, curves, strict=True):
        forecast_bands(forecast, series=name, log=log, ax=ax).label_outer()
    figure = rows[0].get_figure(root=True)
    assert figure is not None
    title = ["95% bands of the mean (dark) and of the counts (pale)"]
    title += [f"changed: {'; '.join(map(str, forecast.changes))}"] * bool(forecast.changes)
    figure.suptitle(
        "\n".join(textwrap.fill(line, 90) for line in title), fontsize=10, parse_math=False
    )
    add_warnings(figure, forecast.warnings if warnings else ())
    return figure
