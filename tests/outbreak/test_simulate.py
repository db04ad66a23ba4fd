import jax
import numpy as np
import pytest
from oracles import central_difference
from scipy.integrate import solve_ivp

import seasonal_jax as sj


def test_run_matches_scipy_within_its_error(model_file):
    def field(t, y):
        infections = 170 * (1 + 0.3 * np.cos(2 * np.pi * t)) * y[0] * y[2] / 1e6
        return [-infections, infections - 182 * y[1], 182 * y[1] - 122 * y[2]]

    times = np.linspace(0.8, 1.8, 27)
    wanted = solve_ivp(
        field, (0.8, 1.8), [1e6 - 10, 0, 10], "DOP853", times, rtol=1e-13, atol=1e-25, max_step=1e-3
    ).y
    run = sj.simulate(model_file("seir"), times)
    assert list(run.states) == ["S", "E", "I", "R"]
    assert run.error.max() < 1e-8
    assert (abs(run.states["I"] / wanted[2] - 1) <= run.error).all()
    np.testing.assert_allclose(run.cases, -np.diff(wanted[0]), rtol=1e-8, atol=1e-7)


@pytest.mark.slow
def test_derivatives_reach_breaks_and_the_start(model_file):
    model = model_file("seirs_vaccination")

    def cases(x):
        changed = model.replace({"vaccination.breaks.1": x[0], "start": x[1]})
        return sj.simulate(changed, [0.5, 1.0, 2.5], rtol=1e-10).cases

    x = np.array([0.75, 0.1])
    wanted = [central_difference(lambda h, e=e: cases(x + h * e), 0, 2e-4) for e in np.eye(2)]
    np.testing.assert_allclose(jax.jacrev(cases)(x).T, wanted, rtol=1e-6)


def test_a_run_can_start_on_the_disease_free_cycle(model_file):
    model = model_file("ross")
    run = sj.simulate(model, [0.0, 0.1], on_cycle=True)
    assert run.states["s"][0] == pytest.approx(sj.disease_free(model).states["s"][0])
    assert (run.states["S"][0], run.states["I"][0]) == pytest.approx((499, 1))


LOCKDOWN = """
    period = 365
    infected = ["I"]
    [parameters]
    doses = 0
    [initial]
    S = 1
    I = 1e-30
    [infections]
    "S -> I" = "0.2 * (1 - exp(-((t - 100) / 2)^2)) * S * I"
    [transitions]
    "I ->" = "0.2 * I"
    "S ->" = "doses"
"""


def test_a_short_lockdown_is_not_stepped_over(written):
    infected = sj.simulate(written(LOCKDOWN), [0, 300]).states["I"][-1]
    assert infected == pytest.approx(1e-30 * np.exp(-0.4 * np.sqrt(np.pi)), rel=1e-8, abs=0)


@pytest.mark.slow
def test_a_lockdown_has_no_r0(written):
    with pytest.raises(sj.InputError, match=r'"S -> I" does not repeat'):
        sj.r0(written(LOCKDOWN))


def test_a_compartment_drained_below_zero_is_an_error(written):
    with pytest.raises(sj.ComputationError, match="negative"):
        sj.simulate(written(LOCKDOWN).replace({"doses": 0.01}), [0, 300])


@pytest.mark.parametrize(
    ("times", "cause"),
    [([0, 1], "before the model's start"), ([2, 1], "ascending"), ([], "list"), ("x", "list")],
)
def test_bad_times(model_file, times, cause):
    with pytest.raises(sj.InputError, match=cause):
        sj.simulate(model_file("sir"), times)
