import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import central_difference

import seasonal_jax as sj
from seasonal_jax.numerics.eigen import best_eigenvalue, eigenvalue_near, eigenvalues

MU, GAMMA = 1 / 70, 365 / 7


def textbook(beta, mu=MU):
    """S, I, the oscillating eigenvalue and the age at infection of SIR with births."""
    r0 = beta / (GAMMA + mu)
    roots = np.roots([1, mu * r0, (mu + GAMMA) * mu * (r0 - 1)])
    return 1 / r0, mu * (r0 - 1) / beta, roots[roots.imag.argmax()], 1 / (mu * (r0 - 1))


def test_the_published_values_of_sir_with_births():
    rest = sj.equilibrium(sj.load("sir-births"))
    found = [rest.state["S"], rest.state["I"], rest.damped_period, rest.age_at_infection]
    np.testing.assert_allclose(found, [0.1003022, 2.464250e-4, 2.431329, 7.803902], rtol=3e-7)
    assert rest.r0_from_age == pytest.approx(9.969871, rel=1e-7)
    pair = [-0.0712134 + 2.5842597j, -0.0712134 - 2.5842597j]
    np.testing.assert_allclose(rest.eigenvalues, [-MU, *pair], atol=1e-7)
    assert (rest.slowest_decay, rest.damping_rate) == pytest.approx((MU, 0.0712134), rel=1e-6)
    assert rest.stable and rest.neutral == 0


@given(log_excess=st.floats(-4, 2), mu=st.floats(0.005, 1), log_i=st.floats(-12, -0.5))
def test_any_start_leads_to_the_closed_form(log_excess, mu, log_i):
    beta = (1 + 10**log_excess) * (GAMMA + mu)
    rest = sj.equilibrium(sj.load("sir-births").replace({"beta": beta, "mu": mu, "i": 10**log_i}))
    s, i, root, age = textbook(beta, mu)
    found = [rest.state["S"], rest.state["I"], rest.age_at_infection]
    np.testing.assert_allclose(found, [s, i, age], rtol=1e-8)
    assert np.min(abs(rest.eigenvalues - root)) < 1e-7 * abs(root)


@pytest.mark.slow
def test_a_sweep_has_gradients_and_marks_where_infection_dies_out():
    with pytest.warns(sj.ModelWarning, match="does not persist"):
        table = sj.sweep(sj.equilibrium, sj.load("sir-births"), {"beta": [40, 520]}, gradient=True)
    exact = {
        "state_I": lambda beta: textbook(beta)[1],
        "damped_period": lambda beta: 2 * np.pi / textbook(beta)[2].imag,
        "damping_rate": lambda beta: -textbook(beta)[2].real,
        "age_at_infection": lambda beta: textbook(beta)[3],
    }
    for name, function in exact.items():
        values, slopes = (table[f"equilibrium_{name}{end}"].values for end in ("", "_gradient"))
        assert np.isnan(values[0]) and np.isnan(slopes[0, 0])
        assert values[1] == pytest.approx(function(520), rel=1e-9)
        assert slopes[1, 0] == pytest.approx(central_difference(function, 520, 0.5), rel=1e-7)


def test_a_backward_bifurcation_with_a_conserved_total(written):
    """R0 is 0.9, yet 9 (1 − I)(1 + 8 I) = 10 has two roots."""
    model = written("""
        period = 1
        infected = ["I"]
        parameters = { beta = 9 }
        initial = { S = 0.99, I = 0.01 }
        infections = { "S -> I" = "beta * S * I * (1 + 8 * I)" }
        transitions = { "I -> S" = "10 * I" }
    """)
    found, roots = sj.equilibria(model), np.sort(np.roots([-72, 63, -1]))
    np.testing.assert_allclose([rest.state["I"] for rest in found], [0, *roots], rtol=1e-9)
    assert [bool(rest.stable) for rest in found] == [True, False, True]
    slopes = [-1, *(roots * (63 - 144 * roots))]
    np.testing.assert_allclose([rest.eigenvalues for rest in found], np.c_[slopes, np.zeros(3)])
    assert np.isnan(found[2].age_at_infection) and found[2].damping_rate == np.inf
    near = sj.equilibrium(model, guess={"S": 0.98, "I": 0.02})
    assert near.state["I"] == pytest.approx(roots[0], rel=1e-9)


def test_an_excluded_strain_and_a_counter(written):
    model = written("""
        period = 1
        infected = ["I", "J"]
        parameters = { beta = 60 }
        initial = { S = 980, I = 10, J = 10, R = 0, C = 0 }
        infections = { "S -> I" = "beta * S * I / 1000", "S -> J" = "40 * S * J / 1000" }
        transitions = { "I -> R" = "20 * I", "J -> R" = "20 * J", "R -> S" = "R", "-> C" = "I" }
    """)
    rest = sj.equilibrium(model)
    exact = [1000 / 3, 2000 / 63, 0, 40_000 / 63, np.inf]
    np.testing.assert_allclose(list(rest.state.values()), exact, rtol=1e-9)
    assert rest.stable and rest.neutral == 2
    assert rest.eigenvalues[2] == pytest.approx(40 / 3 - 20)


def test_second_derivatives_of_an_eigenvalue_beside_a_defective_one():
    def matrix(x):
        """Its eigenvalues are 1 ± √x, and -5 twice."""
        fixed = np.array([[1.0, 1, 0, 0], [0, 1, 0, 0], [0, 0, -5, 1], [0, 0, 0, -5]])
        return jax.numpy.asarray(fixed).at[1, 0].set(x)

    known, _ = best_eigenvalue(matrix(4.0), jax.numpy.real)
    for largest in (
        lambda x: eigenvalue_near(matrix(x), known, 2).real,
        lambda x: eigenvalues(matrix(x)).real.max(),
    ):
        assert jax.jit(jax.grad(jax.grad(largest)))(4.0) == pytest.approx(-1 / 32, rel=1e-12)


@pytest.mark.slow
def test_importations_must_be_periodic(written):
    model = written("""
        period = 1
        infected = ["I"]
        initial = { S = 0.99, I = 0.01 }
        infections = { "S -> I" = "20 * S * I" }
        transitions = { "I -> S" = "10 * I" }
        importations = { "S -> I" = "S * exp(-t)" }
    """)
    with pytest.raises(sj.InputError, match="do not repeat every period"):
        sj.equilibrium(model)


def test_refusals():
    model = sj.load("sir-births")
    with pytest.raises(sj.ComputationError, match="does not persist"):
        sj.equilibrium(model.replace({"beta": 40}))
    with pytest.raises(sj.InputError, match="cannot be traced"):
        jax.eval_shape(sj.equilibria, model)
    for guess, cause in [({"X": 1}, "not a compartment"), ({"S": -1}, "0 or more"), (3, "a dict")]:
        with pytest.raises(sj.InputError, match=cause):
            sj.equilibrium(model, guess=guess)


def test_the_command(cli, tmp_path):
    figure = tmp_path / "eigenvalues.png"
    found = cli("endemic", "sir-births", "--json", "--plot", figure).json
    free, endemic = found["equilibria"]
    assert found["endemic"] and found["cycle"] is None and figure.stat().st_size > 5000
    assert free["eigenvalues"][0]["real"] == pytest.approx(520 - GAMMA - MU)
    assert (free["stable"], endemic["stable"]) == (False, True)
    assert "mean age at infection: 7.803902" in cli("endemic", "sir-births").out
    below = cli("endemic", "sir-births", "--set", "beta=40")
    assert below.status == 0 and "no endemic equilibrium" in below.out
