"""A forecast after its data."""

import functools
import itertools
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seasonal_jax.errors import InputError
from seasonal_jax.inference.forecasting.future_rows import times_of
from seasonal_jax.inference.forecasting.interventions import span_of
from seasonal_jax.inference.forecasting.result import (
    Forecast,
    after_the_data,
    scenario_lines,
    scenarios_of,
)
from seasonal_jax.inference.forecasting.runs import UNCHANGED
from seasonal_jax.inference.mle.result import details_of
from seasonal_jax.inference.scoring.score import counts_of, tables_by_series
from seasonal_jax.plot.fit import chosen_series, label_axes, positions, series_panels
from seasonal_jax.plot.style import COLOURS, GREY, add_warnings, axes, count_axis, plain_text

# The data are shown as far back as this many rows, or this many times the forecast's.
_PAST_ROWS, _PAST_SHARE = 110, 3
_COLOURS = (COLOURS[0], COLOURS[2], COLOURS[1], *COLOURS[3:6])


def forecast_bands(
    forecast: Forecast,
    *,
    series: str | None = None,
    observed: Any = None,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The recent data, then each scenario's 95% intervals of the mean (dark) and counts (pale).

    With three scenarios or more, only the intervals of the mean are drawn.

    Args:
        forecast: The result of `forecast`.
        series: The name of a series, if the fit has several.
        observed: Later counts to draw as open circles, given as for `score`.
        log: Whether the counts are on a logarithmic axis.
        ax: The axes to draw on and return; by default new ones.
    """
    if not isinstance(forecast, Forecast):
        raise InputError(f"give the result of sj.forecast, not {forecast!r:.40}")
    fit, ax = forecast.fit, axes(ax)
    (one, means), spec = chosen_series(fit, series), details_of(fit).spec
    own = forecast.table.loc[forecast.table["series"] == one.name]
    usual = float(np.median((one.ends - one.begins)[-5:]))

    def placed(begins: Any, ends: Any) -> tuple[Any, Any]:
        """Where rows are drawn, and the factor that makes heights those of a recent row."""
        lengths, accumulates = ends - begins, one.observed.accumulates
        uneven = accumulates & (abs(np.log(lengths / usual)) > 0.15)
        middles = positions(fit, begins + accumulates * lengths / 2)
        return middles, np.where(uneven, usual / lengths, 1)

    past = slice(-max(_PAST_ROWS, _PAST_SHARE * own["end"].nunique()), None)
    x, scale = placed(one.begins[past], one.ends[past])
    ax.plot(x, scale * means[past], color=GREY, linewidth=1, label="fitted mean")
    ax.plot(x, scale * one.counts[past], "o", color="black", markersize=3, label="data", zorder=4)
    shown, scenarios = [scale * one.counts[past]], {UNCHANGED: (), **scenarios_of(forecast)}
    for (scenario, changes), colour in zip(scenarios.items(), itertools.cycle(_COLOURS)):
        rows = own.loc[own["scenario"] == scenario]
        if not len(rows):
            continue
        x, scale = placed(*times_of(spec, rows))
        for prefix, alpha in (("", 0.15), ("expected_", 0.3))[len(scenarios) > 2 :]:
            low, high = (scale * rows[prefix + end].to_numpy() for end in ("low", "high"))
            ax.fill_between(x, low, high, color=colour, alpha=alpha, linewidth=0)
            if len(rows) == 1:
                ax.vlines(x, low, high, color=colour, alpha=2 * alpha, linewidth=5)
        name = plain_text(scenario) if len(scenarios) > 1 else "forecast"
        expected = scale * rows["expected"].to_numpy()
        ax.plot(x, expected, color=colour, label=name, marker="o" * (len(rows) == 1))
        shown.append(expected)
        for time in {time for change in changes for time in span_of(spec, change)} - {np.inf}:
            if time <= times_of(spec, rows)[1][-1]:
                ax.axvline(positions(fit, time), color=colour, linestyle=":", linewidth=1)
    later = {} if observed is None else tables_by_series(observed, list(fit.series))
    if one.name in later:
        rows = forecast.table.loc[after_the_data(forecast)]
        rows = rows.loc[(rows["series"] == one.name) & (rows["scenario"] == UNCHANGED)]
        x, scale = placed(*times_of(spec, rows))
        shown.append(scale * counts_of(rows, later[one.name]))
        style = {"color": "black", "markerfacecolor": "white", "markersize": 3.5, "zorder": 4}
        ax.plot(x, shown[-1], "o", label="held out", **style)
    label_axes(ax, fit, one, usual)
    count_axis(ax, log, np.concatenate(shown))
    ax.margins(x=0.015)
    return ax


def forecast_figure(forecast: Forecast, *, observed: Any = None, warnings: bool = True) -> Figure:
    """Every series; a single one on a linear and on a logarithmic scale."""
    draw = functools.partial(forecast_bands, forecast, observed=observed)
    figure, _ = series_panels(draw, list(forecast.fit.series))
    title, lines = "95% intervals of the mean", scenario_lines(forecast)
    title += " (dark), and 95% prediction intervals (pale)" * (len(lines) < 2)
    text = "\n".join(textwrap.fill(line, 90) for line in [title, *lines])
    figure.suptitle(text, fontsize=10, parse_math=False)
    add_warnings(figure, forecast.warnings if warnings else ())
    return figure
