"""Why R0 is what it is."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from seasonal_jax.errors import ComputationError, InputError
from seasonal_jax.model.base import Model
from seasonal_jax.plot.style import COLOURS, GREY, axes, mark_threshold, time_axis
from seasonal_jax.threshold.eigenfunction import Profile
from seasonal_jax.threshold.r0 import r0
from seasonal_jax.threshold.r0_from_growth import model_time, r0_from_growth

_MAX_BARS = 20


def profile(curve: Profile, *, ax: Axes | None = None) -> Axes:
    """An eigenfunction or a reproductive value, on a log scale if it swings a hundredfold."""
    ax, values = axes(ax), np.asarray(curve.value)
    ax.plot(curve.times, values)
    if 0 < 100 * values.min() < values.max():
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.05 * values.max())
    meaning = "new cases" if curve.name == "eigenfunction" else "the worth of a new case"
    mark_threshold(ax)
    ax.set(xlabel="time", ylabel=f"{curve.name}:\n{meaning}, relative to the average")
    return ax


def elasticities(table: Any, *, ax: Axes | None = None) -> Axes:
    """The twenty largest rows of `sj.elasticities`."""
    sizes = table["r0"].abs()
    shown = table.loc[sizes[sizes > 1e-6].nlargest(_MAX_BARS).index[::-1]]
    ax, places = axes(ax), np.arange(len(shown))
    ax.barh(places + 0.2, shown["r0"], 0.4, color=COLOURS[0], label="R0")
    ax.barh(places - 0.2, shown["growth_rate"], 0.4, color=COLOURS[1], label="growth rate")
    ax.axvline(0, color=GREY, linewidth=1)
    ax.set_yticks(places, shown.index)
    ax.set_xlabel("elasticity: % change for a 1% rise in the parameter")
    ax.legend(frameon=False)
    return ax


def sensitivity(table: Any, column: str = "elasticity", *, ax: Axes | None = None) -> Axes:
    """One column of `sj.sensitivity`, through the period."""
    if column not in ("elasticity", "derivative"):
        raise InputError(f'column must be "elasticity" or "derivative", not {column!r:.40}')
    ax, name, answer = (
        axes(ax),
        table.attrs.get("parameter", "the rate"),
        table.attrs.get("of", "R0"),
    )
    ax.stairs(table[column], [*table["start"], table["end"].iloc[-1]], fill=True, color=COLOURS[0])
    labels = {
        "elasticity": f"% change in {answer} for 1%\nmore {name} in one interval",
        "derivative": f"change in {answer} per unit\nadded to {name} in one interval",
    }
    ax.set(xlabel="time", ylabel=labels[column])
    return ax


def critical_value(model: Model, parameter: str, critical: Any, *, ax: Axes | None = None) -> Axes:
    """R0 against a parameter, across its present and its `critical` value."""
    present, critical = float(model.get(parameter)), float(critical)
    margin = abs(present - critical) / 4 or abs(present) / 4 or 0.25

    def at(value: float) -> float:
        try:
            return float(r0(model.replace({parameter: value})))
        except (InputError, ComputationError):
            return np.nan

    values = np.linspace(min(present, critical) - margin, max(present, critical) + margin, 61)
    ax = axes(ax)
    ax.plot(values, [at(value) for value in values], color=COLOURS[0])
    mark_threshold(ax)
    ax.plot(present, at(present), "o", color=COLOURS[2], label=f"present: {present:.4g}")
    ax.plot(critical, 1, "o", color=COLOURS[1], label=f"critical: {critical:.4g}")
    ax.set(xlabel=parameter, ylabel="R0")
    ax.legend(frameon=False)
    return ax


def early_growth(model: Model, rate: float, time: Any, *, ax: Axes | None = None) -> Axes:
    """The R0 that one growth rate implies, for each time at which it might have been seen."""

    def at(time: float) -> float:
        try:
            return float(r0_from_growth(model, rate, time))
        except InputError:
            return np.nan

    seen, times = float(r0_from_growth(model, rate, time)), model.period * np.linspace(0, 1, 105)
    ax = axes(ax)
    ax.plot(times, [at(time) for time in times], color=COLOURS[0])
    ax.plot(
        model_time(model, time) % model.period,
        seen,
        "o",
        color=COLOURS[1],
        label=f"as seen: {seen:.4g}",
    )
    mark_threshold(ax)
    time_axis(ax, model)
    ax.set_ylabel(f"R0 implied by growth at {rate:.4g}")
    ax.legend(frameon=False)
    return ax
