"""Space-filling designs, for more parameters than a grid can cover."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from seasonal_jax.errors import InputError
from seasonal_jax.model.arguments import MAX_SEED, whole_number

MAX_NUMBERS = 2**28


def sobol_points(ranges: Mapping[str, Any], size: int, *, seed: int = 0) -> pd.DataFrame:
    """A scrambled Sobol design (quasi-Monte Carlo) for `sweep(points=...)`.

    Args:
        ranges: For each parameter, a uniform range `(low, high)` or a `scipy.stats` distribution.
        size: The number of points, a power of 2.
        seed: Random seed.

    Returns:
        One row a point and one column a parameter.

    >>> points = sj.sobol_points({"gamma": (10, 20), "beta.amplitude": (0, 1)}, 64)
    >>> points.shape, round(float(points["gamma"].mean()), 2)
    ((64, 2), 15.0)
    """
    require_design(ranges, size, seed)
    return to_ranges(ranges, unit_sobol(len(ranges), size, seed))


def latin_hypercube(ranges: Mapping[str, Any], size: int, *, seed: int = 0) -> pd.DataFrame:
    """A Latin hypercube for `sweep(points=...)`: one point in each of `size` strata of every range.

    Args:
        ranges: For each parameter, a uniform range `(low, high)` or a `scipy.stats` distribution.
        size: The number of points.
        seed: Random seed.

    Returns:
        One row a point and one column a parameter.

    >>> sorted(sj.latin_hypercube({"gamma": (0, 4)}, 4)["gamma"].astype(int))
    [0, 1, 2, 3]
    """
    require_design(ranges, size, seed)
    return to_ranges(ranges, qmc.LatinHypercube(len(ranges), rng=seed).random(size))


def require_design(ranges: Any, size: int, seed: int) -> None:
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError(
            f'ranges must map names to ranges, as in {{"gamma": (10, 20)}}, not {ranges!r:.40}'
        )
    whole_number(size, "the size of the design", MAX_NUMBERS // len(ranges))
    whole_number(seed, "seed", MAX_SEED, least=0)


def unit_sobol(dimensions: int, size: int, seed: int) -> np.ndarray:
    power = int(size).bit_length() - 1
    if size != 2**power:
        raise InputError(
            f"a Sobol design is balanced only at a power of 2; take {2**power} or "
            f"{2 ** (power + 1)} points, not {size}"
        )
    # The middle of each finest cell: the quantile at exactly 0 is infinite in some distributions.
    return qmc.Sobol(dimensions, bits=30, rng=seed).random_base2(power) + 2.0**-31


def to_ranges(ranges: Mapping[str, Any], levels: np.ndarray) -> pd.DataFrame:
    """From the unit cube to the ranges, by each one's quantile function."""
    pairs = zip(ranges.items(), levels.T, strict=True)
    return pd.DataFrame({name: _quantiles(name, given, column) for (name, given), column in pairs})


def _quantiles(name: str, given: Any, levels: np.ndarray) -> np.ndarray:
    inverse = getattr(given, "ppf", None) or getattr(given, "icdf", None)
    try:
        if inverse is not None:
            values = np.asarray(inverse(levels), float)
        else:
            low, high = np.asarray(given, float).tolist()
            values = low + (high - low) * levels if low < high else np.array(np.nan)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape != levels.shape or not np.isfinite(values).all():
        raise InputError(
            f"the range of {name} must be (low, high), finite and with low below high, or a "
            f"distribution of scipy.stats with valid arguments, not {given!r:.60}"
        )
    return values
