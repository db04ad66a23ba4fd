"""The attracting fixed point of a map whose Jacobian is too large to form."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.krylov import gmres
from seasonal_jax.numerics.roots.fixed_point import FixedPoint, Map
from seasonal_jax.numerics.status import Status, first_failure, status_unless

_NEWTON_STEPS, _PLAIN_STEPS = 24, 16
_LEAST_AMPLIFICATION = 100.0
_Newton = tuple[FixedPoint, Array, Array, Array, Array]


def newton_krylov(
    step: Map, origin: Array, scale_of: Callable[[Array], Array], tolerance: Array, status: Array
) -> FixedPoint:
    """`attracting_fixed_point` by the Jacobian-free Newton–Krylov method. It has no matrices.

    The map is first iterated, which settles what is fast, and again wherever Newton's step would
    lead to a point that repels.
    """

    def improve(carry: _Newton) -> _Newton:
        last, _, plain, amplification, count = carry

        def iterate(_: Array, now: tuple[Array, ...]) -> tuple[Array, ...]:
            image, (noise, status) = step(now[1])
            return now[1], image, noise, first_failure(now[3], status)

        first = (last.point, last.point, last.error, last.status)
        point, image, noise, status = lax.fori_loop(0, plain + 1, iterate, first)
        scale = scale_of(image)

        def gap(x: Array) -> Array:
            return x - jax.jvp(lambda point: step(point)[0], (point,), (scale * x,))[1] / scale

        rhs = jnp.where(status == 0, (image - point) / scale, 0.0)
        jump, residual, inverse, stable = gmres(gap, rhs)
        trusted = stable & (inverse < epsilon() ** -0.4) & jnp.all(point / scale + jump > -1e-6)
        amplification = jnp.where(trusted, jnp.maximum(amplification, inverse), amplification)
        left = jnp.max(abs(jump)) + amplification * residual / rhs.size**0.5
        found = last._replace(
            point=jnp.maximum(jnp.where(trusted, point + scale * jump, image), 0.0),
            error=left + amplification * noise,
            status=status,
        )
        plain = jnp.where(trusted, 0, _PLAIN_STEPS).astype(jnp.int32)
        return found, trusted & (left <= tolerance), plain, amplification, count + 1

    def unconverged(carry: _Newton) -> Array:
        return ~carry[1] & (carry[0].status == 0) & (carry[4] < _NEWTON_STEPS)

    none = jnp.zeros((0, 0))
    first = FixedPoint(origin, none, none, jnp.zeros(()), status)
    least = jnp.asarray(_LEAST_AMPLIFICATION, float)
    start = (first, jnp.bool_(False), jnp.int32(_PLAIN_STEPS), least, jnp.int32(0))
    found, converged, *_ = lax.while_loop(unconverged, improve, start)
    return found._replace(
        status=first_failure(found.status, status_unless(converged, Status.NO_CYCLE))
    )
