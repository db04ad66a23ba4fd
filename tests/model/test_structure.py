"""What is found once for a form of model, and the first guess for a large one."""

import numpy as np
import scipy.linalg
from numpy.testing import assert_allclose

import seasonal_jax as sj
from seasonal_jax.model.compartments.flow_graph import Structure
from seasonal_jax.model.compartments.next_generation import constant_modes


class Patches(sj.CompartmentModel):
    beta: np.ndarray

    period = 1
    infected = ("I",)

    def initial(self):
        return {"S": 0.99 + 0 * self.beta, "I": 0.01 + 0 * self.beta}

    def flows(self, t, y):
        return [sj.Infection("S -> I", self.beta * y["S"] * y["I"]), sj.Transition("I ->", y["I"])]


def test_models_share_a_structure_only_if_their_shapes_agree():
    two, again, three = (Structure.of(Patches(beta)) for beta in ([2, 3], [4, 5], [2, 3, 4]))
    assert again is two
    assert (two.shapes["I"], three.shapes["I"]) == ((2,), (3,))


def test_constant_modes_are_those_of_scipy():
    random, period = np.random.default_rng(0), 3.0
    cases, others = random.random((20, 20)), np.diag(random.uniform(2, 3, 20)) - np.eye(20, k=-1)
    values, lefts, rights = scipy.linalg.eig(cases, others, left=True)
    best = np.argmax(values.real)
    r0, v, x = values[best].real, lefts[:, best].real, rights[:, best].real
    right, left, guess, slope = constant_modes(cases, others, period)
    assert_allclose(right, x / x.sum(), rtol=1e-10)
    assert_allclose(left / left.sum(), v / v.sum(), rtol=1e-10)
    assert_allclose([guess, slope], [np.log(r0), -period * (v @ others @ x) / (v @ x)], rtol=1e-10)
