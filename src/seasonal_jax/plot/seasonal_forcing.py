"""A model's seasons, and what they do to an answer."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from seasonal_jax.errors import ComputationError, InputError
from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.scale_seasonality import scale_seasonality
from seasonal_jax.model.seasons import Season
from seasonal_jax.numerics.estimate import Estimate
from seasonal_jax.plot.style import COLOURS, axes, mark_threshold
from seasonal_jax.threshold.r0 import r0

_THRESHOLDS = {"R0": 1.0, "growth rate": 0.0}


def seasons(model: Model, *, ax: Axes | None = None) -> Axes:
    """Each seasonal parameter over one period, relative to its mean."""
    ax, phases = axes(ax), np.linspace(0, 1, 1001)[:-1]
    for name, season in model.children().items():
        if isinstance(season, Season):
            mean = season.average()
            if not np.ndim(mean) and mean:
                ax.plot(phases, season(phases) / mean, label=f"{name} (mean {float(mean):.4g})")
    mark_threshold(ax, 1.0, "constant")
    ax.set(xlabel="phase (share of the period)", ylabel="value over its mean", xlim=(0, 1))
    ax.legend(frameon=False)
    return ax


def seasonality(
    model: Model, answer: Callable[[Any], Estimate] = r0, *, ax: Axes | None = None
) -> Axes:
    """An answer, as the seasons grow from none (the time-averaged model) to their full strength."""
    full = answer(model)

    def weakened(strength: float) -> float:
        try:
            return float(answer(scale_seasonality(model, strength)))
        except (InputError, ComputationError):
            return np.nan

    strengths = np.linspace(0, 1, 21)
    values = np.array([*map(weakened, strengths[:-1]), float(full)])
    ax = axes(ax)
    ax.plot(strengths, values, color=COLOURS[0])
    for end, name, colour in ((0, "time-averaged", COLOURS[2]), (-1, "seasonal", COLOURS[1])):
        label = f"{name}: {values[end]:.4g}"
        ax.plot(strengths[end], values[end], "o", color=colour, label=label)
    low, high = np.nanmin(values), np.nanmax(values)
    # Rounding errors must not look like an effect of the seasons.
    margin = max(0.1 * (high - low), 0.02 * abs(high), 1e-6)
    ax.set_ylim(low - margin, high + margin)
    if low - margin < _THRESHOLDS.get(full.name, np.nan) < high + margin:
        mark_threshold(ax, _THRESHOLDS[full.name], "threshold")
    ax.set(xlabel="strength of the seasons (1 is the model as given)", ylabel=full.name)
    ax.legend(frameon=False)
    return ax
