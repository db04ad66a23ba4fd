"""The functions of expressions that NumPy does not have.

Each jump is a comparison and each kink a `maximum` or a comparison, which is how the solver finds
them. `xp` is NumPy where the parser folds constants.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp

Maximum = Callable[[Any, Any], Any]


def step(x: Any, xp: ModuleType = jnp) -> Any:
    """Heaviside's function, 1 from x = 0 on. A comparison alone would hide a NaN."""
    return xp.where(xp.isnan(x), xp.nan, xp.where(xp.greater_equal(x, 0), 1.0, 0.0))


def logistic(x: Any, xp: ModuleType = jnp) -> Any:
    """1 / (1 + exp(−x)). Written so in JAX, its derivative would be NaN where exp overflows."""
    return jax.nn.sigmoid(x) if xp is jnp else 1 / (1 + xp.exp(-x))


def briere(
    temperature: Any, c: Any, low: Any, high: Any, maximum: Maximum, xp: ModuleType = jnp
) -> Any:
    """c T (T − low) √(high − T) between `low` and `high`, and 0 outside."""
    warm, too_hot = maximum(temperature, low), xp.greater_equal(temperature, high)
    # The root never sees 0 or less, where its derivative would make the whole gradient NaN.
    root = xp.sqrt(xp.where(too_hot, 1.0, high - temperature))
    return xp.where(too_hot, 0.0, c * warm * (warm - low) * root)


def quadratic(temperature: Any, c: Any, low: Any, high: Any, maximum: Maximum) -> Any:
    """c (T − low) (high − T) between `low` and `high`, and 0 outside."""
    return c * maximum(temperature - low, 0.0) * maximum(high - temperature, 0.0)


def own_functions(maximum: Maximum, xp: ModuleType = jnp) -> dict[str, Callable[..., Any]]:
    """The functions above by name, as an expression calls them."""
    return {
        "step": lambda x: step(x, xp),
        "logistic": lambda x: logistic(x, xp),
        "briere": lambda t, c, low, high: briere(t, c, low, high, maximum, xp),
        "quadratic": lambda t, c, low, high: quadratic(t, c, low, high, maximum),
    }
