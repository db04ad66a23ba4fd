"""The course of a run."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.plot.style import COLOURS, axes

_STYLES = ("-", "--", ":", "-.")


def compartments(run: Any, names: Iterable[str] | None = None, *, ax: Axes | None = None) -> Axes:
    """The compartments of a `Run`, or those named. An array compartment is drawn as its total."""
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
    """The cases of a `Run` between consecutive times, or their running total."""
    ax, times, cases = axes(ax), np.asarray(run.times), np.asarray(run.cases)
    if cumulative:
        ax.plot(times, np.append(0, np.cumsum(cases)), color=COLOURS[0])
    else:
        ax.stairs(cases, times, fill=True, color=COLOURS[0])
    ax.set(xlabel="time", ylabel="cases so far" if cumulative else "new cases per interval")
    return ax
