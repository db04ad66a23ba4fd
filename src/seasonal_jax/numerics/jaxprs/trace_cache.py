"""Keeping traced programs between runs, which JAX's compilation cache does not.

A program is kept only if no code of the user's goes into it. Its key can then hold all that it
depends on: this package's source, the libraries' versions, JAX's settings and the arguments' form.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import sys
import zlib
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax import export

from seasonal_jax.cache import traced_folder
from seasonal_jax.files import scratch_beside
from seasonal_jax.numerics.ode.solver_choice import chosen_solver
from seasonal_jax.numerics.xla import WORKAROUNDS

P = ParamSpec("P")
T = TypeVar("T")

_LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "optax", "numpy", "scipy")
_KNOWN_CODE = {"seasonal_jax", *_LIBRARIES, "builtins", "collections", "copyreg", "functools"}
_BYTES, _SUFFIX = 2**27, ".seasonal-jax"


class _Slot(NamedTuple):
    """Where an array stands in a result."""

    position: int


class _KnownCodePickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        # A library's wrapper may be pickled by the name of the user's function that it wraps.
        kind = obj if isinstance(obj, type) else type(obj)
        for module in (kind.__module__, getattr(obj, "__module__", None) or "builtins"):
            if str(module).partition(".")[0] not in _KNOWN_CODE:
                raise pickle.PicklingError(f"the code of {module} may change between runs")
        return NotImplemented


def _pickled(value: Any) -> bytes:
    pickler = _KnownCodePickler(buffer := io.BytesIO())
    pickler.fast = True  # or the bytes would depend on which equal objects are shared
    pickler.dump(value)
    return buffer.getvalue()


@functools.cache
def _code_digest() -> str:
    digest = hashlib.sha256(repr([sys.version, WORKAROUNDS, *map(version, _LIBRARIES)]).encode())
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def with_trace_cache(function: Callable[P, T]) -> Callable[P, T]:
    """For a function of a module, directly under the outermost `jit`, with no other transformation.

    With `use_cache`, a program from an earlier run stands in for it.
    """
    name = f"{function.__module__}.{getattr(function, '__qualname__', '<partial>')}"

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        folder = traced_folder()
        if folder is None or "<" in name or not jax.config.values["jax_enable_compilation_cache"]:
            return function(*arguments, **options)
        leaves, structure = jax.tree.flatten((arguments, options))
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        try:
            form = [repr(jax.typeof(x)) if eqx.is_array(x) else (x,) for x in leaves]
            settings = repr(sorted(jax.config.values.items())), jax.default_backend()
            key = _pickled((_code_digest(), name, settings, chosen_solver(), structure, form))
            path = folder / (hashlib.sha256(key).hexdigest() + _SUFFIX)
            found = _read(path) or _written(path, _traced(function, leaves, structure))
        except Exception:  # it cannot be kept, or has an error that the plain call raises too
            return function(*arguments, **options)
        program, result = found
        values = program.call(*arrays)
        return jax.tree.map(
            lambda x: values[x.position] if isinstance(x, _Slot) else x,
            result,
            is_leaf=lambda x: isinstance(x, _Slot),
        )

    return call


def _traced(function: Callable[..., Any], leaves: list[Any], structure: Any) -> bytes:
    forms = []

    def flat(*arrays: Any) -> list[Any]:
        given = iter(arrays)
        arguments, options = structure.unflatten(
            next(given) if eqx.is_array(leaf) else leaf for leaf in leaves
        )
        found: list[Any] = []

        def slot(leaf: Any) -> Any:
            if not eqx.is_array(leaf):
                return leaf
            found.append(leaf)
            return _Slot(len(found) - 1)

        forms.append(jax.tree.map(slot, function(*arguments, **options)))
        return found

    kinds = [jax.typeof(leaf) for leaf in leaves if eqx.is_array(leaf)]
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in kinds]
    program = export.export(jax.jit(flat))(*shapes)
    return zlib.compress(_pickled((bytes(program.serialize()), forms[0])), 1)


def _unpacked(content: bytes) -> tuple[export.Exported, Any]:
    program, result = pickle.loads(zlib.decompress(content))
    return export.deserialize(bytearray(program)), result


def _read(path: Path) -> tuple[export.Exported, Any] | None:
    """None if it is missing or damaged, which zlib's checksum shows."""
    try:
        found = _unpacked(path.read_bytes())
        os.utime(path)
    except (OSError, zlib.error):
        return None
    return found


def _written(path: Path, content: bytes) -> tuple[export.Exported, Any]:
    """Write it, and remove the programs that were used longest ago."""
    with contextlib.suppress(OSError):  # without a cache a run is only slower
        with scratch_beside(path) as scratch:
            scratch.write_bytes(content)
            os.replace(scratch, path)
        size = 0
        for entry in sorted(path.parent.glob(f"*{_SUFFIX}"), key=os.path.getmtime, reverse=True):
            if (size := size + entry.stat().st_size) > _BYTES:
                entry.unlink()
    return _unpacked(content)
