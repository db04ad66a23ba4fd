import jax
import jax.numpy as jnp
import numpy as np
import pytest

from seasonal_jax.numerics.roots.all_roots import all_roots
from seasonal_jax.numerics.status import Status

SHAPES = [
    lambda x: jnp.sin(x),
    lambda x: (x - 1.2345) ** 2 - 1e-9,
    lambda x: jnp.where(x < 1.1, -1.0, 3.0 - x),
    lambda x: jnp.sin(jnp.log(x)),
    lambda x: jnp.sqrt(2.0 - x),
    lambda x: x - 1.0,
    lambda x: jnp.sin(jnp.log(-x)),
]


@jax.jit
def roots(shape, low, high):
    return all_roots(jax.vmap(lambda x: (jax.lax.switch(shape, SHAPES, x), 1e-13, 0)), low, high, 8)


@pytest.mark.parametrize(
    ("shape", "low", "high", "expected"),
    [
        (0, 1.0, 20.0, np.pi * np.arange(1, 7)),
        (0, 0.5, 3.0, []),
        (1, 0.0, 5.0, 1.2345 + np.array([-1, 1]) * 1e-9**0.5),
        (2, 0.0, 5.0, [3.0]),
        (3, 1e-9, 0.5, np.exp(np.pi * np.arange(-6, 0))),
        (5, 1.0, 2.0, [1.0]),
        (5, 0.0, 1.0, [1.0]),
        (6, -0.5, -1e-9, -np.exp(np.pi * np.arange(-1, -7, -1))),
    ],
    ids=["many", "none", "close pair", "jump", "decades", "low end", "high end", "negative"],
)
def test_every_crossing_is_found_within_its_error(shape, low, high, expected):
    found = roots(shape, low, high)
    count = len(expected)
    assert (found.status, found.number) == (0, count)
    assert np.all(np.abs(found.values[:count] - np.array(expected)) <= found.errors[:count])
    assert np.all(found.errors[:count] < 1e-8 * abs(found.values[:count]))
    assert np.isnan(found.values[count:]).all()


def test_failures_are_reported():
    assert roots(0, 1.0, 40.0).status == Status.TRUNCATED
    assert roots(4, 0.0, 3.0).status == Status.NOT_FINITE
