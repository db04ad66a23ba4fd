"""The number of hosts, by which the final size is divided."""

import jax.numpy as jnp
import pytest

import seasonal_jax as sj
from seasonal_jax.model.compartments.scale_seasonality import scale_seasonality
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.model.io.model_file import model_text, parse_model


class Town(sj.CompartmentModel):
    population: float
    beta: float
    infected = ("I",)

    def initial(self):
        return {"S": self.population / 2 - 1, "I": 1}

    def flows(self, t, y):
        return [sj.Infection("S -> I", self.beta * y["S"] * y["I"] / self.population)]


class HalfImmune(sj.CompartmentModel):
    infected = ("I",)

    def initial(self):
        return {"S": 49, "I": 1}

    def population(self, y):
        return 100

    def flows(self, t, y):
        return [sj.Infection("S -> I", (1 + jnp.cos(t)) * y["S"] * y["I"])]


def test_a_parameter_may_be_named_population():
    town = Town(100, 2, period=1)
    assert Dynamics(town).population() == 50
    assert Dynamics(parse_model(model_text(town))).population() == 50


def test_weaker_seasons_keep_the_stated_population():
    assert Dynamics(scale_seasonality(HalfImmune(period=2 * jnp.pi), 0.5)).population() == 100


def test_a_parameter_cannot_hide_what_every_model_has():
    with pytest.raises(sj.InputError, match="every model has `children`"):

        class School(Town):
            children: float
