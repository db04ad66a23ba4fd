"""Fits with process noise to simulated epidemics, as users run them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import seasonal_jax as sj

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::seasonal_jax.ModelWarning")]

MODEL = Path(__file__).parents[2] / "examples" / "influenza_noise.toml"
FREE = ["beta.mean", "beta.amplitude"]
EDGES = 7.0 * np.arange(157)
FADING = np.r_[0, 0, 0, 2, 9, 35, 120, 260, 200, 80, 25, 6, 1, np.zeros(39)]


def simulated(model, seed=0):
    runs = sj.simulate_stochastic(model, EDGES, runs=1, seed=seed)
    means = 0.01 * np.asarray(runs.cases[0])
    counts = np.random.RandomState(seed).negative_binomial(100, 100 / (100 + means))
    return pd.DataFrame({"start": EDGES[:-1], "end": EDGES[1:], "cases": counts}), runs


@pytest.fixture(scope="module")
def epidemic():
    return simulated(sj.load(MODEL))


def test_a_fit_from_the_command_line_is_checked_saved_and_gives_rt(cli, epidemic, tmp_path):
    (cases, runs), saved = epidemic, tmp_path / "fit.json"
    cases.to_csv(tmp_path / "cases.csv", index=False)
    found = cli(
        *("fit", MODEL, tmp_path / "cases.csv", "--free", ",".join(FREE), "--noise", "beta"),
        *("--set", "reporting=0.01", "--set", "beta.mean=0.6", "--starts", 1, "--check"),
        *("--particles", 1000, "--save", saved, "--report", tmp_path / "fit.html", "--json"),
    ).json
    truth = {"beta.amplitude": 0.15, "noise.beta.sd": 0.05, "dispersion": 100}
    for name, true in truth.items():
        assert found["parameters"][name]["low"] < true < found["parameters"][name]["high"]
    assert found["r0"]["low"] < float(sj.r0(sj.load(MODEL))) < found["r0"]["high"]
    # In a large population the moment filter agrees with the particle filter.
    assert found["check"]["agrees"]
    # At fixed values, since the last digits of an estimate change which particles survive.
    truth |= {"beta.mean": 0.5, "noise.beta.memory": 28}
    check = sj.particle_filter(sj.load_fit(saved), 16_000, values=truth)
    assert check.log_likelihood == pytest.approx(check.approximation, abs=2)

    rows = cli("rt", saved, "--plot", tmp_path / "rt.png", "--json").json["rows"]
    states, true = sj.load_fit(saved).states, np.asarray(runs.states["I"][0])
    assert np.mean((states["I"]["low"] <= true) & (true <= states["I"]["high"])) > 0.85
    expected = 3 * states["beta"]["value"] * states["S"]["value"] / 1e7
    assert_allclose([row["value"] for row in rows], expected, rtol=0.01)


@pytest.mark.exhaustive
def test_where_infection_fades_out_the_check_warns():
    small = {"N": 3000, "i0": 5, "imports": 0}
    model = sj.load(MODEL).replace(small)
    fit = sj.fit(
        model,
        pd.DataFrame({"start": EDGES[:-1], "end": EDGES[1:], "cases": np.tile(FADING, 3)}),
        FREE,
        noise=["demographic"],
        starts=1,
        intervals=False,
    )
    with pytest.warns(sj.ModelWarning, match="sj.to_pomp"):
        assert not sj.particle_filter(fit).agrees


@pytest.mark.exhaustive
def test_changing_counts_after_an_origin_changes_no_forecast_with_noise(epidemic):
    def forecasts(cases):
        settings = {"values": {"reporting": 0.01}, "noise": ["beta"], "starts": 1}
        found = sj.backtest(sj.load(MODEL), cases, FREE, origins=(700, 707), horizon=3, **settings)
        return found.forecasts.query("method == 'model'")[[0.025, 0.5, 0.975]].to_numpy()

    cases = epidemic[0]
    other = cases.assign(cases=cases["cases"] * np.where(cases["start"] >= 700, 3, 1))
    before, after = forecasts(cases), forecasts(other)
    np.testing.assert_array_equal(before[:3], after[:3])
    assert (after[3:, 1] > 1.5 * before[3:, 1]).all()


@pytest.mark.exhaustive
def test_many_epidemics_side_by_side_have_the_sum_of_their_likelihoods(epidemic):
    model, cases = sj.load(MODEL), epidemic[0]
    tables = {f"town {k}": cases.iloc[: 40 + k] for k in range(6)}
    shared = {"reporting": 0.01, "dispersion": 50}
    seeds = {f"i0@town {k}": 1000 + 200 * k for k in range(6)}
    together = sj.log_likelihood(model, tables, FREE, values=shared | seeds)([0.5, 0.1])
    padded = [cases.iloc[:45].assign(cases=rows["cases"]) for rows in tables.values()]
    apart = [
        sj.log_likelihood(model, rows, FREE, values=shared | {"i0": seed})([0.5, 0.1])
        for rows, seed in zip(padded, seeds.values(), strict=True)
    ]
    assert float(together) == pytest.approx(float(sum(apart)), abs=1e-5)


@pytest.mark.exhaustive
def test_a_class_with_noise_is_saved_and_loaded(tmp_path):
    edges = 0.5 + np.arange(31) / 52
    means = 1e5 * np.asarray(sj.simulate(model := sj.load("sir"), edges).cases)
    cases = pd.DataFrame({"start": edges[:-1], "end": edges[1:], "cases": np.round(means)})
    values = {"population": 1e5, "dispersion": 50}
    fit = sj.fit(model, cases, ["i"], values=values, noise=["S -> I"], starts=1, intervals=False)
    sj.save_fit(fit, path := tmp_path / "fit.json")
    loaded = sj.load_fit(path)
    assert "[noise]" in json.loads(path.read_text())["model"]["file"]
    at = {name: found.value for name, found in fit.parameters.items()}
    assert float(loaded.likelihood(at)) == pytest.approx(fit.log_likelihood, abs=1e-3)
