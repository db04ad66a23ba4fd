"""Reporting that varies, other likelihoods, covariates' climatology, and the limits of a fit."""

import logging

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from fit_toys import EDGES, PEOPLE, scattered, shares, sir, table, weekly_cases
from numpy.testing import assert_allclose
from scipy import stats

import seasonal_jax as sj
from seasonal_jax.inference.mle import budget
from seasonal_jax.model.periodic_mean import has_climatology, on_climatology

pytestmark = pytest.mark.filterwarnings("ignore::seasonal_jax.ModelWarning")

MEANS = weekly_cases()
COUNTS = scattered(MEANS) + 1
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
PLAIN = {"values": {"population": PEOPLE}, "starts": 1}


def test_reporting_may_be_a_season_and_the_background_a_covariate():
    values = {"reporting": sj.Cosine(0.4, 0.5), "background": sj.Covariate([0, 1], [5, 30])}
    likelihood = sj.log_likelihood(
        sir(),
        table(COUNTS),
        ["reporting.amplitude"],
        values=values | {"population": PEOPLE, "sd": 0.3},
        likelihood="lognormal",
    )
    medians = 0.4 * (1 + 0.2 * np.cos(2 * np.pi * MIDDLES)) * MEANS + 5 + 25 * MIDDLES
    expected = stats.lognorm.logpdf(COUNTS, 0.3, scale=medians).sum()
    assert float(jax.jit(likelihood)([0.2])) == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_a_likelihood_of_ones_own_is_fitted_and_never_saved(tmp_path):
    def proportional(mean, sd):
        return dist.Normal(mean, sd * mean)

    fit = sj.fit(sir(), table(COUNTS), likelihood=proportional, **PLAIN)
    expected = np.sqrt(np.mean((COUNTS / MEANS - 1) ** 2))
    assert fit.parameters["sd"].value == pytest.approx(expected, rel=1e-4)
    with pytest.raises(sj.InputError, match="is code"):
        sj.save_fit(fit, tmp_path / "fit.json")
    assert not list(tmp_path.iterdir())


def test_a_climatology_is_the_mean_at_each_date_of_the_years_of_the_counts():
    times = np.linspace(-2, 5, 7 * 208 + 1)
    values = (60 + 10 * np.floor(times)) * (1 + 0.3 * np.cos(2 * np.pi * times))
    model = sj.load("sir").replace({"beta": sj.Covariate(times, values)})
    for span, mean in {(0, 3): 70, (0, 0.5): 70, (2, 4): 85}.items():
        season = on_climatology(model, *span).beta
        expected = mean * (1 + 0.3 * np.cos(2 * np.pi * season.phases))
        assert_allclose(season.values, expected, rtol=1e-9)
    assert has_climatology(model)
    assert not has_climatology(model.replace({"beta": sj.Covariate([0, 0.6], [60, 70])}))


@pytest.mark.slow
def test_a_fit_with_a_covariate_gives_r0_on_its_climatology():
    times = np.arange(-1, 1.01, 1 / 52)
    values = 72 * (1 + 0.3 * np.cos(2 * np.pi * (times - 0.25)))
    fit = sj.fit(sir(beta=sj.Covariate(times, values)), table(COUNTS), ["gamma"], **PLAIN)
    gamma = fit.parameters["gamma"]
    assert_allclose([fit.r0.value, fit.r0.low], [72 / gamma.value, 72 / gamma.high], rtol=1e-4)
    assert any("climatology of beta" in note for note in fit.notes)


@pytest.mark.slow
def test_rt_and_states_of_a_fit_without_noise():
    fit = sj.fit(sir(), table(scattered(MEANS, 1e4)), ["gamma"], **PLAIN)
    gamma, found = fit.parameters["gamma"].value, sj.rt(fit)
    susceptible = 1 - 1e-4 - shares(EDGES, {"gamma": gamma})[0]
    expected = 72 * (1 + 0.3 * np.cos(2 * np.pi * (EDGES - 0.25))) * susceptible / gamma
    assert_allclose(found["value"], expected, rtol=5e-4)
    assert np.all((found["low"] < expected) & (expected < found["high"]))
    assert_allclose(fit.states["S"]["value"], susceptible, rtol=1e-3)


@pytest.mark.slow
def test_a_fit_ends_at_its_budget_with_its_best_point(monkeypatch, caplog):
    def run(evaluations, **options):
        monkeypatch.setattr(budget, "_EVALUATIONS", evaluations)
        return sj.fit(sir(gamma=60.0), table(COUNTS), ["gamma"], **PLAIN | options)

    monkeypatch.setattr(budget, "_PER_PARAMETER", 0)
    monkeypatch.setattr(budget, "_LOG_EVERY", 0)
    with caplog.at_level(logging.INFO, "seasonal_jax.progress"):
        whole = run(10_000)
    assert "evaluations, the best log-likelihood is -" in caplog.text
    early, timed = run(4), run(10_000, time_limit=1e-6)
    assert timed.log_likelihood < early.log_likelihood < whole.log_likelihood
    assert not early.converged and "budget of 4 evaluations" in early.warnings[0]
    assert not timed.converged and "time limit of 1e-06 s" in timed.warnings[0]
    at = {name: found.value for name, found in early.parameters.items()}
    assert float(early.likelihood(at)) == pytest.approx(early.log_likelihood, abs=1e-3)
    late = next(fit for fit in map(run, range(8, 200, 4)) if fit.converged)
    assert late.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-6)
    assert late.parameters["gamma"].method is None and "before the intervals" in str(late)


@pytest.mark.slow
def test_the_interval_of_an_sd_allows_for_the_parameters_fitted():
    counts = 0.5 * MEANS + 400 + np.random.RandomState(0).normal(0, 50, len(MEANS))
    free = ["reporting", "background"]
    sd = sj.fit(sir(), table(counts), free, likelihood="gaussian", **PLAIN).parameters["sd"]
    exact = sd.value * np.sqrt(30 / stats.chi2.ppf(0.025, 28))
    assert sd.high == pytest.approx(exact, rel=0.03)
    assert sd.high > 1.05 * sd.value * np.exp(1.96 / np.sqrt(60))
