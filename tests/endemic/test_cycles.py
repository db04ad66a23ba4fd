import itertools

import jax
import numpy as np
import pytest
from oracles import central_difference
from scipy.integrate import solve_ivp

import seasonal_jax as sj


@pytest.fixture
def measles(model_file):
    return lambda amplitude=0.03: model_file("measles_cycles", {"beta.amplitude": amplitude})


def by_scipy(state, amplitude, years, tolerance=1e-12):
    """Where `measles_cycles` takes a state, and the Jacobian of that in the logarithms."""

    def field(t, z):
        s, e, i = np.exp(z[:3])
        force = 1800 * (1 + amplitude * np.cos(2 * np.pi * t)) * i
        born, caught, ripe = 0.02 / s, force * s / e, 35.84 * e / i
        slopes = np.array([[-born, 0, -force], [caught, -caught, caught], [0, ripe, -ripe]])
        change = [born - force - 0.02, caught - 35.86, ripe - 100.02]
        return np.append(change, slopes @ z[3:].reshape(3, 3))

    first = np.append(np.log(state), np.eye(3))
    end = solve_ivp(field, (0, years), first, "DOP853", rtol=tolerance, atol=tolerance).y[:, -1]
    return np.exp(end[:3]), end[3:].reshape(3, 3)


@pytest.mark.slow
def test_the_published_yearly_cycle(measles):
    cycle = sj.endemic_cycle(measles())
    exact = [0.05608325, 0.00052936, 0.00018777]
    np.testing.assert_allclose(list(cycle.state.values()), exact, rtol=0, atol=5e-9)
    pair = [-0.8595627 + 0.0818965j, -0.8595627 - 0.0818965j]
    np.testing.assert_allclose(cycle.multipliers[:2], pair, atol=1e-7)
    assert cycle.stable and cycle.periods == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("amplitude", "periods", "stable"), [(0.1, 1, False), (0.1, 2, True), (0.28, 1, False)]
)
def test_stable_and_unstable_cycles_close_under_scipy(measles, amplitude, periods, stable):
    cycle = sj.endemic_cycle(measles(amplitude), periods)
    state = np.array(list(cycle.state.values()))
    end, monodromy = by_scipy(state, amplitude, periods)
    np.testing.assert_allclose(end, state, rtol=1e-8)
    exact = np.sort_complex(np.linalg.eigvals(monodromy))
    np.testing.assert_allclose(np.sort_complex(cycle.multipliers), exact, atol=1e-7)
    assert (cycle.periods, cycle.stable) == (periods, stable)


def test_a_guess_picks_the_other_year_of_a_cycle(measles):
    other = {name: rows[64] for name, rows in sj.endemic_cycle(measles(0.1), 2).states.items()}
    guess = {name: 1.02 * size for name, size in other.items()}
    found = sj.endemic_cycle(measles(0.1), 2, guess=guess)
    assert found.state["I"] == pytest.approx(float(other["I"]), rel=1e-8)


def test_a_shorter_cycle_is_not_passed_off_as_a_longer_one(measles):
    with pytest.warns(sj.ModelWarning, match="repeats after 1"):
        assert sj.endemic_cycle(measles(0.01), 2).periods == 1


@pytest.mark.slow
def test_derivatives_of_a_cycle(measles):
    def summary(amplitude):
        cycle = sj.endemic_cycle(measles(amplitude))
        return jax.numpy.array([cycle.state["I"], cycle.modulus])

    exact = central_difference(summary, 0.1, 1e-3)
    np.testing.assert_allclose(jax.jacrev(summary)(0.1), exact, rtol=1e-6)


def test_the_published_doubling(measles):
    found = sj.period_doubling(measles(), "beta.amplitude", (0, 0.2))
    assert float(found) == pytest.approx(0.0541726, abs=5e-8)
    assert sj.endemic_cycle(measles(float(found))).multipliers[0] == pytest.approx(-1, abs=1e-7)
    with pytest.raises(sj.ComputationError, match="no multiplier passes -1"):
        sj.period_doubling(measles(), "beta.amplitude", (0, 0.05))


def test_a_doubling_is_found_from_above_too(measles):
    found = sj.period_doubling(measles(), "beta.amplitude", (0.2, 0))
    assert float(found) == pytest.approx(0.0541726, abs=5e-8)


@pytest.mark.parametrize(
    ("between", "cause"), [((0.1, 0.1), "two different"), ((0, np.inf), "a pair"), (0.1, "a pair")]
)
def test_a_range_needs_two_ends(measles, between, cause):
    with pytest.raises(sj.InputError, match=cause):
        sj.period_doubling(measles(), "beta.amplitude", between)


