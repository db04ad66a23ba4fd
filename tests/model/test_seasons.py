from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

import seasonal_jax as sj
from seasonal_jax.model.io.model_file import model_text
from seasonal_jax.model.season_transforms import scale_level
from seasonal_jax.numerics.xla.trig import cos_turns, sin_turns

PHASES = (np.arange(4000) + 0.5) / 4000
KNOTS = [0.7, 2.4, -1.3, 1.9, 0.2]
SPLINE = BSpline(np.arange(-3, 9) / 5, np.array(KNOTS)[np.arange(-1, 7) % 5], 3)(PHASES)
SEASONS = [
    (sj.Cosine(3, 0.5, 0.2), 3 * (1 + 0.5 * np.cos(2 * np.pi * (PHASES - 0.2)))),
    (sj.Steps([0.25, 0.5], [8, 2]), np.where((PHASES > 0.25) & (PHASES < 0.5), 8, 2)),
    (sj.Table([0.1, 0.7], [1, 4]), np.interp(PHASES, [0.1, 0.7], [1, 4], period=1)),
    (
        sj.Harmonics(2, [0, 0.3], [0.4]),
        2 * (1 + 0.3 * np.cos(4 * np.pi * PHASES) + 0.4 * np.sin(2 * np.pi * PHASES)),
    ),
    (sj.Periodic(lambda phase: 2 * phase), 2 * PHASES),
    (sj.Spline(KNOTS), SPLINE),
    (sj.Spline(KNOTS, log=True), np.exp(SPLINE)),
    (sj.Campaign(0.2, 0.1, 5, 1), np.where(abs(PHASES - 0.25) < 0.05, 5, 1)),
    (sj.Campaign(-0.1, 0.3, 5), np.where((PHASES > 0.9) | (PHASES < 0.2), 5, 0)),
]


@pytest.mark.parametrize(("season", "values"), SEASONS)
def test_values_repeat_and_average(season, values):
    for shift in (0, -2, 7):
        np.testing.assert_allclose(season(PHASES + shift), values, atol=1e-13)
    assert season.average() == pytest.approx(values.mean(), rel=1e-7)


@given(st.floats(-3, 3))
def test_polynomial_sine_is_exact_to_rounding(turns):
    assert sin_turns(turns) == pytest.approx(np.sin(2 * np.pi * turns), abs=4e-15)
    assert cos_turns(turns) == pytest.approx(np.cos(2 * np.pi * turns), abs=4e-15)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sj.Cosine(1, 1.2), "amplitude cannot exceed 1"),
        (lambda: sj.Cosine(np.nan, 0.2), "mean must be finite"),
        (lambda: sj.Cosine("1", 0.2), "mean must be a number"),
        (lambda: sj.Steps([0.5, 0.2], [1, 2]), "out of order"),
        (lambda: sj.Steps([0, 200], [1, 2]), "shares of the period"),
        (lambda: sj.Table([0.1, 0.2], [1]), "give one each"),
        (lambda: sj.Spline([1, 2]), "3 to 366 numbers"),
        (lambda: sj.Spline([1, 2, 3], log="yes"), "true or false"),
        (lambda: sj.Campaign(0.1, 30, 2), "share of the period"),
    ],
)
def test_bad_seasons(make, cause):
    with pytest.raises(sj.InputError, match=cause):
        make()


def test_replace_copies_and_suggests(model_file):
    model = model_file("measles_terms")
    changed = model.replace({"beta.levels[1]": 9, "gamma.amplitude": 0.1})
    assert (changed.get("beta.levels.1"), model.get("beta.levels.1")) == (9, 1400)
    assert (changed.gamma.mean, changed.gamma.amplitude) == (73, 0.1)
    with pytest.raises(sj.InputError, match="did you mean 'gamma'"):
        model.replace({"gama": 1})
    with pytest.raises(sj.InputError, match="takes a dict"):
        model.replace("gamma")


def test_replace_reaches_into_a_named_tuple():
    class Rates(NamedTuple):
        beta: sj.Season
        gamma: float

    class Nested(sj.Model):
        rates: Rates

    changed = Nested(Rates(sj.Cosine(1, 0.2), 3.0), period=1).replace({"rates.0.mean": 2})
    assert (changed.rates.beta.mean, changed.rates.gamma) == (2, 3)


def test_columns_with_the_types_of_pandas():
    assert sj.Table([0.1, 0.5], pd.Series([1, 2], dtype="Int64")).values.tolist() == [1, 2]
    with pytest.raises(sj.InputError, match="must be a list of numbers"):
        sj.Table([0.1, 0.5], pd.Series(["a", "b"], dtype="string"))


def test_the_mean_of_a_function_holds_an_undeclared_pulse():
    season = sj.Periodic(lambda phase: 1 + 1e4 * jnp.exp(-np.pi * ((phase - 0.377) / 1e-4) ** 2))
    assert season.average() == pytest.approx(2, rel=1e-10)


def test_the_mean_of_a_function_moves_with_its_breaks():
    def mean(edge):
        return sj.Periodic(lambda phase: jnp.where(phase < 0.3, 5.0, 1.0), edge[None]).average()

    assert jax.grad(mean)(0.3) == pytest.approx(4)


SIS = """
period = 1
infected = ["I"]
parameters = { beta = %s, gamma = 3 }
initial = { I = 1 }
infections = { "-> I" = "beta * I" }
transitions = { "I ->" = "gamma * I" }
"""


def test_a_campaign_moves_across_new_year(written):
    """log I gains 4 for each unit of time in the campaign, of which t = 0.1 cuts off the end."""
    model = written(SIS % "{ start = 0.9, length = 0.15, level = 7, base = 3 }")

    def growth(start):
        return jnp.log(sj.simulate(model.replace({"beta.start": start}), [0.1]).states["I"][0])

    for start, value, slope in [(0.9, 0.2, 4), (-0.1, 0.2, 4), (0.04, 0.24, -4), (0.97, 0.4, 0)]:
        assert jax.value_and_grad(growth)(start) == pytest.approx((value, slope), abs=1e-8)


def test_a_spline_in_a_file(written):
    model = written(SIS % f"{{ spline = {KNOTS}, log = true }}")
    assert float(sj.r0(model)) == pytest.approx(np.exp(SPLINE).mean() / 3, rel=1e-8)
    again = written(model_text(model)).beta
    assert (again.log, again.values.tolist()) == (True, KNOTS)
    with pytest.raises(sj.InputError, match=r"beta: spline must hold 3 to"):
        written(SIS % "{ spline = [1] }")


@pytest.mark.parametrize(("season", "values"), SEASONS[:4] + SEASONS[5:])
def test_scaling_keeps_the_class(season, values):
    scaled = scale_level(season, 0.4)
    assert type(scaled) is type(season)
    np.testing.assert_allclose(scaled(PHASES), 0.4 * values, atol=1e-13)


@pytest.mark.parametrize(
    ("season", "low"),
    [
        (sj.Spline([1, 0, 2], log=True), -np.inf),
        (sj.Spline([1, 0, 2]), 0),
        (sj.Table([0, 0.3, 0.6], [1, 0, -2]), -np.inf),
    ],
)
def test_the_knots_of_a_season_share_one_range(season, low):
    model, cases = sj.load("chikungunya").replace({"vectors": season}), "example:chikungunya"
    bounds = sj.log_likelihood(model, cases, ["vectors"]).bounds
    assert [bounds[f"vectors.values.{k}"] for k in range(3)] == [(low, np.inf)] * 3
