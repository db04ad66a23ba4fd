"""A few draws of the census of hard models. `benchmarks/hard_census.py` runs them all."""

import hard_census
import numpy as np
import pytest
from hard_census import ask, draw, judge, verdict
from hard_forms import FORMS
from hard_oracle import Oracle

QUICK = ("lockdown",)
SLOW = ("step-gathering", "triangle-importation", "warm-switch", "fast-bacteria")


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW)])
def test_random_hard_models_are_right(name):
    found = {seed: verdict(draw(name, seed), {}) for seed in range(8)}
    assert {seed: x for seed, x in found.items() if x.outcome != "right"} == {}


def test_every_form_is_a_model_file(written):
    for name in FORMS:
        case = draw(name, 1)
        assert written(case.text()).parameters.keys() == case.numbers.keys(), name


@pytest.mark.parametrize("seed", range(4))
def test_the_oracle_agrees_with_a_closed_form(seed):
    """In SIR, R0 and the growth rate follow from the mean of β."""
    case = draw("degree-days", seed)
    p = case.numbers
    half = np.pi * p["spell"] / p["period"]
    area = p["boost"] * (np.sin(half) / half - np.cos(half)) / (1 - np.cos(half))
    r0 = p["ratio"] + area / p["period"] / p["gamma"]
    assert Oracle(case).r0(near=7.0)[0] == pytest.approx(r0, rel=1e-8)
    assert Oracle(case).growth_rate()[0] == pytest.approx((r0 - 1) * p["gamma"], abs=1e-9)


def test_a_wrong_answer_is_noticed_unless_its_error_admits_it():
    case = draw("lockdown", 0)
    (values, errors), true = ask(case), Oracle(case).run()
    values[2, 0] *= 1 + 3 * hard_census.TOLERANCE
    assert judge(case, values, errors, *true).outcome == "wrong"
    assert judge(case, values, 1e-5 * values, *true).outcome == "right"
    assert judge(case, values * np.nan, errors, *true).outcome == "wrong"
