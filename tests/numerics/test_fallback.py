from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from seasonal_jax.numerics.fallback import with_fallback

TRACES = []


class Outcome(NamedTuple):
    value: jax.Array
    status: jax.Array


@jax.jit
def quick(x):
    return Outcome(x**2, (x > 1).astype(jnp.int32))


def robust(x):
    TRACES.append(x)
    return Outcome(jnp.sin(x), jnp.int32(0))


def solve(x):
    first = quick(x)
    return with_fallback(first.status != 0, first, robust, x, group=3, differentiable=True).value


def test_the_robust_method_is_not_traced_unless_a_known_value_needs_it():
    TRACES.clear()
    assert (solve(0.5), jax.grad(solve)(0.5)) == (0.25, 1.0)
    assert not TRACES
    assert solve(2.0) == pytest.approx(np.sin(2))
    assert TRACES


def test_each_point_of_a_batch_has_its_own_method_and_derivatives():
    x = np.random.default_rng(0).uniform(0, 2, 20)
    expected = [(np.sin(x), x**2), (np.cos(x), 2 * x), (-np.sin(x), 2)]
    for function, both in zip((solve, jax.grad(solve), jax.hessian(solve)), expected, strict=True):
        assert_allclose(jax.jit(jax.vmap(function))(x), np.where(x > 1, *both))
