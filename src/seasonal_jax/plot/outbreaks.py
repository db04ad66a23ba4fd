"""The summaries of an outbreak."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from seasonal_jax.model.arguments import positive
from seasonal_jax.model.compartments.vector_field import Dynamics, people_per_unit
from seasonal_jax.outbreak.final_size_by_group import FRACTIONS
from seasonal_jax.outbreak.simulate import simulate
from seasonal_jax.plot.style import COLOURS, axes, mark_threshold, time_axis

_POINTS = 1001
# Prevalence is drawn down to this share of the lowest trough, or of the highest peak.
_BELOW_TROUGH, _BELOW_PEAK = 1e-2, 1e-5


def waves(model: Any, found: Any, *, population: Any = None, ax: Axes | None = None) -> Axes:
    """Prevalence on a logarithmic axis, with what `waves(model, population=population)` found."""
    ax, dynamics = axes(ax), Dynamics(model)
    marks = np.concatenate([found.dates.value, found.trough_dates.value])
    times = np.append(np.linspace(model.start, found.until, _POINTS), marks[np.isfinite(marks)])
    run = simulate(model, np.sort(times), rtol=1e-6)
    scale = float(people_per_unit(dynamics, positive(population, "population")))
    names = set(dynamics.structure.hosts) & set(dynamics.structure.infected)
    sizes = scale * sum(np.reshape(run.states[n], (len(times), -1)).sum(axis=1) for n in names)
    ax.plot(run.times, sizes, color=COLOURS[0])
    ax.plot(found.dates.value, found.heights.value, "^", color=COLOURS[1], label="peak")
    ax.plot(found.trough_dates.value, found.troughs.value, "v", color=COLOURS[2], label="trough")
    in_people = scale * float(dynamics.population()) >= FRACTIONS
    if in_people:
        mark_threshold(ax, label="one person")
    if (highest := np.max(sizes)) > 0:
        troughs = np.asarray(found.troughs.value)
        floor = np.min(_BELOW_TROUGH * troughs[troughs > 0], initial=_BELOW_PEAK * highest)
        ax.set(yscale="log", ylim=(max(floor, np.min(sizes) / 3), 3 * highest))
    ax.set_ylabel("infected hosts" if in_people else "share of hosts infected")
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    time_axis(ax, model)
    return ax


def effective_r(times: Any, found: Any, *, ax: Axes | None = None) -> Axes:
    """What `effective_r(model, times)` returned, with the threshold."""
    ax = axes(ax)
    ax.plot(times, found.value, ".-" if len(times) < 50 else "-", color=COLOURS[0])
    mark_threshold(ax)
    ax.set(xlabel="time", ylabel="effective R", ylim=(0, None))
    return ax


def group_sizes(sizes: Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """What `final_size_by_group` returned, as bars."""
    bars = {
        name + (str(list(index)) if index else ""): value
        for name, size in sizes.items()
        for index, value in np.ndenumerate(size.value)
    }
    ax = axes(ax)
    ax.bar(list(bars), list(bars.values()), color=COLOURS[0])
    ax.set(xlabel="group", ylabel="final size", xlim=(-1, len(bars)))
    if len(bars) > 10:
        ax.set_xticks(range(0, len(bars), 1 + len(bars) // 10))
    return ax


def size_curve(
    values: Any,
    sizes: Any,
    *,
    observed: float | None = None,
    matches: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Final `sizes` against a parameter's `values`, both plain arrays.

    `matches` is what `match_final_size` returned for the `observed` size.
    """
    ax = axes(ax)
    ax.plot(values, sizes, color=COLOURS[0], label="final size")
    if observed is not None:
        mark_threshold(ax, observed, label="observed")
        if matches is not None:
            ax.plot(matches.value, np.full(matches.value.shape, observed), "o", color=COLOURS[1])
    ax.set(xlabel="parameter" if matches is None else matches.name, ylabel="final size")
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
