"""Estimates and intervals against closed forms and SciPy."""

import numpy as np
import pytest
from fit_toys import EDGES, PEOPLE, TRUTH, negative_binomial, scattered, sir, table, weekly_cases
from scipy import optimize, stats

import seasonal_jax as sj
from seasonal_jax.inference.likelihood import problem
from seasonal_jax.inference.mle import objective

pytestmark = pytest.mark.filterwarnings("ignore::seasonal_jax.ModelWarning")

Z = 1.959963985
COUNTS = scattered(0.4 * weekly_cases())
FREE = ["beta.mean", "beta.amplitude", "reporting"]


def fit(counts=COUNTS, free=FREE, values=None, **settings):
    values = {"population": PEOPLE, "beta.mean": 100, "beta.amplitude": 0.6} | (values or {})
    return sj.fit(sir(), table(counts), free, values=values, **settings)


def by_scipy(x):
    means = x[2] * weekly_cases(dict(zip(FREE, x[:2], strict=False)))
    return negative_binomial(COUNTS, means, x[3])


def estimates(result):
    return np.array([found.value for found in result.parameters.values()])


def ends(found):
    return np.array([found.low, found.high])


@pytest.fixture(scope="module")
def plain():
    return fit()


@pytest.fixture(scope="module")
def profiled():
    return fit(profile=True)


@pytest.mark.slow
def test_a_right_model_is_recovered_without_a_warning(plain):
    assert plain.converged
    assert not [text for text in plain.warnings if "starts" not in text]
    gain = plain.log_likelihood - by_scipy([72, 0.3, 0.4, 40])
    assert 0 < 2 * gain < stats.chi2.ppf(0.95, 4)
    assert plain.log_likelihood == pytest.approx(by_scipy(estimates(plain)), abs=1e-6)
    assert plain.aic == 8 - 2 * plain.log_likelihood
    assert plain.likelihood(estimates(plain)) == pytest.approx(plain.log_likelihood, abs=1e-5)


def test_the_result_holds_the_fitted_model_and_its_answers(plain):
    mean, amplitude, reporting, _ = estimates(plain)
    changes = {"beta.mean": mean, "beta.amplitude": amplitude}
    np.testing.assert_allclose(plain.table["fitted"], reporting * weekly_cases(changes), rtol=1e-6)
    assert (plain.model.beta.mean, plain.model.start) == (mean, 0)
    assert plain.r0.value == pytest.approx(mean / 52, rel=1e-7)
    assert plain.final_size.value == pytest.approx(float(sj.final_size(plain.model)), rel=1e-7)
    assert f"log-likelihood {plain.log_likelihood:.3f}" in repr(plain)


def test_the_estimates_are_a_maximum_and_the_intervals_those_of_its_hessian(plain):
    def at(x):
        return by_scipy([np.exp(x[0]), x[1], *np.exp(x[2:])])

    best = np.log(estimates(plain))
    best[1] = estimates(plain)[1]
    h = np.array([1e-4, 2e-4, 1e-3, 1e-2])
    steps = np.diag(h)
    gradient = np.array([at(best + a) - at(best - a) for a in steps]) / (2 * h)
    corners = [(1, 1), (-1, -1), (1, -1), (-1, 1)]
    hessian = np.array(
        [[sum(i * j * at(best + i * a + j * b) for i, j in corners) for a in steps] for b in steps]
    ) / (4 * np.outer(h, h))
    covariance = np.linalg.inv(-hessian)
    assert gradient @ covariance @ gradient < 1e-5
    half = Z * np.sqrt(np.diag(covariance))
    for index, name in enumerate(FREE):
        found = plain.parameters[name]
        assert found.method == "hessian"
        width = np.diff(ends(found) if index == 1 else np.log(ends(found)))
        assert width == pytest.approx(2 * half[index], rel=2e-3)
    np.testing.assert_allclose(ends(plain.r0), ends(plain.parameters["beta.mean"]) / 52, rtol=1e-5)


