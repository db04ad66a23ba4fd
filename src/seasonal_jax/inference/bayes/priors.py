"""A prior for each free parameter: NumPyro distributions, given as such or as text."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seasonal_jax.errors import InputError, error_prefix, suggest
from seasonal_jax.extras import require_extra
from seasonal_jax.inference.likelihood.parameter_names import resolve
from seasonal_jax.inference.likelihood.parameter_transforms import Floats, Space
from seasonal_jax.inference.mle.result import FitDetails
from seasonal_jax.model.io.expressions import constant

# NumPyro's class and its arguments, each with whether it must be above 0.
_FORMS = {
    "normal": ("Normal", {"mean": False, "sd": True}),
    "lognormal": ("LogNormal", {"log_median": False, "log_sd": True}),
    "halfnormal": ("HalfNormal", {"scale": True}),
    "uniform": ("Uniform", {"low": False, "high": False}),
    "loguniform": ("LogUniform", {"low": True, "high": True}),
    "exponential": ("Exponential", {"rate": True}),
    "gamma": ("Gamma", {"shape": True, "rate": True}),
    "beta": ("Beta", {"a": True, "b": True}),
}
# The prior of a phase is wrapped: summed over these whole periods.
_TURNS = np.arange(-4.0, 5.0)


class Prior(NamedTuple):
    distribution: Any
    text: str
    # The range sampled: the support within the parameter's bounds, or one turn of a phase.
    low: float
    high: float


class Priors(eqx.Module):
    """The joint prior, and a map from the whole real line onto each parameter's range."""

    distributions: tuple[Any, ...]
    low: Floats
    high: Floats
    unit: Floats
    wraps: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, priors: list[Prior], space: Space) -> None:
        # As arrays, so that other numbers in a prior cause no new trace.
        self.distributions = tuple(
            jax.tree.map(lambda x: np.asarray(x, float) if np.isscalar(x) else x, p.distribution)
            for p in priors
        )
        self.low, self.high = np.array([[p.low, p.high] for p in priors], float).T
        self.unit = np.where(space.unit == 0, 1.0, space.unit)
        self.wraps = tuple(space.wraps.tolist())

    def values(self, point: Array) -> tuple[Array, Array]:
        """The parameters at a point of the sampler, and the log of the map's Jacobian there."""
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        low, high = jnp.where(has_low, self.low, 0.0), jnp.where(has_high, self.high, 0.0)
        grown = jnp.exp(jnp.where(has_low ^ has_high, point, 0.0))
        cases = [has_low & has_high, has_low, has_high]
        within = jnp.minimum(low + (high - low) * jax.nn.sigmoid(point), high)
        values = jnp.select(cases, [within, low + grown, high - grown], self.unit * point)
        log_slope = jax.nn.log_sigmoid(point) + jax.nn.log_sigmoid(-point)
        return values, jnp.select(cases, [log_slope, point, point], 0.0).sum()

    def point_near(self, values: Floats) -> Floats:
        """The inverse of `values`; a value on or past an end of its range is moved inside."""
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        width = self.high - self.low
        room = np.where(has_low & has_high, width, np.maximum(abs(values), self.unit))
        with np.errstate(all="ignore"):
            values = np.where(values <= self.low, self.low + room / 100, values)
            values = np.where(values >= self.high, self.high - room / 100, values)
            above, below = np.log(values - self.low), np.log(self.high - values)
            cases = [has_low & has_high, has_low, has_high]
            return np.select(cases, [above - below, above, below], values / self.unit)

    def log_density(self, values: Array) -> Array:
        """Up to a constant, because a prior that bounds truncate is not renormalised."""
        pairs = enumerate(zip(self.distributions, self.wraps, strict=True))
        terms = [_wrapped(d, values[i]) if w else d.log_prob(values[i]) for i, (d, w) in pairs]
        return jnp.stack(terms).sum()


def _wrapped(distribution: Any, phase: Array) -> Array:
    phases = phase + _TURNS
    inside = distribution.support(phases)
    densities = distribution.log_prob(jnp.where(inside, phases, phases[jnp.argmax(inside)]))
    return jax.nn.logsumexp(jnp.where(inside, densities, -jnp.inf))


def priors_of(details: FitDetails, given: Mapping[str, Any] | None) -> list[Prior]:
    """One for each free parameter, in order. The most specific name that covers it decides."""
    if not isinstance(given, Mapping | None):
        raise InputError(f'priors must be like {{"gamma": "normal(52, 5)"}}, not {given!r:.40}')
    spec, space = details.spec, details.problem.space
    asked = {resolve(spec, name): prior for name, prior in (given or {}).items()}
    free = [resolve(spec, name) for name in space.names]
    if len(spec.tables) == 1:
        asked = {name._replace(series=None): prior for name, prior in asked.items()}
    for name in asked:
        if not any(map(name.covers, free)):
            spelt = name.spelt(spec.model)
            raise InputError(f"{spelt} has a prior but is not free; {suggest(spelt, space.names)}")
    specific = sorted(asked, key=lambda name: (name.series is None, -len(name.target)))
    found = []
    for index, name in enumerate(free):
        own = next((asked[key] for key in specific if key.covers(name)), None)
        with error_prefix(f"the prior of {space.names[index]}: "):
            distribution, text = _distribution(_default(details, index) if own is None else own)
            low, high = _range(distribution, space, index, details.estimates[index])
        found.append(Prior(distribution, text + " (default)" * (own is None), low, high))
    return found


