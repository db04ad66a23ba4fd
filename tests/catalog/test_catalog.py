import math
import pickle
import warnings

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.integrate import solve_ivp

import seasonal_jax as sj
from seasonal_jax.catalog.load import CATALOG, find_model
from seasonal_jax.model.compartments.flows import net_change
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.model.io.model_file import model_text, parse_model

WITH_FLOWS = [name for name in CATALOG if isinstance(find_model(name), sj.CompartmentModel)]


def assert_same_equations(first, second):
    """In their initial states, and in their vector fields at a random state."""
    assert (first.period, first.start) == (second.period, second.start)
    assert set(first.infected) == set(second.infected)
    assert (first.cases and tuple(first.cases)) == (second.cases and tuple(second.cases))

    def sampled(model):
        dynamics, random = Dynamics(model), np.random.default_rng(0)
        y = {name: random.uniform(1, 2, x.shape) for name, x in sorted(dynamics.initial.items())}
        return dynamics.initial, net_change(dynamics.flows_at(0.8 * model.period, y), y)

    both = jax.jit(lambda *models: [sampled(model) for model in models])(first, second)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12), *both)


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("sir", "sir"),
        ("ross", "ross"),
        ("chikungunya", "chikungunya"),
        ("cholera", "cholera"),
        ("seirs-vaccination", "seirs_vaccination"),
        ("measles", "measles_terms"),
    ],
)
def test_the_catalog_agrees_with_the_reference_files(model_file, name, file):
    assert_same_equations(sj.load(name), model_file(file))


@pytest.mark.parametrize("name", WITH_FLOWS)
def test_a_model_written_as_a_file_is_the_same_model(name):
    model = sj.load(name)
    copy = parse_model(model_text(model))
    np.testing.assert_equal(copy.parameters, model.parameters)
    assert_same_equations(copy, model)
    # The commands take this for granted.
    assert model.cautions() == []


def test_dengue_has_the_flows_of_hubers_file_at_every_temperature(reference):
    models = sj.load("dengue-temperature"), find_model(reference / "hard" / "huber.toml")
    assert models[0].parameters == models[1].parameters
    assert_same_equations(*models)
    random, averages = np.random.default_rng(0), np.linspace(-10, 55, 651)
    times = random.uniform(0, 365, averages.size)
    states = {name: 10 ** random.uniform(-3, 4, averages.size) for name in models[1].initial()}

    def sampled(model):
        def at(average, t, y):
            changed = model.replace({"average": average})
            return changed.initial(), {flow.label: flow.rate for flow in changed.flows(t, y)}

        return jax.jit(jax.vmap(at))(averages, times, states)

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-10), *map(sampled, models))


@pytest.mark.exhaustive
def test_dengue_runs_as_scipy_runs_hubers_file(reference):
    file = find_model(reference / "hard" / "huber.toml")
    y, unravel = ravel_pytree(Dynamics(file).initial)
    field = jax.jit(lambda t, y: ravel_pytree(net_change(file.flows(t, unravel(y)), unravel(y)))[0])
    solved = solve_ivp(field, (0, 60), y, "DOP853", rtol=1e-10, atol=1e-12)
    # Through a pickle, as a Dask worker gets it.
    model = pickle.loads(pickle.dumps(sj.load("dengue-temperature")))
    run = sj.simulate(model, np.array([0, 60.0]))
    assert run.states["R"][-1] == pytest.approx(float(unravel(solved.y[:, -1])["R"]), rel=1e-6)
    assert float(sj.r0(model)) == pytest.approx(float(sj.r0(file)), rel=1e-7)


def test_anderson_and_may():
    assert float(sj.r0(sj.load("anderson-may"))) == pytest.approx(49.38212259, rel=1e-8)


def test_ma_and_ma_is_below_a_threshold_that_its_average_is_above():
    model = sj.load("ma-ma")
    assert float(sj.r0(model)) == pytest.approx(0.97266155, rel=2e-8)
    assert float(sj.r0(model.replace({"a2.amplitude": 0}))) == pytest.approx(1 / 0.99, rel=1e-8)


def test_vector_sir_without_seasons():
    model = sj.load("vector-sir").replace({"vectors.amplitude": 0, "r": 0.25})
    assert float(sj.r0(model)) == pytest.approx(0.75 * 36 * 36 / (52 * 12), rel=1e-8)


def test_emergence_turns_negative_at_the_amplitude_of_the_paper():
    # Bacaër (2007), §4.2: p′ + μp ≥ 0 needs ε ≤ 1/√(1 + (ω/μ)²).
    limit = 1 / math.hypot(1, 2 * math.pi / 364 * 30)
    model = sj.load("chikungunya")
    assert model.replace({"vectors.amplitude": limit - 1e-3}).cautions() == []
    (caution,) = model.replace({"vectors.amplitude": limit + 1e-3}).cautions()
    assert "negative emergence" in caution
    assert f"within {limit:.3f}" in caution


def test_load_warns_of_negative_emergence(written):
    model = sj.load("chikungunya")
    with warnings.catch_warnings(action="error"):
        written(model_text(model))
    with pytest.warns(sj.ModelWarning, match='"-> e" draws on falls faster than its members die'):
        written(model_text(model.replace({"vectors.amplitude": 0.95})))
