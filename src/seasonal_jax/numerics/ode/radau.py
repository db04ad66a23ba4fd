"""One step of the implicit Radau IIA method of seven stages and order 13, for stiff systems.

Diffrax's implicit solvers are of order 5 at most, and their derivatives need host callbacks. Here
the stages take a fixed number of simplified Newton iterations, which any mode can differentiate.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

_STAGES, _ITERATIONS = 7, 10


def _tableau() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes, and the weights that give a polynomial's integrals to them and its value at 0."""
    # From NumPy 2.5 on, real roots come as complex numbers.
    points = np.real(legendre.legroots(np.append(np.zeros(_STAGES - 1), [-1, 1])))
    points[-1] = 1.0
    basis = np.linalg.inv(legendre.legvander(points, _STAGES - 1))
    integrals = legendre.legval(points, legendre.legint(basis, lbnd=-1, scl=0.5)).T
    return (points + 1) / 2, integrals, legendre.legvander([-1.0], _STAGES - 1)[0] @ basis


_NODES, _WEIGHTS, _AT_START = _tableau()
# The weights' eigenvalues are one real number and three conjugate pairs. One of each pair will do.
_VALUES, _VECTORS = np.linalg.eig(_WEIGHTS)
_KEPT = np.argsort(np.imag(_VALUES))[_STAGES // 2 :]
_TO_EIGENBASIS = np.linalg.inv(_VECTORS)[_KEPT]
_FROM_EIGENBASIS = _VECTORS[:, _KEPT] * np.where(np.imag(_VALUES[_KEPT]) > 0, 2, 1)
_SLOPE_AT_START = _AT_START @ np.linalg.inv(_WEIGHTS)


def radau_step(
    field: Callable[[Array, Array], Array], t: Array, y: Array, h: Array
) -> tuple[Array, Array, Array]:
    """The vector at t + h, its error, which is of order h⁸, and the fastest per-capita rate."""
    jacobian = jax.jacfwd(field, 1)(*lax.stop_gradient((t + h / 2, y)))
    jacobian = lax.stop_gradient(jnp.where(jnp.isfinite(jacobian), jacobian, 0.0))
    # With rows so weighted, pivoting never mixes a large component's rounding into a tiny one.
    rows = lax.stop_gradient(lax.rsqrt(abs(y) + jnp.finfo(y.dtype).tiny))
    matrices = jnp.eye(y.size) - lax.stop_gradient(h) * _VALUES[_KEPT, None, None] * jacobian
    inverses = jnp.linalg.inv(rows[:, None] * matrices) * rows
    times = t + h * np.append(0.0, _NODES)

    def iterate(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        changes = carry[0]
        slopes = jax.vmap(field)(times, y + jnp.pad(changes, [(1, 0), (0, 0)]))
        residual = _combined(_TO_EIGENBASIS, h * _combined(_WEIGHTS, slopes[1:]) - changes)
        solved = jnp.sum(inverses * residual[:, None, :], axis=2)
        correction = _combined(_FROM_EIGENBASIS, solved).real
        return (changes + correction, correction[-1], slopes[0]), None

    first = (jnp.zeros((_STAGES, y.size), y.dtype), jnp.zeros_like(y), jnp.zeros_like(y))
    changes, unconverged, slope = lax.scan(iterate, first, length=_ITERATIONS)[0]
    # The defect of the collocation polynomial at the start, damped where the system is stiff.
    defect = h * slope - _combined(_SLOPE_AT_START[None], changes)[0]
    error = float(np.real(_VALUES[_KEPT[0]])) * jnp.sum(inverses[0].real * defect, axis=1)
    return y + changes[-1], abs(error) + abs(unconverged), jnp.max(-jnp.diagonal(jacobian))


def _combined(weights: np.ndarray, rows: Array) -> Array:
    return jnp.sum(jnp.asarray(weights)[:, :, None] * rows, axis=1)
