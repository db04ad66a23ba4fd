"""Process noise, against a linear model's closed forms and the deterministic likelihood."""

import json

import jax
import noise_toys as toy
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import seasonal_jax as sj
from seasonal_jax.inference.filtering.moment_equations import MomentEquations
from seasonal_jax.inference.filtering.moment_filter import run_filter
from seasonal_jax.inference.filtering.smoother import smoothed
from seasonal_jax.inference.filtering.timeline import Epidemics
from seasonal_jax.inference.mle.result import details_of
from seasonal_jax.model.io.model_file import model_text, parse_model
from seasonal_jax.model.noise.dynamics import NoisyDynamics
from seasonal_jax.numerics.batching import PLAIN

pytestmark = pytest.mark.filterwarnings("ignore::seasonal_jax.ModelWarning")


@pytest.fixture(scope="module")
def likelihood():
    return sj.log_likelihood(toy.linear(), toy.CASES, ["arrivals", "noise.S -> I"], **toy.SETTINGS)


@pytest.fixture(scope="module")
def fit():
    return toy.linear_fit()


@given(arrivals=st.floats(97, 103), sd=st.floats(0.12, 0.5))
def test_on_a_linear_model_the_likelihood_is_kalmans(likelihood, arrivals, sd):
    expected = toy.exact_log_likelihood(arrivals, sd)
    assert float(likelihood([arrivals, sd])) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_its_gradient_under_jit_is_that_of_the_closed_form(likelihood):
    at, steps = np.array([101.0, 0.2]), 1e-5 * np.eye(2)
    exact = toy.exact_log_likelihood
    expected = [(exact(*at + h) - exact(*at - h)) / 2e-5 for h in steps]
    assert_allclose(jax.grad(jax.jit(likelihood))(at), expected, rtol=1e-5)


