import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import i0

import seasonal_jax as sj


@pytest.mark.slow
@pytest.mark.parametrize("amplitude", [0, 0.5, 0.9])
def test_sir_in_closed_form(amplitude):
    """I(t) ∝ exp ∫ (β/R0 − γ), which swings three millionfold at the largest amplitude."""
    model = sj.load("sir").replace({"beta.amplitude": amplitude})
    cases, worth = sj.eigenfunction(model), sj.reproductive_value(model)
    angle, swing = 2 * np.pi * (np.asarray(cases.times) - 0.25), 52 * amplitude / (2 * np.pi)
    infected = np.exp(swing * np.sin(angle)) / (52 * i0(swing))
    np.testing.assert_allclose(cases.compartments["I"], infected, rtol=1e-6)
    np.testing.assert_allclose(cases.value, 52 * (1 + amplitude * np.cos(angle)) * infected, 1e-6)
    np.testing.assert_allclose(worth.value, 1 / (52 * infected), rtol=1e-6)
    assert cases.error <= 1e-6


@pytest.mark.parametrize("gamma", [0.1, 365])
def test_contact_that_vanishes_once_a_year(gamma):
    changes = {"beta.mean": 1.5 * gamma, "beta.amplitude": 1, "gamma": gamma}
    cases, swing = sj.eigenfunction(sj.load("sir").replace(changes)), gamma / (2 * np.pi)
    wanted = np.exp(-swing * np.cos(2 * np.pi * np.asarray(cases.times))) / (gamma * i0(swing))
    np.testing.assert_allclose(cases.compartments["I"], wanted, rtol=1e-6)


def test_the_pattern_of_a_growing_outbreak():
    cases = sj.eigenfunction(sj.load("sir"), of=sj.growth_rate)
    angle, swing = 2 * np.pi * (np.asarray(cases.times) - 0.25), 104 * 0.5 / (2 * np.pi)
    wanted = (1 + 0.5 * np.cos(angle)) * np.exp(swing * np.sin(angle)) / i0(swing)
    np.testing.assert_allclose(cases.value, wanted, rtol=1e-6)


@pytest.mark.slow
def test_a_renewal_model_in_closed_form():
    model, times = sj.Renewal(sj.Cosine(12, 0.5), sj.Exponential(8), period=2), np.arange(-3, 7) / 3
    cases, worth = sj.eigenfunction(model, times), sj.reproductive_value(model, times)
    infected = np.exp(4 / np.pi * np.sin(np.pi * times)) / i0(4 / np.pi)
    np.testing.assert_allclose(cases.value, (1 + 0.5 * np.cos(np.pi * times)) * infected, rtol=1e-6)
    np.testing.assert_allclose(worth.value, 1 / infected, rtol=1e-6)


@pytest.mark.slow
def test_a_moving_cycle_with_breaks_against_scipy():
    threshold, times = 1.06797769, np.arange(20) / 20  # of tests/reference/expected.json

    def field(t, y, vaccination):
        transmission = 150 * (1 + 0.4 * np.cos(2 * np.pi * t)) * y[0] / threshold
        linear = np.array([[-60, transmission], [60, -73]])
        return [1 - y[0] - vaccination * y[0], *(linear @ y[1:].reshape(2, 2)).ravel()]

    def one_period(susceptible):
        for k, t in enumerate(times):
            arguments = {"args": (6 * (15 <= k < 18),), "rtol": 1e-11, "atol": 1e-14}
            run = solve_ivp(field, (t, t + 0.05), [susceptible, 1, 0, 0, 1], "DOP853", **arguments)
            susceptible = run.y[0, -1]
            yield susceptible, run.y[1:, -1].reshape(2, 2)

    low, high = (list(one_period(s))[-1][0] for s in (0.0, 1.0))
    steps = [step for _, step in one_period(low / (1 - high + low))]
    x, v = [np.ones(2)], [np.ones(2)]
    for forward, backward in zip(2 * steps, 2 * steps[::-1], strict=True):
        x.append(forward @ x[-1])
        v.insert(0, v[0] @ backward)

    model = sj.load("seirs-vaccination")
    for function, wanted in ((sj.eigenfunction, x[20:40]), (sj.reproductive_value, v[:20])):
        found = function(model, times).compartments
        ratios = np.column_stack([found["E"], found["I"]]) / wanted
        np.testing.assert_allclose(ratios, ratios[0, 0], rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"beta.mean": 0}, {}, "R0 is 0"),
        ({}, {"times": [0, np.nan]}, "times must be finite"),
        ({}, {"times": np.zeros(10_001)}, "1 to 10,000 numbers"),
        ({}, {"of": sj.final_size}, "must be sj.r0 or sj.growth_rate"),
    ],
)
def test_refusals(changes, options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.eigenfunction(sj.load("sir").replace(changes), **options)


def test_derivatives_are_refused_and_not_zero():
    def first(gamma):
        return sj.eigenfunction(sj.load("sir").replace({"gamma": gamma})).value[0]

    with pytest.raises(sj.InputError, match="has no derivatives"):
        jax.eval_shape(jax.grad(first), 52.0)
