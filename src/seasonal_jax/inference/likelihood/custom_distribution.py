"""An observation distribution that the user gives as a function."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from seasonal_jax.errors import InputError
from seasonal_jax.inference.likelihood.distributions import FAMILIES, Family

_CUSTOM = "custom "
_FORM = (
    "a likelihood of your own is a function of (mean), (mean, sd) or (mean, dispersion) that "
    "returns a NumPyro distribution, or anything with its log_prob, variance and sample"
)
_QUANTILE_DRAWS, _NEWTON_STEPS = 2000, 12


def is_custom(family: str) -> bool:
    return family.startswith(_CUSTOM)


@functools.cache
def custom_family(function: Callable[..., Any]) -> str:
    """The name under which `FAMILIES` holds it from now on."""
    given = inspect.signature(function).parameters.values()
    names = [argument.name for argument in given if argument.default is argument.empty]
    if not names or names[1:] not in ([], ["sd"], ["dispersion"]):
        raise InputError(f"{_FORM}; this one takes ({', '.join(names)})")

    def at(mean: Any, noise: Any) -> Any:
        return function(*jnp.broadcast_arrays(mean, noise)[: len(names)])

    probe = at(10.0, 1.0)
    if not all(hasattr(type(probe), name) for name in ("log_prob", "variance", "sample")):
        raise InputError(f"{_FORM}; this one returns a {type(probe).__name__}")
    if not 0 < probe.variance < np.inf:
        raise InputError("a likelihood must have a finite variance; give it lighter tails")

    def sample(random: np.random.Generator, mean: Any, noise: Any) -> Any:
        return np.asarray(at(mean, noise).sample(jax.random.key(random.integers(2**31))))

    def quantile(probability: Any, mean: Any, noise: Any) -> Any:
        means = np.broadcast_to(mean, (_QUANTILE_DRAWS, *np.shape(mean)))
        draws = sample(np.random.default_rng(0), means, noise)
        return np.quantile(draws, np.ravel(probability), axis=0)

    def widened(mean: Array, cv2: Array, noise: Array) -> Array:
        wanted = jnp.log(at(mean, noise).variance + cv2 * mean * mean)

        def newton(_: int, x: Array) -> Array:
            found, slope = jax.jvp(lambda x: jnp.log(at(mean, jnp.exp(x)).variance), (x,), (1.0,))
            return x + jnp.clip((wanted - found) / slope, -3, 3)

        return jnp.exp(lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.log(noise)))

    name = f"{_CUSTOM}{len(FAMILIES)}: {getattr(function, '__name__', 'function')}"
    FAMILIES[name] = Family(
        names[1] if names[1:] else None,
        lambda count, mean, noise: at(mean, noise).log_prob(count),
        lambda mean, noise: at(mean, noise).variance,
        quantile,
        sample,
        lambda mean, _: jnp.full_like(mean, 1.0 * bool(names[1:])),
        widened,
    )
    return name
