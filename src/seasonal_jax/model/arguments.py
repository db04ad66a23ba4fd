"""Checks of the numbers that functions take beside a model."""

from typing import Any

import equinox as eqx
import numpy as np

from seasonal_jax.errors import InputError
from seasonal_jax.model.parameters import as_floats
from seasonal_jax.numerics.estimate import is_traced

MAX_SEED = 2**63 - 1


def number(value: Any, name: str) -> Any:
    """One finite number as a float array. None stays None."""
    if value is None:
        return None
    found = as_floats(value)
    if (
        not eqx.is_inexact_array(found)
        or found.ndim
        or not (is_traced(found) or np.isfinite(found))
    ):
        raise InputError(f"{name} must be one finite number, not {value!r:.40}")
    return found


def positive(value: Any, name: str) -> Any:
    found = number(value, name)
    if found is not None and not is_traced(found) and found <= 0:
        raise InputError(f"{name} must be above 0, not {float(found):g}")
    return found


def whole_number(value: Any, name: str, most: int, least: int = 1) -> int:
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or not least <= value <= most:
        raise InputError(
            f"{name} must be a whole number from {least} to {most:,}, not {value!r:.40}"
        )
    return int(value)
