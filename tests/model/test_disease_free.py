import jax
import numpy as np
import pytest

import seasonal_jax as sj

PHASES = np.linspace(-1, 1, 21)


class Mosquitoes(sj.CompartmentModel):
    growth: float
    capacity: float
    first: float
    emergence: float = 0.0
    infected = ("i",)

    def initial(self):
        return {"s": self.first, "i": 0.0}

    def flows(self, t, y):
        s = y["s"]
        return [
            sj.Transition("-> s", self.emergence + self.growth * s * (1 - s / self.capacity)),
            sj.Infection("s -> i", s * y["i"]),
            sj.Transition("i ->", y["i"]),
        ]


def test_a_closed_model_keeps_its_immunity(model_file):
    states = sj.disease_free(model_file("sir", {"r": 0.3}), [0.0]).states
    assert [float(states[name][0]) for name in "SIR"] == pytest.approx([0.7, 0, 0.3], abs=1e-15)


@pytest.mark.parametrize("lifespan", [70, 5000])
def test_births_forget_immunity_and_keep_the_total(model_file, lifespan):
    states = sj.disease_free(model_file("measles_terms", {"mu": 1 / lifespan})).states
    np.testing.assert_allclose(states["S"], 1.0, rtol=1e-9)
    np.testing.assert_allclose(states["R"], 0.0, atol=1e-9)


@pytest.mark.slow
def test_seasonal_emergence_has_its_closed_form(model_file):
    def wanted(mu):
        wave = np.exp(2j * np.pi * (PHASES - 0.4)) / (mu + 2j * np.pi)
        return 30000 * (1 / mu + 0.9 * wave.real)

    def found(mu):
        return sj.disease_free(model_file("ross", {"mu": mu}), PHASES).states["s"]

    np.testing.assert_allclose(found(26.0), wanted(26.0), rtol=1e-9)
    np.testing.assert_allclose(
        jax.jacfwd(found)(26.0), (wanted(26.001) - wanted(25.999)) / 0.002, rtol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("first", [1e-6, 50, 1e4])
def test_logistic_vectors_reach_their_cycle_from_anywhere(first):
    # 1/s obeys a linear equation, forced by 1/capacity.
    capacity = sj.Periodic(inverse_cosine)
    model = Mosquitoes(growth=3.0, capacity=capacity, first=first, period=1)
    wave = 3 * np.exp(2j * np.pi * PHASES) / (3 + 2j * np.pi)
    np.testing.assert_allclose(
        sj.disease_free(model, PHASES).states["s"], 100 / (1 + 0.8 * wave.real), rtol=1e-8
    )


def inverse_cosine(phase):
    return 100 / (1 + 0.8 * jax.numpy.cos(2 * np.pi * phase))


def test_births_without_deaths_have_no_cycle():
    model = Mosquitoes(0.0, sj.Periodic(inverse_cosine), 1.0, emergence=1.0, period=1)
    with pytest.raises(sj.ComputationError, match="deaths balance births"):
        sj.disease_free(model, PHASES)
