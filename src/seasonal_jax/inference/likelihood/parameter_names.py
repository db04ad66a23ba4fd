"""What a parameter's name refers to, and its natural range."""

import math
import re
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.inference.likelihood.parameter_transforms import ParameterRange, default_range
from seasonal_jax.inference.likelihood.series import SEASONAL
from seasonal_jax.inference.likelihood.specification import Specification, require_series
from seasonal_jax.model.base import Model, entries_of, path_of
from seasonal_jax.model.groups.axes import split_labels
from seasonal_jax.model.groups.dotted_names import by_position, head_of
from seasonal_jax.model.noise.terms import NOISE, NoiseTerm
from seasonal_jax.model.parameters import children_of
from seasonal_jax.model.seasons import Campaign, Cosine, roles

# Written before one of these names, it means the observation's even if the model has one too.
PREFIX = "observation."

# Above this dispersion, counts are Poisson for every purpose.
_POISSON_LIKE = 1e8

OBSERVATION = {
    "reporting": ParameterRange(1.0, 0.0, 1.0),
    "reporting_delay": ParameterRange(0.0, 0.0, math.inf),
    "background": ParameterRange(0.0, 0.0, math.inf),
    "population": ParameterRange(1.0, 0.0, math.inf),
    # Low, so that a poor first guess is still drawn towards the data.
    "dispersion": ParameterRange(2.0, 0.0, _POISSON_LIKE),
    "sd": ParameterRange(1.0, 0.0, math.inf),
}

# These stay fixed when a whole season is free. They go by name, since a user's class has no roles.
_BREAKPOINTS = ("breaks", "phases", "times")


class Name(NamedTuple):
    target: str
    of_model: bool
    series: str | None  # the one after `@`

    def covers(self, other: "Name") -> bool:
        """Whether this is `other`, or the season or array that holds it."""
        within = f"{other.target}.".startswith((f"{self.target}.", f"{self.target}["))
        return within and self.of_model == other.of_model and self.series in (None, other.series)

    def spelt(self, model: Model) -> str:
        hidden = not self.of_model and head_of(self.target) in model.children()
        return PREFIX * hidden + self.target + (f"@{self.series}" if self.series else "")


def resolve(spec: Specification, text: str) -> Name:
    target, at, series = (part.strip() for part in str(text).partition("@"))
    if at:
        require_series(series, spec.tables, f"{text}: ")
    own = spec.model.children()
    if head_of(target) in own:
        return Name(_usual_spelling(spec.model, target), True, series or None)
    # Like a parameter by group, `reporting.1-4` is that of the series 1-4.
    head, _, label = target.removeprefix(PREFIX).partition(".")
    if head in OBSERVATION and label in spec.tables and not at:
        return Name(head, False, label)
    if head in SEASONAL and label:
        return Name(".".join(by_position(target.removeprefix(PREFIX))), False, series or None)
    if target.removeprefix(PREFIX) in OBSERVATION:
        return Name(target.removeprefix(PREFIX), False, series or None)
    if head == NOISE:
        raise InputError(f"the model has no noise, so no {target}; add some, as in --noise beta")
    known = dict.fromkeys([*spec.model.parameters, *own, *OBSERVATION])
    raise InputError(f"{spec.model.where}no parameter {target!r}; {suggest(target, known)}")


def _usual_spelling(model: Model, target: str) -> str:
    if not model._axes_of(head_of(target)):
        return ".".join(by_position(target))
    if not path_of(model, target)[-1].isdecimal():
        return target
    first, *others = entries_of(model, target)
    stem, labels = split_labels(target)
    return ".".join([stem, *labels]) if others else first


def numbers_under(model: Model, target: str) -> list[str]:
    """The dotted name of each single number in a parameter, a season or an array."""
    found = _numbers(model, model.get(target), target)
    if not found:
        raise InputError(f"{target} holds no number to estimate; leave it out of the free ones")
    return found


def _numbers(model: Model, node: Any, name: str) -> list[str]:
    if eqx.is_inexact_array(node):
        return entries_of(model, name)
    children = {key: child for key, child in children_of(node).items() if key not in _BREAKPOINTS}
    return [
        found
        for key, child in children.items()
        for found in _numbers(model, child, f"{name}.{key}")
    ]


def model_range(model: Model, target: str) -> tuple[ParameterRange, bool]:
    """The range of one number of a model, and whether that range is a hard limit."""
    guess = float(model.get(target))
    owner_name, _, field = re.sub(r"(\.\d+)+$", "", ".".join(path_of(model, target))).rpartition(
        "."
    )
    owner = model.get(owner_name) if owner_name else model
    role = roles(owner).get(field)
    if isinstance(owner, NoiseTerm) and field == "memory":
        # Below this range the noise is white, and above it a constant.
        shortest, longest = (float(model.period) * x for x in (1 / 365, 100))
        return ParameterRange(guess, min(shortest, guess), max(longest, guess)), False
    if isinstance(owner, Cosine) and role == "variation":
        return ParameterRange(abs(guess), 0.0, 1.0, unit=0.5), True
    if isinstance(owner, Cosine | Campaign) and role == "phase":
        return ParameterRange(guess, -math.inf, math.inf, unit=0.125, wraps=True), False
    if role == "variation":
        return ParameterRange(guess, -math.inf, math.inf, unit=0.25), False
    if role == "phase":
        return ParameterRange(guess, 0.0, 1 - 1e-9, unit=0.0625), True
    if role == "duration":
        return ParameterRange(guess, 0.0, 1.0, unit=0.125), True
    if role == "log":
        return ParameterRange(guess, -math.inf, math.inf, unit=0.5), False
    if role == "level" and np.min(knots := getattr(owner, field)) < 0 and np.ndim(knots):
        # One negative knot shows that the others may be negative too.
        return ParameterRange(guess, -math.inf, math.inf, unit=float(np.mean(abs(knots)))), False
    if role == "time":
        return ParameterRange(guess, -math.inf, math.inf, unit=float(model.period) / 16), False
    return default_range(guess), False
