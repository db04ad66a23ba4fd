"""Stiff models, through every analysis and transformation, and solvers of the user's choice."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import seasonal_jax as sj
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.numerics.batching import PLAIN
from seasonal_jax.numerics.ode.radau import radau_step
from seasonal_jax.outbreak.ode.trajectory import trajectory


class ShortLatency(sj.CompartmentModel):
    """In days, with a latency of a second. It differs from SIR by about β/σ."""

    beta: sj.Season = sj.Cosine(0.3, 0.3)
    sigma: float = 86_400.0
    gamma: float = 0.2
    infected, period = ("E", "I"), 365

    def initial(self):
        return {"S": 0.999, "E": 0.0, "I": 0.001, "R": 0.0}

    def flows(self, t, y):
        return [
            sj.Infection("S -> E", self.beta * y["S"] * y["I"]),
            sj.Transition("E -> I", self.sigma * y["E"]),
            sj.Transition("I -> R", self.gamma * y["I"]),
        ]


MODEL = ShortLatency()


def recovered_by_scipy(sigma, gamma=0.2, until=100):
    def field(t, y):
        new = 0.3 * (1 + 0.3 * np.cos(2 * np.pi * t / 365)) * y[0] * y[2]
        return [-new, new - sigma * y[1], sigma * y[1] - gamma * y[2], gamma * y[2]]

    return solve_ivp(field, (0, until), [0.999, 0, 0.001, 0], "LSODA", rtol=1e-12, atol=1e-24).y[
        -1, -1
    ]


def recovered(model, **options):
    return sj.simulate(model, [100], **options).states["R"][0]


def test_a_step_is_of_order_thirteen_and_its_estimate_of_order_eight():
    def errors(h):
        y, estimate, _ = radau_step(lambda t, y: jnp.cos(t) + 0 * y, 0.3, jnp.ones(1), h)
        return np.array([abs(y[0] - 1 - np.sin(0.3 + h) + np.sin(0.3)), estimate[0]])

    assert np.log2(errors(5.0) / errors(2.5))[0] > 12
    assert np.log2(errors(0.4) / errors(0.2))[1] == pytest.approx(8, abs=0.3)


@pytest.mark.parametrize("sigma", [0.5, 1440, 1e8])
def test_a_run_agrees_with_scipy(sigma):
    run = sj.simulate(MODEL.replace({"sigma": sigma}), [100])
    assert run.states["R"][0] == pytest.approx(recovered_by_scipy(sigma), rel=1e-8)
    assert run.error[0] < 1e-8


@pytest.mark.slow
def test_r0_and_its_gradient_tend_to_those_of_sir():
    value, slopes = jax.value_and_grad(lambda m: sj.r0(m).value)(MODEL.replace({"sigma": 1e8}))
    assert_allclose([value, slopes.gamma, slopes.beta.mean], [1.5, -7.5, 5], rtol=1e-7)


@pytest.mark.exhaustive
def test_final_size_and_extinction():
    assert float(sj.final_size(MODEL)) == pytest.approx(
        recovered_by_scipy(86_400, until=1500), rel=1e-8
    )
    sir = sj.load("sir").replace({"beta": sj.Cosine(109.5, 0.3), "gamma": 73, "start": 0})
    assert float(sj.extinction(MODEL, 1)) == pytest.approx(float(sj.extinction(sir, 1)), rel=1e-6)


@pytest.mark.slow
def test_a_sweep_redoes_its_stiff_points_even_if_the_function_hides_their_status():
    sigmas = np.geomspace(0.1, 1e6, 8)
    functions = {"R": recovered, "large": lambda model: 1.0 * (recovered(model) > 0.1)}
    table = sj.sweep(functions, MODEL, {"sigma": sigmas})
    assert_allclose(table["R"], list(map(recovered_by_scipy, sigmas)), rtol=1e-8)
    assert (table["large"] == 1).all()


@pytest.mark.slow
def test_each_point_of_a_batch_has_its_own_method_and_derivatives():
    def slope(sigma):
        return jax.grad(lambda x: recovered(MODEL.replace({"sigma": sigma, "gamma": x})))(0.2)

    sigmas, batched = np.array([0.5, 1e5]), jax.jit(jax.vmap(slope))
    above, below = ([recovered_by_scipy(x, 0.2 + h) for x in sigmas] for h in (1e-5, -1e-5))
    assert_allclose(batched(sigmas), np.subtract(above, below) / 2e-5, rtol=1e-6)
    assert "callback" not in batched.trace(sigmas).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.exhaustive
def test_a_fit():
    times = np.arange(0, 141, 7.0)
    counts = np.round(1e6 * np.asarray(sj.simulate(MODEL, times).cases))  # simulated, no noise
    table = {"start": times[:-1], "end": times[1:], "cases": counts}
    fit = sj.fit(
        MODEL.replace({"beta.mean": 0.33}),
        pd.DataFrame(table),
        ["beta.mean"],
        values={"population": 1e6},
        likelihood="poisson",
        starts=1,
        intervals=False,
    )
    assert fit.parameters["beta.mean"].value == pytest.approx(0.3, rel=1e-5)


def test_vectors_come_back_from_a_lethal_season(written):
    """They fall to 1e-200 of their number at 100 a day, and grow at 2 a day afterwards."""
    model = written("""
        period = 365
        infected = ["I"]
        initial = { V = 1, I = 0 }
        infections = { "-> I" = "V * I" }
        transitions = { "-> V" = "2 * V", "V ->" = "102 * step(4.6 - t) * V", "I ->" = "I" }
    """)
    assert sj.simulate(model, [234.6]).states["V"][0] == pytest.approx(1, rel=1e-8)


def test_a_jump_that_holds_the_state_fails_soon(written):
    model = written("""
        period = 365
        infected = ["I"]
        initial = { I = 1 }
        infections = { "-> I" = "0.5 * I" }
        transitions = { "I ->" = "step(I - 50) * I" }
    """)
    path = jax.jit(
        lambda: trajectory(Dynamics(model), np.array([30.0]), 1e-9, PLAIN, differentiated=False)
    )()
    assert path.status == sj.Status.TOO_MANY_STEPS
    assert path.steps < 2000


@pytest.mark.parametrize(
    "name",
    [
        "Tsit5",
        pytest.param("Kvaerno5", marks=pytest.mark.slow),
        pytest.param("KenCarp4", marks=pytest.mark.exhaustive),
    ],
)
def test_a_solver_of_the_users_choice(name):
    sigma, solver = 0.5 if name == "Tsit5" else 1e5, getattr(diffrax, name)()
    found = recovered(MODEL.replace({"sigma": sigma}), solver=solver)
    assert found == pytest.approx(recovered_by_scipy(sigma), rel=1e-8)


@pytest.mark.exhaustive
def test_the_users_solver_is_the_one_that_runs():
    with pytest.raises(sj.ComputationError, match=r"E = .* step limit.*leave out any `solver`"):
        recovered(MODEL, solver=diffrax.Tsit5())


@pytest.mark.exhaustive
def test_floquet_by_the_users_solver_has_a_gradient(model_file):
    method = sj.Floquet(solver=diffrax.Tsit5())
    value, slopes = jax.value_and_grad(lambda m: sj.r0(m, method=method).value)(model_file("sir"))
    assert value == pytest.approx(float(sj.r0(model_file("sir"))), rel=2e-8)
    assert slopes.gamma == pytest.approx(-float(value) / 52, rel=1e-6)


@pytest.mark.parametrize("solver", [diffrax.Euler(), diffrax.Tsit5, "Tsit5"])
def test_what_is_no_adaptive_solver(solver):
    with pytest.raises(sj.InputError, match=r"such as diffrax.Kvaerno5"):
        recovered(MODEL, solver=solver)


def test_solvers_on_the_command_line(cli):
    assert "did you mean 'Kvaerno5'" in cli("r0", "sir", "--solver", "kvaerno").err
    assert "drop one" in cli("r0", "sir", "--solver", "tsit5", "--method", "fourier").err
    own, default = (
        cli("simulate", "sir", "--json", *given).json["cases"]
        for given in (["--solver", "bosh3", "--rtol", "1e-4"], [])
    )
    assert own != default
    assert_allclose(own[:20], default[:20], rtol=1e-3)
