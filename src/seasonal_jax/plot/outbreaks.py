"""Trajectories, and the summaries of an outbreak."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.model.arguments import positive
from seasonal_jax.model.compartments.vector_field import Dynamics, people_per_unit
from seasonal_jax.outbreak.final_size_by_group import FRACTIONS
from seasonal_jax.outbreak.simulate import simulate
from seasonal_jax.plot.style import COLOURS, axes, mark_threshold, time_axis

_POINTS = 1001
_STYLES = ("-", "--", ":", "-.")
# Prevalence is drawn down to this share of the lowest trough, or of the highest peak.
_BELOW_TROUGH, _BELOW_PEAK = 1e-2, 1e-5


def waves(model: Any, found: Any, *, population: Any = None, ax: Axes | None = None) -> Axes:
    """Prevalence on a logarithmic axis, with the peak and trough of each wave.

    Args:
        model: The model that `waves` was given.
        found: The result of `waves`.
        population: The population that `waves` was given.
        ax: The axes to draw on and return; by default new ones.
    """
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
    """The effective reproduction number over time, with its threshold.

    Args:
        times: The times that `effective_r` was given.
        found: The result of `effective_r`.
        ax: The axes to draw on and return; by default new ones.
    """
    ax = axes(ax)
    ax.plot(times, found.value, ".-" if len(times) < 50 else "-", color=COLOURS[0])
    mark_threshold(ax)
    ax.set(xlabel="time", ylabel="effective R", ylim=(0, None))
    return ax


def group_sizes(sizes: Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """The final size of each group, as bars.

    Args:
        sizes: The result of `final_size_by_group`.
        ax: The axes to draw on and return; by default new ones.
    """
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
    """The final size against a parameter.

    Args:
        values: The parameter's values.
        sizes: The final size at each, as a plain array.
        observed: A final size to mark.
        matches: The result of `match_final_size` for the `observed` size.
        ax: The axes to draw on and return; by default new ones.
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


def compartments(run: Any, names: Iterable[str] | None = None, *, ax: Axes | None = None) -> Axes:
    """The compartments over time; an array one as its total.

    Args:
        run: The result of `simulate`.
        names: The compartments to draw; by default all.
        ax: The axes to draw on and return; by default new ones.
    """
    names = [names] if isinstance(names, str) else list(run.states if names is None else names)
    for name in names:
        if name not in run.states:
            raise InputError(f"the run has no compartment {name!r}; {suggest(name, run.states)}")
    ax = axes(ax)
    for index, name in enumerate(names):
        sizes = np.asarray(run.states[name]).reshape(len(run.times), -1).sum(axis=1)
        turn, colour = divmod(index, len(COLOURS))
        style = _STYLES[turn % len(_STYLES)]
        ax.plot(run.times, sizes, style, color=COLOURS[colour], label=name)
    if 0 < len(names) <= len(COLOURS) * len(_STYLES):
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(names) // 9)
    ax.set(xlabel="time", ylabel="size")
    return ax


def new_cases(run: Any, *, cumulative: bool = False, ax: Axes | None = None) -> Axes:
    """The incidence: the new cases between consecutive times.

    Args:
        run: The result of `simulate`.
        cumulative: Whether to draw the cumulative incidence instead.
        ax: The axes to draw on and return; by default new ones.
    """
    ax, times, cases = axes(ax), np.asarray(run.times), np.asarray(run.cases)
    if cumulative:
        ax.plot(times, np.append(0, np.cumsum(cases)), color=COLOURS[0])
    else:
        ax.stairs(cases, times, fill=True, color=COLOURS[0])
    ax.set(xlabel="time", ylabel="cumulative cases" if cumulative else "new cases per interval")
    return ax
