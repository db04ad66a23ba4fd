"""An unforced disease-free state is held fixed, unless it oscillates by itself."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import seasonal_jax as sj

pytestmark = pytest.mark.slow

SIR = """
period = 1
infected = ["I"]
[parameters]
beta = {{ mean = 30, amplitude = 0.5 }}
births = 0.03
mu = 0.02
[initial]
S = 1
I = 0.001
{initial}
[infections]
"S -> I" = "{infection}"
[transitions]
"I ->" = "10 * I"
{flows}
"""


@pytest.mark.parametrize("season", [sj.Cosine(30, 0.5), sj.Steps([0.1, 0.6], [20.0, 40.0])])
def test_the_gradient_passes_through_the_steady_state(written, season):
    flows = '"-> S" = "births"\n"S ->" = "mu * S"'
    model = written(SIR.format(initial="", infection="beta * S * I", flows=flows))
    model = model.replace({"beta": season})
    mu = np.linspace(0.01, 0.03, 40)
    table = sj.sweep(sj.r0, model, {"mu": mu}, gradient=["mu", "births"], batch=32)
    exact = 30 * 0.03 / mu / 10
    assert_allclose(table["r0"], exact, rtol=1e-8)
    assert_allclose(table["r0_gradient"], np.stack([-exact / mu, exact / 0.03], 1), rtol=1e-6)


@pytest.mark.parametrize(
    "changes",
    [{}, {"sigma": 5e5}, {"beta.levels.0": 0.0}, {"beta.breaks.1": 1e-4}],
    ids=["terms", "stiff", "no contact", "a short piece"],
)
def test_the_gradient_with_school_terms_matches_differences(model_file, changes):
    model = model_file("measles_terms", changes)
    slopes = eqx.filter_grad(lambda x: sj.r0(x).value)(model)
    for name in ("sigma", "gamma", "mu", "beta.levels.3", "beta.breaks.2", "period"):
        value = float(model.get(name))
        above, below = (sj.r0(model.replace({name: value * x}), rtol=1e-10) for x in (1.001, 0.999))
        elasticity = (float(above) - float(below)) / 0.002
        assert float(value * slopes.get(name)) == pytest.approx(elasticity, rel=1e-5, abs=3e-6)


def test_points_share_a_cycle_that_they_do_not_change_and_fail_by_themselves(written):
    flows = '"-> S" = "births"\n"S ->" = "mu * S"'
    model = written(SIR.format(initial="", infection="beta * S * I", flows=flows))
    with pytest.warns(sj.ModelWarning, match="1 of 3"):
        table = sj.sweep(sj.r0, model, {"beta.mean": [-1.0, 20.0, 40.0]})
    assert_allclose(table["r0"], [np.nan, 3, 6], rtol=1e-8)


def test_compartments_that_oscillate_with_the_period_are_not_held_fixed(written):
    """A = 2 + cos 2πt, so the mean of beta · A is 30 (2 + 0.5 / 2)."""
    flows = """
    "-> A" = "4 * pi"
    "A ->" = "2 * pi * B"
    "-> B" = "2 * pi * A"
    "B ->" = "4 * pi"
    """
    model = written(SIR.format(initial="A = 3\nB = 2", infection="beta * A * I", flows=flows))
    assert float(sj.r0(model)) == pytest.approx(6.75, rel=1e-7)
    slope = jax.grad(lambda x: sj.r0(model.replace({"beta.mean": x})).value)(30.0)
    assert np.isnan(slope)
