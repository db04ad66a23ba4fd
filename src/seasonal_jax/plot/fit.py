"""A fit beside its data."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seasonal_jax.inference.likelihood.distributions import quantiles
from seasonal_jax.inference.likelihood.problem import ObservedSeries
from seasonal_jax.inference.mle.intervals import Interval
from seasonal_jax.inference.mle.result import Fit
from seasonal_jax.model.seasons import Covariate, Season
from seasonal_jax.plot.series_axes import chosen, label_counts, label_times, log_counts, positions
from seasonal_jax.plot.style import COLOURS, add_warnings, axes, mark_threshold, panels


def fitted_curve(
    fit: Fit, *, series: str | None = None, log: bool = False, ax: Axes | None = None
) -> Axes:
    """The counts, the fitted mean, and the range that holds 95% of counts at the estimates."""
    one, means = chosen(fit, series)
    ax, accumulates = axes(ax), one.observed.accumulates
    lengths = one.ends - one.begins
    x = positions(fit, one.begins + accumulates * lengths / 2)
    # Where rows differ in length, heights are per usual row, so that the curve stays smooth.
    uneven = accumulates and lengths.max() > 1.15 * lengths.min()
    usual = float(np.quantile(lengths, 0.5, method="nearest"))
    scale = usual / lengths if uneven else 1.0
    low, high = scale * quantiles(one.family, [[0.025], [0.975]], means, one.noise)
    ax.fill_between(x, low, high, color=COLOURS[0], alpha=0.2, linewidth=0, label="95% of counts")
    ax.plot(x, scale * means, color=COLOURS[0], label="fitted mean", zorder=3)
    size = 3.5 if len(x) < 200 else 1.5
    ax.plot(x, scale * one.counts, "o", color="black", markersize=size, label="data", clip_on=False)
    if log:
        log_counts(ax, one)
    else:
        ax.legend(frameon=False)
    least = np.nanmin(scale * np.fmin(one.counts, low))
    ax.set_ylim(bottom=10 ** np.floor(np.log10(least)) if log and least > 0 else min(least, 0))
    label_counts(ax, fit, one, usual)
    label_times(ax, fit, one)
    return ax


def fitted_seasons(fit: Fit, *, series: str | None = None, ax: Axes | None = None) -> Axes:
    """Each parameter that changes with time, relative to its mean, over the time of the data."""
    (one, _), ax = chosen(fit, series), axes(ax)
    times, whose = np.linspace(one.edges[0], one.edges[-1], 4001), ""
    if fit._problem.apart:
        whose = f"@{one.name}"
    for name, driver in _drivers(one).items():
        values = np.asarray(
            driver(times / one.model.period if isinstance(driver, Season) else times)
        )
        mean = float(driver.average() if isinstance(driver, Season) else values.mean())
        label = f"{name}{whose} (mean {Interval(mean)._texts()[0]})".replace("$", r"\$")
        ax.plot(positions(fit, times), values / (mean or 1.0), label=label)
    mark_threshold(ax)
    ax.set_ylabel("season over its mean")
    if _drivers(one):
        ax.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 0.97))
    label_times(ax, fit, one)
    return ax


def fit_figure(fit: Fit) -> Figure:
    """Every series, the seasons, and the warnings, which must travel with the picture."""
    names, first = list(fit.series), fit._fitted[0][0]
    curves = [(name, log) for name in names for log in (False, True)[: 1 + (len(names) == 1)]]
    rows = panels(len(curves) + bool(_drivers(first)))
    for ax, (name, log) in zip(rows, curves, strict=False):
        fitted_curve(fit, series=name, log=log, ax=ax)
    if _drivers(first):
        for name in names if fit._problem.apart else names[:1]:
            fitted_seasons(fit, series=name, ax=rows[-1])
    for ax in rows:
        ax.label_outer()
    title = [f"log-likelihood {fit.log_likelihood:.2f}"]
    title += [f"R0 {fit.r0}"] if fit.r0 else []
    title += [f"final size {fit.final_size}"] if fit.final_size else []
    figure = rows[0].get_figure(root=True)
    assert figure is not None
    figure.suptitle(",  ".join(title), fontsize=10)
    add_warnings(figure, fit.warnings)
    return figure


def _drivers(one: ObservedSeries) -> dict[str, Any]:
    return {
        name: child
        for name, child in one.model.children().items()
        if isinstance(child, Covariate)
        or (isinstance(child, Season) and not np.ndim(child.average()))
    }
