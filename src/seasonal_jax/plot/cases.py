"""The epidemic curve."""

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from seasonal_jax.data.cases import read_cases
from seasonal_jax.data.tables.sources import Source
from seasonal_jax.plot.style import COLOURS, GREY, axes, date_axis, duration


def epidemic_curve(cases: Source, *, ax: Axes | None = None) -> Axes:
    """Draw the result of `read_cases`, with missing reports shaded.

    Where rows differ in length, heights are per usual row, so that area stays true to cases.
    """
    frame = read_cases(cases, fractional=True)
    ax = axes(ax)
    dated = frame["start"].dtype.kind == "M"
    start, end = (_positions(frame[name], dated) for name in ("start", "end"))
    lengths, counts = end - start, frame["cases"].to_numpy()
    usual = float(np.quantile(lengths, 0.5, method="nearest"))
    heights = counts * usual / lengths if lengths.max() > 1.15 * lengths.min() else counts
    edges = np.column_stack([start, end]).ravel()
    ax.fill_between(edges, np.repeat(heights, 2), color=COLOURS[0], linewidth=0, label="reported")
    if np.isnan(counts).any():
        ax.fill_between(
            edges,
            1,
            where=np.repeat(np.isnan(counts), 2).tolist(),
            transform=ax.get_xaxis_transform(),
            color=GREY,
            alpha=0.25,
            linewidth=0,
            label="missing",
        )
        ax.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1))
    if dated:
        date_axis(ax)
    else:
        ax.set_xlabel("time")
    ax.set_ylabel(f"cases per {duration(usual, 'days' if dated else None)}")
    ax.set_xlim(start[0], end[-1])
    ax.set_ylim(bottom=0)
    return ax


def _positions(times: pd.Series | pd.DataFrame, dated: bool) -> np.ndarray:
    return np.asarray(mdates.date2num(times.to_numpy()) if dated else times)
