"""Points that fill a space of many parameters evenly, where a grid would be too large."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from seasonal_jax.errors import InputError
from seasonal_jax.model.arguments import MAX_SEED, whole_number

MAX_NUMBERS = 2**28


def sobol_points(ranges: Mapping[str, Any], size: int, *, seed: int = 0) -> pd.DataFrame:
    """A scrambled Sobol design for `sweep(points=...)`. `size` is a power of 2.

    Each range is `(low, high)`, for a uniform spread, or a distribution of `scipy.stats`.

    >>> points = sj.sobol_points({"gamma": (10, 20), "beta.amplitude": (0, 1)}, 64)
    >>> points.shape, round(float(points["gamma"].mean()), 2)
    ((64, 2), 15.0)
    """
    require_design(ranges, size, seed)
    return spread(ranges, sobol_shares(len(ranges), size, seed))


def latin_hypercube(ranges: Mapping[str, Any], size: int, *, seed: int = 0) -> pd.DataFrame:
    """A Latin hypercube for `sweep(points=...)`: one point in each of `size` slices of every range.

    Each range is `(low, high)`, for a uniform spread, or a distribution of `scipy.stats`.

    >>> sorted(sj.latin_hypercube({"gamma": (0, 4)}, 4)["gamma"].astype(int))
    [0, 1, 2, 3]
    """
    require_design(ranges, size, seed)
    return spread(ranges, qmc.LatinHypercube(len(ranges), rng=seed).random(size))


def require_design(ranges: Any, size: int, seed: int) -> None:
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError(
            f'ranges must map names to ranges, as in {{"gamma": (10, 20)}}, not {ranges!r:.40}'
        )
    whole_number(size, "the size of the design", MAX_NUMBERS // len(ranges))
    whole_number(seed, "seed", MAX_SEED, least=0)


def sobol_shares(dimensions: int, size: int, seed: int) -> np.ndarray:
    power = int(size).bit_length() - 1
    if size != 2**power:
        raise InputError(
            f"a Sobol design is balanced only at a power of 2; take {2**power} or "
            f"{2 ** (power + 1)} points, not {size}"
        )
    # The middle of each finest cell: a share of exactly 0 is infinite in some distributions.
    return qmc.Sobol(dimensions, bits=30, rng=seed).random_base2(power) + 2.0**-31


def spread(ranges: Mapping[str, Any], shares: np.ndarray) -> pd.DataFrame:
    """From the unit cube to the ranges."""
    pairs = zip(ranges.items(), shares.T, strict=True)
    return pd.DataFrame({name: _quantiles(name, given, share) for (name, given), share in pairs})


def _quantiles(name: str, given: Any, shares: np.ndarray) -> np.ndarray:
    inverse = getattr(given, "ppf", None) or getattr(given, "icdf", None)
    try:
        if inverse is not None:
            values = np.asarray(inverse(shares), float)
        else:
            low, high = np.asarray(given, float).tolist()
            values = low + (high - low) * shares if low < high else np.array(np.nan)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape != shares.shape or not np.isfinite(values).all():
        raise InputError(
            f"the range of {name} must be (low, high), finite and with low below high, or a "
            f"distribution of scipy.stats with valid arguments, not {given!r:.60}"
        )
    return values
