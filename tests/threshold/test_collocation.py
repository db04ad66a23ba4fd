"""Floquet's method on what the continued fraction cannot take: jumps, matrices and profiles."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq

import seasonal_jax as sj
from seasonal_jax.threshold.collocation.solver import PeriodicCollocation
from seasonal_jax.threshold.core.algorithm import ThresholdProblem, solve_in_turn
from seasonal_jax.threshold.core.method import Quantity

BREAKS = np.array([0.0, 0.25, 0.3, 0.5, 0.7])


def log_multiplier(matrices, lengths):
    period = np.linalg.multi_dot(
        [expm(a * x) for a, x in zip(matrices, lengths, strict=True)][::-1]
    )
    return np.log(abs(np.linalg.eigvals(period)).max())


@pytest.mark.slow
@pytest.mark.parametrize("levels", [[90, 30, 90, 30, 70], [300, 0, 90, 0, 70]])
def test_school_terms_agree_with_matrix_exponentials(levels):
    def log_growth(r0):
        matrices = [np.array([[-45, level / r0], [45, -73]]) for level in levels]
        return log_multiplier(matrices, np.diff(BREAKS, append=1))

    kernel = sj.convolve(45 * sj.Exponential(45), sj.Exponential(73))
    found = sj.r0(sj.Renewal(sj.Steps(BREAKS, levels), kernel))
    assert float(found) == pytest.approx(brentq(log_growth, 0.1, 5, xtol=1e-14), rel=1e-8)


def by_harmonics(breaks, levels, delay, length, size=300):
    """The Fourier matrix from the exact coefficients of the steps, for a delayed window."""
    k = np.arange(-2 * size, 2 * size + 1) + 1e-30
    rises = (levels - np.roll(levels, 1)) * np.exp(-2j * np.pi * k[:, None] * breaks)
    season = rises.sum(axis=1) / (2j * np.pi * k)
    season[2 * size] = levels @ np.diff(breaks, append=breaks[0] + 1)
    k = k[size:-size]
    kernel = length * np.sinc(k * length) * np.exp(-2j * np.pi * k * (delay + length / 2))
    matrix, vector = season[np.subtract.outer(*2 * [range(k.size)]) + 2 * size] * kernel, k * 0j + 1
    for _ in range(150):
        vector = matrix @ (vector / vector[size])
    return vector[size].real


@pytest.mark.exhaustive
def test_gradients_in_breaks_and_delays_hold_where_kinks_coincide():
    def parts(x):
        return x[:2], x[2:4], x[4], x[5]

    def at(x):
        breaks, levels, delay, length = parts(x)
        kernel = sj.convolve(sj.Delay(delay), sj.Window(length))
        return sj.r0(sj.Renewal(sj.Steps(breaks, levels), kernel)).value

    x = np.array([0.25, 0.5, 4.0, 2.0, 0.25, 0.5])
    value, slopes = jax.value_and_grad(at)(x)
    assert value == pytest.approx(by_harmonics(*parts(x)), rel=1e-7)
    # Where kinks meet, the second derivative jumps, so the step must be short.
    step = 1e-6 * np.array([1.0, -0.7, 0.4, 0.3, 2.1, -1.3])
    assert slopes @ step == pytest.approx(float(at(x + step) - at(x - step)) / 2, rel=1e-5)


@pytest.mark.exhaustive
def test_a_sum_of_kernels_with_a_table_agrees_with_the_fraction():
    kernel = sj.Tabulated([0.05, 0.2, 1.3], [1, 4, 0]) + 3 * sj.Gamma(0.6, 2)
    model = sj.Renewal(sj.Cosine(1, 0.9, peak=0.3), kernel)
    assert float(sj.r0(model, method=sj.Floquet())) == pytest.approx(float(sj.r0(model)), rel=1e-8)


class TwoTypes(eqx.Module):
    rates: np.ndarray
    exits: np.ndarray

    def __call__(self, t, x):
        season = 1 + 0.6 * jnp.cos(2 * jnp.pi * t) * np.array([[1], [0]])
        return self.rates * season * jnp.exp(-self.exits * x)


def two_types(rates, exits=(50.0, 4.0)):
    return sj.MatrixKernel(TwoTypes(np.array(rates, float), np.array(exits)), cyclic=True)


@pytest.mark.exhaustive
def test_a_matrix_kernel_in_the_cyclic_convention():
    def at(rate):
        return sj.r0(two_types([[0, 500], [20, 0]]).replace({"function.rates.1.0": rate})).value

    value, slope = jax.value_and_grad(at)(20.0)
    assert (value, slope) == pytest.approx((49.38212259, 49.38212259 / 20), rel=2e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "radius"),
    [([[100, 0], [0, 8.0001]], 2.000025), ([[100, 0], [7, 7.9999]], 2), ([[0, 9], [0, 0]], 0)],
)
def test_r0_is_that_of_the_stronger_strain(rates, radius):
    assert float(sj.r0(two_types(rates))) == pytest.approx(radius**2, rel=1e-8)


@pytest.mark.slow
def test_a_matrix_kernel_that_cannot_be_summed_is_refused():
    long_lived = ThresholdProblem(two_types([[0, 5], [2, 0]], exits=(50.0, 0.5)), np.asarray(1e-3))
    assert not solve_in_turn((PeriodicCollocation(32),), Quantity.R0, long_lived, np.int32(0)).ok
    with pytest.raises(sj.InputError, match="negative"):
        sj.r0(two_types([[0, 5], [-2, 0]]))


@pytest.mark.slow
def test_a_delay_system_with_seasonal_loss_grows_at_its_mean_rates():
    infection = sj.Link("I", "I", sj.Cosine(9, 0.8), delay=1)
    loss = sj.Link("I", None, sj.Steps([0.2, 0.7], [2, 6]))
    # The delay is one period, so the solution's own cycle cancels.
    true = brentq(lambda r: 9 * np.exp(-r) - 4 - r, 0, 5, xtol=1e-14)
    assert float(sj.growth_rate(sj.DelaySystem([infection], [loss]))) == pytest.approx(
        true, abs=1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("rate", [10.0, 100.0])
def test_the_profiles_of_sir_have_closed_forms(rate):
    model, t = sj.Renewal(sj.Cosine(2 * rate, 0.7, 0.1), sj.Exponential(rate)), np.arange(400) / 400
    contact, swing = 1 + 0.7 * np.cos(2 * np.pi * (t - 0.1)), 0.7 * np.sin(2 * np.pi * (t - 0.1))
    infected = np.exp(rate * swing / (2 * np.pi))
    infected /= np.mean(contact * infected)
    np.testing.assert_allclose(sj.eigenfunction(model, t).value, contact * infected, rtol=1e-6)
    np.testing.assert_allclose(sj.reproductive_value(model, t).value, 1 / infected, rtol=1e-6)
