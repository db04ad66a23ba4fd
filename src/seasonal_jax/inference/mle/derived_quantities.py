"""The quantities that get a confidence interval: each free parameter, R0 and the final size."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from seasonal_jax.errors import ComputationError, InputError
from seasonal_jax.inference.likelihood.parameter_transforms import Box, Floats
from seasonal_jax.inference.likelihood.problem import Problem
from seasonal_jax.model.base import Model
from seasonal_jax.model.periodic_mean import has_climatology, on_climatology
from seasonal_jax.numerics.estimate import Estimate
from seasonal_jax.numerics.xla.compiler_options import compiled
from seasonal_jax.outbreak.final_size import final_size
from seasonal_jax.outbreak.model_kinds import simulator_of
from seasonal_jax.threshold.r0 import r0

# A share's scale is the logit of share / _WHOLE, so that rounding near 1 is not magnified.
_WHOLE = 1 + 1e-4
_SHORT = 1e-4


class DerivedQuantity(NamedTuple):
    title: str
    compute: Callable[[Any], Estimate]
    is_share: Callable[[Any], bool]  # whether it cannot exceed 1
    periodic: bool = False  # whether covariates are replaced by their climatology

    def on_climatology(self, model: Model) -> bool:
        return self.periodic and has_climatology(model)


# What a fit reports of its model, by the name that it has in the results.
DERIVED = {
    "r0": DerivedQuantity("R0", r0, lambda _: False, True),
    "final_size": DerivedQuantity(
        "final size", final_size, lambda x: not simulator_of(x).reinfects
    ),
}


@dataclasses.dataclass(frozen=True)
class Estimand:
    """A function of the coordinates, on a scale where its uncertainty is nearly symmetric."""

    name: str
    measure: Callable[[Floats], float]  # NaN where it cannot be computed
    slope: Callable[[Floats], Floats]
    natural: Callable[[float], float]  # from that scale to its own units
    low: float = -np.inf
    high: float = np.inf
    index: int | None = None  # where it is itself a coordinate


def derived_name(key: str) -> str:
    """A name for one of `DERIVED` that no parameter can have, not even one called r0."""
    return f"the {key}"


def parameter(problem: Problem, index: int, estimate: Floats) -> Estimand:
    space = problem.space
    low, high = (float(side[index]) for side in space.box)
    if space.wraps[index]:
        low, high = estimate[index] + np.array([-0.5, 0.5]) / space.unit[index]
    return Estimand(
        space.names[index],
        lambda at: float(at[index]),
        lambda at: np.eye(len(at))[index],
        lambda x: float(space.values(np.full(len(estimate), x))[index]),
        low,
        high,
        index,
    )


@compiled
def model_at(problem: Problem, values: Any, series: int, climatology: bool) -> Model:
    """Compiled, because `replace` takes longer in Python than R0 does to compute."""
    one = problem.series_at(values)[series]
    return on_climatology(one.model, one.edges[0], one.edges[-1]) if climatology else one.model


def derived(
    problem: Problem, series: int, key: str, name: str, estimate: Floats, covariance: Any, box: Box
) -> Estimand:
    """One of `DERIVED`, for the model of one series. Raises where that model has none."""
    quantity, space = DERIVED[key], problem.space
    climatology = quantity.on_climatology(problem.series[series].model)

    def value(at: Floats) -> float:
        with warnings.catch_warnings(action="ignore"):
            return float(quantity.compute(model_at(problem, space.values(at), series, climatology)))

    first = value(estimate)
    if not first > 0:
        raise InputError("it is 0 at the estimates")
    is_share = quantity.is_share(problem.series[series].model) and first < _WHOLE
    known: dict[bytes, float] = {estimate.tobytes(): first}

    def measure(at: Floats) -> float:
        if at.tobytes() not in known:
            try:
                known[at.tobytes()] = value(at)
            except (InputError, ComputationError):
                known[at.tobytes()] = np.nan
        with np.errstate(all="ignore"):
            found = known[at.tobytes()]
            return float(np.log(found / (_WHOLE - found) if is_share else found))

    def natural(x: float) -> float:
        with np.errstate(over="ignore"):
            return float(min(_WHOLE / (1 + np.exp(-x)), 1.0) if is_share else np.exp(x))

    used = np.array([free.of_model and series in free.series for free in space.free])
    slope = _differences(measure, used, estimate, covariance, box)
    return Estimand(name, measure, slope, natural)


def _differences(
    measure: Callable[[Floats], float], used: Any, estimate: Floats, covariance: Floats, box: Box
) -> Callable[[Floats], Floats]:
    """The gradient by differences: central at the estimate, one-sided to steer a profile.

    A few more runs take milliseconds, where compiling their derivatives takes many seconds. The
    steps follow the axes of the covariance, so that a quantity which is constant along a flat
    direction is seen to be.
    """

    def slope(at: Floats) -> Floats:
        if not used.any():
            return np.zeros(len(at))
        variances, axes = np.linalg.eigh(covariance[np.ix_(used, used)])
        moves = np.zeros((used.sum(), len(used)))
        moves[:, used] = (axes * np.clip(0.02 * np.sqrt(abs(variances)), 1e-4, 1e-2)).T
        if np.array_equal(at, estimate):
            ahead, behind = np.clip(at + moves, *box), np.clip(at - moves, *box)
        else:
            # Short, and along the coordinates, where a bound can be stepped away from.
            moves = _SHORT * np.diag(np.where(at + _SHORT > box[1], -1.0, 1.0))[used]
            ahead, behind = at + moves, at + 0 * moves
        rises = np.array([measure(a) - measure(b) for a, b in zip(ahead, behind, strict=True)])
        return np.asarray(np.linalg.pinv(ahead - behind) @ rises, float)

    return slope
