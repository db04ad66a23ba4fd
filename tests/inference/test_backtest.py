"""Backtests of counts simulated from a model whose means have a closed form."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seasonal_jax as sj

pytestmark = pytest.mark.filterwarnings("ignore::seasonal_jax.ModelWarning")

# I stays at 2, so that a row's mean is `rate` times the integral of `warmth`.
MODEL = """
period = 365
infected = ["I"]
[parameters]
rate = 5
warmth = 1
[initial]
I = 2
[infections]
"-> I" = "rate * warmth * I / 2"
[transitions]
"I ->" = "rate * warmth * I / 2"
"""
MONTHS = pd.date_range("2021-01", "2023-12", freq="MS")
DAYS = (MONTHS - MONTHS[0]).days.to_numpy(float)
MIDDLES = (DAYS[1:] + DAYS[:-1]) / 2
WARMTH = 2 + np.cos(2 * np.pi * MIDDLES / 365) + MIDDLES // 365
ORIGINS = ("2023-03-01", "2023-07-01")
LEVELS = [0.025, 0.5, 0.975]


def integrals(warmth):
    half_days = np.arange(0.25, DAYS[-1], 0.5)
    return np.add.reduceat(np.interp(half_days, MIDDLES, warmth), 2 * DAYS[:-1].astype(int)) / 2


COUNTS = np.random.RandomState(0).poisson(4 * integrals(WARMTH)).astype(float)


def table(counts):
    return pd.DataFrame({"start": MONTHS[:-1], "end": MONTHS[1:], "cases": counts})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("backtest")
    (folder / "model.toml").write_text(MODEL)
    return folder


@pytest.fixture(scope="module")
def run(folder):
    def backtest(cases=None, warmth=WARMTH, **options):
        model = sj.load(folder / "model.toml").replace({"warmth": sj.Covariate(MIDDLES, warmth)})
        settings = {"origins": ORIGINS, "every": 2, "horizon": 3, "draws": 100, "starts": 1}
        cases = table(COUNTS) if cases is None else cases
        return sj.backtest(model, cases, ["rate"], likelihood="poisson", **settings | options)

    return backtest


@pytest.fixture(scope="module")
def plain(run):
    return run()


def of_model(backtest):
    return backtest.forecasts.query("method == 'model'")


def test_each_origin_has_its_own_estimate_and_the_exact_predictive_distribution(run):
    found, exposure = run(known=["warmth"], draws=1000), integrals(WARMTH)
    rows = [26, 28, 30]
    assert found.estimates["origin"].tolist() == list(MONTHS[rows])
    exact = [COUNTS[:row].sum() / exposure[:row].sum() for row in rows]
    assert found.estimates["rate"].tolist() == pytest.approx(exact, rel=1e-5)
    odds = exposure[:30].sum() / (exposure[:30].sum() + exposure[30:33, None])
    last = of_model(found).tail(3)
    np.testing.assert_allclose(
        last[LEVELS], stats.nbinom.ppf(LEVELS, COUNTS[:30].sum(), odds), atol=2
    )
    assert last["observed"].tolist() == COUNTS[30:33].tolist()


def test_later_covariates_are_the_mean_of_earlier_years(plain):
    usual = np.append(WARMTH[:30], (WARMTH[6:11] + WARMTH[18:23]) / 2)
    means = plain.estimates["rate"].iloc[-1] * integrals(usual)[30:33]
    np.testing.assert_allclose(of_model(plain)[0.5].tail(3), means, atol=2)
    assert "warmth is replaced" in plain.notes[0]


def test_changing_data_after_an_origin_changes_no_forecast_from_it(run, plain):
    later = np.arange(len(COUNTS)) >= 28
    other = run(table(np.where(later, 7 * COUNTS, COUNTS)), np.where(later, 9.0, WARMTH))
    early = (plain.forecasts["origin"] <= MONTHS[28]).to_numpy()
    levels = [key for key in plain.forecasts if isinstance(key, float)]
    before, after = (x.forecasts[levels].to_numpy() for x in (plain, other))
    assert early.sum() == 18 and len(levels) == 23
    np.testing.assert_array_equal(before[early], after[early])
    assert (before[~early] != after[~early]).any()


def test_further_origins_compile_nothing(run, plain, caplog):
    with jax.log_compiles():
        found = run(origins=("2023-01-01", ORIGINS[1]), every=1, refit=3)
    assert "Compiling" not in caplog.text
    assert (len(of_model(found)), len(found.estimates)) == (21, 3)


def reports():
    """Each month is first published at half its count, and in full a month later."""
    rows = [(MONTHS[k], MONTHS[k + 1], COUNTS[k] // 2) for k in range(34)]
    rows += [(MONTHS[k], MONTHS[k + 2], COUNTS[k]) for k in range(34)]
    return pd.DataFrame(rows[::-1], columns=["month", "published", "cases"])


def test_revised_counts_are_seen_as_they_stood_and_scored_as_they_ended(run, plain):
    cases, exposure = sj.read_cases(reports(), as_of="published"), integrals(WARMTH)
    found = run(cases, known="warmth")
    exact = (COUNTS[:25].sum() + COUNTS[25] // 2) / exposure[:26].sum()
    assert found.estimates["rate"][0] == pytest.approx(exact, rel=1e-5)
    assert found.forecasts.query("method == 'random walk'")[0.5].iloc[0] == COUNTS[25] // 2
    pd.testing.assert_frame_equal(
        run(cases, delay=31).forecasts, plain.forecasts, check_dtype=False
    )


@pytest.mark.parametrize(
    ("last", "message"),
    [("2024-01-08,2024-01-15,3", "lines 3, 5 have the same time"), ("2024-01-08,,3", "no date")],
)
def test_a_report_needs_a_date_of_its_own(last, message):
    text = "week,out,n\n2024-01-01,2024-01-08,1\n2024-01-08,2024-01-15,2\n2024-01-08,2024-01-22,4\n"
    with pytest.raises(sj.InputError, match=message):
        sj.read_cases(io.StringIO(text + last), as_of="out")


def test_the_command(cli, folder, plain):
    reports().to_csv(folder / "cases.csv", index=False)
    pd.DataFrame({"time": MIDDLES, "warmth": WARMTH}).to_csv(folder / "warmth.csv", index=False)
    found = cli(
        *("backtest", folder / "model.toml", folder / "cases.csv", "--free", "rate"),
        *("--covariate", f"warmth={folder / 'warmth.csv'}", "--likelihood", "poisson"),
        *("--origins", ":".join(ORIGINS), "--every", 2, "--horizon", 3, "--draws", 100),
        *("--starts", 1, "--as-of", "published", "--delay", 31, "--hub", folder / "hub.csv"),
        *("--plot", folder / "scores.png", "--json"),
    ).json
    first, own = found["forecasts"][0], of_model(plain)
    assert (first["origin"], first["horizon"], first["observed"]) == ("2023-03-01", 1, COUNTS[26])
    assert list(first["quantiles"])[:4] == ["0.01", "0.025", "0.05", "0.1"]
    assert [row["quantiles"]["0.5"] for row in found["forecasts"]] == own[0.5].tolist()
    means = plain.forecasts.query("horizon == 1").groupby("method", sort=False)["wis"].mean()
    assert [row["wis"] for row in found["scores"][:3]] == pytest.approx(means)
    assert [row["relative_wis"] for row in found["scores"][:3]] == pytest.approx(
        means.iloc[0] / means
    )
    hub = pd.read_csv(folder / "hub.csv").query("output_type_id == 0.5")
    assert hub["value"].tolist() == own[0.5].tolist()
    assert hub.iloc[4, :4].tolist() == ["2023-05-31", "inc cases", 1, "2023-06-30"]
    assert (folder / "scores.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origins": "2023-03-01"}, r"must be \(first, last\)"),
        ({"origins": ("2023-03-02", "2023-03-09")}, "not seen, such as 2023-03-01"),
        ({"origins": ("2021-01-01", "2021-03-01")}, "origin 2021-02-01: 1 counts cannot identify"),
        ({"horizon": 0}, "horizon must be a whole number"),
        ({"known": ["warmt"]}, "did you mean 'warmth'"),
        ({"delay": 3}, "for counts that are revised"),
        ({"profile": True}, "no option 'profile'"),
    ],
)
def test_refusals(run, options, message):
    with pytest.raises(sj.InputError, match=message):
        run(**options)
