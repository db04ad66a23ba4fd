import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seasonal_jax.numerics.batching import PLAIN, Mode
from seasonal_jax.numerics.ode.breakpoints import Breakpoints
from seasonal_jax.numerics.ode.dopri8 import DormandPrince
from seasonal_jax.numerics.ode.integrate import integrate_to
from seasonal_jax.numerics.ode.solver_choice import Explicit, using
from seasonal_jax.numerics.ode.system import System, init_state
from seasonal_jax.numerics.perron import perron
from seasonal_jax.numerics.status import Status


@pytest.mark.parametrize("unrolled", [False, True])
def test_a_step_is_of_order_eight(unrolled):
    term = diffrax.ODETerm(lambda t, y, _: -(1 + t) * y)

    def error(h):
        y = DormandPrince(unrolled).step(term, 0.0, h, jnp.ones(1), None, None, False)[0]
        return abs(y[0] - np.exp(-h - h**2 / 2))

    assert np.log2(error(0.4) / error(0.2)) > 8.5


def test_a_blow_up_is_a_status():
    breakpoints = Breakpoints(jnp.ones(()), jnp.zeros(0))
    system = System(lambda _: lambda t, y: y**2, breakpoints)
    end = integrate_to(system, init_state(breakpoints, 0.0, 1.0), 2.0, 1e-8, PLAIN)
    assert end.status == Status.NOT_FINITE
    assert end.t == pytest.approx(1.0, abs=1e-6)


@given(st.lists(st.sampled_from([0, 0, 0.5, 1, 3]), min_size=16, max_size=16))
def test_perron_bounds_and_meets_the_eigenvalues(entries):
    matrix = np.reshape(entries, (4, 4)).astype(float)
    radius, right, left = perron(jnp.asarray(matrix))
    # LAPACK loses three quarters of its digits on a defective matrix of this size.
    assert radius == pytest.approx(abs(np.linalg.eigvals(matrix)).max(), abs=1e-3)
    np.testing.assert_allclose(matrix @ right, radius * right, atol=1e-12)
    np.testing.assert_allclose(left @ matrix, radius * left, atol=1e-12)


def test_reverse_mode_stays_exact_with_far_more_steps_than_checkpoints():
    def log_growth(rate, until):
        def field(t, y):
            return (rate * (1 + 0.5 * jnp.sin(2 * np.pi * t)) - 52) * y

        breakpoints = Breakpoints(jnp.ones(()), jnp.zeros(0))
        system, first = System(lambda _: field, breakpoints), init_state(breakpoints, 0.0, 1.0)
        return jnp.log(integrate_to(system, first, until, 1e-13, Mode(reverse=True)).y)

    slope = jax.jit(jax.grad(log_growth))
    assert float(slope(52.0, 3.0)) == pytest.approx(3, rel=1e-10)
    # The second run fills every checkpoint.
    assert float(slope(52.0, 150.0)) == pytest.approx(150, rel=1e-10)
    assert np.isnan(slope(52.0, 1e4))  # the run itself reaches the limit on steps


@pytest.mark.parametrize("solver", [None, Explicit.ALWAYS], ids=["both methods", "explicit"])
def test_reverse_mode_agrees_with_forward_mode_where_points_differ_in_their_steps(solver):
    def end(numbers, mode):
        rate, until, phase = numbers

        def field_on(piece):
            def field(t, y):
                source = 1 + piece % 2 + 0.5 * jnp.sin(2 * np.pi * t)
                return jnp.stack([rate * (source - y[0]), y[1] * (y[0] - y[1]) / 5])

            return field

        breakpoints = Breakpoints(jnp.ones(()), jnp.stack([phase, phase + 0.3]))
        system = System(field_on, breakpoints, fastest_rate=rate)
        first = init_state(breakpoints, 0.0, jnp.array([1.0, 0.1]))
        with using(solver):
            return integrate_to(system, first, until, 1e-10, mode).y[1]

    fastest = 300.0 if solver else 1e6
    points = jnp.array([[3, 0.05, 0.2], [30, 7.1, 0.1], [fastest, 4.3, 0.4], [5, 21.5, 0.6]])
    forward = jax.vmap(jax.jacfwd(lambda x: end(x, Mode())))(points)
    reverse = jax.vmap(jax.grad(lambda x: end(x, Mode(reverse=True))))(points)
    np.testing.assert_allclose(reverse, forward, rtol=1e-8, atol=1e-13)
    if solver:
        forward = jax.jacfwd(jax.jacfwd(lambda x: end(x, Mode())))(points[1])
        mixed = jax.hessian(lambda x: end(x, Mode(reverse=True)))(points[1])
        np.testing.assert_allclose(mixed, forward, rtol=1e-7, atol=1e-13)
