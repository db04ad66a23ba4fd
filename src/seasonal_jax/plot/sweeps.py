"""Figures of a sweep's table."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.plot.style import COLOURS, axes, mark_threshold

_LABELS = {"r0": "$R_0$", "growth_rate": "growth rate", "final_size": "final size"}
# Where each of these quantities puts the threshold of an epidemic.
_THRESHOLDS = {"r0": 1.0, "growth_rate": 0.0}
_THRESHOLD_LABEL = "$R_0 = 1$"
_FAILED = "0.8"
# A figure shows no more detail than this, so a large store is thinned before it is read.
_MAX_ON_CURVE, _MAX_ON_SIDE = 20_000, 1000
_MAX_CURVES = 6


def sweep(table: xr.Dataset, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """One variable of a sweep: a curve over one parameter, or a map over two.

    A map has the R0 = 1 contour if the table holds `r0` or `growth_rate`, and failed points are
    grey. A parameter with six values or fewer gives one curve for each. A table of points gives a
    scatter plot, or a histogram if more than two parameters vary.

    Args:
        table: The result of `sweep`.
        name: The variable; by default the first.
        ax: The axes to draw on and return; by default new ones.
    """
    name = _variable(table, name)
    table = table.squeeze([dim for dim in table[name].dims if table.sizes[dim] == 1])
    dims = table[name].dims
    if not 1 <= len(dims) <= 2 or ("point" in dims and len(dims) > 1):
        raise InputError(
            f"a figure shows one or two swept parameters, or a table of points, and {name} varies "
            f"over {', '.join(map(str, dims)) or 'none'}; choose with table.sel or table.isel"
        )
    most = _MAX_ON_CURVE if len(dims) == 1 else _MAX_ON_SIDE
    kept = [key for key in _THRESHOLDS if key in table and table[key].dims == dims]
    table = table[list(dict.fromkeys([name, *kept]))]
    thinned = {dim: slice(None, None, -(-table.sizes[dim] // most)) for dim in dims}
    table, ax = table.isel(thinned).load(), axes(ax)
    if dims == ("point",):
        _scatter(ax, table, name)
        return ax
    table = table.assign_coords({dim: table[dim] for dim in dims})
    for dim in dims:
        if table[dim].dtype.kind == "f":
            table = table.isel({dim: np.isfinite(table[dim].values)}).sortby(dim)
    if len(dims) == 1 or min(table[name].shape) <= _MAX_CURVES:
        _curves(ax, table[name], name)
    else:
        _map(ax, table, name)
    return ax


def sobol_indices(indices: xr.Dataset, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """First-order and total Sobol indices as bars, with their 95% confidence intervals.

    Args:
        indices: The result of `sobol_indices`.
        name: The variable; by default the first.
        ax: The axes to draw on and return; by default new ones.
    """
    name = _variable(indices, name)
    if f"{name}_low" not in indices:
        raise InputError(f"{name} holds no Sobol indices; pass the result of sj.sobol_indices")
    ax, places = axes(ax), np.arange(indices.sizes["parameter"])
    for order, shift, label in (("first", -0.2, "first order"), ("total", 0.2, "total")):
        chosen = indices.sel(order=order)
        ax.barh(places + shift, chosen[name], 0.38, label=label)
        ax.hlines(places + shift, chosen[f"{name}_low"], chosen[f"{name}_high"], color="black")
    ax.set_yticks(places, [str(label) for label in indices["parameter"].values])
    ax.yaxis.set_inverted(True)
    ax.set_xlabel(f"share of the variance of {_label(name)}")
    ax.legend(frameon=False)
    return ax


def _variable(table: Any, name: str | None) -> str:
    if not isinstance(table, xr.Dataset) or not table.data_vars:
        raise InputError(f"the table must be an xarray Dataset, not {type(table).__name__}")
    names = [str(key) for key in table.data_vars]
    if name is not None and name not in names:
        raise InputError(f"the table has no variable {name!r}; {suggest(name, names)}")
    return name or names[0]


def _label(name: str) -> str:
    return _LABELS.get(name, name)


def _scale(values: np.ndarray) -> str:
    """Logarithmic for values in geometric progression over a wide range."""
    if values.dtype.kind != "f" or len(values) < 3 or not 0 < 10 * values[0] <= values[-1]:
        return "linear"
    steps = np.diff(np.log(values))
    return "log" if steps.max() < 2 * steps.min() else "linear"


def _mark(ax: Axes, name: str, values: Any) -> None:
    if name in _THRESHOLDS and values.min() <= _THRESHOLDS[name] <= values.max():
        mark_threshold(ax, _THRESHOLDS[name], _THRESHOLD_LABEL)


def _curves(ax: Axes, values: xr.DataArray, name: str) -> None:
    along = max(values.dims, key=lambda dim: (values[dim].dtype.kind == "f", values.sizes[dim]))
    x = values[along].values
    style: Any = {"marker": "o", "markersize": 3} if len(x) <= 30 else {}
    if values.ndim == 1:
        ax.plot(x, values, **style)
    for other in set(values.dims) - {along}:
        for index, level in enumerate(values[other].values):
            label = f"{other} = {level:.4g}" if isinstance(level, float) else f"{other} = {level}"
            ax.plot(x, values.isel({other: index}), label=label, **style)
    failed = values.isnull().any([dim for dim in values.dims if dim != along]).values
    if failed.any():
        bottom = np.full(failed.sum(), 0.02)
        ax.plot(x[failed], bottom, "x", c="0.5", transform=ax.get_xaxis_transform(), label="failed")
    _mark(ax, name, values)
    ax.set(xlabel=along, ylabel=_label(name), xscale=_scale(x))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)


def _map(ax: Axes, table: xr.Dataset, name: str) -> None:
    across, up = table[name].dims
    x, y, values = table[across].values, table[up].values, table[name].values.T
    ax.set(xlabel=across, ylabel=up, xscale=_scale(x), yscale=_scale(y), facecolor=_FAILED)
    ax.grid(False)
    mesh = ax.pcolormesh(_edges(x), _edges(y), values, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=_label(name))
    keys: list[Any] = []
    for key, level in _THRESHOLDS.items():
        if key in table and not keys and table[key].min() < level < table[key].max():
            for colour, width in (("white", 3.5), (COLOURS[1], 1.8)):
                ax.contour(x, y, table[key].values.T, [level], colors=colour, linewidths=width)
            keys.append(Line2D([], [], color=COLOURS[1], label=_THRESHOLD_LABEL))
    if np.isnan(values).any():
        keys.append(Patch(color=_FAILED, label="failed"))
    if keys:
        ax.legend(handles=keys, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)


def _edges(centres: np.ndarray) -> np.ndarray:
    return np.concatenate([centres[:1], (centres[1:] + centres[:-1]) / 2, centres[-1:]])


def _scatter(ax: Axes, table: xr.Dataset, name: str) -> None:
    swept = [x for key, x in table.coords.items() if x.dims == ("point",) and key != "point"]
    values = table[name]
    if len(swept) == 1:
        ax.scatter(swept[0], values, s=8)
        ax.set(xlabel=swept[0].name, ylabel=_label(name))
        _mark(ax, name, values)
    elif len(swept) == 2:
        failed = values.isnull().values
        ax.scatter(swept[0][failed], swept[1][failed], s=12, color=_FAILED)
        ax.figure.colorbar(ax.scatter(*swept, s=12, c=values), ax=ax, label=_label(name))
        ax.set(xlabel=swept[0].name, ylabel=swept[1].name)
    else:
        finite = values.values[np.isfinite(values.values)]
        ax.hist(finite, bins=40 if finite.size and np.ptp(finite) > 1e-9 * abs(finite[0]) else 1)
        left_out = f" ({values.size - finite.size:,} failed)" if finite.size < values.size else ""
        ax.set(xlabel=_label(name), ylabel=f"points{left_out}")
