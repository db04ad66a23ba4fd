import jax
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from oracles import central_difference
from scipy.special import lambertw

import seasonal_jax as sj

RATES = {
    "sir": {"beta": 52, "gamma": 52},
    "seir": {"beta": 52, "sigma": 100, "gamma": 52},
    "vector-sir": {"beta": 26, "beta_vector": 24, "gamma": 52, "delta": 12, "vectors": 1e5},
}


@st.composite
def seasonal(draw, name):
    """A model in which every rate has its own season, with R0 on either side of 1."""
    changes = {"start": draw(st.floats(0, 1)), "r": draw(st.floats(0, 0.5))}
    for rate, mean in RATES[name].items():
        scale = draw(st.floats(0.3, 5)) if rate == "beta" else draw(st.floats(0.8, 1.25))
        # Vectors that vanish faster than they die would need a negative emergence.
        amplitude = draw(st.floats(0, 0.3 if rate in ("vectors", "delta") else 0.7))
        changes[rate] = sj.Cosine(scale * mean, amplitude, draw(st.floats(0, 1)))
    return sj.load(name).replace(changes)


@pytest.mark.slow
@pytest.mark.parametrize("name", RATES)
@settings(max_examples=25)
@given(data=st.data())
def test_the_threshold_theorem(name, data):
    model = data.draw(seasonal(name))
    r0, immune = float(sj.r0(model)), float(model.r)
    # At the threshold itself, an outbreak from so few takes thousands of years to end.
    assume(abs(r0 - 1) > 0.02)
    sizes = [float(sj.final_size(model.replace({"i": i}))) for i in (1e-3, 1e-14, 1e-16)]
    if r0 > 1:
        assert min(sizes) >= (1 - immune) * (1 - 1 / r0) * (1 - 1e-7)
    else:
        assert sizes[2] == pytest.approx(sizes[1] / 100, rel=0.01)

    run = sj.simulate(model, model.start + np.linspace(0, 4, 201))
    assert min(rows.min() for rows in run.states.values()) >= 0
    hosts = sum(rows for compartment, rows in run.states.items() if compartment != "J")
    np.testing.assert_allclose(hosts, 1, rtol=1e-12)


def test_the_bounds_count_initial_immunity():
    model = sj.load("sir").replace({"gamma": sj.Cosine(52, 0.2), "r": 0.3})
    assert float(sj.final_size_bound(model)) == pytest.approx(0.7 * (1 - 1 / 1.4), rel=1e-7)
    assert float(sj.final_size_bound(model.replace({"r": 0.6}))) == 0
    assert float(sj.r0_bound(model, 0.65)) == pytest.approx(2.0)
    for share in (0.2, 1.0, 38):
        with pytest.raises(sj.InputError, match=r"at least the 0\.3 "):
            sj.r0_bound(model, share)


def textbook(r0, i, r):
    """The final size for the R0 of the model, whose immunity is already in it."""
    return (1 - r) * (1 + lambertw(-r0 * (1 - i / (1 - r)) * np.exp(-r0)).real / r0)


@given(st.floats(0.2, 9), st.floats(1e-5, 0.1), st.floats(0, 0.8))
def test_the_formula_is_lamberts(r0, i, r):
    model = sj.load("seir").averaged().replace({"i": i / 2, "e": i / 2, "r": r})
    found = sj.final_size_formula(model.replace({"beta": 52 * r0 / (1 - r)}))
    assert float(found) == pytest.approx(textbook(r0, i, r), rel=1e-7)


def test_the_formula_has_a_derivative():
    model = sj.load("seir").averaged().replace({"i": 0.01, "e": 0.0, "r": 0.0})
    slope = jax.grad(lambda r0: sj.final_size_formula(model.replace({"beta": 52 * r0})).value)(2.0)
    assert slope == pytest.approx(central_difference(lambda r0: textbook(r0, 0.01, 0), 2.0, 1e-3))


def model_of(written, infections, transitions="", initial="", infected='"I"', cases='"I"'):
    return written(
        f"""
        period = 1
        infected = [{infected}]
        cases = [{cases}]
        parameters = {{ x = 0 }}
        initial = {{ S = 990, I = 10, R = 0 {initial} }}
        infections = {{ {infections} }}
        transitions = {{ "I -> R" = "10 * I" {transitions} }}
        """
    )


@pytest.mark.slow
def test_the_flows_decide_and_not_the_arrows(written):
    model = model_of(
        written,
        '"S -> I" = "20 * S * I / (S + I + R)"',
        ', "R -> S" = "max(x, 0) * R", "I ->" = "max(-x, 0) * I"',
    )
    assert float(sj.final_size_formula(model)) == pytest.approx(textbook(2, 0.01, 0))
    waning, deadly = model.replace({"x": 0.1}), model.replace({"x": -1.0})
    with pytest.raises(sj.InputError, match='"R -> S" changes the hosts'):
        sj.final_size_formula(waning)
    # Deaths shrink the total, so cases exceed mass action: the bounds hold, but not the formula.
    with pytest.raises(sj.InputError, match="not proportional to S"):
        sj.final_size_formula(deadly)
    bounds = jax.vmap(lambda x: sj.r0_bound(model.replace({"x": x}), 0.5))(np.array([-1.0, 0.1]))
    assert bounds.ok.tolist() == [True, False] and bounds.value[0] == 2


VECTORS = {"initial": ", v = 100, j = 0", "infected": '"I", "j"'}
BITES = '"S -> I" = "S * j / 100", "v -> j" = "v * I / 10"'
STRAINS = {"initial": ", K = 0", "infected": '"I", "K"', "cases": '"I", "K"'}


@pytest.mark.parametrize(
    ("infections", "transitions", "rest", "cause"),
    [
        ('"S -> I" = "S**2 * I / 1e4"', "", {}, "fall faster than S"),
        ('"S -> I" = "S * I / 50", "R -> I" = "R * I / 500"', "", {}, "one class"),
        (BITES, ', "j ->" = "5 * j"', VECTORS, "changes v for good"),
        ('"S -> I" = "S * I / 50", "S -> K" = "S * K"', ', "K -> R" = "K"', STRAINS, "every kind"),
    ],
    ids=["nonlinear", "reinfection", "vectors used up", "absent strain"],
)
def test_the_bounds_are_refused_where_they_fail(written, infections, transitions, rest, cause):
    with pytest.raises(sj.InputError, match=cause):
        sj.r0_bound(model_of(written, infections, transitions, **rest), 0.5)


def test_renewed_vectors_allow_the_bounds(written):
    turnover = ', "j ->" = "5 * j", "v ->" = "5 * v", "-> v" = "500"'
    assert float(sj.r0_bound(model_of(written, BITES, turnover, **VECTORS), 0.5)) == 2


def test_the_formula_refuses_seasons(cli):
    refused = cli("outbreak", "sir", "--formula")
    assert refused.status == 2 and "has seasons" in refused.err
