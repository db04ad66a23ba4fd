"""What all figures share."""

import math
import os
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, LogLocator, NullFormatter

from seasonal_jax.files import atomic_path

# The palette of Okabe and Ito, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#6B6B6B"

# The usual lengths of a year, by which a model's unit of time is recognised.
_UNITS: dict[float, str]
_UNITS = {1: "years", 12: "months", 52: "weeks", 360: "days", 364: "days", 365: "days"}
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_MAX_MONTHS, _MAX_WARNINGS, _MAX_LEGEND = 38, 6, 9
_DAYS = {"day": 1, "week": 7, "fortnight": 14, "month": 30, "quarter": 91, "year": 365}


def axes(ax: Axes | None = None) -> Axes:
    """The caller's axes as they are, or those of a new figure."""
    return panels(1)[0] if ax is None else ax


def panels(count: int, *, share_x: bool = True) -> list[Axes]:
    """The axes of a new figure, one above another."""
    size = (7.5, 1.8 + 2.4 * count)
    _, grid = plt.subplots(count, sharex=share_x, figsize=size, layout="constrained", squeeze=False)
    return list(map(_styled, grid.flat))


def panel_rows(counts: Sequence[int], height: float = 2.4) -> list[Axes]:
    """The axes of a new figure, row by row, with this many side by side in each."""
    size = (7.5 if max(counts) < 3 else 12, 1.8 + height * len(counts))
    figure, columns = plt.figure(figsize=size, layout="constrained"), math.lcm(*counts)
    grid = figure.add_gridspec(len(counts), columns)
    return [
        _styled(figure.add_subplot(grid[row, k * columns // count : (k + 1) * columns // count]))
        for row, count in enumerate(counts)
        for k in range(count)
    ]


def _styled(ax: Axes) -> Axes:
    ax.set_prop_cycle(color=COLOURS)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    return ax


def legend_above(ax: Axes, columns: int = 4) -> None:
    """Outside the axes, where it hides no point, and clear of any months along the top."""
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "columnspacing": 1.2}
    lift = 2.0 if ax.child_axes else 0.1
    ax.legend(frameon=False, ncols=columns, fontsize=9, borderaxespad=lift, **place)


def count_axis(ax: Axes, log: bool, shown: Any) -> None:
    """From 0; or on a log scale, from just under the least of the numbers that must be `shown`."""
    least, most = np.nanmin(shown), np.nanmax(shown)
    # Counts start at 1, and fractions such as a prevalence may be far smaller.
    floor = min(1.0, most / 100) if most > 0 else 1.0
    if not log:
        ax.set_ylim(bottom=min(least, 0))
        return
    if least >= floor:
        ax.set_yscale("log")
        ax.set_ylim(bottom=least / 1.4)
        low, high = ax.get_ylim()
        steps = (1,) if high > 300 * low else (1, 2, 5)
        ax.yaxis.set_major_locator(LogLocator(subs=steps) if high > 5 * low else AutoLocator())
        ax.yaxis.set_minor_formatter(NullFormatter())
    else:  # with room for a count of 0
        ax.set_yscale("symlog", linthresh=floor, linscale=0.3)
        ax.set_ylim(bottom=min(least, 0))
    ax.yaxis.set_major_formatter(lambda x, _: f"{x:,.0f}" if 1000 <= x < 1e9 else f"{x:g}")


def plain_text(text: str) -> str:
    """A user's words, which Matplotlib must neither read as mathematics nor hide from a legend."""
    return "\u200b" * text.startswith("_") + text.replace("$", r"\$")


def group_styles(labels: Sequence[str]) -> list[dict[str, Any]]:
    """A colour and a legend entry for each group. Many get a gradient, and only some an entry."""
    count = len(labels)
    many, every = count > len(COLOURS), math.ceil(count / _MAX_LEGEND)
    return [
        {
            "color": plt.get_cmap("viridis")(k / count) if many else COLOURS[k],
            "label": None if k % every else plain_text(label),
        }
        for k, label in enumerate(labels)
    ]


def group_legend(ax: Axes, title: str, reverse: bool = False) -> None:
    ax.legend(title=title, frameon=False, loc="upper left", bbox_to_anchor=(1, 1), reverse=reverse)


def mark_threshold(ax: Axes, level: float = 1.0, label: str | None = None) -> None:
    """A dashed line across the axes, as at R0 = 1."""
    ax.axhline(level, color=GREY, linestyle="--", linewidth=1, label=label)


def time_unit(model: Any) -> str | None:
    year = _year(model)
    return _UNITS.get(year if year < 360 else int(year))


def _year(model: Any) -> float:
    return float(model.period if model.year is None else model.year)


def duration(length: float, unit: str | None) -> str:
    """A length of time as it reads after "per": week, 3 days, 0.5 time units."""
    if unit is None:
        return "time unit" if math.isclose(length, 1) else f"{length:.3g} time units"
    days = length * _DAYS[unit.removesuffix("s")]
    names = (name for name, usual in _DAYS.items() if abs(days / usual - 1) < 0.07)
    return next(names, f"{length:.3g} {unit}")


def date_axis(ax: Axes) -> None:
    locator = mdates.AutoDateLocator(minticks=3, maxticks=8)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))


def year_axis(ax: Axes, model: Any) -> None:
    """Label an x axis of model times from 0 to a period: by month, if the period is a year."""
    period = float(model.period)
    ax.set_xlim(0, period)
    if period == _year(model) and time_unit(model):
        ax.set_xticks(period * np.arange(12) / 12, _MONTHS, ha="left", fontsize=9)
    else:
        ax.set_xlabel(f"time within a period ({time_unit(model) or 'model time'})")


def time_axis(ax: Axes, model: Any, label: str = "time") -> Axes:
    """Label the x axis as the model's time, with months along the top if it spans few years.

    Args:
        ax: The axes to label and return.
        model: A year is its `year`, or else its period if that is a usual length such as 1 or 365.
        label: The axis label, before its unit.
    """
    year, unit = _year(model), time_unit(model)
    ax.set_xlabel(f"{label} ({unit or f'one period is {float(model.period):g}'})")
    ax.margins(x=0)
    first, last = (12 * time / year for time in ax.get_xlim())
    if unit and 2 <= last - first <= _MAX_MONTHS:
        every = 1 if last - first < 14 else 3
        months = range(every * math.ceil(first / every), math.floor(last) + 1, every)
        top = ax.secondary_xaxis("top")
        top.set_xticks([year * k / 12 for k in months], [_MONTHS[k % 12] for k in months])
        top.tick_params(colors=GREY, labelsize="small")
        top.spines["top"].set_visible(False)
    return ax


def save(figure: Any, path: str | os.PathLike[str]) -> None:
    """Write a figure, or the figure of some axes, whole or not at all, and close it."""
    figure = figure.figure
    try:
        with atomic_path(path) as scratch:
            figure.savefig(scratch, dpi=150)
    finally:
        plt.close(figure)


def add_warnings(figure: Figure, warnings: Sequence[str]) -> None:
    lines = [textwrap.fill(f"Warning: {line}.", 115) for line in warnings[:_MAX_WARNINGS]]
    if len(warnings) > _MAX_WARNINGS:
        lines.append(f"There are {len(warnings) - _MAX_WARNINGS} more warnings.")
    if lines:
        style = {"fontsize": 8, "color": COLOURS[1], "parse_math": False}
        figure.supxlabel("\n".join(lines), x=0.01, ha="left", **style)