@pytest.mark.slow
def test_the_route_to_chaos(measles):
    diagram = sj.bifurcation_diagram(measles(), "beta.amplitude", [0.03, 0.1, 0.26, 0.28])
    assert diagram.periods.tolist() == [1, 2, 4, 0]
    assert diagram.ok.all() and diagram.reason == sj.Status.OK.reason
    assert diagram.lyapunov[0] == pytest.approx(np.log(abs(-0.8595627 + 0.0818965j)), rel=1e-6)
    assert diagram.lyapunov[3] > 3 * diagram.error[3]

    # Off a cycle, the exponent is the growth of a product of Jacobians along the run.
    states = np.stack([rows[3] for rows in diagram.states.values()], axis=1)
    direction, growth = np.ones(3), []
    for state, following in itertools.pairwise(states):
        end, jacobian = by_scipy(state, 0.28, 1, 1e-8)
        np.testing.assert_allclose(end, following, rtol=1e-5)
        direction = jacobian @ direction / np.linalg.norm(direction)
        growth.append(np.log(np.linalg.norm(direction)))
    assert diagram.lyapunov[3] == pytest.approx(np.mean(growth), abs=0.04)


@pytest.mark.slow
def test_500_years_of_measles_end_on_a_cycle_whose_conserved_total_is_neutral(model_file):
    model = model_file("measles_terms")
    cycle = sj.endemic_cycle(model, 2)
    assert cycle.stable and cycle.neutral == 1 and cycle.multipliers[-1] == 1
    np.testing.assert_allclose(sum(cycle.states.values()), 1, rtol=1e-10)

    run = sj.simulate(model, np.arange(0, 500.1, 0.25))
    assert all(np.all(np.isfinite(rows) & (rows > 0)) for rows in run.states.values())
    np.testing.assert_allclose(sum(run.states.values()), 1, rtol=1e-10)
    last_two_years = np.sort(run.states["I"][-5::4])
    np.testing.assert_allclose(last_two_years, np.sort(cycle.states["I"][:65:64]), rtol=1e-7)


@pytest.fixture
def file(reference):
    return reference / "models" / "measles_cycles.toml"


@pytest.mark.slow
def test_the_command_endemic(cli, file, tmp_path):
    figure = tmp_path / "cycle.png"
    cycle = cli("endemic", file, "--json", "--plot", figure).json["cycle"]
    assert cycle["multipliers"][0] == pytest.approx({"real": -0.8595627, "imaginary": 0.0818965})
    assert figure.stat().st_size > 5000
    unstable = cli("endemic", file, "--set", "beta.amplitude=0.1")
    assert "cycle of 1 period: unstable" in unstable.out and "runs leave" in unstable.err
    doubling = cli("endemic", file, "--doubling", "beta.amplitude=0:0.2", "--json").json
    assert doubling["value"] == pytest.approx(0.0541726, abs=5e-8)


def test_the_command_bifurcation(cli, file, tmp_path):
    figure, arguments = (
        tmp_path / "diagram.png",
        ["bifurcation", file, "--grid", "beta.mean=50,1800"],
    )
    found = cli(*arguments, "--json", "--plot", figure).json
    assert (found["endemic"], found["periods"]) == ([False, True], [0, 1])
    assert found["lyapunov"][0] is None and figure.stat().st_size > 5000
    assert found["states"]["S"][1] == pytest.approx([0.05608325] * 128, rel=1e-7)
    assert "dies out" in cli(*arguments).out


@pytest.mark.parametrize(
    ("command", "arguments", "cause"),
    [
        ("endemic", ["--periods", 0], "from 1 to 32"),
        ("endemic", ["--guess", "X=1"], "not a compartment"),
        ("endemic", ["--doubling", "mu=1"], "NAME=FROM:TO"),
        ("endemic", ["--doubling", "beta=0:1"], "such as beta.mean"),
        ("endemic", ["--doubling", "beta.amplitude=0:2"], "cannot exceed 1"),
        ("bifurcation", ["--grid", "mu=1,2", "--grid", "gamma=1,2"], "one parameter"),
        ("bifurcation", ["--grid", "mu=1,2", "--show", "X"], "no compartment"),
        ("bifurcation", ["--grid", "mu=1,2", "--samples", 2], "from 16"),
    ],
)
def test_bad_input(cli, file, command, arguments, cause):
    refused = cli(command, file, *arguments)
    assert refused.status == 2 and cause in refused.err
