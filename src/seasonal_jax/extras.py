"""Optional dependencies."""

import importlib
from types import ModuleType

from seasonal_jax.errors import InputError


def require_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra of this package brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module}, which cannot be imported ({error}); "
            f'run pip install "seasonal-jax[{extra}]"'
        ) from error
