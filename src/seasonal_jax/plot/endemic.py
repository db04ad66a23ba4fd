"""Equilibria, cycles and bifurcation diagrams."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.plot.style import COLOURS, GREY, axes, mark_threshold


def eigenvalues(result: Any, *, ax: Axes | None = None) -> Axes:
    """Eigenvalues or Floquet multipliers in the complex plane, with the stability boundary.

    Args:
        result: The result of `equilibrium` or `endemic_cycle`.
        ax: The axes to draw on and return; by default new ones.
    """
    ax, of_cycle = axes(ax), hasattr(result, "multipliers")
    values = np.asarray(result.multipliers if of_cycle else result.eigenvalues)
    own, neutral = np.split(values, [len(values) - int(result.neutral)])
    edge = {"color": GREY, "linestyle": "--", "linewidth": 1}
    if of_cycle:
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 201))
        ax.plot(np.real(circle), np.imag(circle), **edge)
        ax.set_aspect("equal", adjustable="datalim")
    else:
        ax.axvline(0, **edge)
        # Rates of demography and of infection are orders of magnitude apart.
        sizes = abs(np.real(own))
        largest = sizes.max(initial=0.0)
        least = sizes[sizes > 1e-9 * largest].min(initial=largest)
        if largest > 30 * least:
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(least)))
    ax.plot(np.real(own), np.imag(own), "o", color=COLOURS[0])
    if neutral.size:
        ax.plot(np.real(neutral), np.imag(neutral), "o", color=GREY, mfc="none", label="neutral")
        ax.legend(frameon=False)
    kind = "multipliers" if of_cycle else "eigenvalues"
    title = f"{kind}: {'stable' if result.stable else 'unstable'}"
    ax.set(xlabel="real part", ylabel="imaginary part", title=title)
    return ax


def endemic_cycle(cycle: Any, *, ax: Axes | None = None) -> Axes:
    """Each compartment along a periodic orbit, on a log scale; an array one as its total.

    Args:
        cycle: The result of `endemic_cycle`.
        ax: The axes to draw on and return; by default new ones.
    """
    ax = axes(ax)
    for name, rows in cycle.states.items():
        sizes = np.asarray(rows).reshape(len(cycle.times), -1).sum(axis=1)
        if sizes.any():
            ax.semilogy(cycle.times, sizes, "-" if cycle.stable else "--", label=name)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    length = f"{int(cycle.periods)} period{'s' * (int(cycle.periods) > 1)}"
    title = f"{'stable' if cycle.stable else 'unstable'} cycle of {length}"
    ax.set(xlabel="time", ylabel="size", title=title)
    ax.margins(x=0)
    return ax


def bifurcation_diagram(diagram: Any, name: str, *, ax: Axes | None = None) -> Axes:
    """One compartment, sampled once a period, against the parameter.

    Args:
        diagram: The result of `bifurcation_diagram`.
        name: The compartment.
        ax: The axes to draw on and return; by default new ones.
    """
    if name not in diagram.states:
        raise InputError(
            f"the diagram has no compartment {name!r}; {suggest(name, diagram.states)}"
        )
    ax, rows, values = axes(ax), np.asarray(diagram.states[name]), np.asarray(diagram.values)
    sizes = rows.reshape(*rows.shape[:2], -1).sum(axis=2)
    cycling = np.asarray(diagram.periods) > 0
    for chosen, colour, size, label in (
        (cycling, COLOURS[0], 3, "cycle"),
        (~cycling & np.asarray(diagram.ok), COLOURS[1], 1.2, "no cycle"),
    ):
        if chosen.any():
            x = np.repeat(values[chosen], sizes.shape[1])
            style = {"color": colour, "markersize": size, "markeredgewidth": 0, "rasterized": True}
            ax.plot(x, sizes[chosen].ravel(), "o", label=label, **style)
    if (sizes > 0).any():
        ax.set_yscale("log")
    if (~cycling & np.asarray(diagram.ok)).any():
        ax.legend(frameon=False, markerscale=2.5)
    # Values at which infection dies out stay on the axis, as a gap.
    ax.update_datalim(np.column_stack([values, np.ones_like(values)]), updatey=False)
    ax.set(xlabel=diagram.parameter, ylabel=f"{name}, once a period")
    return ax


def lyapunov(diagram: Any, *, ax: Axes | None = None) -> Axes:
    """The largest Lyapunov exponent, with two standard errors. Above 0 is chaos.

    Args:
        diagram: The result of `bifurcation_diagram`.
        ax: The axes to draw on and return; by default new ones.
    """
    ax, order = axes(ax), np.argsort(diagram.values)
    x, y, error = (np.asarray(a)[order] for a in (diagram.values, diagram.lyapunov, diagram.error))
    ax.fill_between(x, y - 2 * error, y + 2 * error, color=COLOURS[0], alpha=0.25, linewidth=0)
    ax.plot(x, y, ".-", color=COLOURS[0], markersize=3, linewidth=1)
    mark_threshold(ax, 0.0)
    ax.set(xlabel=diagram.parameter, ylabel="largest Lyapunov exponent")
    return ax
