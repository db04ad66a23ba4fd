"""Who is introduced, and the chance that all their lines die out."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.model import CompartmentModel
from seasonal_jax.model.compartments.vector_field import Dynamics, subset
from seasonal_jax.model.parameters import Condition, as_floats, finite
from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.stochastic.branching_process import SurvivalProbabilities


class Introduction(NamedTuple):
    counts: Array  # of each type; or, with `people`, weights for where each of them is
    people: Array | None

    @property
    def size(self) -> Array:
        return self.counts.sum() if self.people is None else self.people


def checked_introduction(model: CompartmentModel, introduced: Any) -> Any:
    """The user's argument as float arrays: None, one number, or a dict by compartment."""
    if introduced is None:
        return None
    if not isinstance(introduced, Mapping):
        return _with_shape(introduced, (), 'introduced, unless it is a dict such as {"I": 3},')
    structure = Structure.of(model)
    for name in introduced:
        if name not in structure.infected:
            raise InputError(
                f"introduced: {name!r} is not an infected compartment; "
                + suggest(str(name), structure.infected)
            )
    return {
        name: _with_shape(count, structure.shapes[name], f"introduced {name}")
        for name, count in introduced.items()
    }


def _with_shape(value: Any, shape: tuple[int, ...], what: str) -> Any:
    number = as_floats(value)
    if getattr(number, "shape", None) != shape or not np.issubdtype(number.dtype, np.floating):
        kind = f"a number for each group, in shape {shape}" if shape else "one number"
        raise InputError(f"{what} must be {kind}, not {value!r:.40}")
    return number


def introduction(dynamics: Dynamics, introduced: Any) -> Introduction:
    if isinstance(introduced, dict):
        return Introduction(ravel_pytree(dynamics.nobody_infected() | introduced)[0], None)
    initial = subset(dynamics.initial, dynamics.structure.infected)
    return Introduction(ravel_pytree(initial)[0], introduced)


def conditions(who: Introduction) -> list[Condition]:
    name_them = "say who is introduced, as in introduced={'I': 1} or --introduced I=1"
    return [
        (finite(who.size) & (who.counts >= 0).all(), "introduced must be finite and not negative"),
        (who.counts.sum() > 0, f"nobody is infected at first; {name_them}"),
        (
            who.size >= 1 - 64 * epsilon(),
            "the initially infected add up to less than one person; give a number of people, "
            "as in introduced=1 or --introduced 1",
        ),
    ]


def all_die(who: Introduction, fates: SurvivalProbabilities) -> Array:
    """Lines are independent, so their chances multiply."""
    counts = who.counts
    if who.people is not None:
        fates = SurvivalProbabilities(*(jnp.dot(counts / counts.sum(), chance) for chance in fates))
        counts = who.people
    p, q = fates
    unlikely, possible = p < 0.5, q > 0
    logs = jnp.where(
        unlikely, jnp.log1p(-jnp.where(unlikely, p, 0.0)), jnp.log(jnp.where(possible, q, 1.0))
    )
    immortal = jnp.where(~possible & (counts > 0), q * (counts == 1), 1.0)
    return jnp.exp(jnp.sum(counts * logs)) * jnp.prod(immortal)