def test_the_likelihood_refitted_at_a_profiles_end_has_fallen_by_the_cut(profiled):
    assert {found.method for found in profiled.parameters.values()} == {"profile"}
    for end in ends(profiled.parameters["beta.amplitude"]):
        x = estimates(profiled)[[0, 2, 3]]
        refit = optimize.minimize(
            lambda u, end=end, x=x: -profiled.likelihood(np.insert(x * np.exp(u), 1, end)),
            np.zeros(3),
            method="Nelder-Mead",
            options={"initial_simplex": np.vstack([np.zeros(3), 0.01 * np.eye(3)])},
        )
        assert profiled.log_likelihood + refit.fun == pytest.approx(Z**2 / 2, abs=0.01)


def test_the_profile_of_r0_is_that_of_the_contact_rate_over_gamma(profiled):
    assert profiled.r0.method == profiled.final_size.method == "profile"
    expected = ends(profiled.parameters["beta.mean"]) / 52
    np.testing.assert_allclose(ends(profiled.r0), expected, atol=0.005 * np.diff(expected)[0])


def test_poisson_reporting_has_its_closed_form():
    counts = np.random.RandomState(0).poisson(2e-4 * weekly_cases())
    result = fit(counts, "reporting", TRUTH, likelihood="poisson", profile=["reporting"])
    found, total = result.parameters["reporting"], counts.sum()
    assert found.value == pytest.approx(total / weekly_cases().sum(), rel=1e-4)
    ratios = ends(found) / found.value
    np.testing.assert_allclose(total * (ratios - 1 - np.log(ratios)), Z**2 / 2, rtol=3e-3)
    assert "R0 hardly depends on the free parameters: the fixed ones decide it" in result.notes


def test_a_gaussian_fit_of_reporting_and_background_is_a_regression():
    means = weekly_cases()
    counts = np.round(0.3 * means + 200 + np.random.RandomState(1).normal(0, 30, 30))
    result = fit(counts, "reporting,background", TRUTH, likelihood="gaussian")
    line = np.polyfit(means, counts, 1)
    sd = np.std(counts - np.polyval(line, means))
    np.testing.assert_allclose(estimates(result), [*line, sd], rtol=1e-4)


def test_a_seed_repeats_and_others_agree_with_no_new_trace(plain, monkeypatch):
    monkeypatch.setattr(problem, "simulator_of", lambda *_: pytest.fail("traced again"))
    assert repr(fit()) == repr(plain)
    other = fit(values={"beta.mean": 60}, seed=5, starts=11, intervals=False)
    assert len(other.optima) == 11
    np.testing.assert_allclose(estimates(other), estimates(plain), rtol=1e-3)
    assert other.r0.method is None


def test_adam_reaches_the_same_maximum(plain):
    result = fit(optimiser="adam", intervals=False)
    assert result.converged
    assert result.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "name", "choice"),
    [
        (objective.Objective, "_by_adjoint", lambda _, query: not query.needs_metric),
        (objective, "_vectorised", lambda: True),
    ],
    ids=["adjoint", "vectorised"],
)
def test_other_layouts_give_the_same_maximum_and_intervals(plain, monkeypatch, owner, name, choice):
    monkeypatch.setattr(owner, name, choice)
    result = fit()
    assert result.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)
    for name in FREE:
        found, expected = result.parameters[name], plain.parameters[name]
        np.testing.assert_allclose(ends(found), ends(expected), rtol=1e-3)


def test_an_estimate_on_a_bound_says_so_and_has_a_one_sided_interval():
    result = fit(bounds={"reporting": (None, 0.35)})
    found = result.parameters["reporting"]
    assert (found.value, found.high) == pytest.approx((0.35, 0.35))
    assert 0.3 < found.low < 0.35
    assert any("reporting sits on its upper bound" in text for text in result.warnings)


