"""One step by the solution's Taylor series, whose last terms give its length and its error."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from seasonal_jax.numerics.jaxprs.power_series import NoSeriesError, PowerSeries, series_of
from seasonal_jax.numerics.ode.system import Field, negligible
from seasonal_jax.numerics.xla.barriers import materialise

ORDER = 16
# The last term may vanish by chance, so this share of the one before it counts too.
_GUARD = 1 / 16
# The limits of one step's change in a logarithm. Past the first, the last terms of the components
# that it drives say little of their errors. Past the second, it could leave the range of floats.
_MOST_GROWTH, _MOST_CHANGE = 16.0, 64.0


def _polynomial(terms: Sequence[Any], x: Array) -> Any:
    """The terms begin with that of the first power."""
    return functools.reduce(lambda total, term: (total + term) * x, reversed(terms), 0.0)


class TaylorStep:
    """The series of scalar components, in the time from `t` over `unit`.

    A component among `growing`, whose slope is a multiple of itself, is expanded in its logarithm.
    Exponential growth or decay then allows far longer steps.
    """

    def __init__(
        self, field: Field, t: Array, y: Any, unit: Array, growing: Callable[[Any], Sequence[Any]]
    ) -> None:
        self._first, self._tree = jax.tree.flatten(y)
        self._unit = unit
        slopes: list[PowerSeries] = []

        def component(index: int) -> PowerSeries:
            def rule(k: int) -> Any:
                if not k:
                    return self._first[index]
                slope = slopes[index][k - 1]
                return None if slope is None else slope * unit * (1 / k)

            return PowerSeries(rule)

        state = [component(index) for index in range(len(self._first))]
        slopes += series_of(jax.make_jaxpr(field)(t, y), [PowerSeries.of(t, unit), *state])
        marked = jax.tree.leaves(growing(self._tree.unflatten(range(len(state)))))
        rates = {index: slopes[index].over(state[index]) for index in marked}
        self._logged = {index: rate for index, rate in rates.items() if rate is not None}
        for one in state:
            one.reused = True
        self._series = state
        self._most_growth = _MOST_GROWTH if len(self._logged) < len(state) else _MOST_CHANGE

    @classmethod
    def of(cls, *arguments: Any) -> "TaylorStep | None":
        """None if the field has an operation without a recurrence."""
        try:
            return cls(*arguments)
        except NoSeriesError:
            return None

    @functools.cached_property
    def _terms(self) -> list[list[Any]]:
        """The coefficients from the first power on, of each component or of its logarithm."""
        terms: list[list[Any]] = [[] for _ in self._series]
        for k in range(1, ORDER + 1):  # by order, so that no recursion is deep
            for index, series in enumerate(self._series):
                if index in self._logged:
                    rate = self._logged[index][k - 1]
                    term = None if rate is None else rate * self._unit * (1 / k)
                else:
                    term = series[k]
                terms[index].append(jnp.zeros(()) if term is None else term)
        return terms

    def longest(self, tolerance: Array, likely: Array) -> Array:
        """The step whose error is `tolerance`, if that is roughly as long as `likely`."""
        share = likely * (1 / self._unit)
        ratios = []
        for index, terms in enumerate(self._terms):
            last = abs(terms[-1]) * share + _GUARD * abs(terms[-2])
            if index in self._logged:
                ratios.append(last)
            else:
                # A component that is still empty is judged by its size after the step.
                size = abs(self._first[index]) + abs(terms[0]) * (share / 8)
                ratios.append(jnp.where(size > 0, last / (size + negligible()), 0.0))
        spare = tolerance * share / functools.reduce(jnp.maximum, ratios)
        longest = jnp.sqrt(jnp.sqrt(jnp.sqrt(jnp.sqrt(spare))))
        for index in self._logged:
            rate = self._terms[index][0]
            most = jnp.where(rate > 0, self._most_growth, _MOST_CHANGE)
            longest = jnp.fmin(longest, 0.7 * most / abs(rate))
        return self._unit * longest

    def after(self, length: Array, excused: Array) -> tuple[Any, Array]:
        """The state, and the largest relative error in a component; see `relative_error`."""
        share = materialise(length * (1 / self._unit), length)
        values, errors = [], []
        for index, (first, terms) in enumerate(zip(self._first, self._terms, strict=True)):
            change = _polynomial(terms, share)
            error = (abs(terms[-1]) * share + _GUARD * abs(terms[-2])) * share ** (ORDER - 1)
            if index in self._logged:
                values.append(materialise(first * jnp.exp(change), length))
                # It may also rise and fall within the step, which its first terms show.
                peak = jnp.maximum(change, _polynomial([terms[0], *map(abs, terms[1:4])], share))
                within = (peak <= self._most_growth) & (change >= -_MOST_CHANGE)
                error = jnp.where(within, error, jnp.inf)
            else:
                values.append(value := materialise(first + change, length))
                error -= jnp.where(abs(value) > 2 * abs(first), excused, 0.0)
                error /= jnp.maximum(abs(value), abs(first) / 16) + negligible()
            errors.append(error)
        error = functools.reduce(jnp.maximum, errors, 0.0)
        finite = error + sum(map(abs, values)) < jnp.inf
        return self._tree.unflatten(values), jnp.where(finite, error, jnp.inf)
