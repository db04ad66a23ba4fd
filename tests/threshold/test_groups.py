"""Users' classes with array compartments."""

import jax
import numpy as np
import pytest
from oracles import central_difference
from scipy.integrate import solve_ivp

import seasonal_jax as sj


class Ages(sj.CompartmentModel):
    """Three infected stages in each age group. Contacts at school have a season."""

    contact: np.ndarray
    school: np.ndarray
    term: sj.Season

    period = 1
    infected = ("E", "P", "I")

    def initial(self):
        shares = np.full(16, 1 / 16)
        return {"S": 0.999 * shares, "E": 0.001 * shares, "P": 0 * shares, "I": 0 * shares}

    def flows(self, t, y):
        force = (self.contact + self.term * self.school) @ (0.5 * y["P"] + y["I"])
        return [
            sj.Infection("S -> E", force * y["S"]),
            sj.Transition("E -> P", 40 * y["E"]),
            sj.Transition("P -> I", 60 * y["P"]),
            sj.Transition("I ->", 30 * y["I"]),
        ]


class Patches(sj.CompartmentModel):
    contact: np.ndarray
    season: sj.Season

    period = 1
    infected = ("I",)

    def initial(self):
        return {"S": np.full(200, 0.999), "I": np.full(200, 0.001)}

    def flows(self, t, y):
        return [
            sj.Infection("S -> I", self.season * y["S"] * (self.contact @ y["I"])),
            sj.Transition("I ->", 52 * y["I"]),
        ]


r0_and_gradient = jax.jit(jax.value_and_grad(lambda model: sj.r0(model).value))


@pytest.mark.exhaustive
@pytest.mark.parametrize("apart", [False, True])
def test_sixteen_ages_by_three_stages_against_scipy(apart):
    random, children = np.random.default_rng(0), np.arange(16) < 4
    contact, school = random.uniform(0, 80, (16, 16)), 200.0 * np.outer(children, children)
    if apart:  # they mix so slowly that one solution does not settle
        contact, school = np.diag(random.uniform(600, 640, 16)) + contact / 200, school / 50
    value, gradient = r0_and_gradient(Ages(contact, school, sj.Cosine(1, 0.8)))

    def log_multiplier(contact, r0):
        def field(t, flat):
            E, P, I = flat.reshape(3, 16, 48)
            mixing = (contact + (1 + 0.8 * np.cos(2 * np.pi * t)) * school) / 16 / r0
            return np.ravel([mixing @ (P / 2 + I) - 40 * E, 40 * E - 60 * P, 60 * P - 30 * I])

        run = solve_ivp(field, (0, 1), np.eye(48).ravel(), "DOP853", rtol=1e-11, atol=1e-13)
        return np.log(np.linalg.eigvals(run.y[:, -1].reshape(48, 48)).real.max())

    value, direction = float(value), contact * random.uniform(0, 1, (16, 16))
    along_r0 = central_difference(lambda r0: log_multiplier(contact, r0), value, 1e-3)
    along = central_difference(lambda h: log_multiplier(contact + h * direction, value), 0, 5e-4)
    assert abs(log_multiplier(contact, value) / along_r0) <= 1e-8 * value
    assert np.sum(gradient.contact * direction) == pytest.approx(-along / along_r0, rel=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("coupling", "ring"), [(0.3, False), (0.001, False), (0.1, True)])
def test_two_hundred_patches_with_one_season_have_an_eigenvalue(coupling, ring):
    random = np.random.default_rng(0)
    neighbours = (np.roll(np.eye(200), 1, 0) + np.roll(np.eye(200), -1, 0)) / 2
    away = neighbours if ring else random.dirichlet(np.ones(200), 200)
    mixing = (1 - coupling) * np.eye(200) + coupling * away
    contact = 52 * random.uniform(1, 2, (200, 1)) * mixing
    value, gradient = r0_and_gradient(Patches(contact, sj.Cosine(1, 0.5)))

    values, vectors = np.linalg.eig(contact / 52)
    top = values.real.argmax()
    assert float(value) == pytest.approx(values[top].real, rel=1e-8)
    wanted = np.outer(np.linalg.inv(vectors)[top], vectors[:, top]).real / 52
    np.testing.assert_allclose(gradient.contact, wanted, rtol=0, atol=1e-6 * wanted.max())
