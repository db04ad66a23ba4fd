"""Groups and stages against the same models written without them, and against closed forms."""

import runpy
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import seasonal_jax as sj
from seasonal_jax.model.compartments.vector_field import Dynamics
from seasonal_jax.model.io.model_file import parse_model

HEAD = 'period = 1\ninfected = ["I"]\n'
SEEDS = st.integers(0, 2**32)


@eqx.filter_jit
def field_and_slope(model, y, direction):
    return jax.jvp(lambda y: sj.vector_field(model)[0](0.3, y, None), (y,), (direction,))


# Per-capita rates: constant, dependent on the state, and no product with the source.
DRAWS = [
    ("2 * I", "2"),
    ("I * (S + I) / 3 - I^2 / 9", "((S + I) / 3 - I / 9)"),
    ("log1p(2 * I)", "(log1p(2 * (I + 1e-30)) / (I + 1e-30))"),
]


@pytest.mark.parametrize(("rate", "per_capita"), DRAWS)
@settings(max_examples=2)
@given(stages=st.integers(2, 5), seed=SEEDS)
def test_stages_equal_the_chain_written_out(rate, per_capita, stages, seed):
    staged = parse_model(
        f'{HEAD}[initial]\nS = 1\nI = 0.5\nR = 0\n[infections]\n"S -> I" = "3 * S * I"\n'
        f'[transitions]\n"I -> R" = {{ rate = "5 * I", stages = {stages} }}\n"I -> S" = "{rate}"'
    )
    names = [f"I{k}" for k in range(stages)]
    flows = [
        f'"{a} -> {b}" = "{5 * stages} * {a}"'
        for a, b in zip(names, [*names[1:], "R"], strict=True)
    ]
    flows += [f'"{name} -> S" = "{per_capita} * {name}"' for name in names]
    chain = parse_model(
        f'period = 1\ninfected = {names}\n[definitions]\nI = "{" + ".join(names)}"\n[initial]\n'
        + "".join(f"{name} = 0\n" for name in ("S", *names, "R"))
        + '[infections]\n"S -> I0" = "3 * S * I"\n[transitions]\n'
        + "\n".join(flows)
    )
    random = np.random.default_rng(seed)
    # The second state is empty, as where R0 is taken.
    y = {"S": random.random(2), "I": random.random((2, stages)) * [[1], [0]], "R": np.ones(2)}
    direction = jax.tree.map(lambda x: random.random(x.shape), y)

    def written_out(y):
        return {"S": y["S"], "R": y["R"]} | dict(zip(names, y["I"].T, strict=True))

    ours = jax.vmap(lambda *x: field_and_slope(staged, *x))(y, direction)
    theirs = jax.vmap(lambda *x: field_and_slope(chain, *x))(written_out(y), written_out(direction))
    jax.tree.map(
        lambda a, b: assert_allclose(a, b, atol=1e-12), tuple(map(written_out, ours)), theirs
    )
    assert sj.vector_field(staged)[1]["I"].tolist() == [0.5] + [0] * (stages - 1)
    assert Dynamics(staged).has_events == ("log1p" in rate)


def on_towns(labels, contact, travel, axes=("age", "town")):
    tables = {
        "age": '[groups.age]\nlabels = ["young", "old"]\nmoves = 0.25\n',
        "town": f'[groups.town]\nlabels = {list(labels)}\nmoves = "travel"\n',
    }
    return parse_model(
        HEAD + "".join(map(tables.get, axes))
        + f'[parameters]\ncontact = {{ by = ["town", "town"], values = {contact.tolist()} }}\n'
        f'travel = {{ by = ["town", "town"], values = {travel.tolist()} }}\n'
        '[initial]\nS = 1\nI = 1\n[infections]\n"S -> I" = "S * (contact @ sum(I, age))"\n'
        '[transitions]\n'
        '"I -> S" = { rate = "5 * I", stages = 2 }\n"-> S[young]" = 3\n"I[a] -> I[b]" = "7 * I[a]"'
    )  # fmt: skip


class OnTowns(sj.CompartmentModel):
    contact: np.ndarray
    travel: np.ndarray
    ageing: float = 0.25

    period = 1
    infected = ("I",)
    groups = {
        "age": {"labels": ["young", "old"], "moves": "ageing"},
        "town": {"labels": ["a", "b", "c"], "moves": "travel"},
    }

    def initial(self):
        return {"S": 1, "I": 1}

    def flows(self, t, y):
        return [
            sj.Infection("S -> I", y["S"] * (self.contact @ y["I"].sum(axis=0))[None]),
            sj.Transition("I -> S", 5 * y["I"], stages=2),
            sj.Transition("-> S[young]", 3),
            sj.Transition("I[a] -> I[b]", 7 * y["I"][:, 0]),
        ]


