"""The log-likelihood against SciPy, and under JAX's transformations."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
from fit_toys import EDGES, PEOPLE, negative_binomial, scattered, shares, sir, table, weekly_cases
from oracles import central_difference
from scipy import stats

import seasonal_jax as sj
from seasonal_jax.inference.likelihood import problem

COUNTS = scattered(0.4 * weekly_cases()).astype(float)
POINT = {"beta.mean": 70.0, "beta.peak": 0.3, "reporting": 0.5, "dispersion": 12.0}


def likelihood_of(counts, model=None, **settings):
    values = {"population": PEOPLE}
    return sj.log_likelihood(model or sir(), table(counts), list(POINT), values=values, **settings)


def by_scipy(point, counts=COUNTS):
    return negative_binomial(counts, point["reporting"] * weekly_cases(point), point["dispersion"])


def test_it_is_the_complete_negative_binomial_one():
    assert likelihood_of(COUNTS)(POINT) == pytest.approx(by_scipy(POINT), rel=1e-8)


def test_a_missing_count_is_left_out_and_not_read_as_zero():
    counts = np.where(np.arange(30) % 7 == 3, np.nan, COUNTS)
    assert likelihood_of(counts)(POINT) == pytest.approx(by_scipy(POINT, counts), rel=1e-8)


@pytest.mark.slow
def test_the_gradient_is_that_of_finite_differences():
    slopes = jax.grad(likelihood_of(COUNTS))(POINT)
    for name, x in POINT.items():
        expected = central_difference(lambda x, name=name: by_scipy(POINT | {name: x}), x, x / 1e3)
        assert slopes[name] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_the_hessian_is_that_of_finite_differences():
    likelihood = likelihood_of(COUNTS)

    def along(x):
        return likelihood(POINT | {"beta.mean": x})

    def slope(x):
        return central_difference(lambda x: by_scipy(POINT | {"beta.mean": x}), x, 0.05)

    expected = central_difference(slope, 70.0, 0.05)
    assert jax.jit(jax.hessian(along))(70.0) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_the_hessian_in_many_parameters_is_the_derivative_of_their_adjoint():
    levels, direction = np.linspace(60, 80, 14), np.cos(np.arange(14))
    model = sir().replace({"beta": sj.Steps(np.arange(14) / 14, levels)})
    values = {"population": PEOPLE, "dispersion": 12, "reporting": 0.4}
    likelihood = sj.log_likelihood(model, table(COUNTS), "beta", values=values)
    gradient = jax.jit(jax.grad(likelihood))
    expected = central_difference(lambda h: gradient(levels + h * direction), 0.0, 0.05)
    found = jax.jit(jax.hessian(likelihood))(levels) @ direction
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-9)


@pytest.mark.slow
def test_an_impossible_point_is_nan_alone_in_its_batch():
    points = np.array([list(POINT.values())] * 3)
    points[1, 0], points[2, 2] = -1.0, 1.5
    values = jax.vmap(likelihood_of(COUNTS))(points)
    np.testing.assert_allclose(values, [by_scipy(POINT), np.nan, np.nan], rtol=1e-8)
    assert np.isnan(jax.grad(likelihood_of(COUNTS))(POINT | {"reporting": 1.5})["beta.mean"])


def test_it_and_its_gradient_lower_for_cuda_without_callbacks():
    both = jax.jit(jax.value_and_grad(likelihood_of(COUNTS)))
    text = both.trace(POINT).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text


def test_new_values_counts_and_tolerances_cause_no_new_trace(monkeypatch):
    first = likelihood_of(COUNTS)(POINT)
    monkeypatch.setattr(problem, "simulator_of", lambda *_: pytest.fail("traced again"))
    other = likelihood_of(COUNTS + 1, sir(gamma=np.float32(50)), rtol=1e-6)
    assert other(POINT | {"beta.mean": 75}) != first
    with pytest.raises(pytest.fail.Exception):
        sj.log_likelihood(sir(), table(COUNTS), "gamma", values={"population": PEOPLE})([50, 2])


def test_flows_levels_delays_and_surveys_add_up():
    delay, late = 0.013, EDGES[4:21]
    recoveries = np.round(PEOPLE * np.diff(shares(late)[2]))
    ill = np.round(PEOPLE * shares(EDGES[:-1:2])[1])
    likelihood = sj.log_likelihood(
        sir(),
        {"new": table(COUNTS), "well": table(recoveries, late), "ill": table(ill, EDGES[::2])},
        "beta.mean",
        observe={"well": "I -> R", "ill": "I"},
        likelihood={"well": "poisson", "ill": "gaussian"},
        values={"population": PEOPLE, "reporting@new": 0.4, "background@new": 3, "sd": 90}
        | {"reporting_delay@well": delay, "dispersion": 9},
        serosurveys=[sj.Serosurvey(0.3, 41, 90), sj.Serosurvey(0.7, 60, 80, compartments="R")],
    )
    point = {"beta.mean": 71.0}
    expected = (
        negative_binomial(COUNTS, 0.4 * weekly_cases(point) + 3, 9)
        + stats.poisson.logpmf(recoveries, PEOPLE * np.diff(shares(late - delay, point)[2])).sum()
        + stats.norm.logpdf(ill, PEOPLE * shares(EDGES[:-1:2], point)[1], 90).sum()
        + stats.binom.logpmf(41, 90, shares(0.3, point)[1:].sum())
        + stats.binom.logpmf(60, 80, shares(0.7, point)[2])
    )
    assert likelihood(point) == pytest.approx(expected, rel=1e-7)


IMPORTED = """
period = 365
infected = ["I"]
[parameters]
beta = 0.05
gamma = 0.25
arrivals = 30
[initial]
S = 1e12
I = 0
[infections]
"S -> I" = "beta * I * S / 1e12"
[transitions]
"I ->" = "gamma * I"
[importations]
"-> I" = "arrivals"
"""


def test_dated_rows_with_a_gap_and_imported_cases_meet_the_closed_form(written):
    begins = pd.to_datetime(["2023-12-18", "2023-12-25", "2024-01-01", "2024-02-26"])
    rows = pd.DataFrame({"start": begins, "end": begins + pd.Timedelta(days=7), "cases": 45})
    likelihood = sj.log_likelihood(
        written(IMPORTED), rows, "arrivals", likelihood="poisson", start="2023-12-11"
    )
    # A day of the leap year lasts 365/366 of the model's.
    since = np.array([7, 14, 21, 21 + 56 * 365 / 366])
    until = since + 7 * np.array([1, 1, 365 / 366, 365 / 366])
    days_ill = 30 / 0.2 * (until - since + (np.exp(-0.2 * until) - np.exp(-0.2 * since)) / 0.2)
    expected = stats.poisson.logpmf(45, 0.05 * days_ill).sum()
    assert likelihood([30.0]) == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
def test_26_levels_take_one_adjoint_and_no_tangent_each():
    levels = 72 + 20 * np.sin(np.arange(26))
    model = sir(beta=sj.Steps(np.arange(26) / 26, levels))
    values = {"population": PEOPLE, "dispersion": 5}
    likelihood = sj.log_likelihood(model, table(COUNTS), "beta", values=values)
    assert likelihood.names == tuple(f"beta.levels.{k}" for k in range(26))
    traced = jax.jit(jax.grad(likelihood)).trace(levels)
    # Tangents would give the solver's 13 stages an axis of length 26.
    shapes = {*re.findall(r"f64\[([\d,]+)\]", str(traced.jaxpr))}
    assert any("13" in shape.split(",") for shape in shapes)
    assert not any({"13", "26"} <= {*shape.split(",")} for shape in shapes)

    direction = np.cos(np.arange(26.0))
    expected = central_difference(lambda x: likelihood(levels + x * direction), 0.0, 0.05)
    assert traced.lower().compile()(levels) @ direction == pytest.approx(expected, rel=1e-5)
