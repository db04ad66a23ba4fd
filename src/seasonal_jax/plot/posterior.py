"""The draws of a posterior."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.inference.bayes.result import (
    Posterior,
    SummaryRow,
    convergence_text,
    summary_rows,
    tree_of,
    variables_of,
)
from seasonal_jax.plot.style import COLOURS, add_warnings, axes, legend_above

_MAX_PANELS = 12


def marginal(posterior: Posterior, name: str = "r0", *, ax: Axes | None = None) -> Axes:
    """The histogram of a marginal posterior, over its credible and confidence intervals.

    Args:
        posterior: The result of `posterior`.
        name: A free parameter, `"r0"` or `"final_size"`.
        ax: The axes to draw on and return; by default new ones.
    """
    return _marginal(_row(posterior, name), axes(ax))


def trace(posterior: Posterior, name: str = "r0", *, ax: Axes | None = None) -> Axes:
    """The trace plot of each chain, with divergent transitions crossed.

    Args:
        posterior: The result of `posterior`.
        name: A free parameter, `"r0"` or `"final_size"`.
        ax: The axes to draw on and return; by default new ones.
    """
    return _trace(posterior, _row(posterior, name), axes(ax))


def posterior_figure(posterior: Posterior, *, warnings: bool = True) -> Figure:
    """Both, for R0, the final size and as many parameters as fit, by descending R-hat."""
    everything = summary_rows(posterior)
    ranked = sorted(everything, key=lambda row: (bool(row.prior), -row.r_hat))[:_MAX_PANELS]
    rows = [row for row in everything if any(row is other for other in ranked)]
    figure = Figure(figsize=(7.5, 1.4 + 1.3 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), 2, squeeze=False)
    for row, (left, right) in zip(rows, grid, strict=True):
        _marginal(row, left).get_legend().remove()  # pyright: ignore[reportOptionalMemberAccess]
        _trace(posterior, row, right).set(xlabel="", ylabel="")
        for ax in (left, right):
            ax.spines[["top", "right"]].set_visible(False)
            ax.tick_params(labelsize=8)
    grid[-1, 1].set_xlabel("draw")
    grid[0, 0].legend(frameon=False, ncols=2, fontsize=8, loc="lower left", bbox_to_anchor=(0, 1))
    omitted = f"; {len(rows)} of {len(everything)} shown" * (len(rows) < len(everything))
    figure.suptitle(convergence_text(posterior) + omitted, fontsize=10)
    add_warnings(figure, posterior.warnings if warnings else ())
    return figure


def _row(posterior: Posterior, name: str) -> SummaryRow:
    if not isinstance(posterior, Posterior):
        raise InputError(f"give the result of sj.posterior, not {posterior!r:.40}")
    names = [variable.name for variable in variables_of(posterior.fit)]
    if name not in names:
        raise InputError(f"the posterior has no {name!r}; {suggest(str(name), names)}")
    return summary_rows(posterior)[names.index(name)]


def _is_spread_out(row: SummaryRow) -> bool:
    return 0 < 20 * row.interval.low < row.interval.high and float(np.nanmin(row.draws)) > 0


def _marginal(row: SummaryRow, ax: Axes) -> Axes:
    draws, logged = row.draws[np.isfinite(row.draws)], _is_spread_out(row)
    bins = np.geomspace(draws.min(), draws.max(), 41) if logged else 40
    # A derived quantity that no free parameter moves has no range to divide.
    span = None if draws.size and np.ptp(draws) > 1e-9 * abs(draws).max() else row.fitted.value
    limits = None if span is None else (span - 0.5, span + 0.5)
    top = np.max(ax.hist(draws, bins, range=limits, color=COLOURS[0], alpha=0.45)[0]) or 1.0  # pyright: ignore[reportArgumentType]
    ax.set_xscale("log" if logged else "linear")
    left, right = ax.get_xlim()
    bars = [(row.interval, "95% CrI", COLOURS[0]), (row.fitted, "95% CI (ML fit)", COLOURS[1])]
    for depth, (found, label, colour) in enumerate(bars, 1):
        height = -0.12 * depth * top
        ends = np.clip([found.low, found.high], left, right)
        ax.plot(ends, [height] * 2, color=colour, label=label)
        for beyond, end, arrow in ((found.low < left, left, "<"), (found.high > right, right, ">")):
            if beyond:
                ax.plot(end, height, arrow, color=colour, markersize=5, clip_on=False)
        ax.plot(found.value, height, "o", color=colour, markersize=4)
    ax.set(xlim=(left, right), ylim=(-0.35 * top, 1.05 * top), yticks=[])
    ax.set_xlabel(row.title, parse_math=False)
    ax.spines["left"].set_visible(False)
    if not logged:
        ax.locator_params(axis="x", nbins=5)
    legend_above(ax)
    return ax


def _trace(posterior: Posterior, row: SummaryRow, ax: Axes) -> Axes:
    for chain, draws in enumerate(row.draws):
        ax.plot(draws, linewidth=0.4, alpha=0.7, color=COLOURS[chain % len(COLOURS)])
    diverged = tree_of(posterior)["sample_stats"]["diverging"].to_numpy().astype(bool)
    ax.plot(np.nonzero(diverged)[1], row.draws[diverged], "x", color="black", markersize=4)
    ax.set_yscale("log" if _is_spread_out(row) else "linear")
    ax.set_xlabel("draw")
    ax.set_ylabel(row.title, parse_math=False)
    ax.margins(x=0)
    return ax
