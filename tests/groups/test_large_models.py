"""Models too large for a matrix over their state, against NumPy's dense eigenvalues."""

import jax
import numpy as np
import pytest
from oracles import central_difference

import seasonal_jax as sj
from seasonal_jax.model.compartments.disease_free import find_cycle
from seasonal_jax.model.io.model_file import parse_model


def ages_in_towns(ages, towns):
    """The towns barely mix, so power iteration alone would take thousands of periods."""
    random = np.random.default_rng(0)
    contact, travel = random.uniform(0, 1, (ages, ages)), random.uniform(0, 1e-3, (towns, towns))
    level, births = random.uniform(1, 1.001, (2, towns))
    return parse_model(
        f"""period = 1
        infected = ["I"]
        groups.age = {{ labels = {list(range(ages))}, moves = "ageing" }}
        groups.town = {{ labels = {[f"t{k}" for k in range(towns)]}, moves = "travel" }}
        [parameters]
        ageing = 0.5
        gamma = 8
        beta = {{ by = "town", values = {level.tolist()} }}
        births = {{ by = "town", values = {births.tolist()} }}
        contact = {{ by = ["age", "age"], values = {contact.tolist()} }}
        travel = {{ by = ["town", "town"], values = {travel.tolist()} }}
        [initial]
        S = 1
        I = 0.01
        [infections]
        "S -> I" = "beta * S * (contact @ I)"
        [transitions]
        "-> S[0]" = "births"
        "S ->" = "S / 50"
        "I ->" = "gamma * I"
        """
    )


def matrices(model, ageing=0.5):
    """F and V."""
    ages, towns = len(model.contact), len(model.travel)
    onward = ageing * (np.eye(ages, k=-1) - np.diag(np.arange(ages) < ages - 1))
    travel = model.travel.T - np.diag(model.travel.sum(1))
    moves = np.kron(onward, np.eye(towns)) + np.kron(np.eye(ages), travel)
    one = np.eye(ages * towns)
    S = np.linalg.solve(one / 50 - moves, np.kron(np.eye(ages)[0], model.births))
    return S[:, None] * np.kron(model.contact, np.diag(model.beta)), model.gamma * one - moves


def r0_of(cases, others):
    return np.linalg.eigvals(np.linalg.solve(others, cases)).real.max()


@pytest.mark.slow
def test_the_growth_rate():
    model = ages_in_towns(30, 18)
    wanted = np.linalg.eigvals(np.subtract(*matrices(model))).real.max()
    assert float(sj.growth_rate(model)) == pytest.approx(wanted, rel=1e-8)


@pytest.mark.exhaustive
def test_r0_and_its_derivative_through_the_cycle():
    model = ages_in_towns(30, 18)
    value, slope = jax.value_and_grad(lambda x: sj.r0(model.replace({"ageing": x})).value)(0.5)
    assert value == pytest.approx(r0_of(*matrices(model)), rel=1e-8)
    wanted = central_difference(lambda x: r0_of(*matrices(model, x)), 0.5, 1e-4)
    assert slope == pytest.approx(wanted, rel=1e-6)


def test_only_a_derivative_that_moves_a_huge_cycle_is_refused():
    model = ages_in_towns(90, 50)

    def slope(name):
        def susceptible(x):
            return find_cycle(model.replace({name: x}), 1e-8).state["S"].sum()

        return jax.eval_shape(jax.grad(susceptible), 0.5)

    assert slope("gamma").shape == ()
    with pytest.raises(sj.InputError, match=r"4,500 groups .* limit is 4,000; merge"):
        slope("ageing")
