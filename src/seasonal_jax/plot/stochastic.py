"""Extinction probabilities and stochastic runs."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from seasonal_jax.errors import InputError
from seasonal_jax.plot.style import COLOURS, GREY, axes


def extinction_curve(dates: Any, chances: Any, *, ax: Axes | None = None) -> Axes:
    """The extinction probability against the date of introduction.

    Args:
        dates: The times that `extinction` was given as `at`.
        chances: The result of `extinction`.
        ax: The axes to draw on and return; by default new ones.
    """
    if np.shape(dates) != np.shape(chances.value):
        raise InputError("give the dates that were passed to `extinction` as `at`")
    ax = axes(ax)
    ax.plot(dates, chances.value, color=COLOURS[0])
    ax.set(xlabel="date of introduction", ylabel="extinction probability", ylim=(0, 1.02))
    return ax


def outbreak_sizes(runs: Any, *, ax: Axes | None = None) -> Axes:
    """The distribution of outbreak sizes, on a logarithmic axis.

    Args:
        runs: The result of `simulate_stochastic`.
        ax: The axes to draw on and return; by default new ones.
    """
    ax, sizes, takeoff = axes(ax), np.asarray(runs.sizes), float(runs.takeoff)
    sizes = np.maximum(sizes, 1)  # a run with importations may have no case
    edges = np.unique(np.round(np.geomspace(1, max(sizes.max(), takeoff) + 1, 60))) - 0.5
    took_off = np.asarray(runs.took_off)
    for chosen, colour, label in ((~took_off, 0, "did not take off"), (took_off, 1, "took off")):
        shares = np.histogram(sizes[chosen], edges)[0] / len(sizes)
        ax.stairs(shares, edges, fill=True, color=COLOURS[colour], label=label)
    ax.axvline(takeoff, color=GREY, linestyle="--", linewidth=1)
    ax.set(xscale="log", xlabel="outbreak size (cases)", ylabel="share of runs")
    ax.legend(frameon=False)
    return ax


def persistence(runs: Any, *, ax: Axes | None = None) -> Axes:
    """The share of runs in which the infection has not yet gone extinct, over time.

    Args:
        runs: The result of `simulate_stochastic`.
        ax: The axes to draw on and return; by default new ones.
    """
    ax, gone_at, times = axes(ax), np.asarray(runs.gone_at), np.asarray(runs.times)
    dates = np.unique(np.clip(np.concatenate([gone_at, times]), times[0], times[-1]))
    sets = [("all runs", gone_at)]
    if not runs.stopped_at_takeoff:
        sets.append(("runs that took off", gone_at[np.asarray(runs.took_off)]))
    for (label, ends), colour in zip(sets, COLOURS, strict=False):
        if ends.size:
            left = 1 - np.searchsorted(np.sort(ends), dates, "right") / ends.size
            ax.step(dates, left, where="post", color=colour, label=label)
    ax.set(xlabel="time", ylabel="share with infection", ylim=(0, 1.02))
    ax.legend(frameon=False)
    return ax
