"""R0: its sensitivity to parameters and to seasonal forcing."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from seasonal_jax.errors import ComputationError, InputError
from seasonal_jax.model.base import Model
from seasonal_jax.model.compartments.scale_seasonality import scale_seasonality
from seasonal_jax.model.groups.axes import entry_names
from seasonal_jax.model.seasons import Season
from seasonal_jax.numerics.estimate import Estimate
from seasonal_jax.plot.style import COLOURS, GREY, axes, mark_threshold, plain_text, time_axis
from seasonal_jax.threshold.eigenfunction import Profile
from seasonal_jax.threshold.r0 import r0
from seasonal_jax.threshold.r0_from_growth import model_time, r0_from_growth

_MAX_BARS = 20
_THRESHOLDS = {"R0": 1.0, "growth rate": 0.0}


def profile(curve: Profile, *, ax: Axes | None = None) -> Axes:
    """An eigenfunction or a reproductive value, on a log scale if it varies a hundredfold.

    Args:
        curve: The result of `eigenfunction` or `reproductive_value`.
        ax: The axes to draw on and return; by default new ones.
    """
    ax, values = axes(ax), np.asarray(curve.value)
    ax.plot(curve.times, values)
    if 0 < 100 * values.min() < values.max():
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.05 * values.max())
    meaning = "new cases" if curve.name == "eigenfunction" else "value of a new case"
    mark_threshold(ax)
    ax.set(xlabel="time", ylabel=f"{curve.name}:\n{meaning}, relative to the average")
    return ax


def elasticities(table: Any, *, ax: Axes | None = None) -> Axes:
    """The twenty largest elasticities of R0, beside those of the growth rate.

    Args:
        table: The result of `elasticities`.
        ax: The axes to draw on and return; by default new ones.
    """
    sizes = table["r0"].abs()
    shown = table.loc[sizes[sizes > 1e-6].nlargest(_MAX_BARS).index[::-1]]
    ax, places = axes(ax), np.arange(len(shown))
    ax.barh(places + 0.2, shown["r0"], 0.4, color=COLOURS[0], label="R0")
    ax.barh(places - 0.2, shown["growth_rate"], 0.4, color=COLOURS[1], label="growth rate")
    ax.axvline(0, color=GREY, linewidth=1)
    ax.set_yticks(places, list(map(plain_text, shown.index)))
    ax.set_xlabel("elasticity: % change for a 1% rise in the parameter")
    ax.legend(frameon=False)
    return ax


def sensitivity(table: Any, column: str = "elasticity", *, ax: Axes | None = None) -> Axes:
    """The sensitivity to a parameter in each interval of the period.

    Args:
        table: The result of `sensitivity`.
        column: `"elasticity"` or `"derivative"`.
        ax: The axes to draw on and return; by default new ones.
    """
    if column not in ("elasticity", "derivative"):
        raise InputError(f'column must be "elasticity" or "derivative", not {column!r:.40}')
    name, answer = table.attrs.get("parameter", "the rate"), table.attrs.get("of", "R0")
    ax = axes(ax)
    ax.stairs(table[column], [*table["start"], table["end"].iloc[-1]], fill=True, color=COLOURS[0])
    labels = {
        "elasticity": f"% change in {answer} for 1%\nmore {name} in one interval",
        "derivative": f"change in {answer} per unit\nadded to {name} in one interval",
    }
    ax.set(xlabel="time", ylabel=labels[column])
    return ax


def critical_value(model: Model, parameter: str, critical: Any, *, ax: Axes | None = None) -> Axes:
    """R0 against a parameter, across its present and its critical value.

    Args:
        model: The model at the present value.
        parameter: The parameter's dotted name.
        critical: The result of `critical_value`.
        ax: The axes to draw on and return; by default new ones.
    """
    present, critical = float(model.get(parameter)), float(critical)
    margin = abs(present - critical) / 4 or abs(present) / 4 or 0.25

    values = np.linspace(min(present, critical) - margin, max(present, critical) + margin, 61)
    *curve, now = _where_defined(lambda x: r0(model.replace({parameter: x})), [*values, present])
    ax = axes(ax)
    ax.plot(values, curve, color=COLOURS[0])
    mark_threshold(ax)
    ax.plot(present, now, "o", color=COLOURS[2], label=f"present: {present:.4g}")
    ax.plot(critical, 1, "o", color=COLOURS[1], label=f"critical: {critical:.4g}")
    ax.set(xlabel=parameter, ylabel="R0")
    ax.legend(frameon=False)
    return ax


def early_growth(model: Model, rate: float, time: Any, *, ax: Axes | None = None) -> Axes:
    """The R0 that one growth rate implies, for each time at which it might have been observed.

    Args:
        model: The model that `r0_from_growth` was given.
        rate: The observed growth rate.
        time: The time or date of the observation.
        ax: The axes to draw on and return; by default new ones.
    """

    seen, times = float(r0_from_growth(model, rate, time)), model.period * np.linspace(0, 1, 105)
    curve = _where_defined(lambda t: r0_from_growth(model, rate, t), times)
    ax = axes(ax)
    ax.plot(times, curve, color=COLOURS[0])
    phase = model_time(model, time) % model.period
    ax.plot(phase, seen, "o", color=COLOURS[1], label=f"observed: {seen:.4g}")
    mark_threshold(ax)
    time_axis(ax, model)
    ax.set_ylabel(f"R0 implied by growth at {rate:.4g}")
    ax.legend(frameon=False)
    return ax


def season_curves(model: Model, name: str, phases: Any) -> dict[str, Any]:
    """A season that differs by group, over its mean: the first few of its distinct curves."""
    season = model.get(name)
    values, mean = np.asarray(jax.vmap(season)(phases)), np.asarray(season.average())
    own = model._axes_of(name)
    shape = tuple(axis.size for axis in own) or mean.shape
    curves = np.broadcast_to(values / np.where(mean == 0, np.nan, mean), (len(phases), *shape))
    curves, names = curves.reshape(len(phases), -1).T, entry_names(name, shape, own)
    distinct = sorted(np.unique(curves.round(9), axis=0, return_index=True)[1])
    names = names if distinct[1:] else [name]
    return {plain_text(names[k]): curves[k] for k in distinct[: len(COLOURS)]}


def seasons(model: Model, *, ax: Axes | None = None) -> Axes:
    """Each seasonal parameter over one period, relative to its mean.

    Args:
        model: Any model.
        ax: The axes to draw on and return; by default new ones.
    """
    ax, phases = axes(ax), np.linspace(0, 1, 1001)[:-1]
    for name, season in model.children().items():
        if isinstance(season, Season):
            mean = season.average()
            if np.ndim(mean):
                for label, curve in season_curves(model, name, phases).items():
                    ax.plot(phases, curve, label=label)
            elif mean:
                ax.plot(phases, season(phases) / mean, label=f"{name} (mean {float(mean):.4g})")
    mark_threshold(ax, 1.0, "constant")
    ax.set(xlabel="phase (share of the period)", ylabel="value over its mean", xlim=(0, 1))
    ax.legend(frameon=False)
    return ax


def seasonality(
    model: Model, answer: Callable[[Any], Estimate] = r0, *, ax: Axes | None = None
) -> Axes:
    """A quantity as the seasonal forcing grows from none (the time-averaged model) to full.

    Args:
        model: Any model with seasons.
        answer: The function of a model to draw, such as `r0` or `growth_rate`.
        ax: The axes to draw on and return; by default new ones.
    """
    full, strengths = answer(model), np.linspace(0, 1, 21)
    weaker = _where_defined(lambda x: answer(scale_seasonality(model, x)), strengths[:-1])
    values = np.array([*weaker, float(full)])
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
    ax.set(xlabel="strength of seasonal forcing (1 is the model as given)", ylabel=full.name)
    ax.legend(frameon=False)
    return ax


def _where_defined(function: Callable[[float], Any], values: Iterable[float]) -> list[float]:
    """The function at each value, and NaN, which leaves a gap, where it cannot be computed."""

    def at(value: float) -> float:
        try:
            return float(function(value))
        except (InputError, ComputationError):
            return np.nan

    return list(map(at, values))
