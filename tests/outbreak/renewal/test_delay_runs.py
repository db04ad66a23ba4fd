"""Runs of renewal models with hosts, against methods that share nothing with the solver."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import seasonal_jax as sj

TERMS = sj.Steps([0.25, 0.5, 0.8], [40.0, 6.0, 22.0])


def contact_of(season):
    """The season in NumPy, on the smooth piece that holds the time `middle`."""
    if isinstance(season, sj.Steps):
        return lambda t, middle: season.levels[np.searchsorted(season.breaks, middle % 1) - 1]
    return lambda t, _: season.mean * (1 + season.amplitude * np.cos(2 * np.pi * (t - season.peak)))


def method_of_steps(model, lag, first, at_lag, field, times):
    """y′ = field(contact, y, cases a lag ago), restarted at every breakpoint, propagated ones too.

    y is (S, I, cases so far), and jumps by `at_lag` one lag after the start.
    """
    start, end, contact = float(model.start), times[-1] + 1e-3, contact_of(model.beta)
    breaks = [start, *(b + year for b in getattr(model.beta, "breaks", ()) for year in range(9))]
    edges = {b + k * lag for b in breaks if b >= start for k in range(int(end / lag) + 1)}
    edges = np.unique(np.round([*(edge for edge in edges if edge < end), end], 12))
    pieces, y = [], np.array(first)
    for begin, finish in itertools.pairwise(edges):
        middle = (begin + finish) / 2
        y = y + np.array(at_lag) * (abs(begin - start - lag) < 1e-11)
        past = pieces[np.searchsorted(edges, middle - lag) - 1] if middle > start + lag else None

        def rates(t, y, middle=middle, past=past):
            earlier = contact(t - lag, middle - lag) * np.prod(past(t - lag)[:2]) if past else 0.0
            return field(contact(t, middle) * y[0] * y[1], earlier, y[1])

        solved = solve_ivp(
            rates, (begin, finish), y, "DOP853", rtol=1e-13, atol=1e-22, dense_output=True
        )
        pieces.append(solved.sol)
        y = solved.y[:, -1]
    return np.array([pieces[np.searchsorted(edges, t, "right") - 1](t) for t in times]).T


def agrees(run, expected, within=1e-8):
    """Within the tolerance, and within the error that the run gives for itself."""
    assert run.ok
    assert run.error.max() < 1e-6
    for name, wanted in expected.items():
        found, error = (
            (run.cases, run.error[1:]) if name == "cases" else (run.states[name], run.error)
        )
        np.testing.assert_allclose(found, wanted, rtol=within, atol=0, err_msg=name)
        assert (abs(found - wanted) <= error * wanted).all(), name


def stepped_seis():
    return sj.load("seis-fixed-latency").replace({"beta": TERMS, "latency": 0.25})


@pytest.mark.slow
@pytest.mark.parametrize("latency", [0.25, 0.0731, 1.3])
def test_seis_matches_the_method_of_steps(latency):
    model = stepped_seis().replace({"latency": latency, "start": 0.1})
    times, gamma = np.arange(0.1, 4, 0.0617), model.gamma
    S, I, total = method_of_steps(
        model,
        latency,
        [1 - model.e, 0, 0],
        [0, model.e, 0],
        lambda new, earlier, I: [gamma * I - new, earlier - gamma * I, new],
        times,
    )
    run = sj.simulate(model, times)
    assert list(run.states) == ["S", "E", "I"]
    agrees(run, {"S": S, "I": I, "cases": np.diff(total)})
    np.testing.assert_allclose(sum(run.states.values()), 1, rtol=1e-10)


def test_seis_settles_at_its_endemic_level():
    model = stepped_seis().replace({"beta.levels": [20.0, 20.0, 20.0], "latency": 0.1})
    run = sj.simulate(model, np.arange(0.1, 4, 0.0617) * 10)
    S = model.gamma / 20
    I = (1 - S) / (1 + model.gamma * model.latency)
    np.testing.assert_allclose([run.states[name][-1] for name in "SEI"], [S, 1 - S - I, I], 1e-9)


def test_seis_without_latency_is_logistic():
    model = stepped_seis().replace({"beta.levels": [20.0, 20.0, 20.0], "latency": 0})
    times = np.arange(0.1, 4, 0.0617) - 0.1
    growth = 20 - model.gamma
    agrees(
        sj.simulate(model, times),
        {"I": 1 / (20 / growth + (1 / model.e - 20 / growth) * np.exp(-growth * times))},
    )


def test_sis_matches_the_method_of_steps_and_its_endemic_level():
    model, times = sj.load("sis-fixed-period"), np.arange(0, 2, 0.0317)
    S, I, total = method_of_steps(
        model,
        float(model.duration),
        [1 - model.i, model.i, 0],
        [model.i, -model.i, 0],
        lambda new, earlier, _: [earlier - new, new - earlier, new],
        times,
    )
    agrees(sj.simulate(model, times), {"S": S, "I": I, "cases": np.diff(total)})
    steady = sj.simulate(model.replace({"beta.amplitude": 0}), 10 * times)
    assert steady.states["I"][-1] == pytest.approx(1 - 1 / 1.5, rel=1e-9)


def test_sis_goes_on_after_a_first_wave_that_leaves_almost_nobody():
    changes = {"beta.mean": 19 * 140, "beta.amplitude": 0, "duration": 1 / 140}
    run = sj.simulate(sj.load("sis-fixed-period").replace(changes), 0.007 * np.arange(64))
    assert run.states["S"].min() < 1e-4
    np.testing.assert_allclose(run.states["S"] + run.states["I"], 1, rtol=1e-12)
    assert run.error.max() < 1e-6


def seir(beta, sigma, gamma, waning, first, times):
    """S, log E, log I and the cases between the times: logs keep a deep trough accurate."""
    contact = contact_of(beta)

    def rates(t, y):
        S, (E, I) = y[0], np.exp(y[1:3])
        new = contact(t, t) * S * I
        return [waning * (1 - S - E - I) - new, new / E - sigma, sigma * E / I - gamma]

    nudge = 1e-15
    y = [1 - first, np.log(first), np.log(first * sigma * nudge)]
    accuracy = {"rtol": 1e-13, "atol": 1e-14, "first_step": nudge / 100}
    rows = solve_ivp(rates, (nudge, times[-1]), y, "DOP853", times, **accuracy).y
    return {"S": rows[0], "I": np.exp(rows[2])}


def test_exponential_stages_are_seirs_through_a_deep_trough():
    beta, rate, waning, times = sj.Cosine(420, 1.0), 365.0, 0.5, np.linspace(0.01, 2.5, 40)
    ill = sj.convolve(rate * sj.Exponential(rate), sj.Exponential(rate))
    back = sj.convolve(rate * ill, waning * sj.Exponential(waning))
    model = sj.RenewalEpidemic(beta, ill, introduced=1e-4, recovery=back, compartments={"I": ill})
    expected = seir(beta, rate, rate, waning, 1e-4, times)
    assert expected["I"].min() < 1e-30
    agrees(sj.simulate(model, times), expected)


def test_gammas_of_any_shape_add_up_to_an_exponential_chain():
    beta, rate, times = sj.Cosine(90, 0.6), 52.0, np.linspace(0.01, 1.5, 40)
    expected = seir(beta, rate, rate, 0, 1e-4, times)
    for first in (0.6, 1.0, 1.37):
        ill = sj.convolve(sj.Gamma(first, rate), sj.Gamma(2 - first, rate)) / rate
        run = sj.simulate(sj.RenewalEpidemic(beta, ill, introduced=1e-4), times)
        agrees(run, {"S": expected["S"]})


@pytest.mark.slow
def test_a_table_is_two_windows_and_a_delay_shifts_its_ages():
    def cases(kernel):
        model = sj.RenewalEpidemic(sj.Table([0.1, 0.6], [3.0, 1.0]), kernel, introduced=1e-4)
        return sj.simulate(model, np.linspace(0, 1.5, 30)).cases

    a, b, lag = 0.02, 0.033, 0.011
    table = sj.Tabulated(lag + np.array([0, a, b, a + b]), np.array([0, 1, 1, 0]) / b)
    windows = sj.convolve(sj.Window(a) / a, sj.Delay(lag), sj.Window(b) / b)
    np.testing.assert_allclose(cases(table), cases(windows), rtol=1e-9)


@pytest.mark.exhaustive
def test_derivatives_where_a_latency_joins_two_jumps_of_the_season():
    model, times = stepped_seis().replace({"start": 0.1}), np.arange(0.1, 4, 0.0617)
    names = ["latency", "gamma", "beta.breaks.0", "beta.breaks.1", "beta.levels.2", "e", "period"]
    point = np.array([model.get(name) for name in names])

    def measure(values):
        run = sj.simulate(model.replace(dict(zip(names, values, strict=True))), times)
        return run.states["I"][30] + run.states["E"][25] + run.cases[:20].sum()

    def difference(step):
        return (measure(point + step) - measure(point - step)) / (2 * step.sum())

    differences = [difference(step) for step in np.diag(1e-7 * point)]
    np.testing.assert_allclose(jax.grad(measure)(point), differences, rtol=2e-5)


@pytest.mark.slow
def test_a_bad_point_in_a_batch_fails_alone():
    model, times = sj.load("sis-fixed-period"), np.arange(0, 2, 0.0317)
    durations = jnp.array([0.07, -0.1, 0.3])
    runs = eqx.filter_vmap(lambda x: sj.simulate(model.replace({"duration": x}), times))(durations)
    assert runs.ok.tolist() == [True, False, True]
    assert np.isnan(runs.cases[1]).all()
    for index in (0, 2):
        alone = sj.simulate(model.replace({"duration": durations[index]}), times)
        np.testing.assert_allclose(runs.cases[index], alone.cases, rtol=1e-9)


def test_a_stage_longer_than_the_memory_is_refused_and_not_cut_short():
    latent = sj.convolve(sj.Delay(3), sj.Exponential(1))
    model = sj.RenewalEpidemic(2, latent, period=0.005, introduced=1e-3)
    with pytest.raises(sj.ComputationError, match="within the length of one stage"):
        sj.simulate(model, [0, 4])