def test_warnings_are_issued_and_aic_prefers_the_season_that_is_there(plain):
    with pytest.warns(sj.ModelWarning, match="residuals are autocorrelated"):
        flat = fit(bounds={"beta.amplitude": (0, 1e-6)})
    assert flat.aic - 2 > plain.aic + 10


def test_a_peak_wraps_round_the_end_of_the_period_and_a_start_is_found():
    means = weekly_cases({"beta.peak": 0.97, "beta.mean": 75}, start=-0.05)
    values = TRUTH | {"beta.mean": 75, "beta.peak": 0.1}
    result = fit(np.round(means), "beta.peak,start", values, likelihood="poisson")
    np.testing.assert_allclose(estimates(result), [0.97, -0.05], atol=5e-4)
    assert result.model.start == result.parameters["start"].value


def test_parameters_that_only_multiply_are_named_and_get_no_tight_interval():
    result = fit(free="beta.mean,reporting,population", values={"beta.amplitude": 0.3})
    assert any(
        "reporting and population are not separately identifiable" in x for x in result.warnings
    )
    assert result.parameters["population"].high == np.inf
    np.testing.assert_array_equal(ends(result.parameters["reporting"]), [0, 1])
    assert 1.3 < result.r0.low < 72 / 52 < result.r0.high < 1.45


@pytest.mark.slow
def test_series_share_some_parameters_and_have_others_to_themselves():
    means = {"north": weekly_cases(), "south": weekly_cases({"beta.mean": 85})[:24]}
    cases = {name: table(np.round(x), EDGES[: len(x) + 1]) for name, x in means.items()}
    result = sj.fit(
        sir(),
        cases,
        "beta.amplitude",
        separate="beta.mean",
        values={"population": PEOPLE, "beta.amplitude": 0.5},
        likelihood="poisson",
        serosurveys=sj.Serosurvey(0.1, 0, 10, series="north"),
    )
    found = {name: float(value) for name, value in result.parameters.items()}
    expected = {"beta.amplitude": 0.3, "beta.mean@north": 72, "beta.mean@south": 85}
    assert found == pytest.approx(expected, rel=2e-3)
    assert result.r0 is None
    assert result.series["south"].r0.value == pytest.approx(85 / 52, rel=1e-3)
    assert result.table["series"].value_counts().to_dict() == {"north": 30, "south": 24}
    with pytest.raises(sj.InputError, match="each series has its own model"):
        _ = result.model


@pytest.mark.exhaustive
def test_26_levels_of_a_season_are_recovered():
    levels = 56 + 10 * np.sin(np.arange(26))
    model, edges = sir(beta=sj.Steps(np.arange(26) / 26, levels), start=0), np.arange(53) / 52
    counts = np.round(1e9 * np.asarray(sj.simulate(model, edges).cases))
    values = {"population": 1e9, "beta.levels": np.full(26, 60.0), "dispersion": 1000}
    result = sj.fit(model, table(counts, edges), "beta", values=values, starts=2)
    np.testing.assert_allclose(estimates(result), levels, rtol=1e-3)
    assert result.r0.low < levels.mean() / 52 < result.r0.high


@pytest.mark.exhaustive
def test_a_renewal_model_with_hosts_is_fitted_like_any_other():
    model = sj.load("sir-fixed-period").replace({"beta.mean": 65, "i": 1e-4, "start": 0})
    counts = np.round(1e7 * np.asarray(sj.simulate(model, EDGES).cases))
    values = {"population": 1e7, "beta.mean": 80, "duration": 0.015}
    result = sj.fit(
        model, table(counts), "beta.mean,duration", values=values, likelihood="poisson", starts=2
    )
    np.testing.assert_allclose(estimates(result), [65, 1 / 52], rtol=1e-3)
    assert result.r0.low < float(sj.r0(model)) < result.r0.high
