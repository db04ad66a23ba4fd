import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from seasonal_jax.inference.likelihood.distributions import FAMILIES

DISTRIBUTIONS = {
    "negative-binomial": lambda mean, k: stats.nbinom(k, k / (k + mean)),
    "poisson": lambda mean, _: stats.poisson(mean),
    "gaussian": stats.norm,
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
@given(count=st.integers(0, 10**5), mean=st.floats(1e-3, 1e5), noise=st.floats(0.05, 1e3))
def test_densities_variances_and_quantiles_are_scipys(name, count, mean, noise):
    known = DISTRIBUTIONS[name](mean, noise)
    expected = (known.logpdf if name == "gaussian" else known.logpmf)(count)
    found = FAMILIES[name].log_density(np.float64(count), np.float64(mean), np.float64(noise))
    assert found == pytest.approx(expected, rel=1e-7, abs=1e-7)
    assert FAMILIES[name].variance(mean, noise) == pytest.approx(known.var())
    assert FAMILIES[name].quantile(0.9, mean, noise) == known.ppf(0.9)


def test_a_vast_dispersion_gives_the_poisson_density():
    counts = np.array([0.0, 3, 40, 900])
    found = FAMILIES["negative-binomial"].log_density(counts, counts + 2, np.float64(1e12))
    np.testing.assert_allclose(found, stats.poisson.logpmf(counts, counts + 2), atol=1e-7)


@pytest.mark.parametrize("name", ["negative-binomial", "poisson"])
def test_no_cases_are_certain_where_none_are_expected(name):
    found = FAMILIES[name].log_density(np.array([0.0, 1]), np.zeros(2), np.float64(5))
    np.testing.assert_allclose(found, [0, -np.inf], atol=1e-12)


def test_the_lognormal_has_the_models_value_for_its_median():
    family, known = FAMILIES["lognormal"], stats.lognorm(0.3, scale=12.0)
    assert family.log_density(np.float64(15), 12.0, 0.3) == pytest.approx(known.logpdf(15))
    assert family.quantile(0.9, 12.0, 0.3) == pytest.approx(known.ppf(0.9))
    drawn = family.sample(np.random.default_rng(0), np.full(20_000, 12.0), 0.3)
    assert stats.kstest(drawn, known.cdf).pvalue > 0.01


@pytest.mark.parametrize("name", [*DISTRIBUTIONS, "binomial"])
def test_samples_have_the_mean_variance_and_quantiles_of_their_family(name):
    family, mean, noise = FAMILIES[name], 12.0, 40.0
    drawn = family.sample(np.random.default_rng(0), np.full(200_000, mean), noise)
    assert drawn.mean() == pytest.approx(mean, rel=0.02)
    assert drawn.var() == pytest.approx(family.variance(mean, noise), rel=0.02)
    assert np.quantile(drawn, 0.8) == pytest.approx(family.quantile(0.8, mean, noise), rel=0.02)
