"""Pulses, in files and classes, through every analysis."""

import itertools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import seasonal_jax as sj
from seasonal_jax.model.io.model_file import model_text, parse_model

GROUPS = Path(__file__).parents[1] / "reference" / "groups"
ROWS = [
    (row["model"].removesuffix(".toml"), row)
    for row in json.loads((GROUPS / "expected.json").read_text(encoding="utf-8"))
]


def load(name, **changes):
    return sj.load(GROUPS / f"{name}.toml").replace(changes)


def difference(function, x, h):
    return float(
        8 * (function(x + h) - function(x - h)) - function(x + 2 * h) + function(x - 2 * h)
    ) / (12 * h)


@pytest.mark.parametrize(
    ("name", "row"),
    [pytest.param(*x, marks=[pytest.mark.slow] * (x[0] == "rsv_ages")) for x in ROWS],
)
def test_reference_values(name, row):
    model = load(name, **row["set"])
    assert float(sj.r0(model)) == pytest.approx(row["r0"], rel=1e-7)
    if "cases" in row:
        run = sj.simulate(model, [0, row["at"]])
        assert_allclose(run.cases_by_group[0], row["cases"], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rsv_ages"])
def test_gradients_in_a_contact_a_coverage_and_a_date(name):
    model = load(name)
    slopes = jax.grad(lambda model: sj.r0(model).value)(model)
    for key, h in [("contact.5-19.20+", 0.05), ("coverage", 0.02), ("campaign", 0.004)]:
        expected = difference(
            lambda x, key=key: sj.r0(model.replace({key: x}), rtol=1e-9).value,
            float(model.get(key)),
            h,
        )
        assert slopes.get(key) == pytest.approx(expected, rel=2e-5), key


@pytest.mark.parametrize("name", ["mass_treatment"])
def test_growth_rate_and_a_complete_cure(name):
    assert float(sj.growth_rate(load(name))) == pytest.approx(3 + 2 * np.log(0.3), rel=1e-8)
    assert float(sj.r0(load(name, p=1))) == 0


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["mass_treatment"])
def test_the_coverage_that_is_needed(name):
    assert float(sj.critical_value(load(name), "p")) == pytest.approx(1 - np.exp(-1.5), rel=1e-7)


class Treated(sj.CompartmentModel):
    """Births and deaths of the infected, a share of whom are cured, and a gathering."""

    beta: sj.Season = sj.Cosine(5, 0.6)
    p: float = 0.5
    day: float = 0.4
    crowd: float = 0.3
    infected, period = ("I",), 1

    def initial(self):
        return {"I": 1.0}

    def flows(self, t, y):
        return [
            sj.Infection("-> I", self.beta * y["I"]),
            sj.Transition("I ->", 2 * y["I"]),
            sj.Pulse("I ->", self.p * y["I"], phase=self.day),
            sj.Pulse("-> I", self.crowd * y["I"], phase=0.7),
        ]


def test_a_pulse_of_infections_counts_as_cases():
    """At λ = R0, the log multiplier 5/λ − 2 + log(1 − p) + log(1 + crowd/λ) is 0."""
    r0 = float(sj.r0(Treated()))
    assert 5 / r0 - 2 + np.log(0.5) + np.log1p(0.3 / r0) == pytest.approx(0, abs=2e-8)


def extinction_by_scipy(at, by):
    q, edges = 0.0, [t for k in range(60) for t in (k + 0.4, k + 0.7) if at < t <= by]
    for later, earlier in itertools.pairwise([by, *edges[::-1], at]):

        def field(t, q):
            return -5 * (1 + 0.6 * np.cos(2 * np.pi * t)) * q * (q - 1) - 2 * (1 - q)

        if later > earlier:
            q = solve_ivp(field, (later, earlier), [q], "DOP853", rtol=1e-12, atol=1e-14).y[0, -1]
        if earlier > at:
            q = 0.5 + 0.5 * q if earlier % 1 < 0.5 else q * np.exp(-0.3 * (1 - q))
    return q


@pytest.mark.exhaustive
def test_extinction_and_stochastic_runs():
    """An introduction at the instant of a pulse comes after it, and a deadline does too."""
    dates, by = [0.1, 0.4, 0.55], 1.4
    expected = [extinction_by_scipy(at, by) for at in dates]
    assert_allclose(sj.extinction(Treated(), at=dates, by=by).value, expected, rtol=1e-7)
    ultimate = jax.value_and_grad(lambda x: sj.extinction(Treated(day=x), at=0.1).value)
    value, slope = ultimate(0.4)
    assert value == pytest.approx(extinction_by_scipy(0.1, 30), rel=1e-7)
    assert slope == pytest.approx(difference(lambda x: ultimate(x)[0], 0.4, 0.004), rel=1e-5)

    runs = sj.simulate_stochastic(Treated(start=0.1), [by], runs=4000)
    infected = np.asarray(runs.states["I"])
    assert abs((infected == 0).mean() - expected[0]) < 4 * 0.5 / np.sqrt(4000)
    mean = float(sj.simulate(Treated(start=0.1), [by]).states["I"][0])
    assert abs(infected.mean() - mean) < 4 * infected.std() / np.sqrt(4000)