@pytest.mark.slow
def test_the_smoother_conditions_on_all_counts(fit):
    one = details_of(fit).fitted[0][0]

    @jax.jit
    def moments():
        (timeline,) = Epidemics([one]).timelines
        equations = MomentEquations(NoisyDynamics(one.model), timeline)
        return smoothed(equations, run_filter(equations, timeline, 1e-9, PLAIN, smoothing=True))

    found, (mean, spread) = moments(), toy.conditional(toy.EDGES, float(fit.model.arrivals))
    assert_allclose(found.mean[:, 0], mean, rtol=1e-7)
    assert_allclose(found.covariance[:, 0, 0], spread**2, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_states_have_the_smoothers_bands_and_rt_is_the_ratio_of_the_rates(fit):
    found, (mean, spread) = fit.states["I"], toy.conditional(toy.EDGES)
    assert_allclose(found.index, toy.EDGES)
    for column, z in {"value": 0, "low": -1.96, "high": 1.96}.items():
        # Of 1,000 draws, the outer quantiles have a standard error of 0.085.
        assert np.all(abs(found[column] - mean - z * spread) <= 0.3 * spread + 1e-6)
    assert_allclose(sj.rt(fit), 1 / 3)


@pytest.mark.slow
def test_a_forecast_sets_out_from_the_filtered_state_and_adds_future_noise(fit):
    change = sj.Change(toy.EDGES[-1] + 1, pulse={"-> I": 200})
    found = sj.forecast(fit, toy.EDGES[-1] + 24, change, draws=200)
    plain, changed = (found.table.query(f"scenario == '{x}'") for x in ("unchanged", "changed"))
    times = plain["start"].to_numpy()
    mean, spread = toy.conditional(times)
    paths = found.paths[:, plain.index]
    assert_allclose(paths.mean(axis=0), mean, atol=2)
    assert_allclose(paths.std(axis=0), np.hypot(spread, toy.ERROR), rtol=0.05)
    # Both scenarios have the same noise, so they differ by the pulse's decay alone.
    added = 200 * np.exp(-toy.DECAY * (times - change.date)) * (times > change.date)
    assert_allclose(changed["expected"].to_numpy() - plain["expected"], added, atol=0.5)


@pytest.mark.slow
def test_the_particle_filter_gives_the_exact_likelihood(fit):
    check = sj.particle_filter(fit, 1000)
    assert check.agrees and check.error < 0.3
    assert check.log_likelihood == pytest.approx(toy.exact_log_likelihood(100, 0.15), abs=0.7)


@pytest.mark.slow
def test_so_does_pypomps_of_the_model_handed_to_it(fit):
    pomp = sj.to_pomp(fit)
    pomp.pfilter(1000, key=jax.random.key(0))
    found = float(np.ravel(pomp.results_history[-1].logLiks)[0])
    assert found == pytest.approx(toy.exact_log_likelihood(100, 0.15), abs=1.5)


@pytest.mark.slow
def test_runs_are_drawn_from_the_same_model():
    times = np.array([0.0, 2.0, 10.0])
    runs = sj.simulate_stochastic(toy.linear(), times, runs=4000).states["I"]
    mean, covariance = toy.moments(times)
    assert_allclose(runs.mean(axis=0), mean, atol=1.5)
    assert_allclose(np.cov(runs.T), covariance, atol=0.06 * covariance.max())


@pytest.mark.slow
def test_a_saved_fit_keeps_its_noise_and_its_predictive_bands(fit, tmp_path):
    sj.save_fit(fit, path := tmp_path / "fit.json")
    loaded = sj.load_fit(path)
    assert json.loads(path.read_text())["format"] == 2
    assert float(loaded.model.get("noise.S -> I.sd")) == 0.15
    assert_allclose(*(details_of(x).predictive("cases")[1] for x in (fit, loaded)))
    assert not [text for text in fit.warnings if "overdispersed" in text or "autocorr" in text]


AGES = """
period = 365
infected = ["E", "I"]
[groups.age]
labels = ["young", "old"]
[parameters]
N = { by = "age", values = [4e5, 9e5] }
contact = { by = ["age", "age"], values = [[3, 1], [0.5, 1.5]] }
beta = { mean = 0.13, amplitude = 0.3 }
warmth = 1
[initial]
S = "N - 200"
E = 100
I = 100
R = 0
[infections]
"S -> E" = "beta * warmth * S * (contact @ (I / N))"
[transitions]
"E -> I" = { rate = "E / 3", stages = 2 }
"I -> R" = "I / 4"
[pulses]
"S[young] -> R[young]" = { amount = "0.2 * S[young]", at = 31 }
"""


def by_age(noise):
    """Two series of uneven rows, with a gap and a missing count, beside a serosurvey."""
    model = parse_model(AGES).replace({"warmth": sj.Covariate([0, 40, 90], [1, 1.2, 0.9])})
    edges = {"young": np.r_[0:71:7.0], "old": np.array([3.0, 10, 30, 35, 63, 80])}
    tables = {}
    for index, (name, own) in enumerate(edges.items()):
        counts = np.round(0.11 * np.asarray(sj.simulate(model, own).cases_by_group)[:, index])
        counts[3] = np.nan
        tables[name] = pd.DataFrame({"start": own[:-1], "end": own[1:], "cases": counts})
    tables["young"] = tables["young"].drop(index=6)
    settings = {"values": {"reporting": 0.1, "dispersion": 30}, "noise": noise}
    surveys = [sj.Serosurvey(50, 20, 100, compartments="R")]
    return sj.log_likelihood(model, tables, ["beta.mean"], serosurveys=surveys, **settings)


@pytest.mark.slow
def test_with_noise_near_0_the_likelihood_is_the_deterministic_one():
    noisy = by_age(["beta", "S -> E", "reporting"])
    faint = {name: 1e-9 if name.endswith(".sd") else x for name, x in noisy.initial.items()}
    assert float(noisy(faint)) == pytest.approx(float(by_age([])([0.13])), abs=1e-6)
    assert abs(noisy(noisy.initial) - noisy(faint)) > 1


@pytest.mark.exhaustive
def test_gradients_through_groups_pulses_and_covariates_match_differences():
    noisy = by_age(["beta", "S -> E", "reporting", "demographic"])
    at = np.array(list(noisy.initial.values()))
    expected = [(noisy(at + h) - noisy(at - h)) / (2 * h.sum()) for h in np.diag(1e-4 * at)]
    assert_allclose(jax.jacfwd(noisy)(at), expected, rtol=1e-4)
    assert_allclose(jax.grad(noisy)(at), expected, rtol=1e-4)


def test_thresholds_are_those_of_the_model_without_its_noise():
    assert float(sj.r0(toy.linear())) == pytest.approx(1 / 3)


@given(
    terms=st.dictionaries(
        st.sampled_from(["beta", "gamma", "reporting"]),
        st.tuples(st.floats(0, 5), st.none() | st.floats(0.1, 1e3)),
    ),
    demographic=st.booleans(),
)
def test_a_noise_table_is_written_as_it_was_read(terms, demographic):
    lines = [
        f"{name} = {{ sd = {sd!r}{'' if memory is None else f', memory = {memory!r}'} }}"
        for name, (sd, memory) in terms.items()
    ]
    model = parse_model(toy.LINEAR + "\n".join([*lines, "demographic = true" * demographic]))
    again = parse_model(model_text(model))
    assert again.parameters == model.parameters and again.noise.demographic == demographic
    assert all(float(again.get(f"noise.{name}.sd")) == x[0] for name, x in terms.items())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bta = { sd = 1 }", "no such parameter; did you mean 'beta'"),
        ('"I -> S" = { sd = 1 }', "no such flow"),
        ("beta = 0.2", "must be a table with an sd"),
        ("beta = { sd = -1 }", "sd must be 0 or more"),
        ("beta = { sd = 1, memory = 0 }", "memory must be above 0"),
        ('"I ->" = { sd = 1, memory = 3 }', "noise on a flow is white"),
        ("demographic = 1", "must be true or false"),
    ],
)
def test_a_bad_noise_table_is_refused(line, message):
    with pytest.raises(sj.InputError, match=message):
        parse_model(toy.LINEAR + line)
