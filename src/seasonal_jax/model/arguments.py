"""Checks of the numbers that functions take beside a model."""

from typing import Any

import equinox as eqx
import numpy as np

from seasonal_jax.errors import InputError
from seasonal_jax.model.parameters import as_floats
from seasonal_jax.numerics.control_flow import is_traced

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


def vector(values: Any, name: str, most: int, scalar: bool = False) -> Any:
    """From 1 to `most` finite numbers as a float array, or if `scalar` a single number too."""
    try:
        found = as_floats(values if is_traced(values) else np.asarray(values))
    except ValueError:  # ragged lists
        found = np.empty(0)
    axes = (0, 1) if scalar else (1,)
    if not eqx.is_inexact_array(found) or found.ndim not in axes or not 0 < found.size <= most:
        kind = f"{'a number or ' * scalar}a list of 1 to {most:,} numbers"
        raise InputError(f"{name} must be {kind}, not {values!r:.60}")
    if not is_traced(found) and not np.isfinite(found).all():
        raise InputError(f"{name} must be finite; one is NaN or infinite")
    return found


def pair(values: Any, name: str) -> tuple[Any, Any]:
    """The two finite ends of a range, in the order given."""
    try:
        first, last = vector(values, name, 2)
    except ValueError:
        raise InputError(f"{name} must be a pair of finite numbers, not {values!r:.40}") from None
    return first, last


def end_time(until: Any, model: Any) -> Any:
    """A time after the model's start. None stays None."""
    until = number(until, "until")
    if until is not None and not is_traced((until, model.start)) and until <= model.start:
        raise InputError(f"until must be after the model's start at {float(model.start):g}")
    return until
