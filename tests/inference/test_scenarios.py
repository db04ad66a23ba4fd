"""Named scenarios, changes that end or are uncertain, pulses, sample paths and hub tables."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from posterior_toys import GAMMA, GROWTH, cases_until
from scipy import stats

import seasonal_jax as sj
from seasonal_jax.inference.forecasting.uncertain_sizes import UncertainSize
from seasonal_jax.inference.likelihood.piecewise import PiecewiseModel, Transfer
from seasonal_jax.model.compartments.flow_graph import initial_state

pytestmark = pytest.mark.filterwarnings("ignore::seasonal_jax.ModelWarning")


def campaign(factor="uniform(0, 1)", share=0.0, added=0.0):
    """Every scenario here has this form, so all share one compiled program."""
    pulse = {"I ->": share, "-> I": added}
    return [sj.Change(21, scale={"beta": factor}, until=25), sj.Change(23, pulse=pulse)]


def exact_total(fit, factor, share=0.0, added=0.0):
    """From 20 to 30."""
    beta, infected = map(float, fit.parameters.values())
    total, infected = 0, infected * np.exp((beta - GAMMA) * 20)
    for begin, length, rate in (
        (20, 1, beta),
        (21, 2, beta * factor),
        (23, 2, beta * factor),
        (25, 5, beta),
    ):
        infected = infected * (1 - share) + added if begin == 23 else infected
        total = total + cases_until(length, rate, infected)
        infected = infected * np.exp((rate - GAMMA) * length)
    return total


@pytest.fixture(scope="module")
def certain():
    fit = sj.load_fit(GROWTH)
    return dataclasses.replace(fit, _covariance=0 * fit._covariance)


@pytest.fixture(scope="module")
def compared(certain):
    scenarios = {"alone": campaign(), "culling": campaign(share=0.5, added=3.0)}
    return sj.forecast(certain, 30, scenarios=scenarios, draws=1000)


def test_an_uncertain_change_that_ends_and_a_pulse_have_their_exact_totals(certain, compared):
    totals, factors = compared.totals.set_index("scenario"), np.array([0.025, 0.5, 0.975])
    band = ["expected_low", "expected", "expected_high"]
    assert totals.loc["unchanged", band].tolist() == pytest.approx([exact_total(certain, 1)] * 3)
    for name, pulse in {"alone": (), "culling": (0.5, 3)}.items():
        exact = exact_total(certain, factors, *pulse)
        assert totals.loc[name, band].tolist() == pytest.approx(exact, rel=3e-3)


def test_differences_are_paired_draw_by_draw(certain, compared):
    pairs = compared.differences.set_index(["scenario", "versus"])
    assert len(pairs) == 3
    factors, row = np.array([0.025, 0.5, 0.975]), pairs.loc["culling", "alone"]
    exact = exact_total(certain, factors) - exact_total(certain, factors, 0.5, 3)
    assert row[["averted_low", "averted", "averted_high"]].tolist() == pytest.approx(exact, 3e-3)
    assert row["probability"] == 1  # although the two scenarios' intervals overlap
    share = 1 - exact_total(certain, 0.5) / exact_total(certain, 1)
    assert pairs.loc[("alone", "unchanged"), "share"] == pytest.approx(share, rel=3e-3)
    assert "paired differences" in repr(compared)


def test_paths_and_their_quantiles_are_poisson_at_certain_parameters(compared):
    means, levels = compared.table["expected"][:5], [0.05, 0.5, 0.9]
    assert compared.paths.shape == (8000, 15)
    assert compared.paths[:, :5].var(axis=0) == pytest.approx(means, rel=0.06)
    exact = stats.poisson.ppf(levels, means.to_numpy()[:, None])
    np.testing.assert_allclose(compared.quantiles(levels)[:5], exact, atol=1)
    assert compared.quantiles()[0.975].tolist() == compared.table["high"].tolist()


def test_the_command_spells_the_same_scenarios(cli, tmp_path):
    changes = ["21..25:beta*=uniform(0, 1)", "23:I ->=1/2", "23:-> I=3"]
    flags = [part for text in changes for part in ("--scenario", f"+culling={text}")]
    counts = tmp_path / "later.csv"
    counts.write_text("start,end,cases\n18,20,9\n20,22,30\n22,24,40\n")
    flags += ["--quantiles", "0.1,0.9", "--csv", tmp_path / "rows.csv", "--observed", counts]
    found = cli("forecast", GROWTH, "--until", 30, "--draws", 100, *flags, "--json").json
    first, second = campaign(share=0.5, added=3.0)
    pulses = [sj.Change(23, pulse={arrow: size}) for arrow, size in second.pulse.items()]
    same = sj.forecast(sj.load_fit(GROWTH), 30, scenarios={"+culling": [first, *pulses]}, draws=100)
    assert found["differences"][0]["averted"] == same.differences["averted"][0]
    assert [row["quantiles"]["0.9"] for row in found["rows"]] == same.quantiles()[0.9].tolist()
    assert [row["wis"] for row in found["scores"]] == sj.score(same, counts)["wis"].tolist()
    assert [row["observed"] for row in found["scores"]] == [30, 40]
    written = pd.read_csv(tmp_path / "rows.csv")
    assert set(written["scenario"]) == {"unchanged", "'+culling"} and "0.1" in written


def test_a_pulse_takes_its_share_of_every_stage_of_one_group():
    model = sj.load("rsv-ages")

    state = {
        name: 10.0 + np.arange(x.size).reshape(x.shape) for name, x in initial_state(model).items()
    }
    assert state["I"].ndim == 2
    piecewise = PiecewiseModel(
        [model] * 3, np.array([1.0, 2]), [Transfer(1, "I[1-4] -> R[1-4]", 0.25)]
    )
    np.testing.assert_array_equal(piecewise.carried_over(0, state)["I"], state["I"])
    after, moved = piecewise.carried_over(1, state), state["I"] * [0, 0.25, 0, 0]
    np.testing.assert_allclose(after["I"], state["I"] - moved)
    np.testing.assert_allclose(after["R"], state["R"] + moved.sum(axis=0))


@pytest.mark.parametrize(
    ("text", "median"),
    [
        ("lognormal(log(3), 0.2)", 3),
        ("exponential(2)", np.log(2) / 2),
        ("gamma(1, 4)", np.log(2) / 4),
        ("beta(2, 1)", 0.5**0.5),
        ("loguniform(1, 100)", 10),
        ("halfnormal(2)", 2 * 0.6744897502),
        ("normal(0, 2)", 2 * 0.6744897502),
    ],
)
def test_sizes_have_the_parameters_of_priors_and_are_truncated(text, median):
    assert UncertainSize("x", text, 0, np.inf).quantiles(0.5) == pytest.approx(median)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"changes": sj.Change(21, pulse={"I ->": 60})}, "a share of its source"),
        (lambda: {"changes": sj.Change(21, pulse={"I ->": "normal(60, 1)"})}, "outside 0 to 1"),
        (lambda: {"changes": sj.Change(21, pulse={"J ->": 0.5})}, "no compartment 'J'"),
        (lambda: {"changes": sj.Change(21, pulse={"I ->": 0.5}, until=22)}, "leave out its end"),
        (lambda: {"changes": sj.Change(21, scale={"beta": "half"})}, "write it like normal"),
        (lambda: {"changes": sj.Change(21, scale={"beta": 2}, until=21)}, "end after it begins"),
        (lambda: {"scenarios": {"unchanged": campaign()}}, "give it another name"),
        (lambda: {"scenarios": {"none": []}}, "has no change"),
        (lambda: {"scenarios": campaign()}, "must be a dict"),
        (lambda: {"quantiles": [5, 95]}, "between 0 and 1"),
        (lambda: {"known": "beta"}, "no covariate 'beta'"),
    ],
)
def test_refusals(certain, make, message):
    with pytest.raises(sj.InputError, match=message):
        sj.forecast(certain, **make())
