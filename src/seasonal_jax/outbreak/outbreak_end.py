"""The end of an outbreak, and its size with an error estimate, for any kind of model."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from seasonal_jax.numerics.estimate import epsilon
from seasonal_jax.numerics.status import Status, first_failure, status_unless

MAX_PERIODS = 20_000
NO_HOSTS = "the host population is 0; check [initial] and `population`"
USE_UNTIL = "count the cases up to a date with `until` (--until TIME), or use `simulate`"
# The outbreak is run with ever smaller steps until two runs agree. The first has this share of rtol
# as the tolerance of a step, and each later one this share of the one before.
_FIRST_SHARE, _TIGHTENING = 1.0, 1 / 16


class RunEnd(NamedTuple):
    t: Array
    cases: Array  # with the initially infected hosts
    tail: Array  # a bound on those still to come
    status: Array


class OutbreakEnd(NamedTuple):
    horizon: Array  # a time after which the cases are within the tolerance
    size: Array
    error: Array
    status: Array
    step_tolerance: Array


def agreeing_runs(
    run: Callable[[Array, Array], RunEnd], population: Array, rtol: Array, status: Array
) -> OutbreakEnd:
    """`run` takes the tolerance of a step, and a status whose failure skips it."""

    def unconverged(carry: tuple[RunEnd, Array, Array]) -> Array:
        end, error, step_tolerance = carry
        return (end.status == 0) & ~(error <= rtol * end.cases) & (step_tolerance > 8 * epsilon())

    def rerun(carry: tuple[RunEnd, Array, Array]) -> tuple[RunEnd, Array, Array]:
        last, _, step_tolerance = carry
        step_tolerance *= _TIGHTENING
        idle = status_unless(unconverged(carry), Status.NOT_CONVERGED)
        end = run(step_tolerance, idle)
        # Two runs can agree by chance, so no error is put below the tolerance of a few steps.
        error = abs(end.cases - last.cases) + end.tail + 4 * step_tolerance * end.cases
        return end, error, step_tolerance

    inf = jnp.full_like(rtol, jnp.inf)
    status = first_failure(status, status_unless(population > 0, Status.INVALID_MODEL))
    coarsest = jnp.minimum(_FIRST_SHARE * rtol, 1e-4) / _TIGHTENING
    first = (RunEnd(jnp.zeros_like(inf), jnp.full_like(inf, jnp.nan), inf, status), inf, coarsest)
    end, error, step_tolerance = lax.while_loop(unconverged, rerun, first)
    status = first_failure(
        end.status, status_unless(error <= rtol * end.cases, Status.NOT_CONVERGED)
    )
    return OutbreakEnd(end.t, end.cases / population, error / population, status, step_tolerance)
