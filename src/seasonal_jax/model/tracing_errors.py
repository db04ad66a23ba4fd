"""One line in place of JAX's error, when a model's method needs the value of a traced array."""

import contextlib
import os
import traceback
from collections.abc import Iterator

import jax

from seasonal_jax.errors import InputError

# The first that matches is used: the error for a condition is a kind of the last.
_ADVICE = {
    jax.errors.TracerArrayConversionError: (
        "gives NumPy a value that JAX traces; use jax.numpy, as in jnp.exp(x) for np.exp(x) and "
        "jnp.asarray(table)[i] for table[i]"
    ),
    jax.errors.TracerBoolConversionError: (
        "uses Python's if, and, or, max or min on a value that JAX traces; use jax.numpy, as in "
        "jnp.where(x > 0, a, b) and jnp.maximum(a, b)"
    ),
    jax.errors.TracerIntegerConversionError: (
        "counts or indexes with a value that JAX traces; use jax.numpy, as in "
        "jnp.asarray(table)[i], or annotate a field that is a size as int"
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "indexes by a condition that JAX traces; use jax.numpy, as in jnp.where(x > 0, x, 0)"
    ),
    jax.errors.ConcretizationTypeError: (
        "needs a plain number where JAX traces a value; use jax.numpy in place of math, float and "
        "NumPy's arrays, as in jnp.exp(x) and jnp.array([a, b])"
    ),
}


@contextlib.contextmanager
def explain_tracing_errors(where: str, method: str) -> Iterator[None]:
    """Put this round a call of the user's `method`. Other errors pass unchanged."""
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        # NumPy wraps JAX's error in its own when a traced value is assigned to an element.
        for kind, advice in _ADVICE.items():
            if isinstance(error, kind) or isinstance(error.__cause__, kind):
                raise InputError(f"{where}{method}{_line(error, method)} {advice}") from None
        raise


def _line(error: Exception, method: str) -> str:
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == method]
    if not frames:
        return ""
    return f" ({os.path.basename(frames[-1].filename)}, line {frames[-1].lineno})"
