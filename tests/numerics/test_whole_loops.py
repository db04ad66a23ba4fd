import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun
from numpy.testing import assert_allclose

from seasonal_jax.numerics.xla.whole_loops import with_whole_loops

STEPS = {
    "pick": lambda xp, x: xp.sqrt(x) + x[(x > 1.5).astype(int)],
    "sort": lambda xp, x: xp.sort(x) / 2,
    "fft": lambda xp, x: abs(xp.fft.fft(x)) / 100,
    "product": lambda xp, x: xp.outer(x, x) @ x / 1e3,
    "sum": lambda xp, x: xp.sqrt(x) + x.sum() / 1e6,
}


def compiled(function, start):
    program = with_whole_loops(jax.make_jaxpr(jax.jit(function))(start))
    return jax.jit(jaxpr_as_fun(program)).lower(start).compile()


def three_times(step):
    def body(carry):
        return STEPS[step](jnp, carry[0]), carry[1] + 1

    return lambda x: jax.lax.while_loop(lambda carry: carry[1] < 3, body, (x, 0))[0]


def by_numpy(step, x):
    for _ in range(3):
        x = STEPS[step](np, x)
    return x


@pytest.mark.parametrize(
    ("step", "size"), [*((step, 40) for step in STEPS), ("sum", 2048), ("sum", 100_000)]
)
def test_any_loop_compiles_and_agrees_with_numpy(step, size):
    start = np.linspace(2, 1, size)
    assert_allclose(compiled(three_times(step), start)(start)[0], by_numpy(step, start), rtol=1e-10)


@pytest.mark.parametrize(("step", "whole"), [("sum", True), ("sort", False)])
def test_only_a_plain_loop_becomes_a_function_of_its_own(step, whole):
    """Any other stays in the entry computation, which XLA runs one operation at a time."""
    called, _, entry = compiled(three_times(step), np.ones(512)).as_text().partition("\nENTRY ")
    assert (" while(" in called, " while(" in entry) == (whole, not whole)


@pytest.mark.parametrize("carried", [False, True])
def test_a_loop_may_take_a_value_that_it_ignores(carried):
    def loop(x):
        idle = jnp.sin(x[:7])

        def body(carry):
            count, x, unread = carry
            unchanged = jnp.append(x, idle)[: x.size]
            return count + 1, 2 * unchanged + 1, unread / 2

        first = (0, x, idle if carried else 0.0)
        return jax.lax.while_loop(lambda carry: carry[0] < 3, body, first)[1]

    start = np.linspace(2, 1, 500)
    assert_allclose(compiled(loop, start)(start)[0], 8 * start + 7)


def test_two_loops_may_count_from_the_same_constant():
    def both(x):
        return three_times("sort")(three_times("sum")(x))

    start = np.linspace(2, 1, 500)
    assert_allclose(compiled(both, start)(start)[0], by_numpy("sort", by_numpy("sum", start)))
