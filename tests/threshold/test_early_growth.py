import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import seasonal_jax as sj


@given(rate=st.floats(-50, 500), time=st.floats(-2, 2), beta=st.floats(10, 300))
def test_sir_growth_measures_contact_at_that_moment(rate, time, beta):
    found = sj.r0_from_growth(sj.load("sir").replace({"beta.mean": beta}), rate, time)
    wanted = (1 + rate / 52) / (1 + 0.5 * np.sin(2 * np.pi * time))
    assert abs(found.value - wanted) <= found.error <= 1e-8 * wanted


def test_the_models_own_frozen_growth_gives_its_own_r0():
    model, date = sj.load("chikungunya"), datetime.date(2024, 3, 1)
    per_person = float(model.vectors(60 / 366)) / 785_000
    frozen = [  # e, i, E, I
        [-1 / 7 - 1 / 30, 0, 0, per_person / 4],
        [1 / 7, -1 / 30, 0, 0],
        [0, 1 / 4, -1 / 4, 0],
        [0, 0, 1 / 4, -1 / 7],
    ]
    rate = np.linalg.eigvals(frozen).real.max()
    for time in (date, "2024-03-01", np.datetime64(date), 364 * 60 / 366):
        assert float(sj.r0_from_growth(model, rate, time)) == pytest.approx(3.388917586, rel=1e-8)


@pytest.mark.parametrize(
    ("changes", "rate", "time", "message"),
    [
        ({}, -53, 0, "even without new cases"),
        ({"beta.amplitude": 1}, 10, 0.75, "no case leads to another"),
        ({}, np.nan, 0, "rate must be one finite number"),
        ({}, 10, None, "needs the rate of growth, and the time"),
        ({}, 10, "10/02/2025", "is not a date"),
        ({"year": 52}, 10, "2025-02-10", "a date fixes no phase"),
    ],
)
def test_refusals(changes, rate, time, message):
    with pytest.raises(sj.InputError, match=message):
        sj.r0_from_growth(sj.load("sir").replace(changes), rate, time)