@settings(max_examples=4)
@given(order=st.permutations(range(3)), swapped=st.booleans(), seed=SEEDS)
def test_permuting_labels_or_axes_changes_nothing(order, swapped, seed):
    random = np.random.default_rng(seed)
    (contact, travel), S, I = (
        random.random((2, 3, 3)),
        random.random((2, 3)),
        random.random((2, 2, 3)),
    )

    def moved(x):
        aged = 0.25 * x[..., :1, :] * np.array([[-1], [1]])
        return aged + x @ travel - x * travel.sum(axis=1)

    wanted = {"S": moved(S) + 10 * I[1] + [[3], [0]], "I": moved(I) - 10 * I}
    new = S * (contact @ I.sum(axis=(0, 1)))
    wanted["S"] -= new
    wanted["I"] += np.stack([new, 10 * I[0]]) + 7 * I[..., :1] * [-1, 1, 0]

    def arranged(y):
        return jax.tree.map(lambda x: x[..., order].swapaxes(-1, -1 - swapped), y)

    pairs, axes = np.ix_(order, order), ("age", "town")[:: 1 - 2 * swapped]
    model = on_towns(["abc"[k] for k in order], contact[pairs], travel[pairs], axes)
    y = {"S": S, "I": I}
    jax.tree.map(
        assert_allclose, field_and_slope(model, arranged(y), arranged(y))[0], arranged(wanted)
    )
    as_class = OnTowns(contact, travel)
    jax.tree.map(assert_allclose, field_and_slope(as_class, y, y)[0], wanted)
    assert as_class.get("travel.c.a") == model.get("travel.c.a") == travel[2, 0]


@pytest.mark.parametrize("groups", [3, np.arange(3), {"young": [0, 1], "old": [2]}])
def test_a_class_may_mean_something_else_by_groups(groups):
    class Own(sj.CompartmentModel):
        period = 1
        infected = ("I[0]",)

        def initial(self):
            return {"I[0]": jnp.ones(3)}

        def flows(self, t, y):
            return [sj.Infection("-> I[0]", 2 * y["I[0]"])]

    Own.groups = groups
    field, y, _ = sj.vector_field(Own())
    assert field(0, y, None)["I[0]"].tolist() == [2, 2, 2]


def test_a_class_is_refused_a_rate_that_would_broadcast_by_position():
    class Flat(OnTowns):
        def flows(self, t, y):
            return [sj.Infection("S -> I", y["I"][0])]

    with pytest.raises(sj.InputError, match=r"the rate has the shape \(3,\); .* by age and town"):
        sj.vector_field(Flat(np.eye(3), np.eye(3)))


IDENTICAL = f"""{HEAD}
[groups.age]
labels = ["young", "old"]
[groups.town]
labels = ["a", "b"]
moves = "travel"
[parameters]
beta = {{ mean = 104, amplitude = 0.5, peak = 0.25 }}
gamma = 52
waning = 0
i = 1e-3
contact = {{ by = ["age", "age"], values = [[0.7, 0.3], [0.2, 0.8]] }}
travel = {{ by = ["town", "town"], values = [[0, 4], [4, 0]] }}
[initial]
S = "1e4 * (1 - i)"
I = "1e4 * i"
R = 0
[infections]
"S -> I" = "beta * S * (contact @ (I / 1e4))"
[transitions]
"R -> S" = "waning * R"
"""


@pytest.mark.slow
@settings(max_examples=4)
@given(mean=st.floats(70, 200), amplitude=st.floats(0, 0.8), own=st.floats(0, 1))
def test_identical_groups_give_the_plain_models_answers(mean, amplitude, own):
    changes = {"beta": sj.Cosine(mean, amplitude, 0.25), "gamma": 52, "i": 1e-3, "start": 0}
    mixing = {"contact.young": [own, 1 - own]}
    model = parse_model(IDENTICAL + '"I -> R" = "gamma * I"').replace(changes | mixing)
    plain = sj.load("sir").replace(changes)
    assert float(sj.r0(model)) == pytest.approx(float(sj.r0(plain)), rel=2e-8)
    sizes = sj.final_size_by_group(model)["I"]
    assert_allclose(sizes.value, np.full((2, 2), float(sj.final_size(plain))), rtol=1e-7)
    assert repr(sizes).splitlines()[2].startswith("final size of I[old, a] = ")


@pytest.mark.exhaustive
def test_stages_in_groups_have_their_closed_forms():
    model = parse_model(IDENTICAL + '"I -> R" = { rate = "gamma * I", stages = 3 }')
    model = model.replace({"beta": 104, "waning": 2, "i": 1e-4, "contact.old": [0.3, 0.7]})
    # The cases that one causes are negative binomial, with mean R0 = 2 and size 3.
    q = brentq(lambda q: (1 + 2 * (1 - q) / 3) ** -3 - q, 0, 0.9, xtol=1e-14)
    assert float(sj.extinction(model, {"I[old, b]": 2})) == pytest.approx(q**2, rel=1e-8)
    runs = sj.simulate_stochastic(model, [0, 1], runs=2000, takeoff=40, stop_at_takeoff=True)
    assert runs.states["I"][0, 0].tolist() == [[1, 1], [1, 1]]
    assert abs(float(runs.extinction()) - q**4) < 4 * float(runs.extinction().error)
    rest = sj.equilibrium(model).state
    assert_allclose([rest["S"], rest["I"]], np.multiply.outer([5000, 5000 / 27], np.ones((2, 2))))


@pytest.mark.slow
def test_diffusion_converges_to_the_published_example():
    example = runpy.run_path(Path(__file__).parents[2] / "examples" / "diffusion_convergence.py")
    values = [float(sj.r0(example["with_cells"](cells))) for cells in (10, 20)]
    errors = np.array(values) - 2.15553278
    assert_allclose(errors[:-1] / errors[1:], 4, rtol=0.1)
    assert example["extrapolated"](values) == pytest.approx(2.15553278, abs=1e-4)
