import io

import numpy as np
import pandas as pd
import pytest

import seasonal_jax as sj
from seasonal_jax.clock import Clock


def file(text):
    return io.StringIO(text.replace(" / ", "\n"))


def test_every_year_lasts_the_same():
    clock = Clock(2023, 364.0)
    dates = np.array(["2023-01-01", "2024-07-02", "2025-01-01"], "datetime64[s]")
    np.testing.assert_allclose(clock.times(dates), [0, 546, 728])
    assert (clock.dates([0, 546, 728]) == dates).all()


@pytest.mark.parametrize(("spacing", "days"), [("D", 1), ("7D", 7), ("MS", 30.4)])
def test_years_of_a_cosine_average_to_it(spacing, days):
    edges = pd.date_range("2010-01-01", "2016-01-01", freq=spacing)
    turns = Clock(2010, 1.0).times(edges)
    middles = (turns[1:] + turns[:-1]) / 2
    offsets = np.where(middles % 2 < 1, 0.2, -0.2)  # warm and cold years cancel
    series = pd.Series(20 + offsets + 5 * np.cos(2 * np.pi * (middles - 0.3)), edges[:-1])
    table = sj.read_season(series)
    assert len(table.phases) == round(365 / days)
    expected = 20 + 5 * np.cos(2 * np.pi * (table.phases - 0.3))
    np.testing.assert_allclose(table.values, expected, atol=0.07)


@pytest.mark.parametrize(
    ("text", "options", "phases", "values"),
    [
        ("phase,n / 0,1 / 0.25,-2.5", {}, [0, 0.25], [1, -2.5]),
        ("phase,n / 0,1 / 0.1,5 / 0.5,2 / 1,1", {}, [0, 0.1, 0.5], [1, 5, 2]),
        ("day,n / 0,1 / 91,2 / 182,", {"period": 364, "scale": 10}, [0, 0.25], [10, 20]),
        ("time,n / 0,1 / 5,2 / 10,3 / 15,6", {"period": 10}, [0, 0.5], [2, 4]),
        ("month;n / 1;1,5 / 2;2,25", {}, np.array([15.5, 45]) / 365, [1.5, 2.25]),
        ("week,n / 1,4 / 2,5", {}, np.array([3.5, 10.5]) / 365, [4, 5]),
        ("date,n / 2022-12-20,4 / 2023-01-10,5", {}, np.array([9.5, 353.5]) / 365, [5, 4]),
    ],
)
def test_seasons(text, options, phases, values):
    table = sj.read_season(file(text), **options)
    np.testing.assert_allclose(table.phases, phases)
    np.testing.assert_allclose(table.values, values)


def test_covariates():
    births = file("year,births / 1951,730 / 1950,365 / 1953,1095")
    covariate = sj.read_covariate(births, year_length=365, first_year=1951, scale=1 / 365)
    np.testing.assert_allclose(covariate.times, [-182.5, 182.5, 912.5])
    np.testing.assert_allclose(covariate.values, [1, 2, 3])
    assert sj.read_covariate(file("time,n / 0,1 / 9,2")).times.tolist() == [0, 9]


@pytest.mark.parametrize(
    ("read", "text", "options", "message"),
    [
        ("read_season", "time,n / 0,1 / 5,2", {}, "period="),
        ("read_season", "year,n / 1950,1 / 1951,2 / 1952,2", {}, "covariate"),
        ("read_season", "phase,n / 0,1 / 0.5,", {}, "only one value"),
        ("read_season", "phase,n / 0,1 / 0.5,2", {"cumulative": True}, "no option 'cumulative'"),
        ("read_covariate", "year,n / 1950,1 / 1951,2", {"first_year": 1950}, "year_length="),
        ("read_covariate", "year,n / 1950,1 / 1951,2", {"year_length": 1}, "first_year="),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(sj.InputError, match=message):
        getattr(sj, read)(file(text), **options)


def test_real_drivers(shared_data):
    path = shared_data / "singapore_dengue_climate_2000-23.csv"
    table = sj.read_season(path, column="mean_temperature")
    assert len(table.phases) == 52
    assert table.values.mean() == pytest.approx(pd.read_csv(path).mean_temperature.mean(), 1e-3)
    assert 4 / 12 < table.phases[table.values.argmax()] < 6 / 12  # May and June are hottest
    path = shared_data / "ew_births_pop_annual_1944-64.csv"
    births = sj.read_covariate(
        path, column="births", where={"town": "London"}, year_length=1, first_year=1950
    )
    assert (births.times[0], births.values[0], len(births.times)) == (-5.5, 44851, 21)
