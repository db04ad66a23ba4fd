"""Delays that vary over the year, in a `DelaySystem`."""

import copy
import pickle

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import seasonal_jax as sj

LOSS = sj.Link("I", None, 1.0)


def zhang(first, second, conserving=False):
    """The example of Yang & Zhang (2019), doi:10.3934/dcdsb.2019166, with seasonal losses."""
    infections = [
        sj.Link("u2", "u1", sj.Cosine(0.35, 0.8), second, conserving=conserving),
        sj.Link("u1", "u2", sj.Cosine(0.5, 0.8, peak=0.25), first, conserving=conserving),
    ]
    losses = [sj.Link("u1", None, sj.Cosine(0.2, 0.8)), sj.Link("u2", None, sj.Cosine(0.3, 0.8))]
    return sj.DelaySystem(infections, losses, period=12)


VARYING = zhang(sj.Cosine(2, 0.9), sj.Cosine(2, 0.9, peak=0.25))


@pytest.mark.slow
@pytest.mark.parametrize(("model", "r0"), [(zhang(3, 2), 1.85206784), (VARYING, 1.75382095)])
def test_zhangs_values(model, r0):
    assert float(sj.r0(model)) == pytest.approx(r0, abs=1e-8)


def radius(model, s=0.0, points=201):
    """Of the next-generation operator, by trigonometric collocation, if all seasons are cosines."""
    names, omega = model.compartments, 2 * np.pi / model.period
    t, k = model.period * np.arange(points) / points, np.arange(points) - points // 2
    to_harmonics = np.exp(-1j * omega * k[:, None] * t) / points

    def at(x, t):
        """The value and the slope."""
        if not isinstance(x, sj.Cosine):
            return (x or 0.0) + 0 * t, 0 * t
        angle, swing = omega * t - 2 * np.pi * x.peak, x.mean * x.amplitude
        return x.mean + swing * np.cos(angle), -swing * omega * np.sin(angle)

    def block(source, target, matrix):
        place = np.zeros((len(names),) * 2)
        place[names.index(target), names.index(source)] = 1
        return np.kron(place, matrix)

    def arrivals(link, infection):
        delay, slope = at(link.delay, t)
        weight = at(link.rate, t if infection else t - delay)[0] * np.exp(-s * delay)
        earlier = (np.exp(1j * omega * (t - delay)[:, None] * k) @ to_harmonics).real
        weight *= 1 - link.conserving * slope
        return block(link.source, link.target, weight[:, None] * earlier)

    derivative = (np.exp(1j * omega * t[:, None] * k) * (s + 1j * omega * k) @ to_harmonics).real
    v = np.kron(np.eye(len(names)), derivative)
    for link in model.transitions:
        v += block(link.source, link.source, np.diag(at(link.rate, t)[0]))
        v -= arrivals(link, False) if link.target else 0
    f = sum(arrivals(link, True) for link in model.infections)
    return np.linalg.eigvals(np.linalg.solve(v, f)).real.max()


def incubating(conserving, mean=0.3, amplitude=0.4, peak=0.1, contact=0.7):
    delay = sj.Cosine(mean, amplitude, peak)
    infection = sj.Link("I", "E", sj.Cosine(9, contact))
    onset = sj.Link("E", "I", sj.Cosine(6, 0.3, 0.6), delay, conserving=conserving)
    return sj.DelaySystem([infection], [onset, sj.Link("I", None, 4.0)])


def assert_within_error(found, true):
    assert abs(float(found) - true) <= float(found.error) + 1e-11


@pytest.mark.exhaustive
@pytest.mark.parametrize("conserving", [False, True])
@settings(max_examples=4)
@given(st.floats(0.5, 2), st.floats(0, 0.99), st.floats(0, 1), st.floats(0, 1))
def test_r0_agrees_with_trigonometric_collocation(conserving, mean, slope, peak, contact):
    """Without the factor, τ′ goes up to 3, so some who leave later arrive sooner."""
    amplitude = slope * (1 if conserving else 3) / (2 * np.pi * mean)
    model = incubating(conserving, mean, amplitude, peak, contact)
    assert_within_error(sj.r0(model), radius(model))


@pytest.mark.exhaustive
def test_with_the_factor_everybody_arrives():
    """With constant contact, R0 is contact over recovery whatever the stage before."""
    assert_within_error(sj.r0(incubating(True, contact=0.0)), 9 / 4)
    assert abs(float(sj.r0(incubating(False, contact=0.0))) - 9 / 4) > 1e-3


@pytest.mark.exhaustive
def test_the_growth_rate_with_the_factor_on_infections():
    model = zhang(sj.Cosine(2, 0.9), sj.Cosine(2, 0.9, peak=0.25), conserving=True)
    true = brentq(lambda s: radius(model, s, 81) - 1, 0, 1, xtol=1e-14)
    assert_within_error(sj.growth_rate(model), true)


@pytest.mark.exhaustive
def test_gradients_and_batches():
    names = [f"transitions.0.delay.{name}" for name in ("mean", "amplitude", "peak")]

    def changed(x):
        return incubating(True).replace(dict(zip(names, x, strict=True)))

    x = np.array([0.3, 0.4, 0.1])
    steps = 1e-5 * np.eye(3)
    differences = [(radius(changed(x + h)) - radius(changed(x - h))) / 2e-5 for h in steps]
    slopes = jax.grad(lambda x: sj.r0(changed(x)).value)(x)
    np.testing.assert_allclose(slopes, differences, rtol=1e-6)

    # The last delay grows faster than time passes.
    batch = jax.jit(jax.vmap(lambda x: sj.r0(changed(x))))(np.array([x, [0.3, 0.6, 0.1]]))
    assert batch.value[0] == pytest.approx(radius(changed(x)), rel=1e-8)
    assert batch.status.tolist() == [0, sj.Status.INVALID_MODEL]


@pytest.mark.parametrize(
    ("delay", "conserving", "message"),
    [
        (sj.Cosine(-1, 0.1), False, "delay cannot be negative at any time"),
        (sj.Table([0, 0.5], [0.2, -0.1]), False, "delay cannot be negative at any time"),
        (sj.Cosine(1, 0.16), True, r"infections.0.delay grows faster than time.*`conserving`"),
        (sj.Steps([0, 0.5], [0.2, 0.1]), True, "infections.0.delay jumps.*use a Table"),
        (sj.Cosine(30, 0.5), False, "infections.0.delay varies too fast.*unit of time"),
        (sj.Covariate([0, 1], [1, 2]), False, "delay must be one number or a season"),
        (1.0, "yes", "conserving must be True or False"),
    ],
)
def test_a_bad_delay_is_named(delay, conserving, message):
    with pytest.raises(sj.InputError, match=message):
        sj.DelaySystem([sj.Link("I", "I", 2.0, delay, conserving=conserving)], [LOSS])


@pytest.mark.parametrize("method", [sj.Fourier, sj.ContinuedFraction, sj.Series, sj.Discretisation])
def test_other_methods_say_that_they_do_not_apply(method):
    with pytest.raises(sj.InputError, match="this is a DelaySystem; use floquet"):
        sj.r0(VARYING, method=method())


@pytest.mark.parametrize("conserving", [False, True])
def test_a_link_keeps_its_factor_when_copied(conserving):
    link = sj.Link("I", "I", 2.0, 0.5, conserving=conserving)
    for other in (copy.copy(link), pickle.loads(pickle.dumps(link))):
        assert jax.tree.structure(other) == jax.tree.structure(link)
        assert other.conserving is conserving
