"""Trajectories, and the summaries of an outbreak."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.model.arguments import positive
from seasonal_jax.model.compartments.vector_field import Dynamics, people_per_unit
from seasonal_jax.model.groups.axes import GroupAxis, entry_names, group_names, summed_to
from seasonal_jax.outbreak.final_size_by_group import FRACTIONS, axes_of_size
from seasonal_jax.outbreak.simulate import simulate
from seasonal_jax.outbreak.simulator import axes_in
from seasonal_jax.plot.style import (
    COLOURS,
    axes,
    group_legend,
    group_styles,
    mark_threshold,
    plain_text,
    time_axis,
)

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
    bars = {}
    for name, size in sizes.items():
        own, shape = axes_of_size(size), np.shape(size.value)
        names = (
            group_names(shape, own) if own and len(sizes) == 1 else entry_names(name, shape, own)
        )
        bars |= zip(map(plain_text, names), np.ravel(size.value), strict=True)
    ax = axes(ax)
    ax.bar(list(bars), list(bars.values()), color=COLOURS[0])
    ax.set(xlabel="group", ylabel="final size", xlim=(-1, len(bars)))
    if len(bars) > 10:
        ax.set_xticks(range(0, len(bars), 1 + len(bars) // 10))
    if min(len(bars), 10) * max(map(len, bars), default=0) > 70:
        ax.tick_params("x", labelrotation=90)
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


def compartments(
    run: Any, names: Iterable[str] | None = None, *, by: str | None = None, ax: Axes | None = None
) -> Axes:
    """The compartments over time, each as the total of its groups.

    Args:
        run: The result of `simulate`.
        names: The compartments to draw; by default all.
        by: An axis, such as `"age"`, to draw instead the sum of those compartments in each group.
        ax: The axes to draw on and return; by default new ones.
    """
    names = [names] if isinstance(names, str) else list(run.states if names is None else names)
    for name in names:
        if name not in run.states:
            raise InputError(f"the run has no compartment {name!r}; {suggest(name, run.states)}")
    if by is not None:
        parts = [_by_group(run.states[name], axes_in(run, name), by, name) for name in names]
        ax = axes(ax)
        for axis, _ in parts[:1]:
            for sizes, style in zip(
                np.sum([rows for _, rows in parts], axis=0), group_styles(axis.labels), strict=True
            ):
                ax.plot(run.times, sizes, **style)
            group_legend(ax, by)
        ax.set(xlabel="time", ylabel=" + ".join(names))
        return ax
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


def _by_group(
    rows: Any, own: Sequence[GroupAxis], by: str, what: str
) -> tuple[GroupAxis, np.ndarray]:
    """The axis, and a series over time for each of its groups."""
    names = tuple(axis.name for axis in own)
    if by not in names:
        raise InputError(f"{what} has no axis {by!r}; {suggest(str(by), names)}")
    return own[names.index(by)], summed_to(np.asarray(rows), names, (by,)).T


def new_cases(
    run: Any, *, cumulative: bool = False, by: str | None = None, ax: Axes | None = None
) -> Axes:
    """The incidence: the new cases between consecutive times.

    Args:
        run: The result of `simulate`.
        cumulative: Whether to draw the cumulative incidence instead.
        by: An axis, such as `"age"`, whose groups are drawn one on top of another.
        ax: The axes to draw on and return; by default new ones.
    """
    ax, times, cases = axes(ax), np.asarray(run.times), np.asarray(run.cases)
    if by is not None:
        axis, rows = _by_group(run.cases_by_group, axes_in(run, None), by, "cases")
        tops = np.cumsum(np.cumsum(rows, axis=1) if cumulative else rows, axis=0)
        for top, below, style in zip(tops, [0, *tops], group_styles(axis.labels), strict=False):
            ax.stairs(top, times, baseline=below, fill=True, linewidth=0, **style)
        group_legend(ax, by, reverse=True)
    elif cumulative:
        ax.plot(times, np.append(0, np.cumsum(cases)), color=COLOURS[0])
    else:
        ax.stairs(cases, times, fill=True, color=COLOURS[0])
    ax.set(xlabel="time", ylabel="cumulative cases" if cumulative else "new cases per interval")
    return ax
