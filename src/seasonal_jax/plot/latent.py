"""What a fit implies but does not observe: its states and Rt."""

from typing import Any, cast

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.inference.mle.result import Fit, recorded
from seasonal_jax.plot.style import (
    COLOURS,
    axes,
    date_axis,
    legend_above,
    mark_threshold,
    panels,
)

_MAX_SERIES = 6


def _band(table: Any, series: str | None, label: str, ax: Axes | None) -> Axes:
    if "series" in table.index.names:
        names = list(table.index.unique("series"))
        if series not in names:
            raise InputError(f"each series has its own run; pass series= one of {', '.join(names)}")
        table, label = table.loc[series], f"{series}: {label}"
    ax, x = axes(ax), table.index.to_numpy()
    style = {"color": COLOURS[0], "alpha": 0.25, "linewidth": 0, "label": "95% band"}
    ax.fill_between(x, table["low"], table["high"], **style)
    ax.plot(x, table["value"], color=COLOURS[0], linewidth=1.2, label="median")
    if x.dtype.kind == "M":
        date_axis(ax)
    else:
        ax.set_xlabel("time")
    ax.set_ylabel(label, parse_math=False)
    ax.margins(x=0)
    legend_above(ax)
    return ax


def fitted_state(fit: Fit, name: str, *, series: str | None = None, ax: Axes | None = None) -> Axes:
    """A compartment or a noisy parameter of `fit.states`, with its band.

    Args:
        fit: The result of `fit`.
        name: Such as `"S"`, `"I[5-19]"` or `"beta"`.
        series: The name of a series, if each has its own run.
        ax: The axes to draw on and return; by default new ones.
    """
    states = (fit if isinstance(fit, Fit) else recorded(fit)).states
    if name not in (names := list(states.columns.unique(0))):
        raise InputError(f"no compartment or noisy parameter {name!r}; {suggest(str(name), names)}")
    return _band(states[name], series, name, ax)


def rt(table: pd.DataFrame, *, series: str | None = None, ax: Axes | None = None) -> Axes:
    """The instantaneous reproduction number, with its band and its threshold.

    Args:
        table: The result of `rt`.
        series: The name of a series, if each has its own run.
        ax: The axes to draw on and return; by default new ones.
    """
    if not (isinstance(table, pd.DataFrame) and {"value", "low", "high"} <= set(table)):
        raise InputError(f"give the result of sj.rt, not {table!r:.40}")
    mark_threshold(ax := _band(table, series, "Rt", ax))
    return ax


def rt_figure(table: pd.DataFrame) -> Figure:
    """The first few series."""
    several = "series" in table.index.names
    names = list(table.index.unique("series"))[:_MAX_SERIES] if several else [None]
    for k, (name, ax) in enumerate(zip(names, grid := panels(len(names)), strict=True)):
        if (legend := rt(table, series=name, ax=ax).get_legend()) and k:
            legend.remove()
    return cast(Figure, grid[0].figure)
