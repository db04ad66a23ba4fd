"""A digest of values and of the code that uses them, the same in every process.

A function is followed into its defaults, its closure and the globals that it names, because any of
them can change its result. Installed code is known by its name. A pickle would not do: it names a
function without its body, and its bytes depend on which equal objects are shared.

The library's own objects go by their `stable_names`. A digest that reaches any other part of the
library, as through a `Fit` in a closure, holds for this version alone, and starts with its number.
"""

import functools
import hashlib
import os
import re
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from seasonal_jax import __version__
from seasonal_jax.sweeps.stable_names import NAMESPACE_OF

_MAX_DEPTH = 150
_PACKAGE = str(Path(__file__).parents[1])
_THIS_VERSION = f"{__version__}:"
_SITE = (
    _PACKAGE,
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    "<frozen",
)
_FOUNDATIONS = (
    *("jax", "jaxlib", "jaxtyping", "equinox", "diffrax", "lineax", "optimistix", "optax"),
    *("numpy", "scipy", "ml_dtypes", "pandas", "xarray", "numpyro"),
)
_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...), np.dtype)
# What Python, dataclasses and pickling keep in a class for their own use.
_BOOKKEEPING = ("_abc_", "__")


def fingerprint(value: Any) -> str:
    private: list[Any] = []
    digest = _digest(value, (), private)
    return _THIS_VERSION + digest if private else digest


def comparable(stored: str, digest: str) -> bool:
    """Whether a difference between a stored digest and a new one shows that the values differ."""
    return stored.startswith(_THIS_VERSION) or not digest.startswith(_THIS_VERSION)


def _digest(value: Any, parents: tuple[int, ...], private: list[Any]) -> str:
    digest = hashlib.sha256()

    def add(value: Any, parents: tuple[int, ...]) -> None:
        if _is_private(value):
            private.append(value)
        if isinstance(value, np.ndarray | np.generic | jax.Array) and _plain_array(value):
            array = np.asarray(value, order="C")
            digest.update(f"{array.dtype}{array.shape}".encode())
            digest.update(array.reshape(-1).view(np.uint8).data)
        elif isinstance(value, _ATOMS):
            digest.update(f"{value!r},".encode())
        elif id(value) in parents or len(parents) > _MAX_DEPTH:
            digest.update(b"again,")
        elif isinstance(value, set | frozenset):
            add(sorted(_digest(item, (*parents, id(value)), private) for item in value), parents)
        else:
            digest.update(f"{type(value).__name__}(".encode())
            for part in _parts(value):
                add(part, (*parents, id(value)))
            digest.update(b")")

    add(value, parents)
    return digest.hexdigest()


def _plain_array(value: Any) -> bool:
    dtype = value.dtype
    return isinstance(dtype, np.dtype) and not dtype.hasobject and not np.ma.isMaskedArray(value)


def _installed_paths() -> tuple[str, ...]:
    return _SITE + libraries_outside_site()


def libraries_outside_site() -> tuple[str, ...]:
    """The packages on `PYTHONPATH`, as an HPC module gives them, that are not the user's own."""
    return _libraries_in(tuple(map(str, sys.path)))


@functools.cache
def _libraries_in(entries: tuple[str, ...]) -> tuple[str, ...]:
    found = []
    for entry in (x for x in map(os.path.abspath, entries) if not x.startswith(_SITE)):
        # An installer leaves a RECORD; the libraries that we stand on may come without one.
        names = {name for name in _FOUNDATIONS if Path(entry, name, "__init__.py").is_file()}
        for record in Path(entry).glob("*.dist-info/RECORD"):
            lines = record.read_text("utf-8", "replace").splitlines()
            names.update(re.split("[/,]", line)[0] for line in lines)
        paths = [os.path.join(entry, name) for name in names - {"", ".", ".."}]
        found += [path + os.sep * os.path.isdir(path) for path in paths]
    return tuple(found)


def _installed(module: types.ModuleType | None) -> bool:
    if module is None or module.__name__ == "__main__":
        return False
    return (getattr(module, "__file__", None) or _PACKAGE).startswith(_installed_paths())


def _importable(value: Any) -> bool:
    """Whether its name alone finds this very object in an installed module."""
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if not (isinstance(module, str) and isinstance(name, str)):
        return False
    home = sys.modules.get(module)
    found = functools.reduce(lambda node, part: getattr(node, part, None), name.split("."), home)
    return found is value and _installed(home)


def _namespace(value: Any) -> str | None:
    """Of an importable object. The library's have none unless their name is stable."""
    if value.__module__.partition(".")[0] != "seasonal_jax":
        return value.__module__
    return NAMESPACE_OF.get(value.__qualname__.partition(".")[0])


def _is_private(value: Any) -> bool:
    if isinstance(value, types.CodeType):
        return value.co_filename.startswith(_PACKAGE)
    return callable(value) and _importable(value) and _namespace(value) is None


def _parts(value: Any) -> Any:
    if type(value) in (list, tuple):
        return value
    if isinstance(value, dict | types.MappingProxyType):
        return value.items()
    if isinstance(value, jax.Array):
        return [jax.random.key_data(value)]
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if callable(value) and _importable(value):
        return [_namespace(value), value.__qualname__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, type):
        own = vars(value).items()
        kept = {k: v for k, v in own if k == "__call__" or not k.startswith(_BOOKKEEPING)}
        return [value.__name__, value.__bases__, sorted(kept.items())]
    if callable(value) and (wrapped := getattr(value, "__wrapped__", None)) is not None:
        return [wrapped]
    if callable(value) and isinstance(inner := getattr(value, "fn", None), types.FunctionType):
        return [inner, getattr(value, "__dict__", None)]
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # a lock, a socket or the like, which holds no number
        return [type(value)]
    if isinstance(reduced, str):
        return [reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _function_parts(function: types.FunctionType) -> Iterator[Any]:
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
    names = sorted(_names(function.__code__))
    reached = []
    for cell in function.__closure__ or ():
        try:
            reached.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            continue
    if not function.__code__.co_filename.startswith(_installed_paths()):
        reached += [function.__globals__[name] for name in names if name in function.__globals__]
    modules = set()
    # The list grows as `settings.threshold` is followed into the user's own modules.
    for value in reached:
        if isinstance(value, types.ModuleType) and not _installed(value) and value not in modules:
            modules.add(value)
            reached += [vars(value)[name] for name in names if name in vars(value)]
        yield value


def _names(code: types.CodeType) -> set[str]:
    inner = [_names(const) for const in code.co_consts if isinstance(const, types.CodeType)]
    return set(code.co_names).union(*inner)
