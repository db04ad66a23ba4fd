"""Bad requests get one line that names the cause, before anything is compiled."""

import jax
import numpy as np
import pytest
from fit_toys import PEOPLE, sir, table

import seasonal_jax as sj

ROWS = table(np.arange(30))
TWO = {"a": ROWS, "b": ROWS}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": "sir"}, "model must be a model"),
        ({"model": sj.load("chikungunya"), "free": "bite"}, "already has 785000 hosts"),
        ({"cases": [1, 2, 3]}, "a table from read_cases"),
        ({"cases": table(np.zeros(30))}, "every count is 0"),
        ({"cases": ROWS[:3], "free": "beta"}, "3 counts cannot identify 4 parameters"),
        ({"cases": {"a": ROWS, "b": "example:chikungunya"}}, "dates and others model times"),
        ({"cases": dict.fromkeys(range(65), ROWS)}, "1 to 64 series"),
        ({"free": "gama"}, "no parameter 'gama'.*gamma"),
        ({"free": "beta.amplitud"}, "beta.amplitude"),
        ({"free": [3]}, "free parameters are names"),
        ({"free": (), "likelihood": "poisson"}, "nothing is free"),
        ({"free": "dispersion", "likelihood": "poisson"}, "poisson likelihood has no dispersion"),
        ({"free": "gamma@c", "cases": TWO}, "no series 'c'"),
        ({"separate": "gamma"}, "there is one series"),
        ({"values": {}}, "shares that add up to 1.*population=1e6"),
        ({"values": {"reporting": 1.5}}, "above 0 and at most 1"),
        ({"values": {"dispersion": np.nan}}, "dispersion must be a number, above 0"),
        ({"values": {"background": -1}}, "0 or more"),
        ({"bounds": {"i": (0, 1)}}, "i has bounds but is not free"),
        ({"bounds": {"gamma": (60, 50)}}, "must be below its upper bound"),
        ({"bounds": {"gamma": 3}}, r"must be \(low, high\)"),
        ({"bounds": {"gamma": (np.nan, 3)}}, "must be a number or None"),
        ({"free": "reporting", "bounds": {"reporting": (0, 2)}}, "within 0 and 1"),
        ({"free": "beta.peak", "bounds": {"beta.peak": (0, None)}}, "give it both bounds"),
        ({"observe": "I -> D"}, "no such flow or compartment"),
        ({"observe": "I + I -> R"}, "but not both"),
        ({"likelihood": "poison"}, "poisson"),
        ({"start": "2020-01-01"}, "start must be a number"),
        ({"start": 0.2}, "comes before the run"),
        ({"serosurveys": [sj.Serosurvey(-1, 2, 3)]}, "serosurvey of t = -1 comes before the run"),
        ({"serosurveys": [sj.Serosurvey(1, 2, 3, compartments="X")]}, "no such compartment"),
        ({"profile": ["R_0"]}, "cannot profile"),
        ({"profile": 1}, "cannot profile '1'"),
        ({"serosurveys": 66}, "serosurveys must be like"),
        ({"profile": True, "intervals": False}, "not both"),
        ({"starts": 0}, "starts must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"optimiser": "adamw"}, "adam"),
    ],
)
def test_a_bad_request_is_refused(settings, message):
    usual = {"model": sir(), "cases": ROWS, "free": "gamma", "values": {"population": PEOPLE}}
    with pytest.raises(sj.InputError, match=message) as caught:
        sj.fit(**usual | settings)
    assert "\n" not in str(caught.value)


def test_a_serosurvey_cannot_have_more_positive_than_tested():
    with pytest.raises(sj.InputError, match="no more positive than tested"):
        sj.Serosurvey(0.5, 11, 10)


def test_a_fit_cannot_be_traced():
    with pytest.raises(sj.InputError, match=r"use sj\.log_likelihood"):
        jax.grad(lambda x: sj.fit(sir(gamma=x), ROWS, "i").log_likelihood)(50.0)
