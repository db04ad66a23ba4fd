"""The epidemic curve."""

from typing import Any

import matplotlib.dates as mdates
import numpy as np
from matplotlib.axes import Axes

from seasonal_jax.data.cases import read_cases
from seasonal_jax.data.tables.sources import Source
from seasonal_jax.plot.style import COLOURS, GREY, axes, date_axis, duration


def epidemic_curve(cases: Source, *, ax: Axes | None = None) -> Axes:
    """The epidemic curve, with missing reports shaded.

    Args:
        cases: What `read_cases` takes or returns. Uneven rows are scaled to the median length.
        ax: The axes to draw on and return; by default new ones.
    """
    table = read_cases(cases, fractional=True)
    ax = axes(ax)
    dated = table["start"].dtype.kind == "M"
    position = mdates.date2num if dated else np.asarray
    start, end = (position(table[side].to_numpy()) for side in ("start", "end"))
    lengths, counts = end - start, table["cases"].to_numpy()
    usual = float(np.quantile(lengths, 0.5, method="nearest"))
    heights = counts * usual / lengths if lengths.max() > 1.15 * lengths.min() else counts
    edges = np.column_stack([start, end]).ravel()
    ax.fill_between(edges, np.repeat(heights, 2), color=COLOURS[0], linewidth=0, label="reported")
    if np.isnan(counts).any():
        missing, full_height = np.repeat(np.isnan(counts), 2).tolist(), ax.get_xaxis_transform()
        style: Any = {"color": GREY, "alpha": 0.25, "linewidth": 0, "label": "missing"}
        ax.fill_between(edges, 1, where=missing, transform=full_height, **style)
        ax.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1))
    if dated:
        date_axis(ax)
    else:
        ax.set_xlabel("time")
    ax.set_ylabel(f"cases per {duration(usual, 'days' if dated else None)}")
    ax.set_xlim(start[0], end[-1])
    ax.set_ylim(bottom=0)
    return ax
