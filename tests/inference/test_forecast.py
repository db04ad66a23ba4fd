import dataclasses

import numpy as np
import pandas as pd
import pytest
from posterior_toys import GAMMA, GROWTH, TOWNS, cases_until, on_a_grid, shares_below
from scipy import stats
from scipy.integrate import solve_ivp

import seasonal_jax as sj
from seasonal_jax.inference.likelihood.importance_sampling import NormalDraws
from seasonal_jax.inference.mle.result import details_of

pytestmark = pytest.mark.filterwarnings("ignore::seasonal_jax.ModelWarning")
BAND = ["expected_low", "expected", "expected_high"]


@pytest.fixture(scope="module")
def growth():
    return sj.load_fit(GROWTH)


def certain(fit):
    return dataclasses.replace(fit, _covariance=0 * fit._covariance)


def test_bands_are_those_of_the_exact_predictive_distribution(growth):
    found = sj.forecast(growth, 30, draws=4000)
    assert found.table["end"].tolist() == [22, 24, 26, 28, 30]
    beta, introduced, weights = on_a_grid(growth, lambda beta, _: 0 * beta)
    for row, since in ((found.table.iloc[-1], 28), (found.totals.iloc[0], 20)):
        means = cases_until(30, beta, introduced) - cases_until(since, beta, introduced)
        shares = shares_below(row[BAND], means, weights)
        np.testing.assert_array_less(abs(shares - [0.025, 0.5, 0.975]), [0.01, 0.03, 0.01])
        counts = [weights @ stats.poisson.cdf(row[end], means) for end in ("low", "high")]
        assert counts == pytest.approx([0.025, 0.975], abs=0.012)


def test_runs_that_fail_after_the_data_are_counted(growth):
    # The faster outbreaks overflow by then, so the upper band is too low.
    found = sj.forecast(growth, 3990, draws=200)
    assert any("of 200 runs failed" in text for text in found.warnings)


def test_changes_within_rows_build_on_each_other(growth):
    changes = [sj.Change(25, scale={"beta": 0.5}), sj.Change(17, values={"beta": 0.5})]
    found = sj.forecast(certain(growth), 30, changes, draws=100)
    beta, introduced = map(float, growth.parameters.values())
    at_17 = introduced * np.exp((beta - GAMMA) * 17)
    at_25 = at_17 * np.exp((0.5 - GAMMA) * 8)
    t = np.arange(16, 31, 2)
    total = (
        cases_until(np.minimum(t, 17), beta, introduced)
        + cases_until(np.clip(t - 17, 0, 8), 0.5, at_17)
        + cases_until(np.maximum(t - 25, 0), 0.25, at_25)
    )
    plain = np.diff(cases_until(t, beta, introduced))
    assert found.table["expected"].tolist() == pytest.approx([*plain, *np.diff(total)], rel=1e-6)
    averted = found.totals.set_index("scenario")["expected"]["averted"]
    assert averted == pytest.approx(plain.sum() - np.diff(total).sum(), rel=1e-6)


@pytest.mark.slow
def test_several_dated_series_with_a_level_and_a_change_in_one():
    fit, south = certain(sj.load_fit(TOWNS)), "<b>south/east"
    change = sj.Change("2024-02-10", scale={f"β@{south}": 0.5})
    found = sj.forecast(fit, "2024-08-15", change, draws=100)
    assert any("births is known for less time" in text for text in found.warnings)
    assert set(found.totals["series"]) == {"São Paulo"}
    assert found.totals["expected"].iloc[-1] == pytest.approx(0, abs=1e-2)
    rows = found.table.query("series == @south and scenario == 'changed'")
    assert rows["start"].tolist() == list(pd.date_range("2024-02", "2024-08", freq="MS"))

    model, switch = fit.series[south].model, 40 * 365 / 366
    mean, introduced = float(model.get("β.mean")), float(model.introduced)

    def field(t, y):
        beta = mean * (1 + 0.2 * np.cos(2 * np.pi * (t / 365 - 0.1))) * (0.5 if t > switch else 1)
        new, gamma = beta * y[0] * y[1] / 20000, 0.2 if t < 0.15 * 365 else 0.25
        return [np.interp(t, [0, 100], [1, 3]) - new, new - gamma * y[1]]

    times = (rows["start"].dt.day_of_year.to_numpy() - 1) * 365 / 366
    start = [20000 - introduced, introduced]
    exact = solve_ivp(field, (0, times[-1]), start, t_eval=times, rtol=1e-11, atol=1e-30).y[1]
    assert rows["expected"].to_numpy() == pytest.approx(exact, rel=1e-5)

    # With the parameters certain, the counts' band is the negative binomial's.
    dispersion = fit.parameters["dispersion@São Paulo"].value
    row = found.table.iloc[0]
    odds = dispersion / (dispersion + row["expected"])
    shares = stats.nbinom.cdf([row["low"], row["high"]], dispersion, odds)
    assert shares == pytest.approx([0.025, 0.975], abs=0.008)


def test_a_change_to_initial_sizes_is_called_out(growth):
    changes = [sj.Change(21, scale={"introduced": 0}), sj.Change(22, values={"introduced": 9})]
    with pytest.warns(sj.ModelWarning, match="makes no difference"):
        sj.forecast(growth, 30, changes, draws=100)


def test_weights_on_a_few_draws_are_called_out(growth):
    random = np.random.default_rng(0)
    own = details_of(growth)
    normal = NormalDraws.at(own.problem.space, own.estimates, own.covariance, 500, random)
    chosen, (doubt,) = normal.resampled(-50.0 * np.arange(500), random)
    assert "unweighted" in doubt
    assert len(set(chosen)) == 500


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"until": 20}, "the data run until t = 20"),
        ({"until": 1e300}, "up to 2,000 new rows"),
        ({"until": "2025-01-01"}, "until must be a number"),
        ({"draws": 5}, "draws must be a whole number"),
        ({"changes": {"beta": 1}}, "changes must be like"),
        ({"changes": sj.Change(99, scale={"beta": 2})}, "after the last row"),
        ({"changes": sj.Change(21, scale={"bta": 2})}, "did you mean 'beta'"),
        ({"changes": sj.Change(21, scale={"reporting": 2})}, "reporting cannot change"),
        ({"changes": sj.Change(21, values={"beta": sj.Cosine(1, 1)})}, "kind or size of beta"),
        ({"changes": sj.Change(21, values={"beta.amplitude": 2})}, "cannot exceed 1"),
    ],
)
def test_refusals(growth, arguments, message):
    with pytest.raises(sj.InputError, match=message):
        sj.forecast(growth, **arguments)


def test_no_forecast_from_a_fit_that_did_not_converge(growth):
    with pytest.raises(sj.InputError, match="did not converge"):
        sj.forecast(dataclasses.replace(growth, converged=False))
