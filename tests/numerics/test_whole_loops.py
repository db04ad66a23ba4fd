import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun
from numpy.testing import assert_allclose

from seasonal_jax.numerics.whole_loops import with_whole_loops

STEPS = {
    "pick": lambda xp, x: xp.sqrt(x) + x[(x > 1.5).astype(int)],
    "sort": lambda xp, x: xp.sort(x) / 2,
    "fft": lambda xp, x: abs(xp.fft.fft(x)) / 100,
    "product": lambda xp, x: xp.outer(x, x) @ x / 1e3,
    "sum": lambda xp, x: xp.sqrt(x) + x.sum() / 1e6,
}


def rewritten(step, start):
    def loop(x):
        def body(carry):
            return STEPS[step](jnp, carry[0]), carry[1] + 1

        return jax.lax.while_loop(lambda carry: carry[1] < 3, body, (x, 0))[0]

    return jax.jit(jaxpr_as_fun(with_whole_loops(jax.make_jaxpr(jax.jit(loop))(start))))


@pytest.mark.parametrize(
    ("step", "size"), [*((step, 40) for step in STEPS), ("sum", 2048), ("sum", 100_000)]
)
def test_any_loop_compiles_and_agrees_with_numpy(step, size):
    start = expected = np.linspace(2, 1, size)
    for _ in range(3):
        expected = STEPS[step](np, expected)
    assert_allclose(rewritten(step, start)(start)[0], expected, rtol=1e-10)


def test_a_plain_loop_over_a_batch_becomes_one_function():
    start = np.linspace(2, 1, 512)
    assert "small_call" in rewritten("sum", start).lower(start).compile().as_text()
