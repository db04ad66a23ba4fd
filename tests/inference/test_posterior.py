import dataclasses
import sys

import jax
import numpy as np
import pytest
from posterior_toys import GAMMA, GROWTH, TOWNS, cases_until, on_a_grid, shares_below
from scipy import stats

import seasonal_jax as sj
from seasonal_jax.inference.bayes.preconditioner import Preconditioner
from seasonal_jax.inference.bayes.priors import Priors, priors_of
from seasonal_jax.inference.bayes.result import import_arviz
from seasonal_jax.inference.mle.result import details_of

distributions = pytest.importorskip("numpyro.distributions")
pytest.importorskip("arviz")
pytestmark = pytest.mark.filterwarnings("ignore::seasonal_jax.ModelWarning")

# The first cuts the likelihood short, and the second pulls against it.
PRIORS = {"beta": distributions.Uniform(0.25, 0.32), "introduced": "gamma(8, 2)"}


@pytest.fixture(scope="module")
def growth():
    return sj.load_fit(GROWTH)


@pytest.fixture(scope="module")
def sampled(growth):
    return sj.posterior(growth, PRIORS)


@pytest.fixture(scope="module")
def exact(growth):
    def log_prior(beta, introduced):
        return stats.gamma.logpdf(introduced, 8, scale=0.5) + np.log(beta * introduced)

    return on_a_grid(growth, log_prior, betas=(0.25, 0.32))


def assert_quantiles(points, values, weights):
    errors = abs(shares_below(points, values, weights) - [0.025, 0.5, 0.975])
    np.testing.assert_array_less(errors, [0.015, 0.04, 0.015])


@pytest.mark.slow
def test_the_draws_follow_the_posterior_found_by_quadrature(sampled, exact):
    beta, introduced, weights = exact
    for found, values in zip(
        [*sampled.parameters.values(), sampled.r0], [beta, introduced, beta / GAMMA], strict=True
    ):
        assert_quantiles([found.low, found.value, found.high], values, weights)
    assert (sampled.r_hat < 1.01, sampled.divergences, sampled.warnings) == (True, 0, ())
    np.testing.assert_allclose(sampled.draws["r0"], sampled.draws["beta"] / GAMMA, rtol=1e-7)


@pytest.mark.slow
def test_a_forecast_takes_its_draws(sampled, exact):
    beta, introduced, weights = exact
    row = sj.forecast(sampled, 30, draws=4000).table.iloc[-1]
    means = cases_until(30, beta, introduced) - cases_until(28, beta, introduced)
    assert_quantiles(row[["expected_low", "expected", "expected_high"]], means, weights)


def test_arviz_and_we_read_the_file(sampled, tmp_path):
    arviz, path = import_arviz(), tmp_path / "draws.nc"
    sj.save_posterior(sampled, path)
    loaded = sj.load_posterior(path)
    assert repr(loaded) == repr(sampled)
    assert loaded.draws.identical(sampled.draws)
    for data in (loaded.inference_data, arviz.from_netcdf(str(path))):
        table = arviz.summary(data, round_to=8)
        assert table["r_hat"][["beta", "introduced"]].max() == pytest.approx(sampled.r_hat)
        assert data.sample_stats["diverging"].shape == (4, 1000)
    (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:5000])
    with pytest.raises(sj.InputError, match=r"cut\.nc: is damaged"):
        sj.load_posterior(tmp_path / "cut.nc")


def test_poor_chains_and_overruled_data_are_called_out(growth):
    priors = PRIORS | {"introduced": "gamma(8000, 800)"}
    found, again = (sj.posterior(growth, priors, draws=10, target_accept=0.02) for _ in range(2))
    for words in ("chains disagree", "effective sample size", "diverged", "overrule the data"):
        assert any(words in text for text in found.warnings), words
    assert found.draws.equals(again.draws)