TIES = parse_model("""
period = 365
infected = ["I"]
parameters = { a = 0.25, b = 0.25, day = 91.25, doses = 50 }
initial = { S = 1000, I = 0, V = 0, W = 0 }
infections = { "S -> I" = "0 * I" }
transitions = { "I ->" = "0.1 * I", "V ->" = "0.01 * V", "W ->" = "0.02 * W" }

[pulses]
"S -> V" = [{ amount = "0.3 * S", phase = "a" }, { amount = "doses", at = "day" }]
"S -> W" = { amount = "0.6 * S", phase = "b" }
"-> I" = { amount = 10, at = [0, 100] }
""")


def test_amounts_of_one_instant_come_from_the_state_before_it():
    run = sj.simulate(TIES, [91, 91.25, 100, 110])
    assert_allclose(run.states["S"], [1000, 50, 50, 50], rtol=1e-13)
    assert_allclose([run.states["V"][1], run.states["W"][1]], [350, 600], rtol=1e-13)
    assert_allclose(run.states["I"], [0, 0, 10, 10 / np.e], rtol=1e-8)
    assert not run.cases.any()  # importations are no cases


@pytest.mark.exhaustive
def test_each_date_of_one_instant_has_its_own_derivative():
    def left(model):
        states = sj.simulate(model, [191.25]).states
        return states["V"][0] + states["W"][0]

    slopes = jax.grad(left)(TIES)
    expected = [365 * 3 / np.e, 365 * 12 / np.e**2, 0.5 / np.e, 1 / np.e]
    assert_allclose([slopes.a, slopes.b, slopes.day, slopes.doses], expected, rtol=1e-7)


@pytest.mark.slow
def test_stochastic_pulses_share_out_their_source():
    states = sj.simulate_stochastic(TIES, [91.25, 100], runs=400).states
    assert (states["S"] + states["V"] + states["W"])[:, 0].tolist() == [1000] * 400
    assert states["I"].tolist() == [[0, 10]] * 400
    assert float(states["W"][:, 0].mean()) == pytest.approx(600, abs=4 * np.sqrt(240 / 400))
    assert float(states["W"][:, 0].var()) == pytest.approx(240, rel=0.3)


def test_a_model_with_pulses_is_written_as_it_was_read():
    assert parse_model(model_text(TIES))._equations == TIES._equations
    assert 'phase = "day"' in model_text(Treated())


SEIR = """
period = 365
infected = ["E", "I"]
parameters = { beta = { mean = 0.4, amplitude = 0.3 }, p = 0.5, date = 0.3, days = 1e-4 }
definitions = { hazard = "-log(1 - p) / days * step(t - 365 * date) * step(365 * date + days - t)" }
initial = { S = 0.99, E = 0, I = 0.01, R = 0, V = 0 }
infections = { "S -> E" = "beta * S * I" }
[transitions]
"E -> I" = { rate = "0.3 * E", stages = 2 }
"I -> R" = "0.2 * I"
"""


@pytest.mark.exhaustive
@given(st.sampled_from("SEI"), st.floats(0.01, 0.99), st.floats(0.01, 0.5))
def test_a_pulse_is_the_limit_of_a_short_flow(source, p, date):
    flow = f'"{source} -> V" = "hazard * {source}"'
    pulse = f'[pulses]\n"{source} -> V" = {{ amount = "p * {source}", phase = "date" }}'
    short, instant = (
        sj.simulate(parse_model(SEIR + x).replace({"p": p, "date": date}), [200]).states
        for x in (flow, pulse)
    )
    for name in short:
        assert_allclose(short[name], instant[name], rtol=2e-4)


def by_scipy(field, y, edges, jump):
    for span in itertools.pairwise(edges):
        y = jump(solve_ivp(field, span, y, "DOP853", rtol=1e-12, atol=1e-30).y[:, -1])
    return y


