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
        return jnp.log(
            integrate_to(system, first, until, 1e-13, Mode(reverse=True), checkpoints=8).y
        )

    slope = jax.jit(jax.grad(log_growth))
    assert float(slope(52.0, 3.0)) == pytest.approx(3, rel=1e-10)
    assert np.isnan(slope(52.0, 100.0))  # more steps than there is room to record