@pytest.mark.slow
def test_the_command(cli, tmp_path):
    draws, page, figure = (tmp_path / name for name in ("draws.nc", "page.html", "draws.png"))
    priors = ["--prior", "beta=uniform(1/4, 0.32)", "--prior", "introduced=Gamma(8, 2)"]
    outputs = ["--save", draws, "--report", page, "--plot", figure, "--json"]
    found = cli("posterior", GROWTH, *priors, "--draws", 500, *outputs).json
    assert found["r0"]["value"] == pytest.approx(found["parameters"]["beta"]["value"] / GAMMA)
    assert found["parameters"]["introduced"]["prior"] == "Gamma(8, 2)"
    assert cli("report", draws, "--json").json == found
    assert len(cli("forecast", draws, "--until", 30, "--json").json["rows"]) == 5
    assert page.read_text(encoding="utf-8").count("<img") == 2
    assert figure.stat().st_size > 10_000
    assert cli("posterior", GROWTH, *priors, "--draws", 10, "--target-accept", 0.02).status == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"priors": {"gamma": "normal(0, 1)"}}, "gamma has a prior but is not free"),
        ({"priors": {"beta": "normal(0.3)"}}, r"beta: write normal\(mean, sd\)"),
        ({"priors": {"beta": "normal(0.3, 0)"}}, "sd must be above 0"),
        ({"priors": {"beta": "nromal(0.3, 1)"}}, "did you mean 'normal'"),
        ({"priors": {"beta": "normal(exit(), 1)"}}, "the prior of beta"),
        ({"priors": {"beta": "lognormal(4e5, 1)"}}, "takes a logarithm"),
        ({"priors": {"beta": "uniform(-2, -1)"}}, "outside the parameter's bounds"),
        ({"priors": {"beta": 0.3}}, "give text such as"),
        ({"priors": {"beta": distributions.Poisson(3.0)}}, "continuous"),
        ({"chains": 1}, "chains must be"),
        ({"target_accept": 90}, "between 0 and 1"),
    ],
)
def test_refusals(growth, arguments, message):
    with pytest.raises(sj.InputError, match=message):
        sj.posterior(growth, **arguments)


def test_without_the_extra(growth, monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro", None)
    with pytest.raises(sj.InputError, match=r"seasonal-jax\[bayes\]"):
        sj.posterior(growth)


def test_the_most_specific_prior_wins():
    given = {
        "introduced@São Paulo": "normal(20, 1)",
        "introduced": "exponential(1)",
        "β": "beta(2, 2)",
    }
    fit = sj.load_fit(TOWNS)
    found = dict(zip(fit.parameters, priors_of(details_of(fit), given), strict=True))
    assert found["introduced@São Paulo"][1:] == ("normal(20, 1)", 1, np.inf)
    assert found["introduced@<b>south/east"].text == "exponential(1)"
    assert found["β.mean"][1:] == ("beta(2, 2)", 0.1, 1)
    assert found["dispersion@São Paulo"].text.endswith("(default)")


def test_the_prior_of_a_peak_wraps_round(growth):
    spec = dataclasses.replace(growth._request, free=("beta.peak",))
    fit = dataclasses.replace(growth, _request=spec, parameters={"beta.peak": sj.Interval(0.02)})
    assert priors_of(details_of(fit), {"beta": "uniform(0.9, 1.1)"})[0][2:] == pytest.approx(
        (-0.1, 0.1)
    )
    priors = Priors(
        priors_of(details_of(fit), {"beta": "normal(0.95, 0.05)"}), details_of(fit).problem.space
    )
    density = jax.jit(lambda x: priors.log_density(x))(np.array([0.02]))
    assert density == pytest.approx(stats.norm.logpdf(1.02, 0.95, 0.05))


def test_each_kind_of_range_has_its_jacobian():
    fit = sj.load_fit(TOWNS)
    ranges = [(-np.inf, np.inf), (1, np.inf), (-np.inf, 3), (2, 5), (0, 1)]
    chosen = [
        p._replace(low=a, high=b)
        for p, (a, b) in zip(priors_of(details_of(fit), None), ranges, strict=True)
    ]
    priors, point = Priors(chosen, details_of(fit).problem.space), np.array([0.3, -1, 2, 0.5, -3])
    mapped = jax.jit(lambda x: priors.values(x))
    (values, stretch), (ahead, _) = mapped(point), mapped(point + 1e-7)
    np.testing.assert_allclose(priors.point_near(np.asarray(values)), point)
    widths = np.log(3.0)  # of the finite ranges: a constant, which is left out
    assert stretch + widths == pytest.approx(np.log(abs(ahead - values) / 1e-7).sum(), abs=1e-5)


def test_a_preconditioner_straightens_a_ridge_and_keeps_volumes():
    z = np.random.default_rng(0).standard_normal((2000, 5))
    points = z * [3, 0.1, 0.05, 0.02, 0.01]
    points[:, 1:] += 0.02 * points[:, :1] ** 2 * [1, -0.5, 0.2, 0]
    preconditioner = Preconditioner.linear(np.zeros(5), 0.01 * np.eye(5)).fitted_to(points)
    found = np.array([preconditioner.z(point) for point in points])
    slopes, back = jax.jit(
        jax.vmap(jax.jacfwd(lambda z: (preconditioner.point(z),) * 2, has_aux=True))
    )(found[:9])
    np.testing.assert_allclose(back, points[:9], atol=1e-12)
    np.testing.assert_allclose(np.linalg.det(slopes), np.linalg.det(slopes[0]))
    ridge, ellipsoid = 3 * 0.1 * 0.05 * 0.02 * 0.01, np.sqrt(np.linalg.det(np.cov(points.T)))
    assert abs(np.linalg.det(slopes[0])) < 1.5 * ridge < ellipsoid / 2
