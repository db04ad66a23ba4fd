"""The methods by name, and which of them apply to a model."""

from typing import Any

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.model.base import Model
from seasonal_jax.threshold.core.method import Method


def _classes() -> dict[str, Any]:
    """By name. They are imported on first use, which keeps the default quick to start."""
    from seasonal_jax.threshold.methods.continued_fraction import ContinuedFraction
    from seasonal_jax.threshold.methods.discretisation import Discretisation
    from seasonal_jax.threshold.methods.floquet import Floquet
    from seasonal_jax.threshold.methods.fourier import Fourier
    from seasonal_jax.threshold.methods.series import Series

    return {x.name: x for x in (Floquet, Fourier, ContinuedFraction, Series, Discretisation)}


def parse_method(spelling: str) -> Method:
    """A method from NAME or NAME:SIZE, as in `fourier:2`."""
    name, colon, size = (part.strip() for part in spelling.partition(":"))
    known = {key.replace("-", ""): key for key in _classes()} | {"discretization": "discretisation"}
    found = known.get(name.lower().replace("-", "").replace("_", ""))
    if found is None:
        raise InputError(f"no method {name!r:.40}; {suggest(name, _classes())}")
    if not colon:
        return _classes()[found]()
    if found == "floquet":
        raise InputError("floquet takes no size, as it sizes itself; set its accuracy with rtol")
    if not size.isdecimal() or len(size) > 9:
        raise InputError(f"the size must be a whole number, as in {found}:4, not {size!r:.40}")
    return _classes()[found](int(size))


def methods_for(model: Model) -> list[Method]:
    """Every method that applies, each sizing itself."""
    methods = (kind() for kind in _classes().values())
    return [method for method in methods if method.obstacle(model) is None]


def require_applicable(method: Any, model: Model) -> None:
    if not isinstance(method, Method):
        raise InputError(
            f"method must be a method, such as sj.Floquet() or sj.Fourier(), not {method!r:.40}"
        )
    if obstacle := method.obstacle(model):
        others = ", ".join(other.name for other in methods_for(model))
        raise InputError(
            f"{model.where}the method {method.name} does not apply: {obstacle}; use {others}"
        )
