"""A forecast after its data."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seasonal_jax.errors import InputError
from seasonal_jax.inference.forecasting.result import CHANGED, UNCHANGED, Forecast
from seasonal_jax.inference.mle.result import details_of
from seasonal_jax.plot.fit import chosen_series, label_axes, positions, series_panels
from seasonal_jax.plot.style import COLOURS, GREY, add_warnings, axes

# The data are shown as far back as this many rows, or this many times the forecast's.
_PAST_ROWS, _PAST_SHARE = 110, 3


def forecast_bands(
    forecast: Forecast, *, series: str | None = None, log: bool = False, ax: Axes | None = None
) -> Axes:
    """The recent data, then each scenario's 95% intervals of the mean (dark) and counts (pale).

    Args:
        forecast: The result of `forecast`.
        series: The name of a series, if the fit has several.
        log: Whether the counts are on a logarithmic axis.
        ax: The axes to draw on and return; by default new ones.
    """
    if not isinstance(forecast, Forecast):
        raise InputError(f"give the result of sj.forecast, not {forecast!r:.40}")
    fit, ax = forecast.fit, axes(ax)
    (one, means), clock = chosen_series(fit, series), details_of(fit).spec.clock
    own = forecast.table.loc[forecast.table["series"] == one.name]
    usual = float(np.median((one.ends - one.begins)[-5:]))

    def placed(begins: Any, ends: Any) -> tuple[Any, Any]:
        """Where rows are drawn, and the factor that makes heights those of a recent row."""
        lengths, accumulates = ends - begins, one.observed.accumulates
        uneven = accumulates & (abs(np.log(lengths / usual)) > 0.15)
        middles = positions(fit, begins + accumulates * lengths / 2)
        return middles, np.where(uneven, usual / lengths, 1)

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
        expected = scale * rows["expected"].to_numpy()
        ax.plot(x, expected, color=colour, label=name, marker="o" * (len(rows) == 1))
    for change in forecast.changes:
        moment = positions(fit, details_of(fit).spec.time_of(change.date, "the date of a change"))
        ax.axvline(moment, color=COLOURS[2], linestyle=":", linewidth=1)
    label_axes(ax, fit, one, usual, log)
    ax.set_ylim(bottom=0)
    ax.margins(x=0.015)
    return ax


def forecast_figure(forecast: Forecast, *, warnings: bool = True) -> Figure:
    """Every series; a single one on a linear and on a logarithmic scale."""
    figure, _ = series_panels(forecast_bands, forecast, list(forecast.fit.series))
    title = ["95% intervals of the mean (dark), and 95% prediction intervals (pale)"]
    title += [f"changed: {'; '.join(map(str, forecast.changes))}"] * bool(forecast.changes)
    title = [textwrap.fill(line, 90) for line in title]
    figure.suptitle("\n".join(title), fontsize=10, parse_math=False)
    add_warnings(figure, forecast.warnings if warnings else ())
    return figure