@pytest.mark.exhaustive
def test_final_size():
    model = parse_model(SEIR + '[pulses]\n"S -> V" = { amount = "p * S", phase = "date" }')

    def field(t, y):
        new = 0.4 * (1 + 0.3 * np.cos(2 * np.pi * t / 365)) * y[0] * y[3]
        return [-new, new - 0.6 * y[1], 0.6 * (y[1] - y[2]), 0.6 * y[2] - 0.2 * y[3], new]

    edges = [0, *(365 * (0.1 + np.arange(4)))]
    y = by_scipy(field, [0.99, 1e-30, 1e-30, 0.01, 0.01], edges, lambda y: y * [0.5, 1, 1, 1, 1])
    assert float(sj.final_size(model.replace({"date": 0.1}))) == pytest.approx(y[-1], rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mass_treatment"])
def test_endemic_cycle_and_eigenfunction(name, cli):
    def field(t, y):
        return 5 * (1 + 0.6 * np.cos(2 * np.pi * t)) * y * (1 - y) - 2 * y

    expected = by_scipy(field, [0.1], np.arange(0, 50.1, 0.5), lambda y: 0.3 * y)
    assert sj.endemic_cycle(load(name)).states["I"][0] == pytest.approx(expected[0], rel=1e-7)
    assert cli("endemic", GROUPS / f"{name}.toml").status == 0
    around = sj.eigenfunction(load(name), [0.5 - 1e-9, 0.5]).value
    assert around[1] / around[0] == pytest.approx(0.3, rel=1e-6)


@pytest.mark.exhaustive
def test_a_fit_finds_the_size_and_date_of_a_pulse_and_is_saved(tmp_path):
    model = parse_model(SEIR + '[pulses]\n"S -> V" = { amount = "p * S", at = "days" }')
    times = np.arange(0, 141, 7.0)
    cases = 1e7 * sj.simulate(model.replace({"days": 31}), times).cases  # simulated, no noise
    table = pd.DataFrame({"start": times[:-1], "end": times[1:], "cases": np.round(cases)})
    options = {"values": {"population": 1e7}, "likelihood": "poisson", "starts": 1}
    fit = sj.fit(model.replace({"days": 25, "p": 0.4}), table, ["p", "days"], **options)
    sj.save_fit(fit, tmp_path / "fit.json")
    found = sj.load_fit(tmp_path / "fit.json").parameters
    assert_allclose([found["p"].value, found["days"].value], [0.5, 31], rtol=1e-4)
    assert json.loads((tmp_path / "fit.json").read_text())["format"] == 2
    assert any("happens once" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("pulse", "message"),
    [
        ('"p * S"', "must be a table"),
        ('{ amount = "p * S" }', "one of phase and at"),
        ('{ amount = "p * S", phase = 0.1, at = 3 }', "one of phase and at"),
        ('{ amount = "p * S", phse = 0.1 }', "did you mean 'phase'"),
        ('{ amount = "p * S", phase = [] }', "1 to 1,000 dates"),
        ('{ amount = "p * S", at = 2025-03-01 }', "calendar date"),
        ('{ amount = "p * S", at = "2025-03-01" }', "calendar date"),
        ('{ amount = "p * S", phase = "S" }', "changes with the compartments"),
        ('{ amount = "p * S", phase = "beta" }', "changes with the time, a season"),
    ],
)
def test_a_badly_written_pulse(pulse, message):
    with pytest.raises(sj.InputError, match=rf'mine.toml: \[pulses\] "S -> V": .*{message}'):
        parse_model(f'{SEIR}[pulses]\n"S -> V" = {pulse}', "mine.toml")


@pytest.mark.parametrize("name", ["pulse_vaccination"])
def test_a_share_above_one(name):
    message = r'toml: \[pulses\] "S -> R" takes more than there is \(share = 1.5\); make it'
    with pytest.raises(sj.InputError, match=message):
        sj.r0(load(name, p=1.5))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"doses": 101}, r'"S -> V" or .* takes more than there is \(t = 91.25, S = -1 after it'),
        ({"a": 200}, r"phase is far from the range 0 to 1 \(phase = 200\)"),
        ({"doses": -1}, r'"S -> V" is negative'),
    ],
)
def test_a_pulse_that_cannot_happen(changes, message):
    with pytest.raises(sj.InputError, match=message):
        sj.simulate(TIES.replace(changes), [91, 91.25, 100, 110])


@pytest.mark.exhaustive
def test_what_needs_a_periodic_model_or_a_cycle_names_the_pulse():
    with pytest.raises(sj.InputError, match=r'"S -> V" happens once'):
        sj.r0(TIES)
    doses = parse_model(SEIR + '[pulses]\n"S -> V" = { amount = 0.3, phase = 0.5 }')
    with pytest.raises(sj.InputError, match=r'without infection, .*"S -> V" takes more than'):
        sj.r0(doses)


@pytest.mark.parametrize(
    "analysis",
    [
        *(sj.waves, sj.equilibrium, sj.vector_field, sj.renewal_form, sj.final_size_bound),
        lambda model: sj.r0(model, method=sj.Fourier()),
        lambda model: sj.r0(model, method=sj.ContinuedFraction()),
    ],
)
def test_methods_that_cannot_take_pulses_say_so(analysis):
    with pytest.raises(sj.InputError, match=r'cannot take a pulse, such as \[pulses\] "I -> S"'):
        analysis(load("mass_treatment"))


@pytest.mark.exhaustive
def test_a_wide_sweep_over_the_date():
    """Without the gathering, R0 does not depend on the date of the cure."""
    table = sj.sweep(sj.r0, Treated(crowd=0.0), {"day": np.linspace(0, 1, 41)}, batch=32)
    assert_allclose(table["r0"], 5 / (2 + jnp.log(2)), rtol=1e-8)
