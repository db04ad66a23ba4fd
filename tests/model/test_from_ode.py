"""A model made from a right-hand side gives what the same model gives when stated with flows."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import seasonal_jax as sj
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.outbreak.model_kinds import simulator_of
from seasonal_jax.outbreak.ode.replenishment import replenishment

VALUES = {"beta": sj.Cosine(60.0, 0.4), "sigma": 40.0, "gamma": 25.0, "mu": 0.0}
START = {"S": 8000.0, "E": 0.0, "I": 100.0, "R": 1900.0}


class WithFlows(sj.CompartmentModel):
    beta: float | sj.Season
    sigma: float
    gamma: float
    mu: float
    infected = ("E", "I")

    def initial(self):
        return START

    def flows(self, t, y):
        n = sum(y.values())
        return [
            sj.Infection("S -> E", self.beta * y["S"] * y["I"] / n),
            sj.Transition("E -> I", self.sigma * y["E"]),
            sj.Transition("I -> R", self.gamma * y["I"]),
            sj.Transition("-> S", self.mu * n),
            *(sj.Transition(f"{name} ->", self.mu * y[name]) for name in y),
        ]


def infections(t, y, p):
    return {"E": y["I"] / sum(y.values()) * y["S"] * p["beta"]}  # rounds unlike `seir`


def seir(t, y, p):
    n = sum(y.values())
    new = p["beta"] * y["S"] * y["I"] / n
    return {
        "S": p["mu"] * (n - y["S"]) - new,
        "E": new - (p["sigma"] + p["mu"]) * y["E"],
        "I": p["sigma"] * y["E"] - (p["gamma"] + p["mu"]) * y["I"],
        "R": p["gamma"] * y["I"] - p["mu"] * y["R"],
    }


@pytest.fixture(scope="module")
def pair():
    return sj.from_ode(seir, infections, START, ["E", "I"], 1, VALUES), WithFlows(
        **VALUES, period=1
    )


@pytest.mark.slow
@pytest.mark.parametrize("answer", [sj.r0, sj.growth_rate, sj.final_size])
def test_answers_are_those_of_the_flows(pair, answer):
    assert float(answer(pair[0])) == pytest.approx(float(answer(pair[1])), rel=1e-7)


@pytest.mark.slow
def test_a_run_is_that_of_the_flows(pair):
    ours, theirs = (sj.simulate(model, np.linspace(0, 2, 9)) for model in pair)
    np.testing.assert_allclose(ours.cases, theirs.cases, rtol=1e-7)
    for name in START:
        np.testing.assert_allclose(ours.states[name], theirs.states[name], rtol=1e-7)


@pytest.mark.slow
def test_the_gradient_of_r0_is_its_finite_difference(pair):
    def r0(gamma):
        return sj.r0(pair[0].replace({"gamma": gamma})).value

    difference = float(r0(25.01) - r0(24.99)) / 0.02
    assert float(jax.grad(r0)(25.0)) == pytest.approx(difference, rel=1e-5)


@pytest.mark.exhaustive
def test_births_give_an_endemic_state_and_no_final_size(pair):
    model = pair[0].replace({"mu": 0.5})
    r0 = 60 * 40 / (40.5 * 25.5)
    found = sj.equilibrium(model)
    assert float(found.state["S"]) == pytest.approx(1e4 / r0, rel=1e-7)
    assert np.isnan(found.age_at_infection)
    cycles = [sj.endemic_cycle(x.replace({"mu": 0.5})).states["I"] for x in pair]
    np.testing.assert_allclose(*cycles, rtol=1e-6)
    with pytest.raises(sj.InputError, match="the inflow to the susceptible hosts keeps bringing"):
        sj.final_size(model)


@pytest.mark.slow
def test_a_fit_finds_the_truth_and_is_saved(pair, tmp_path):
    times = np.linspace(0, 0.8, 21)
    counts = np.round(sj.simulate(pair[1], times).cases)
    table = pd.DataFrame({"start": times[:-1], "end": times[1:], "cases": counts})
    options = {"likelihood": "poisson", "starts": 1, "intervals": False}
    fit = sj.fit(pair[0].replace({"gamma": 20}), table, ["gamma"], **options)
    assert fit.parameters["gamma"].value == pytest.approx(25, rel=2e-3)
    sj.save_fit(fit, tmp_path / "fit.json")
    assert sj.load_fit(tmp_path / "fit.json", model=pair[0]).parameters.keys() == {"gamma"}


def bites(t, y, p):
    return jnp.array([0, p["a"] * y[0] * y[4] / 1000, 0, 0, p["b"] * y[3] * y[1] / 1000])


def vector_borne(t, y, p):
    new, ill, dead = bites(t, y, p), 20 * y[1], 30 * y[4]
    return jnp.array([-new[1], new[1] - ill, ill, 30 * (3000 - y[3]) - new[4], new[4] - dead])


class VectorsWithFlows(sj.CompartmentModel):
    a: float = 25.0
    infected, cases = ("I", "W"), ("I",)

    def initial(self):
        return {"S": 890, "I": 10, "R": 100, "V": 2000, "W": 50}

    def flows(self, t, y):
        return [
            sj.Infection("S -> I", self.a * y["S"] * y["W"] / 1000),
            sj.Infection("V -> W", 20 * y["V"] * y["I"] / 1000),
            sj.Transition("I -> R", 20 * y["I"]),
            sj.Transition("-> V", 30 * 3000),
            sj.Transition("V ->", 30 * y["V"]),
            sj.Transition("W ->", 30 * y["W"]),
        ]


@pytest.mark.exhaustive
def test_vectors_are_not_counted_among_the_hosts():
    arguments = vector_borne, bites, [890, 10, 100, 2000, 50], [1, 4], 1, {"a": 25, "b": 20}
    r0 = (25 * 0.9 / 30) * (20 * 3 / 20)
    model = sj.from_ode(*arguments, hosts=[0, 1, 2])
    assert float(sj.r0(model)) == pytest.approx(r0, rel=1e-7)
    expected = float(sj.final_size(VectorsWithFlows(period=1)))
    assert float(sj.final_size(model)) == pytest.approx(expected, rel=1e-7)
    assert float(sj.r0(sj.from_ode(*arguments))) == pytest.approx(r0**0.5, rel=1e-7)
    with pytest.raises(sj.InputError, match="hosts="):
        sj.final_size(sj.from_ode(*arguments))


@pytest.mark.exhaustive
def test_groups_that_migrate_and_a_running_total():
    moves = np.array([[-3.0, 3.0], [3.0, -3.0]])

    def new(t, y, p):
        return {"I": p["beta"] * (1 + 0 * jnp.cos(2 * jnp.pi * t)) * y["S"] * y["I"]}

    def rhs(t, y, p):
        cases = new(t, y, p)["I"]
        ill = cases - 10 * y["I"] + moves @ y["I"]
        return {"S": -cases, "I": ill, "R": 10 * y["I"], "C": cases.sum()}

    def start(p):
        return {"S": (1 - p["i"]) * jnp.ones(2), "I": p["i"] * jnp.ones(2), "R": [0, 0], "C": 0}

    model = sj.from_ode(rhs, new, start, ["I"], 1, {"beta": 20, "i": 0.01}, hosts=["S", "I", "R"])
    size = brentq(lambda z: 1 - z - 0.99 * np.exp(-2 * z), 0.1, 1)
    assert float(sj.final_size(model)) == pytest.approx(size, rel=1e-7)


def leaky_infections(t, y, p):
    return {"I": p["beta"] * (y["S"] + 0.3 * y["V"]) * y["I"]}


def leaky(t, y, p):
    """The vaccinated V can be infected, and the protected M become susceptible once."""
    force, back = p["beta"] * y["I"], p["wane"] * y["R"]
    change = {"M": -y["M"], "S": y["M"] + back - force * y["S"], "V": -0.3 * force * y["V"]}
    return change | {"I": leaky_infections(t, y, p)["I"] - 10 * y["I"], "R": 10 * y["I"] - back}


def test_only_a_way_back_from_the_infected_replenishes_the_susceptible():
    start = {"M": 0.1, "S": 0.5, "V": 0.3, "I": 0.1, "R": 0.0}
    model = sj.from_ode(leaky, leaky_infections, start, ["I"], 1, {"beta": 30, "wane": 0})
    status = jax.jit(lambda wane: replenishment(Dynamics(model.replace({"wane": wane}))))
    assert (status(0.0), status(0.5)) == (sj.Status.OK, sj.Status.REPLENISHED)
    assert simulator_of(model).reinfects


def test_listing_the_hosts_does_not_make_them_reinfected():
    arguments = vector_borne, bites, [890, 10, 100, 2000, 50], [1, 4], 1, {"a": 25, "b": 20}
    assert not simulator_of(sj.from_ode(*arguments, hosts=[0, 1, 2])).reinfects


def test_smooth_equations_are_not_searched_for_events(pair):
    assert not Dynamics(pair[0]).has_events


@pytest.mark.parametrize(
    "call",
    [
        sj.extinction,
        sj.final_size_formula,
        sj.final_size_by_group,
        lambda model: sj.effective_r(model, [1.0]),
        lambda model: sj.simulate_stochastic(model, [0.0, 1.0]),
        lambda model: sj.fit(model, sj.read_cases("example:chikungunya"), observe="I -> R"),
    ],
)
def test_what_needs_each_flow_is_refused(pair, call):
    with pytest.raises(sj.InputError, match="from_ode has only their sums"):
        call(pair[0])


def test_no_likelihood_observes_a_balancing_term(pair):
    table = pd.DataFrame({"start": [0.0, 0.1], "end": [0.1, 0.2], "cases": [1.0, 2.0]})
    with pytest.raises(sj.InputError, match="observing a flow needs each flow"):
        sj.log_likelihood(pair[0], table, ["gamma"], observe="I -> R")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rhs": lambda t, y, p: {"S": 0.0}}, "returns nothing for 'E'"),
        ({"rhs": lambda t, y, p: jnp.zeros(4)}, "must return a dict"),
        ({"rhs": lambda t, y, p: {"S": np.exp(y["S"])}}, "use jax.numpy"),
        ({"new_infections": lambda t, y, p: {"R": y["I"]}}, "is not 0 for 'R'"),
        ({"infected": ["E", "J"]}, "J is not in `initial`"),
        ({"parameters": {"beta": 1}}, "'mu' is in neither"),
        ({"initial": 3}, "initial must be a dict"),
        ({"period": 0}, "period must be above 0"),
    ],
)
def test_bad_input_is_named(change, message):
    given = {"rhs": seir, "new_infections": infections, "initial": START, "infected": ["E", "I"]}
    with pytest.raises(sj.InputError, match=message):
        sj.from_ode(**(given | {"period": 1, "parameters": VALUES} | change))
