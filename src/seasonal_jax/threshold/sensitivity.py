"""How R0 and the growth rate respond to each parameter, and to a rate at each time of the year."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.errors import ComputationError, InputError
from seasonal_jax.model.arguments import whole_number
from seasonal_jax.model.base import Model, entries_of, path_of, require_model
from seasonal_jax.model.seasons import FILE_SEASONS, Season, roles
from seasonal_jax.numerics.control_flow import is_traced
from seasonal_jax.numerics.estimate import Estimate, tolerance
from seasonal_jax.threshold.core.method import Quantity
from seasonal_jax.threshold.eigenfunction import Answer
from seasonal_jax.threshold.r0 import growth_rate, r0

if TYPE_CHECKING:
    import pandas as pd

MAX_INTERVALS = 366

# The fields of seasons that are dates. They have no natural zero, so no elasticity.
_PHASES = {name for kind in FILE_SEASONS for name, role in roles(kind).items() if role == "phase"}


def _is_phase(name: str) -> bool:
    return any(part in _PHASES for part in name.split(".")[1:])


def elasticities(model: Model, *, rtol: float | None = None) -> "pd.DataFrame":
    """The elasticity (p / R0) ∂R0/∂p of R0, and of the growth rate, to every parameter p.

    Args:
        model: Any model that repeats every period.
        rtol: The relative tolerance, 1e-8 by default.

    Returns:
        A row for each dotted name, and for each element of an array, by label. The columns are its
        `value`, the elasticities `r0` and `growth_rate`, and the derivatives `d_r0` and
        `d_growth_rate`. An elasticity is NaN for a date, such as a peak, or for an answer of 0.

    >>> round(float(sj.elasticities(sj.load("sir")).loc["gamma", "r0"]), 6)
    -1.0
    """
    import pandas as pd

    answers = {"r0": _answer(r0, model, rtol), "growth_rate": _answer(growth_rate, model, rtol)}
    given = {
        name: p for name, p in model.parameters.items() if name != "year" or model.year is None
    }
    entries = {entry: name for name in given for entry in entries_of(model, name)}
    labels = list(entries)
    values = np.concatenate([np.ravel(p) for p in given.values()])
    dates = np.array([name == "start" or _is_phase(name) for name in entries.values()])
    table, slopes = {"value": values}, {}
    for of, (column, answer) in zip((r0, growth_rate), answers.items(), strict=True):
        gradient = _gradient(of, model, answer, rtol).parameters
        slopes[f"d_{column}"] = slope = np.concatenate([np.ravel(gradient[name]) for name in given])
        table[column] = np.where(dates, np.nan, _relative(values * slope, answer))
    return pd.DataFrame(table | slopes, pd.Index(labels, name="parameter")) + 0.0


def sensitivity(
    model: Model, parameter: str, *, intervals: int = 52, of: Answer = r0, rtol: float | None = None
) -> "pd.DataFrame":
    """The sensitivity of R0 to a change in a rate during one part of every period.

    Effects through the disease-free cycle are included, as of larval control or vaccination.

    Args:
        model: Any model that repeats every period.
        parameter: The name of a rate, constant or seasonal.
        intervals: How many equal parts the period is cut into.
        of: `sj.r0` or `sj.growth_rate`.
        rtol: The relative tolerance, 1e-8 by default.

    Returns:
        A row for each interval, from `start` to `end`. Raising the rate by 1% in it alone raises
        R0 by `elasticity` per cent, and adding a small h there adds h × `derivative`.

    >>> weeks = sj.sensitivity(sj.load("chikungunya"), "vectors")
    >>> round(float(weeks["elasticity"].sum()), 6)
    1.0
    """
    import pandas as pd

    quantity = Quantity.of(of)
    none = np.zeros(whole_number(intervals, "intervals", MAX_INTERVALS))
    perturbed = _Perturbed(_rate(model, parameter), none, none)
    try:
        perturbable = model.replace({parameter: perturbed})
    except InputError:
        raise InputError(
            f"{model.where}{parameter} cannot change with the season; in a renewal model only the "
            "contact can, so see `elasticities`"
        ) from None
    answer = _answer(of, model, rtol)
    slopes = _gradient(of, perturbable, answer, rtol).get(parameter)
    edges = float(model.period) * np.arange(intervals + 1) / intervals
    table = pd.DataFrame({"start": edges[:-1], "end": edges[1:]})
    table["elasticity"] = _relative(np.asarray(slopes.shares), answer)
    table["derivative"] = np.asarray(slopes.additions)
    table.attrs = {"parameter": parameter, "of": quantity.value}
    return table


def _answer(of: Answer, model: Model, rtol: float | None) -> Estimate:
    if is_traced(model):
        raise InputError(
            "a table cannot be made under jit, vmap or grad; differentiate sj.r0 there"
        )
    answer = of(model, rtol=rtol)
    if of is r0 and answer.value == 0:
        raise InputError(
            f"{model.where}R0 is 0, so it has no elasticities; give it some transmission"
        )
    return answer


def _gradient(of: Answer, model: Model, answer: Estimate, rtol: float | None) -> Any:
    gradient = eqx.filter_grad(lambda model: of(model, rtol=tolerance(rtol)).value)(model)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient)):
        raise ComputationError(
            f"cannot compute the derivatives of {answer.name}: they are not finite here, as when "
            "two strains tie; move a parameter slightly, or pass a larger rtol"
        )
    return gradient


def _relative(change: np.ndarray, answer: Estimate) -> np.ndarray:
    """NaN if the answer is too near 0 for a share of it to have three digits."""
    return change / (float(answer) if abs(answer.value) > 1e3 * answer.error else np.nan)


def _rate(model: Model, name: str) -> Any:
    require_model(model)
    rate, owner = model.get(name), ".".join(path_of(model, name)[:-1])
    if owner and (isinstance(model.get(owner), Season) or eqx.is_array(model.get(owner))):
        raise InputError(f"{model.where}{name} is only a part of a rate; ask about {owner!r}")
    if name in ("period", "start") or not (isinstance(rate, Season) or eqx.is_inexact_array(rate)):
        raise InputError(f"{model.where}{name} is not a rate that could change with the season")
    return rate


class _Perturbed(Season):
    """rate · (1 + shares[k]) + additions[k], in the k-th of equal parts of the period."""

    rate: Any
    shares: Any
    additions: Any

    def _perturbed(self, value: Any, part: Any) -> Array:
        return value * (1 + jnp.asarray(self.shares)[part]) + jnp.asarray(self.additions)[part]

    def _edges(self) -> Array:
        return jnp.arange(self.shares.size) / self.shares.size

    def _unsorted_knots(self) -> Array:
        own = self.rate.knots() if isinstance(self.rate, Season) else jnp.zeros(0)
        return jnp.concatenate([self._edges(), own])

    def __call__(self, phase: Any) -> Array:
        value = self.rate(phase) if isinstance(self.rate, Season) else self.rate
        return self._perturbed(value, jnp.searchsorted(self._edges(), phase % 1, "right") - 1)

    def average(self) -> Array:
        """Exact while the perturbation is 0, and only a first guess is made from it."""
        return self.rate.average() if isinstance(self.rate, Season) else jnp.asarray(self.rate)

    def extremes(self) -> Array:
        return self.rate.extremes() if isinstance(self.rate, Season) else jnp.zeros(1)

    def knots(self) -> Array:
        return jnp.sort(self._unsorted_knots())

    def piece(self, index: Array) -> Callable[[Array], Array]:
        passed = jnp.argsort(jnp.argsort(self._unsorted_knots())) <= index
        part, own = (flags.sum() - 1 for flags in jnp.split(passed, [self.shares.size]))
        if not isinstance(self.rate, Season):
            return lambda _: self._perturbed(self.rate, part)
        smooth = self.rate.piece(own)
        return lambda phase: self._perturbed(smooth(phase), part)