def _default(details: FitDetails, index: int) -> str:
    """Proper, and nearly flat from the first guess to the estimate: either may be far out."""
    space, estimate = details.problem.space, float(details.estimates[index])
    low, high, guess, unit = (x[index] for x in (space.low, space.high, space.guess, space.unit))
    if space.wraps[index]:
        return "uniform(0, 1)"
    if space.free[index].is_dispersion:
        return "lognormal(log(10), 2)"
    if math.isfinite(high - low):
        kind = "loguniform" if low > 0 and not unit else "uniform"
        return f"{kind}({low:.12g}, {high:.12g})"
    if unit:
        return f"normal({(guess + estimate) / 2:.6g}, {4 * unit + abs(estimate - guess) / 2:.3g})"
    # The data give only an upper limit, and in the log the posterior would be a long plateau.
    found = details.parameters[space.names[index]]
    if low == 0 and found.low < found.high / 1e3 < math.inf:
        return f"halfnormal({2 * found.high:.3g})"
    if low == 0 and not found.method and details.covariance[index, index] > 4:
        return f"halfnormal({2 * max(guess, estimate) + space.shift[index]:.3g})"
    first = math.log(guess + space.shift[index])
    gap = max(math.log(max(estimate + space.shift[index], 1e-300)) - first, -20)
    return f"lognormal(log({math.exp(first + gap / 2):.3g}), {3 + abs(gap) / 2:.2g})"


def _distribution(prior: Any) -> tuple[Any, str]:
    library = require_extra("numpyro.distributions", "bayes")
    if isinstance(prior, str):
        kind, arguments = _parse(prior)
        return getattr(library, kind)(*arguments), prior.strip()
    if not isinstance(prior, library.Distribution):
        raise InputError(
            f'give text such as "normal(52, 5)" or a NumPyro distribution, not {prior!r:.40}'
        )
    if prior.shape() or prior.support.is_discrete:
        raise InputError("it must be a continuous distribution of one number")
    numbers = (getattr(prior, name, None) for name in prior.arg_constraints)
    shown = ", ".join(f"{float(x):g}" for x in numbers if x is not None and not np.ndim(x))
    return prior, f"{type(prior).__name__}({shown})"


def _parse(text: str) -> tuple[str, list[float]]:
    found = re.fullmatch(r"([A-Za-z_ -]{1,30})\((.*)\)", text.strip())
    if not found:
        raise InputError(f"write it like normal(52, 5), not {text!r:.60}")
    name = re.sub("[_ -]", "", found[1].lower())
    if name not in _FORMS:
        raise InputError(f"no distribution {name!r}; {suggest(name, _FORMS)}")
    (kind, wanted), parts = _FORMS[name], found[2].split(",")
    form = f"{name}({', '.join(wanted)})"
    if len(parts) != len(wanted):
        raise InputError(f"write {form}, not {text!r:.60}")
    numbers = list(map(constant, parts))
    for (argument, positive), number in zip(wanted.items(), numbers, strict=True):
        if positive and not number > 0:
            raise InputError(f"{argument} must be above 0 in {form}")
    if "high" in wanted and not numbers[0] < numbers[1]:
        raise InputError(f"low must be below high in {form}")
    if name == "lognormal" and abs(numbers[0]) > 100:
        raise InputError(f"{form} takes a logarithm; write lognormal(log({numbers[0]:g}), ...)")
    return kind, numbers


def _range(distribution: Any, space: Space, index: int, estimate: float) -> tuple[float, float]:
    least = float(getattr(distribution.support, "lower_bound", -math.inf))
    most = float(getattr(distribution.support, "upper_bound", math.inf))
    if space.wraps[index]:
        if most - least >= 1:
            return estimate - 0.5, estimate + 0.5
        if max(-least, most) > 2:
            raise InputError("a peak is a share of the period, so give it a range near 0 to 1")
        turns = round(estimate - (least + most) / 2)
        return least + turns, most + turns
    low, high = max(least, space.low[index]), min(most, space.high[index])
    if not low < high:
        raise InputError(
            f"it lies from {least:g} to {most:g}, outside the parameter's bounds, "
            f"{space.low[index]:g} to {space.high[index]:g}; change one of them"
        )
    return low, high
