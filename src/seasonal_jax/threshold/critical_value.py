"""The value of a parameter at which R0 = 1."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from seasonal_jax.errors import ComputationError, InputError, ModelWarning
from seasonal_jax.model.base import Model, require_model
from seasonal_jax.model.solve_for_parameter import parameter_values, plain_answers, require_number
from seasonal_jax.numerics.control_flow import is_transformed
from seasonal_jax.numerics.estimate import Estimate, tolerance
from seasonal_jax.threshold.r0 import r0

_MAX_VALUES, _MAX_STEPS = 16, 40
# The first grid on a range that the user gave, and on one that has been sampled outward already.
_INTERVALS, _OUTWARD_INTERVALS = 120, 15
# A parameter that is 0 has no scale, so its search starts here.
_SMALLEST = 2.0**-10

At = Callable[[float], Estimate]


def critical_value(
    model: Model,
    parameter: str,
    between: tuple[Any, Any] | None = None,
    *,
    rtol: float | None = None,
) -> Estimate:
    """The value of a parameter at which R0 = 1, such as a herd immunity threshold.

    Args:
        model: Any model. Its other parameters are held fixed.
        parameter: The dotted name of one number.
        between: The range (low, high) to search, which `jit`, `vmap` and `grad` require. By
            default the search goes outward from the present value.
        rtol: The tolerance on R0 at that value, 1e-8 by default.

    Returns:
        The value. Of several, it is the nearest to the present one, and a plain call warns.

    >>> round(float(sj.critical_value(sj.load("sir"), "r")), 6)  # the immunity that stops spread
    0.5
    """
    require_model(model)
    require_number(model, parameter)
    target, intervals = tolerance(rtol), _INTERVALS
    plain = not is_transformed((model, between, target))
    at = plain_answers(_r0, model, parameter, target)
    if between is None and not plain:
        raise InputError(
            "under jit, vmap or grad, give critical_value a range: between=(low, high)"
        )
    if between is None and parameter.endswith((".amplitude", ".peak")):
        between = (0.0, 1.0)
    elif between is None:
        between, intervals = _outward_range(at, float(model.get(parameter))), _OUTWARD_INTERVALS
    found, passes = parameter_values(
        _r0, model, parameter, np.float64(1), between, target, _MAX_VALUES, intervals
    )
    if plain and not found.value.size:
        low, high = map(float, between)
        does = "jumps across" if passes else "stays above" if at(low).value > 1 else "stays below"
        raise ComputationError(
            f"R0 {does} 1 for {parameter} from {low:.6g} to {high:.6g}; try another parameter or "
            "range"
        )
    if plain and found.value.size > 1:
        values = ", ".join(f"{value:.6g}" for value in found.value.tolist())
        message = f"R0 is 1 at several values of {parameter}: {values}; narrow the range for one"
        warnings.warn(message, ModelWarning, stacklevel=2)
    nearest = jnp.argmin(jnp.where(found.ok, abs(found.value - model.get(parameter)), jnp.inf))
    result = jax.tree.map(lambda leaf: leaf[nearest], found)
    return dataclasses.replace(result, name=f"critical {parameter}")


def _r0(model: Model, tolerance: Any) -> Estimate:
    return r0(model, rtol=tolerance)


def _outward_range(at: At, present: float) -> tuple[float, float]:
    """Halve and double the present value in turn, until R0 passes 1 or neither can go on."""
    above, tried = at(present).value > 1, [present]
    ways = [_outward(at, present, factor) for factor in (0.5, 2.0)[present == 0 :]]
    for value in filter(None, itertools.chain.from_iterable(itertools.zip_longest(*ways))):
        tried.append(value)
        if (at(value).value > 1) != above:
            break
    # If no other value can be computed, the search then says why.
    return min(tried), max(tried) if len(tried) > 1 else present + _SMALLEST


def _outward(at: At, last: float, factor: float) -> Iterator[float]:
    """Valid values in geometric progression. It bisects towards the edge of the valid ones."""
    invalid = None
    for _ in range(_MAX_STEPS):
        value = (factor * last or _SMALLEST) if invalid is None else (last + invalid) / 2
        try:
            at(value)
        except InputError:
            invalid = value
            continue
        except ComputationError:
            return
        yield (last := value)
