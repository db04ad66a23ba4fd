import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import central_difference, expected
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import seasonal_jax as sj


@pytest.mark.parametrize(("name", "changes", "value"), expected("final_size"))
def test_reference_values(model_file, name, changes, value):
    found = sj.final_size(model_file(name, changes))
    assert found.error <= 1e-8 * value
    assert abs(found.value - value) <= found.error + 5e-10 * value


@given(r0=st.floats(0.2, 12), log_i=st.floats(-12, -1), immune=st.floats(0, 0.8))
def test_without_seasons_it_solves_the_textbook_equation(model_file, r0, log_i, immune):
    i = 10.0**log_i
    model = model_file("sir", {"beta.mean": 52 * r0, "beta.amplitude": 0, "i": i, "r": immune})
    size = brentq(
        lambda z: i - z - (1 - i - immune) * np.expm1(-r0 * z), i, 1, xtol=1e-300, rtol=1e-14
    )
    found = sj.final_size(model)
    assert abs(found.value - size) <= found.error <= 1.0001e-8 * size


@pytest.mark.parametrize(("gamma", "depth"), [(1000, 1e-100), (3400, 0.0)])
def test_an_outbreak_survives_a_deep_trough(model_file, gamma, depth):
    beta, start, i = 1.05 * gamma, 0.5, 1e-6

    def field(t, y):
        contact = beta * (1 + 0.9 * np.sin(2 * np.pi * t))
        return [-contact * np.exp(min(y[1], 0)), contact * np.exp(y[0]) - gamma]

    logs = solve_ivp(
        field,
        (start, 4),
        [np.log1p(-i), np.log(i)],
        "DOP853",
        rtol=1e-13,
        atol=1e-13,
        max_step=0.002,
    ).y
    assert np.exp(logs[1, : logs[1].argmax()].min()) <= depth
    model = model_file("sir", {"beta.mean": beta, "beta.amplitude": 0.9, "gamma": gamma, "i": i})
    assert float(sj.final_size(model)) == pytest.approx(-np.expm1(logs[0, -1]), rel=1e-8)


def test_nobody_infected_gives_no_outbreak(model_file):
    assert sj.final_size(model_file("sir", {"i": 0})).value == 0


@pytest.mark.slow
def test_derivatives(model_file):
    model = model_file("sir")

    def size(x):
        return sj.final_size(
            model.replace({"beta.amplitude": x[0], "start": x[1]}), rtol=1e-10
        ).value

    x = np.array([0.5, 0.5])
    np.testing.assert_allclose(jax.grad(size)(x), [0.535189, -0.0213500], rtol=1e-5)
    wanted = [
        central_difference(lambda h, e=e: jax.grad(size)(x + h * e), 0, 1e-3) for e in np.eye(2)
    ]
    np.testing.assert_allclose(jax.hessian(size)(x), wanted, rtol=1e-5)


@pytest.mark.slow
def test_a_wide_batch_has_the_reference_derivatives(model_file):
    swept, names = {"beta.amplitude": np.linspace(0.2, 0.5, 32)}, ["beta.amplitude", "start"]
    table = sj.sweep(sj.final_size, model_file("sir"), swept, gradient=names, batch=32)
    np.testing.assert_allclose(table["final_size_gradient"][-1], [0.535189, -0.0213500], rtol=1e-5)


def test_replenished_hosts_are_refused_only_while_the_flow_runs(model_file):
    with pytest.raises(sj.InputError, match=r'"R -> S" replenishes.*simulate'):
        sj.final_size(model_file("seirs_vaccination"))
    model = model_file("seirs_vaccination", {"waning": 0})
    cases = sj.simulate(model, [0, 12], rtol=1e-10).cases[0]
    assert float(sj.final_size(model)) == pytest.approx(0.001 + float(cases), rel=1e-8)


def test_slowly_waning_protection_brings_a_late_outbreak(written):
    model = written("""
        period = 1
        infected = ["I"]
        [parameters]
        [initial]
        V = 0.999
        S = 0
        I = 0.001
        R = 0
        [infections]
        "S -> I" = "30 * S * I"
        [transitions]
        "V -> S" = "0.1 * V"
        "I -> R" = "20 * I"
    """)
    early, late = sj.simulate(model, [0, 8, 200], rtol=1e-10).cases
    assert early < 1e-3 < 0.3 < late
    assert float(sj.final_size(model)) == pytest.approx(0.001 + float(early + late), rel=1e-8)


@pytest.mark.slow
def test_a_wide_batch_equals_plain_calls_and_isolates_failures(model_file):
    model = model_file("sir")
    gammas = jnp.linspace(30, 120, 40).at[7].set(-1.0)
    batch = jax.vmap(lambda gamma: sj.final_size(model.replace({"gamma": gamma})))(gammas)
    assert (
        np.flatnonzero(~batch.ok).tolist() == np.flatnonzero(np.isnan(batch.value)).tolist() == [7]
    )
    for index in (0, 8, 39):
        alone = sj.final_size(model.replace({"gamma": gammas[index]}))
        assert batch.value[index] == pytest.approx(float(alone), rel=1e-8)


@pytest.mark.parametrize("name", ["sir", "sir-fixed-period"])
def test_the_size_by_a_late_date_is_the_final_size(name):
    model = sj.load(name)
    by_then, final = sj.final_size(model, until=model.start + 6), sj.final_size(model)
    assert abs(by_then.value - final.value) <= by_then.error + final.error


@pytest.mark.slow
def test_the_size_by_a_date_of_a_model_that_has_no_final_size():
    def size(beta):
        model = sj.load("sis-fixed-period").replace({"beta": beta, "i": 1e-12})
        return sj.final_size(model, until=model.start + model.duration / 2).value / 1e-12

    # Until the first recovery the few infected grow as exp(βt).
    half = float(sj.load("sis-fixed-period").duration) / 2
    assert size(4.0) == pytest.approx(np.exp(4 * half), rel=1e-7)
    assert jax.grad(size)(4.0) == pytest.approx(half * np.exp(4 * half), rel=1e-6)
    with pytest.raises(sj.InputError, match="--until TIME"):
        sj.final_size(sj.load("sis-fixed-period"))
    with pytest.raises(sj.InputError, match="until must be after"):
        sj.final_size(sj.load("sir"), until=0.1)
