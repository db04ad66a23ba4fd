"""A model and functions with closed forms, which compile at once and which workers can import."""

import jax.numpy as jnp
import numpy as np

import seasonal_jax as sj
from seasonal_jax.numerics.estimate import estimate
from seasonal_jax.numerics.status import Status, status_unless


class Toy(sj.Model):
    beta: object
    gamma: object
    weights: object


MODEL = Toy(sj.Cosine(3.0, 0.5), 2.0, [1.0, 2.0], period=1)
GRID = {"beta.mean": np.linspace(1, 5, 23), "gamma": np.linspace(0.5, 3, 17)}


def ratio(model):
    """The peak of beta over gamma, which fails where gamma is negative."""
    value = model.beta(0.0) / model.gamma
    return estimate("ratio", value, 1e-12 * value, status_unless(model.gamma > 0, Status.NO_CYCLE))


def curve(model):
    return jnp.arange(3) * model.gamma


def expected_ratio(grid=GRID):
    return 1.5 * np.divide.outer(grid["beta.mean"], grid["gamma"])
