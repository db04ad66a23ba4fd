import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import central_difference, expected
from scipy.integrate import quad, solve_ivp

import seasonal_jax as sj

DATES = np.array([0.5, 0.83, 1.21, -3.9])


def bartlett(mean, amplitude, gamma, at, by=None):
    """The chance of survival for `sir`: 1/p = G(by) + ∫ β G, where G(t) = exp ∫ (γ − β)."""

    def decline(t):
        swing = amplitude * (np.cos(2 * np.pi * at) - np.cos(2 * np.pi * t)) / (2 * np.pi)
        return np.exp((gamma - mean) * (t - at) - mean * swing)

    def integrand(t):
        return mean * (1 + amplitude * np.sin(2 * np.pi * t)) * decline(t)

    integral = quad(integrand, at, at + 1 if by is None else by, epsabs=0, epsrel=1e-13)[0]
    return -np.expm1(gamma - mean) / integral if by is None else 1 / (decline(by) + integral)


def sir(mean=104.0, amplitude=0.5, gamma=52.0):
    return sj.load("sir").replace({"beta.mean": mean, "beta.amplitude": amplitude, "gamma": gamma})


@pytest.mark.parametrize(("name", "changes", "value"), expected("extinction"))
def test_reference_values(model_file, name, changes, value):
    assert float(sj.extinction(model_file(name, changes))) == pytest.approx(value, rel=1e-8)


@given(st.floats(1.01, 8), st.floats(0, 1), st.floats(2, 200))
def test_the_limit_is_bartletts_at_any_date(r0, amplitude, gamma):
    found = sj.extinction(sir(r0 * gamma, amplitude, gamma), 3, at=DATES)
    exact = [(1 - bartlett(r0 * gamma, amplitude, gamma, at)) ** 3 for at in DATES]
    assert np.all(np.abs(found.value - np.array(exact)) <= found.error + 1e-12 * found.value)


@given(st.floats(0.2, 4), st.floats(0, 1), st.floats(1.25, 4))
def test_by_a_date_it_is_bartletts(r0, amplitude, by):
    found = sj.extinction(sir(20 * r0, amplitude, 20.0), {"I": 2}, at=DATES[:3], by=by)
    exact = [(1 - bartlett(20 * r0, amplitude, 20.0, at, by)) ** 2 for at in DATES[:3]]
    np.testing.assert_allclose(found.value, exact, rtol=1e-9)


@pytest.mark.parametrize("excess", [1e-2, 1e-4, 1e-6])
def test_survival_keeps_its_digits_near_the_threshold(excess):
    found = sj.extinction(sir(10 * (1 + excess), 0.5, 10.0), 1, at=DATES)
    exact = [bartlett(10 * (1 + excess), 0.5, 10.0, at) for at in DATES]
    np.testing.assert_allclose(1 - found.value, exact, rtol=1e-6)


@pytest.mark.parametrize("mean", [0.0, 20.0, 51.999999, 52.0])
def test_at_or_below_the_threshold_it_is_exactly_one(mean):
    assert np.all(sj.extinction(sir(mean), 1, at=DATES).value == 1)


def test_a_tiny_chance_keeps_its_digits():
    found = sj.extinction(sir(amplitude=0.0), {"I": 2}, at=np.full(3, -1e-12), by=0.0)
    np.testing.assert_allclose(found.value, 52e-12**2, rtol=1e-8)


def test_a_line_that_cannot_end_never_dies_out():
    assert np.all(sj.extinction(sir(gamma=0.0), 1, at=DATES).value == 0)


def test_a_trough_beyond_the_range_of_floats_is_an_error():
    with pytest.raises(sj.ComputationError, match="range of floats"):
        sj.extinction(sir(3100.0, 1.0, 3000.0), 1, at=DATES)


def test_short_lived_vectors_do_not_destabilise_the_cycle(model_file):
    """Integrated backwards, this cycle would magnify errors by exp(300) in a period."""
    mu, mean, omega = 300.0, 4e6, 2 * np.pi

    def backwards(t, q):
        swing = mu * np.cos(omega * (t - 0.4)) + omega * np.sin(omega * (t - 0.4))
        mosquitoes = mean * (1 / mu + 0.9 * swing / (mu**2 + omega**2))
        bites = 18 * mosquitoes / 500
        return [
            -4 * (1 - q[0]) + bites * q[0] * (1 - q[1]),
            -mu * (1 - q[1]) + 6 * q[1] * (1 - q[0]),
        ]

    exact = solve_ivp(backwards, (8, 0), [0, 0], "LSODA", rtol=1e-12, atol=1e-14).y[0, -1]
    found = sj.extinction(model_file("ross", {"mu": mu, "emergence.mean": mean}))
    assert float(found) == pytest.approx(exact, rel=1e-8)


