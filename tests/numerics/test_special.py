import jax
import numpy as np
from scipy.special import betaln, digamma, polygamma

from seasonal_jax.numerics.special import log_beta


def test_the_log_beta_function_and_its_derivatives_agree_with_scipys():
    a, b = (x.ravel() for x in np.meshgrid(np.geomspace(1e-8, 1e3, 34), [1, 2, 3.5, 10, 700]))
    np.testing.assert_allclose(log_beta(a, b), betaln(a, b), rtol=1e-12, atol=1e-12)
    slope, curvature = (jax.vmap(f)(a, b) for f in (jax.grad(log_beta), jax.hessian(log_beta)))
    np.testing.assert_allclose(slope, digamma(a) - digamma(a + b), rtol=1e-11)
    np.testing.assert_allclose(curvature, polygamma(1, a) - polygamma(1, a + b), rtol=1e-10)


def test_the_log_beta_function_keeps_its_digits_for_arguments_far_apart():
    large = np.geomspace(1e3, 1e15, 13)
    exact = np.log(2) - np.log(large) - np.log(large + 1) - np.log(large + 2)
    np.testing.assert_allclose(log_beta(large, 3.0), exact, rtol=1e-14)
    np.testing.assert_allclose(log_beta(3.0, large), exact, rtol=1e-14)
