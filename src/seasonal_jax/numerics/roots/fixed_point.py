"""The attracting fixed point of a map on non-negative vectors, by Newton's method.

The map may conserve totals. Newton's method then uses the Drazin inverse of 1 − Jacobian, which
moves only in the directions that the map contracts.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.status import Status, first_failure, status_unless
from seasonal_jax.numerics.xla.small_matrices import product

_MAX_ITERATIONS = 200
# A Newton step that lowers a scale to this share of the image's is on its way to 0.
_VANISHED = 1e-7

# point -> (image, (its relative error, a status))
Map = Callable[[Array], tuple[Array, tuple[Array, Array]]]


class FixedPoint(NamedTuple):
    point: Array
    inverse: Array  # of 1 − Jacobian, in the contracting directions
    conserved: Array  # the projector on the other directions; NaN unless they are plain totals
    error: Array  # relative
    status: Array

    def corrected(self, point: Array, residual: Array, origin: Array) -> Array:
        """A Newton step towards the fixed point that has the totals of `origin`."""
        return point + self.inverse @ residual + self.conserved @ (origin - point)


def _projector(gap: Array) -> Array:
    """The spectral projector on the eigenvalues of `gap` that are too small to tell from 0."""
    small = epsilon() ** 0.4
    near = small * jnp.linalg.inv(small * jnp.eye(len(gap)) + gap)

    def sharpen(_: int, p: Array) -> Array:
        return product(product(p, p), 3 * jnp.eye(len(gap)) - 2 * p)

    return lax.fori_loop(0, 6, sharpen, near)


def drazin_inverse(matrix: Array, projector: Array) -> Array:
    """The inverse in all directions but those of the matrix's null space, given its projector."""
    return jnp.linalg.inv(matrix + projector) - projector


def _are_totals(projector: Array) -> Array:
    """Whether each row weighs some components equally, and the others not at all."""
    off = jnp.minimum(abs(projector), abs(projector - projector.max(axis=1, keepdims=True)))
    return jnp.max(off) < epsilon() ** 0.3


def _contracts(matrix: Array) -> Array:
    return jnp.max(abs(lax.fori_loop(0, 28, lambda _, power: product(power, power), matrix))) < 1


def attracting_fixed_point(
    step: Map, origin: Array, scale_of: Callable[[Array], Array], tolerance: Array, status: Array
) -> FixedPoint:
    """Where iterating `step` from `origin` ends. Errors are relative to `scale_of(point)`."""
    identity = jnp.eye(origin.size)

    def both(point: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        image, (noise, status) = step(point)
        return image, (image, noise, status)

    def improve(carry: tuple[FixedPoint, Array, Array]) -> tuple[FixedPoint, Array, Array]:
        (point, *_), _, count = carry
        jacobian, (image, noise, status) = jax.jacfwd(both, has_aux=True)(point)
        conserved = _projector(identity - jacobian)
        inverse = drazin_inverse(identity - jacobian, conserved)
        scale, totals = scale_of(image), _are_totals(conserved)
        jump, drift = inverse @ (image - point), conserved @ (image - point)
        left = jnp.max((abs(jump) + abs(drift)) / scale)
        # This is point + jump, with no rounding from a point far larger than its image.
        newton = image + jacobian @ jump - drift
        newton = jnp.where(scale_of(abs(newton)) <= _VANISHED * scale, 0.0, newton)
        # Elsewhere Newton's method could land on a fixed point that the map never reaches.
        trusted = totals & _contracts(jacobian - conserved) & jnp.all(newton >= -1e-6 * scale)
        found = FixedPoint(
            jnp.maximum(jnp.where(trusted, newton, image), 0.0),
            inverse,
            jnp.where(totals, conserved, jnp.nan),
            left + jnp.max(abs(inverse) @ (noise * image) / scale),
            status,
        )
        return found, left <= tolerance, count + 1

    def unconverged(carry: tuple[FixedPoint, Array, Array]) -> Array:
        return ~carry[1] & (carry[0].status == 0) & (carry[2] < _MAX_ITERATIONS)

    first = FixedPoint(origin, identity, identity, jnp.zeros(()), status)
    found, converged, _ = lax.while_loop(
        unconverged, improve, (first, jnp.bool_(False), jnp.int32(0))
    )
    return found._replace(
        status=first_failure(found.status, status_unless(converged, Status.NO_CYCLE))
    )
