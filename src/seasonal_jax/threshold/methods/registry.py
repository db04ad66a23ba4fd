"""The methods by name, and which of them apply to a model."""

import importlib
from typing import Any

from seasonal_jax.errors import InputError, suggest
from seasonal_jax.model.base import Model
from seasonal_jax.threshold.core.method import Method

_CLASSES = {
    "floquet": "Floquet",
    "fourier": "Fourier",
    "continued-fraction": "ContinuedFraction",
    "series": "Series",
    "discretisation": "Discretisation",
}


def _method_class(name: str) -> Any:
    """Each is imported on first use, which keeps the default quick to start."""
    module = importlib.import_module(f"{__package__}.{name.replace('-', '_')}")
    return getattr(module, _CLASSES[name])


def parse_method(spelling: str) -> Method:
    """A method from NAME or NAME:SIZE, as in `fourier:2`."""
    name, colon, size = (part.strip() for part in spelling.partition(":"))
    known = {key.replace("-", ""): key for key in _CLASSES} | {"discretization": "discretisation"}
    found = known.get(name.lower().replace("-", "").replace("_", ""))
    if found is None:
        raise InputError(f"no method {name!r:.40}; {suggest(name, _CLASSES)}")
    if not colon:
        return _method_class(found)()
    if found == "floquet":
        raise InputError("floquet takes no size, as it sizes itself; set its accuracy with rtol")
    if not size.isdecimal() or len(size) > 9:
        raise InputError(f"the size must be a whole number, as in {found}:4, not {size!r:.40}")
    return _method_class(found)(int(size))


def methods_for(model: Model) -> list[Method]:
    """Every method that applies, each sizing itself."""
    methods = (_method_class(name)() for name in _CLASSES)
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
