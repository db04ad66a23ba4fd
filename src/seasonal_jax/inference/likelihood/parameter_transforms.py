"""The free parameters, and their transformation to the optimiser's coordinates.

A positive parameter has the coordinate log(value + shift), and any other value / unit, so that a
step of 1 is a large but plausible change in each. Bounds make a box in these coordinates.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from numpy.typing import NDArray

from seasonal_jax.errors import InputError
from seasonal_jax.numerics.control_flow import is_traced

Floats = NDArray[np.float64]
Box = tuple[Floats, Floats]

# A parameter that starts at 0 moves on the log scale only once it is well above this.
_SHIFT = 0.01


class Free(NamedTuple):
    """One number to estimate."""

    name: str  # as users see it: `introduced`, or `introduced@north` for one series of several
    target: str  # its name in the model, or in a series' `observation`
    series: tuple[int, ...]  # those it applies to
    of_model: bool

    @property
    def is_dispersion(self) -> bool:
        return self.target == "dispersion" and not self.of_model


class ParameterRange(NamedTuple):
    """A first guess, its bounds and its scale."""

    guess: float
    low: float
    high: float
    unit: float = 0.0  # 0 on the log scale
    shift: float = 0.0
    wraps: bool = False


def default_range(guess: float) -> ParameterRange:
    """For a number of which only the sign is known."""
    if guess < 0:
        return ParameterRange(guess, -math.inf, math.inf, unit=-guess)
    return ParameterRange(guess, 0.0, math.inf, shift=0.0 if guess > 0 else _SHIFT)


def bounded(
    domain: ParameterRange, name: str, low: float | None, high: float | None, hard: bool
) -> ParameterRange:
    """The range within a user's bounds, which may widen it unless its own are `hard`."""
    if domain.wraps and (low is None or high is None):
        raise InputError(f"{name} is periodic, so give it both bounds, such as -0.1 and 0.2")
    low, high = domain.low if low is None else low, domain.high if high is None else high
    if hard and (low < domain.low or high > domain.high):
        raise InputError(f"the bounds of {name} must lie within {domain.low:g} and {domain.high:g}")
    if not low < high:
        raise InputError(
            f"the lower bound of {name}, {low:g}, must be below its upper bound, {high:g}; "
            "to hold it at one value, set it and leave it out of the free parameters"
        )
    guess, unit, shift, width = domain.guess, domain.unit, domain.shift, high - low
    if domain.wraps and not low <= guess <= high:
        guess = low + (guess - low) % 1
    if not low <= guess <= high:
        middle = math.sqrt(low * high) if low > 0 and not unit else low + width / 2
        guess = middle if math.isfinite(width) else min(max(guess, low), high)
    if unit or low < 0:
        unit = min(unit or abs(guess) or 1.0, width / 2)
        return ParameterRange(guess, low, high, unit=2.0 ** round(math.log2(unit)))
    if shift and math.isfinite(high):
        shift *= high
    return ParameterRange(guess, low, high, shift=shift if low == 0 else 0.0)


class Space(eqx.Module):
    """Each array has one entry for each of `free`, in the parameter's own units."""

    free: tuple[Free, ...] = eqx.field(static=True)
    guess: Floats
    low: Floats
    high: Floats
    unit: Floats
    shift: Floats
    wraps: NDArray[np.bool_]

    def __init__(self, free: Sequence[Free], domains: Sequence[ParameterRange]) -> None:
        self.free = tuple(free)
        columns = np.array(domains, float).reshape(-1, len(ParameterRange._fields)).T
        self.guess, self.low, self.high, self.unit, self.shift = columns[:5]
        self.wraps = columns[5].astype(bool)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(free.name for free in self.free)

    @property
    def box(self) -> Box:
        return self.coordinates(self.low), self.coordinates(self.high)

    def values(self, coordinates: Any) -> Any:
        xp = jnp if is_traced((self, coordinates)) else np
        logged = self.unit == 0
        with np.errstate(over="ignore", invalid="ignore"):
            grown = xp.exp(xp.where(logged, coordinates, 0.0)) - self.shift
            values = xp.where(logged, grown, coordinates * self.unit)
        if xp is np:
            return np.clip(values, self.low, self.high)
        # Rounding must not carry a value past its bound, nor clipping hide its gradient there.
        return values + stop_gradient(jnp.clip(values, self.low, self.high) - values)

    def coordinates(self, values: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.unit == 0, np.log(values + self.shift), values / self.unit)

    def jacobian(self, values: Floats) -> Floats:
        """The derivative of each value by its own coordinate."""
        return np.where(self.unit == 0, values + self.shift, self.unit)

    def amplitude_peak_pairs(self) -> list[tuple[int, int]]:
        """Pairs of an amplitude and its peak, where (−amplitude, peak + ½) is the same season."""
        places = {(free.target, free.series): i for i, free in enumerate(self.free)}
        pairs = [
            (places.get((free.target.removesuffix("peak") + "amplitude", free.series)), peak)
            for peak, free in enumerate(self.free)
            if self.wraps[peak]
        ]
        return [(i, peak) for i, peak in pairs if i is not None and self.low[i] == 0]

    def search_box(self) -> Box:
        """The box, with amplitudes free to pass through 0, where a peak would have no gradient."""
        low, high = self.box
        for amplitude, _ in self.amplitude_peak_pairs():
            low[amplitude] = -high[amplitude]
        return low, high

    def canonical(self, coordinates: Floats, near: Floats | None = None) -> Floats:
        """The same point with amplitudes of 0 or more, and peaks in [0, 1) or nearest `near`."""
        point, turn = coordinates.copy(), 1 / np.where(self.wraps, self.unit, 1.0)
        for amplitude, peak in self.amplitude_peak_pairs():
            if point[amplitude] < 0:
                point[amplitude] *= -1
                point[peak] += turn[peak] / 2
        first = 0.0 if near is None else near - turn / 2
        return np.where(self.wraps, first + (point - first) % turn, point)
