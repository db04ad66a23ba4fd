"""A backtest: its forecasts over the counts, its scores by horizon, and its calibration."""

from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.inference.forecasting.quantiles import HUB_LEVELS
from seasonal_jax.inference.likelihood.specification import require_series
from seasonal_jax.inference.scoring.baselines import EARLIER_YEARS, RANDOM_WALK
from seasonal_jax.inference.scoring.result import MODEL, Backtest, model_forecasts
from seasonal_jax.plot.style import (
    COLOURS,
    GREY,
    add_warnings,
    axes,
    count_axis,
    date_axis,
    legend_above,
    panel_rows,
)

_STYLES = {
    MODEL: (COLOURS[0], "o"),
    RANDOM_WALK: (COLOURS[1], "s"),
    EARLIER_YEARS: (COLOURS[2], "^"),
}
_TITLES = {"wis": "WIS", "wis_log": "WIS of log(1 + count)", "crps": "CRPS"}
_MAX_SERIES = 4


def backtest_bands(
    backtest: Backtest, *, series: str | None = None, log: bool = False, ax: Axes | None = None
) -> Axes:
    """The counts, under the median and the 50% and 95% intervals of forecasts that do not overlap.

    Args:
        backtest: The result of `backtest`.
        series: The name of a series, if there are several.
        log: Whether the counts are on a logarithmic axis.
        ax: The axes to draw on and return; by default new ones.
    """
    names = list(_checked(backtest).cases)
    if series is None and names[1:]:
        raise InputError(f"there are several series; pass series= one of {', '.join(names)}")
    require_series(name := names[0] if series is None else series, names)
    rows, ax = model_forecasts(backtest), axes(ax)
    rows, free_from = rows.loc[rows["series"] == name], None
    for _, own in rows.groupby("origin"):
        if free_from is not None and own["start"].iloc[0] < free_from:
            continue
        x, first, single = _middles(own), free_from is None, len(own) == 1
        for low, high, alpha, label in ((0.025, 0.975, 0.2, "95%"), (0.25, 0.75, 0.35, "50%")):
            style = {"color": COLOURS[0], "alpha": alpha, "label": f"{label} interval" * first}
            fill = ax.vlines if single else ax.fill_between
            fill(x, own[low], own[high], linewidth=4 * single, **style)
        ax.plot(x, own[0.5], color=COLOURS[0], marker="_" * single, label="median" * first)
        free_from = own["end"].iloc[-1]
    table = backtest.cases[name]
    before = int((table["start"] < rows["start"].min()).sum())
    table = table.iloc[max(before - max((len(table) - before) // 8, 8), 0) :]
    size = 3 if len(table) < 150 else 1.5
    ax.plot(_middles(table), table["cases"], "o", color="black", markersize=size, label="data")
    if table["start"].dtype.kind == "M":
        date_axis(ax)
    else:
        ax.set_xlabel("time")
    ax.set_ylabel(name, parse_math=False)
    ax.margins(x=0.01)
    count_axis(ax, log, np.append(table["cases"], rows[0.5]))
    legend_above(ax)
    return ax


def scores_by_horizon(backtest: Backtest, score: str = "wis", *, ax: Axes | None = None) -> Axes:
    """The mean score of the model and of each baseline, against the horizon. Lower is better.

    Args:
        backtest: The result of `backtest`.
        score: `"wis"`, `"wis_log"` or `"crps"`.
        ax: The axes to draw on and return; by default new ones.
    """
    if score not in _TITLES:
        raise InputError(f"no score {score!r}; {suggest(str(score), _TITLES)}")
    scores, ax = _checked(backtest).scores, axes(ax)
    for method, own in scores.groupby("method", sort=False):
        colour, marker = _STYLES[str(method)]
        ax.plot(own["horizon"], own[score], color=colour, marker=marker, markersize=4, label=method)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="horizon (rows)", ylabel=f"mean {_TITLES[score]}", ylim=(0, None))
    if len(scores):
        legend_above(ax)
    return ax


def calibration(backtest: Backtest, *, ax: Axes | None = None) -> Axes:
    """How often each central prediction interval held the count, at up to four horizons.

    Below the diagonal the intervals are too narrow.

    Args:
        backtest: The result of `backtest`.
        ax: The axes to draw on and return; by default new ones.
    """
    rows, ax = model_forecasts(_checked(backtest)).dropna(subset="observed"), axes(ax)
    lows, highs = list(HUB_LEVELS[10::-1]), list(HUB_LEVELS[12:])
    ax.plot([0, 1], [0, 1], color=GREY, linestyle="--", linewidth=1)
    horizons = np.unique(np.linspace(1, rows["horizon"].max(), 4).round()) if len(rows) else []
    for horizon, colour in zip(horizons, COLOURS[3:], strict=False):
        own = rows.loc[rows["horizon"] == horizon]
        observed = own["observed"].to_numpy()[:, None]
        held = (own[lows].to_numpy() <= observed) & (observed <= own[highs].to_numpy())
        if len(own):
            label = f"horizon {horizon:g}"
            ax.plot(np.subtract(highs, lows), held.mean(axis=0), ".-", color=colour, label=label)
    ax.set(xlabel="nominal coverage", ylabel="observed coverage")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    if len(rows):
        legend_above(ax, 2)
    return ax


def backtest_figure(backtest: Backtest) -> Figure:
    """The first few series, over the scores and the calibration of them all."""
    names = list(backtest.cases)[:_MAX_SERIES]
    *above, left, right = panel_rows([1] * len(names) + [2])
    for name, ax in zip(names, above, strict=True):
        legend = backtest_bands(backtest, series=name, log=True, ax=ax).get_legend()
        if legend and ax is not above[0]:
            legend.remove()
    legend_above(scores_by_horizon(backtest, "wis_log", ax=left), 2)
    figure = cast(Figure, calibration(backtest, ax=right).figure)
    omitted = len(backtest.cases) - len(names)
    title = f"Forecasts from {backtest.forecasts['origin'].nunique()} origins"
    figure.suptitle(title + f"; {omitted} more series are scored" * bool(omitted), fontsize=10)
    add_warnings(figure, backtest.warnings)
    return figure


def _checked(backtest: Any) -> Backtest:
    if not isinstance(backtest, Backtest):
        raise InputError(f"give the result of sj.backtest, not {backtest!r:.40}")
    return backtest


def _middles(rows: Any) -> Any:
    return (rows["start"] + (rows["end"] - rows["start"]) / 2).to_numpy()
