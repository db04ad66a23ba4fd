"""R0, growth rate, final size and fits for epidemics with seasons.

The public names are those of `__init__.pyi` and of `seasonal_jax.plot`; every other module is
private. Each loads on first use, so that importing the package costs almost nothing.
"""

import os as _os
import sys as _sys
import warnings as _warnings

import lazy_loader as _lazy_loader

__version__ = "0.2.0"

if "JAX_ENABLE_X64" not in _os.environ:
    if "jax" in _sys.modules:
        _sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        _os.environ["JAX_ENABLE_X64"] = "1"
elif (
    _os.environ["JAX_ENABLE_X64"].lower() in ("1", "true", "t", "yes", "y", "on")
    and "jax" in _sys.modules
    and not _sys.modules["jax"].config.jax_enable_x64
):
    _warnings.warn(
        "JAX is in float32 although JAX_ENABLE_X64 asks for float64, so answers are less accurate; "
        'set it before importing JAX, or call jax.config.update("jax_enable_x64", True)',
        stacklevel=2,
    )

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
