from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import seasonal_jax as sj
from seasonal_jax.numerics.xla.trig import cos_turns, sin_turns

PHASES = (np.arange(4000) + 0.5) / 4000
SEASONS = [
    (sj.Cosine(3, 0.5, 0.2), 3 * (1 + 0.5 * np.cos(2 * np.pi * (PHASES - 0.2)))),
    (sj.Steps([0.25, 0.5], [8, 2]), np.where((PHASES > 0.25) & (PHASES < 0.5), 8, 2)),
    (sj.Table([0.1, 0.7], [1, 4]), np.interp(PHASES, [0.1, 0.7], [1, 4], period=1)),
    (
        sj.Harmonics(2, [0, 0.3], [0.4]),
        2 * (1 + 0.3 * np.cos(4 * np.pi * PHASES) + 0.4 * np.sin(2 * np.pi * PHASES)),
    ),
    (sj.Periodic(lambda phase: 2 * phase), 2 * PHASES),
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
