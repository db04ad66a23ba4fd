"""Sobol indices: variance-based global sensitivity analysis."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.stats
import xarray as xr

from seasonal_jax.errors import ComputationError, InputError, ModelWarning
from seasonal_jax.model.arguments import whole_number
from seasonal_jax.model.base import Model
from seasonal_jax.sweeps.dataset import FORMAT, FORMAT_KEY, answers_in
from seasonal_jax.sweeps.designs import MAX_NUMBERS, require_design, to_ranges, unit_sobol
from seasonal_jax.sweeps.evaluate_point import PARAMETER
from seasonal_jax.sweeps.job import Functions
from seasonal_jax.sweeps.sweep import sweep

ORDER = "order"
_RESAMPLES = 200


def sobol_indices(
    functions: Functions,
    model: Model,
    ranges: Mapping[str, Any],
    size: int = 1024,
    *,
    seed: int = 0,
    **options: Any,
) -> xr.Dataset:
    """Var E[f | x] / Var f for each parameter x (first order), and with its interactions (total).

    Args:
        functions: As in `sweep`; each must return single numbers.
        model: Gives the parameters that do not vary.
        ranges: As in `sobol_points`. The parameters vary independently.
        size: The base sample size, a power of 2. It costs `size` × (parameters + 2) evaluations.
        seed: Random seed of the design and of the bootstrap.
        **options: `store`, `client`, `cores`, `chunk`, `batch` and `progress`, as in `sweep`.

    Returns:
        For a function `f`, the indices in `f` and a 95% bootstrap confidence interval in `f_low`
        and `f_high`, over the dimensions `parameter` and `order`.

    >>> model = sj.Renewal(sj.Cosine(2, 0.5), sj.Exponential(1))
    >>> ranges = {"contact.mean": (1, 3), "contact.peak": (0, 1)}
    >>> sj.sobol_indices(sj.r0, model, ranges, 64)["r0"].sel(order="total").values.round(1)
    array([1., 0.])
    """
    require_design(ranges, size, seed)
    count = len(ranges)
    whole_number(size, "the size of the design", MAX_NUMBERS // (count * (count + 2)), least=16)
    if unknown := set(options) - {"store", "client", "cores", "chunk", "batch", "progress"}:
        raise InputError(f"sobol_indices takes no {min(unknown)}=; leave it out")
    first, second = np.hsplit(unit_sobol(2 * count, size, seed), 2)
    crossed = [np.where(np.arange(count) == column, second, first) for column in range(count)]
    points = to_ranges(ranges, np.vstack([first, second, *crossed]))
    table = sweep(functions, model, points=points, **options)
    if table.attrs["failed"]:
        raise ComputationError(
            f"Sobol indices need every point, and {table.attrs['failed']:,} of {len(points):,} "
            f"failed ({table.attrs['failures']}); narrow the ranges"
        )
    data = {}
    for name in answers_in(table):
        if table[name].ndim > 1:
            raise InputError(f"{name} is an array; return single numbers, in a dictionary if many")
        noise = table[f"{name}_error"].values if f"{name}_error" in table else 0.0
        found = _indices(name, table[name].values.reshape(count + 2, size), noise, seed)
        for suffix, values in zip(("", "_low", "_high"), found, strict=True):
            data[name + suffix] = ((PARAMETER, ORDER), values)
    labels = {PARAMETER: np.array([*ranges], object), ORDER: np.array(["first", "total"], object)}
    attrs = {key: table.attrs[key] for key in ("model", "model_parameters")}
    return xr.Dataset(data, labels, {FORMAT_KEY: FORMAT, **attrs, "points": len(points)})


def _indices(name: str, values: np.ndarray, noise: Any, seed: int) -> list[np.ndarray]:
    """The estimate and its bounds, from the rows A, B, and A with each column of B."""
    count, size = len(values) - 2, values.shape[1]
    if not np.isfinite(values).all():
        raise ComputationError(f"{name} is infinite at some points; narrow the ranges")
    if np.ptp(values) <= 4 * np.max(noise) + 16 * np.spacing(np.abs(values).max()):
        message = f"{name} does not change over these ranges, so its Sobol indices are NaN"
        warnings.warn(message, ModelWarning, stacklevel=3)
        return [np.full((count, 2), np.nan)] * 3

    def estimate(columns: np.ndarray) -> np.ndarray:
        rows = values[:, None, columns]
        parts = {"f_A": rows[0], "f_B": rows[1], "f_AB": rows[2:]}
        result = scipy.stats.sobol_indices(func=parts, n=size)
        return np.column_stack([np.ravel(result.first_order), np.ravel(result.total_order)])

    # SciPy's own bootstrap takes no seed, and its cost grows as the square of the size.
    rng = np.random.default_rng(seed)
    resampled = [estimate(rng.integers(size, size=size)) for _ in range(_RESAMPLES)]
    return [estimate(np.arange(size)), *np.quantile(resampled, [0.025, 0.975], axis=0)]