class Strains(sj.CompartmentModel):
    beta: jax.Array
    mutation: jax.Array
    infected = ("I",)

    def initial(self):
        return {"S": 1e6, "I": jnp.array([1.0, 3.0, 0.0])}

    def flows(self, t, y):
        return [
            sj.Infection("S -> I", self.beta * y["I"] * y["S"] / (1e6 + 4)),
            sj.Transition("I -> I", self.mutation * y["I"][:, None]),
            sj.Transition("I ->", y["I"]),
        ]


@pytest.mark.parametrize("weak", [0.5, 1.0])
def test_a_reducible_system_of_arrays(weak):
    """Strain 0 spreads, strain 1 cannot, and strain 2 cannot but mutates into strain 0."""
    model = Strains([4.0, weak, 0.5], np.outer([0, 0, 0.1], [1, 0, 0]), period=1)
    mutant = np.roots([0.5, -1.6, 1 + 0.1 / 4]).min()
    for counts, exact in [([2, 0, 0], 1 / 16), ([0, 5, 0], 1.0), ([1, 1, 2], mutant**2 / 4)]:
        assert float(sj.extinction(model, {"I": counts})) == pytest.approx(exact, rel=1e-9)


@pytest.mark.slow
def test_derivatives_in_every_mode_and_a_batch_with_a_failure():
    def chance(x):
        return sj.extinction(sir(x[0], 0.5, 10.0), 1, at=x[1]).value

    def exact(x):
        return 1 - bartlett(x[0], 0.5, 10.0, x[1])

    def slopes(function, x):
        return np.array(
            [central_difference(lambda h, e=e: function(x + h * e), 0, 1e-3) for e in np.eye(2)]
        )

    def twice(x):
        value, slope = jax.value_and_grad(chance)(x)
        return slope, (value, slope)

    points = np.array([[15.0, 0.8], [-1.0, 0.8], [5.0, 0.8]])
    second, (value, first) = jax.jit(jax.vmap(jax.jacfwd(twice, has_aux=True)))(points)
    assert value[0] == pytest.approx(exact(points[0]), rel=1e-9)
    np.testing.assert_allclose(first[0], slopes(exact, points[0]), rtol=1e-6)
    np.testing.assert_allclose(second[0], slopes(lambda x: slopes(exact, x), points[0]), rtol=1e-5)
    assert np.isnan(value[1]) and np.isnan(first[1]).all()
    assert value[2] == 1 and not first[2].any() and not second[2].any()


def test_a_flow_driven_by_another_compartment_is_refused_by_name():
    class Driven(sj.CompartmentModel):
        infected = ("E", "I")

        def initial(self):
            return {"E": 1.0, "I": 0.0}

        def flows(self, t, y):
            return [sj.Infection("-> E", 2 * y["I"]), sj.Transition("E -> I", y["I"])]

    with pytest.raises(sj.InputError, match='"E -> I" runs while its source is empty'):
        sj.extinction(Driven(period=1), by=1.0)


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("sir", {}, "give a number of people"),
        ("sir", {"introduced": {"I": 0.5}}, "less than one person"),
        ("sir", {"introduced": {"I": -2}}, "not negative"),
        ("sir", {"introduced": {"S": 1}}, "not an infected compartment"),
        ("sir", {"introduced": {"I": [1, 2]}}, "must be one number"),
        ("sir", {"introduced": "many"}, "must be one number"),
        ("sir", {"introduced": 1, "at": np.nan}, "at must be finite"),
        ("sir", {"introduced": 1, "by": np.inf}, "by, if given, must be one finite number"),
        ("sir", {"introduced": 1, "by": 0.1}, "before the introduction"),
        ("vector-sir", {"introduced": 1}, "write every compartment in numbers"),
    ],
)
def test_bad_input(name, arguments, cause):
    with pytest.raises(sj.InputError, match=cause):
        sj.extinction(sj.load(name), **arguments)


def test_the_command(cli, tmp_path):
    figure = tmp_path / "curve.png"
    found = cli(
        "extinction", "sir", "--introduced", 1, "--curve", 4, "--json", "--plot", figure
    ).json
    exact = [1 - bartlett(104.0, 0.5, 52.0, at) for at in (0.5, 0.75, 1.0, 1.25)]
    assert [found["value"], *found["curve"]["value"]] == pytest.approx(exact[:1] + exact, rel=1e-9)
    assert figure.stat().st_size > 5000
    refused = cli("extinction", "sir")
    assert refused.status == 2 and "--introduced 1" in refused.err
