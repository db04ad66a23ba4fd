"""The optimiser, the profile and the diagnostics on objectives that need no model."""

from types import SimpleNamespace

import numpy as np
import pytest
from fit_toys import PEOPLE, scattered, sir, table, weekly_cases
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import seasonal_jax as sj
from seasonal_jax.inference.likelihood.distributions import FAMILIES
from seasonal_jax.inference.mle import diagnostics
from seasonal_jax.inference.mle.multistart import evaluator
from seasonal_jax.inference.mle.score_and_information import Point
from seasonal_jax.inference.mle.trust_region import LocalOptimum, maximise

OPEN = (np.full(2, -np.inf), np.full(2, np.inf))


def optimum_of(residuals, start, box, optimiser="lbfgs"):
    """Maximise minus half a sum of squares; `residuals` gives them and their Jacobian."""
    search, point = maximise(evaluator(), np.array(start), box, 1e-10, 500, optimiser), None
    try:
        while True:
            at = search.send(point).at
            r, jacobian = residuals(at)
            metric = jacobian.T @ jacobian
            point = Point(at, -r @ r / 2, -r @ jacobian, metric, metric, r, 0.0, 0)
    except StopIteration as end:
        return end.value


def valley(x):
    return np.array([100 * (x[1] - x[0] ** 2), 1 - x[0]]), np.array([[-200 * x[0], 100], [-1, 0]])


@pytest.mark.parametrize("optimiser", ["lbfgs", "adam"])
def test_a_narrow_curved_ridge_is_followed_to_its_top(optimiser):
    optimum = optimum_of(valley, [-1.2, 1.0], OPEN, optimiser)
    assert optimum.converged
    np.testing.assert_allclose(optimum.point.at, 1, atol=1e-4)


@given(seed=st.integers(0, 10**6))
def test_the_top_within_a_box_is_scipys(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(6, 4)) * 10 ** rng.uniform(-1, 1, 4), 3 * rng.normal(size=6)
    box = (np.full(4, -1.0), np.full(4, 1.0))
    optimum = optimum_of(lambda x: (matrix @ x - target, matrix), rng.uniform(-1, 1, 4), box)
    expected = lsq_linear(matrix, target, box, "bvls")
    assert optimum.converged
    assert optimum.point.value == pytest.approx(-expected.cost, abs=1e-6)


def test_a_search_towards_a_maximum_where_runs_fail_has_not_converged():
    def cliff(x):
        return (x - 5 if x[0] < 1 else np.full(2, np.inf)), np.eye(2)

    with np.errstate(invalid="ignore"):
        assert not optimum_of(cliff, [0.0, 0.0], OPEN).converged


def ended(*values):
    return [
        LocalOptimum(Point(None, x, None, None, None, None, 0, 0), 0, True, OPEN) for x in values
    ]


def test_different_optima_are_reported():
    assert not list(diagnostics.about_starts(ended(-10, -10.001), -10))
    (far,) = diagnostics.about_starts(ended(-10, -10, -30), -10)
    assert "2 of 3 reached the best log-likelihood, -10.00, and others stopped at -30.00" in far
    (near,) = diagnostics.about_starts(ended(-10, -11), -10)
    assert "the second fits about as well" in near


def complaints(counts, means, **settings):
    problem = sj.log_likelihood(sir(), table(counts), "gamma", **settings)._problem
    one = problem.series[0]
    details = SimpleNamespace(
        spec=one,
        problem=problem,
        derived=[one.name],
        parameters=["beta", "gamma"],
        predictive=lambda _: (FAMILIES[one.family], one.noise),
    )
    return " ".join(diagnostics.about_residuals(details, one, means))


def test_residuals_are_doubted_only_with_reason():
    means, settings = weekly_cases(), {"values": {"population": PEOPLE, "dispersion": 40}}
    alarms = [complaints(scattered(means, 40, seed), means, **settings) for seed in range(60)]
    assert sum(map(bool, alarms)) <= 2

    waving = scattered(means * (1 + 0.4 * np.sin(np.arange(30) / 3)))
    assert "correlated" in complaints(waving, means, **settings)
    waving[0] = 30 * means[0]
    assert "correlated" in complaints(waving, means, **settings)
    poisson = {"values": {"population": PEOPLE}, "likelihood": "poisson"}
    assert "are overdispersed" in complaints(scattered(means), means, **poisson)
