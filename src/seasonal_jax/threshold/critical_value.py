"""The value of a parameter at which R0 = 1.

A plain call searches with plain calls of `r0`. It then reuses their compiled code, and never waits
for the compilation of a fallback method that the model does not need.
"""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from seasonal_jax.errors import ComputationError, InputError, ModelWarning
from seasonal_jax.model.base import Model, require_model
from seasonal_jax.model.parameters import as_floats
from seasonal_jax.model.solve_for_parameter import parameter_values, require_number
from seasonal_jax.numerics.estimate import Estimate, epsilon, is_transformed, tolerance
from seasonal_jax.threshold.r0 import r0

_MAX_VALUES = 16
_MAX_STEPS = 40
_INTERVALS = 120
# A parameter that is 0 has no scale, so its search sets out from here.
_SMALLEST = 2.0**-10
# The share of the tolerance that goes to each R0.
_R0_SHARE = 0.01

Bracket = tuple[float, float]
At = Callable[[float], Estimate]


def critical_value(
    model: Model,
    parameter: str,
    between: tuple[Any, Any] | None = None,
    *,
    rtol: float | None = None,
) -> Estimate:
    """The value of `parameter` at which R0 = 1, with all else held fixed.

    The search goes outward from the present value, or covers the range `between`, which is
    required under `jit`, `vmap` and `grad`. If it meets several such values, the nearest to the
    present one is returned, and a plain call warns of the others.

    >>> round(float(sj.critical_value(sj.load("sir"), "r")), 6)  # the immunity that stops spread
    0.5
    """
    require_model(model)
    require_number(model, parameter)
    if between is not None:
        ends = as_floats(between)
        if not eqx.is_inexact_array(ends) or ends.shape != (2,):
            raise InputError(f"between must be a pair of numbers (low, high), not {between!r:.40}")
    target = tolerance(rtol)
    if not is_transformed((model, between, target)):
        value, error = _searched(model, parameter, between, float(np.asarray(target)))
        return Estimate(
            jnp.asarray(value), jnp.asarray(error), jnp.int32(0), f"critical {parameter}"
        )
    if between is None:
        raise InputError(
            "under jit, vmap or grad, give critical_value a range: between=(low, high)"
        )
    low, high = between
    found = parameter_values(_r0, model, parameter, 1.0, low, high, target, _MAX_VALUES)
    nearest = jnp.argmin(jnp.where(found.ok, abs(found.value - model.get(parameter)), jnp.inf))
    result = jax.tree.map(lambda leaf: leaf[nearest], found)
    return Estimate(result.value, result.error, result.status, f"critical {parameter}")


def _r0(model: Model, tolerance: Any) -> Estimate:
    return r0(model, rtol=tolerance)


def _searched(model: Model, name: str, between: Any, target: float) -> tuple[float, float]:
    @functools.cache
    def at(value: float) -> Estimate:
        try:
            return r0(model.replace({name: value}), rtol=max(_R0_SHARE * target, 1e3 * epsilon()))
        except (InputError, ComputationError) as error:
            raise type(error)(f"at {name} = {value:.9g}: {error}") from None

    present = float(model.get(name))
    if between is None and name.endswith((".amplitude", ".peak")):
        between = (0.0, 1.0)
    brackets = [_nearby(at, name, present)] if between is None else _within(at, name, *between)
    roots = [_root(at, name, bracket, target) for bracket in brackets]
    if len(roots) > 1:
        values = ", ".join(f"{value:.6g}" for value, _ in roots)
        message = f"R0 is 1 at several values of {name}: {values}; narrow the range to choose one"
        warnings.warn(message, ModelWarning, stacklevel=3)
    return min(roots, key=lambda root: abs(root[0] - present))


def _above(at: At, value: float) -> bool:
    return float(at(value)) > 1


def _no_value(at: At, name: str, low: float, high: float) -> ComputationError:
    return ComputationError(
        f"R0 stays {'above' if _above(at, low) else 'below'} 1 for {name} from {low:.6g} to "
        f"{high:.6g}; try another parameter or range"
    )


def _within(at: At, name: str, low: Any, high: Any) -> list[Bracket]:
    """The steps of a grid across which R0 passes 1."""
    if not -np.inf < low < high < np.inf:
        raise InputError(f"the range of {name} must ascend, not run from {low} to {high}")
    spaced = np.geomspace if 0 < 100 * low < high else np.linspace
    steps = itertools.pairwise(spaced(float(low), float(high), _INTERVALS + 1).tolist())
    if brackets := [(a, b) for a, b in steps if _above(at, a) != _above(at, b)]:
        return brackets
    raise _no_value(at, name, float(low), float(high))


def _nearby(at: At, name: str, present: float) -> Bracket:
    """The first step outward from the present value across which R0 passes 1."""
    above, tried = _above(at, present), [present]
    ways = [_outward(at, present, factor) for factor in (0.5, 2.0)[present == 0 :]]
    for last, value in filter(None, itertools.chain.from_iterable(itertools.zip_longest(*ways))):
        tried.append(value)
        if _above(at, value) != above:
            return min(last, value), max(last, value)
    raise _no_value(at, name, min(tried), max(tried))


def _outward(at: At, last: float, factor: float) -> Iterator[Bracket]:
    """Each step's two ends. It closes in on the edge of the valid values."""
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
        yield last, value
        last = value


def _root(at: At, name: str, bracket: Bracket, target: float) -> tuple[float, float]:
    """The value in a bracket, and its error."""
    from scipy.optimize import brentq

    (low, high), width = bracket, bracket[1] - bracket[0]
    root: Any = brentq(
        lambda x: float(at(x)) - 1, low, high, xtol=1e-4 * target * width, disp=False
    )
    missed = abs(float(at(root)) - 1) + float(at(root).error)
    if missed > target + 2e3 * epsilon():
        raise ComputationError(f"R0 jumps across 1 at {name} = {root:.9g}; try another range")
    before, after = max(low, root - width / 100), min(high, root + width / 100)
    rise = abs(float(at(after)) - float(at(before)))
    # Where R0 is 1 to within its error all round, the value is no better known than its bracket.
    return root, min(width, 2 * missed * (after - before) / rise) if rise else width
