"""A renewal model whose season is a formula is right or refused, whatever the formula hides."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import seasonal_jax as sj
from seasonal_jax.model.renewal.season_breaks import with_found_breaks

SHAPES = {
    "box": lambda x: jnp.where(abs(x) < 0.5, 1.0, 0.0),
    "triangle": lambda x: jnp.maximum(0, 1 - abs(x)),
    "gaussian": lambda x: jnp.exp(-np.pi * x**2),
}


class Gathering(eqx.Module):
    """2, and a pulse whose area is `height` × `width`."""

    shape: str = eqx.field(static=True)
    day: np.ndarray
    width: np.ndarray
    height: np.ndarray

    def __call__(self, phase):
        return 2 + self.height * SHAPES[self.shape]((phase - self.day) / self.width)


def gathering(shape, day=0.377, width=1e-4, height=5e3, breaks=()):
    return sj.Periodic(Gathering(shape, *map(np.float64, (day, width, height))), breaks)


@settings(max_examples=10)
@given(st.floats(0.1, 0.9), st.floats(-6, -1.1))
def test_the_kinks_of_a_pulse_are_found(day, digits):
    found = with_found_breaks(gathering("triangle", day, 10**digits)).breaks
    kinks = day + 10**digits * np.array([-1, 0, 1])
    assert abs(found[:, None] - kinks).min(axis=0).max() < 1e-14


@pytest.mark.slow
def test_r0_has_the_whole_of_an_undeclared_pulse_and_its_derivative():
    """With one exponential stage, R0 is the mean contact over the rate."""
    model = sj.Renewal(gathering("box"), sj.Exponential(2))
    r0, slope = jax.value_and_grad(
        lambda width: sj.r0(model.replace({"contact.function.width": width})).value
    )(1e-4)
    assert (r0, slope) == pytest.approx((1.25, 2500), rel=1e-7)


@pytest.mark.exhaustive
def test_a_run_has_the_whole_of_an_undeclared_pulse():
    stage = sj.Exponential(2)
    hosts = {"introduced": 1e-12, "compartments": {"I": stage}}
    run = sj.simulate(sj.RenewalEpidemic(gathering("box"), stage, **hosts), [2.0])
    assert 1e12 * run.states["I"][0] == pytest.approx(np.e, rel=1e-7)


@pytest.mark.parametrize(
    "make",
    [
        lambda season: sj.Renewal(season, sj.Window(1)),
        lambda season: sj.RenewalEpidemic(season, sj.Window(1), introduced=1e-3),
        lambda season: sj.Link("I", "I", season),
        lambda season: sj.Link("I", "I", 1.0, delay=season),
    ],
)
def test_a_short_smooth_pulse_is_refused_until_its_ends_are_listed(make):
    with pytest.raises(sj.InputError, match=r"short pulse.*Periodic\(function, breaks\)"):
        make(gathering("gaussian"))
    make(gathering("gaussian", breaks=[0.3766, 0.3774]))
    make(gathering("gaussian", width=0.02))


def test_a_list_of_breaks_must_be_complete():
    with pytest.raises(sj.InputError, match="every kink and jump"):
        sj.Renewal(gathering("triangle", 0.4, 0.1, 5, [0.3, 0.5 + 0.03]), sj.Window(1))
    sj.Renewal(gathering("triangle", 0.4, 0.1, 5, [0.3, 0.4, 0.5]), sj.Window(1))


def test_a_thermal_response_needs_no_breaks():
    def briere(phase):
        warmth = 24 + 12 * jnp.cos(2 * jnp.pi * (phase - 0.55))
        return warmth * jnp.maximum(warmth - 15, 0) * jnp.sqrt(jnp.maximum(35 - warmth, 0))

    assert sj.Renewal(sj.Periodic(briere), sj.Window(1)).contact.breaks.size == 0


def test_a_short_dip_below_zero_is_refused():
    with pytest.raises(sj.InputError, match="contact cannot be negative"):
        sj.Renewal(gathering("box", height=-3), sj.Window(1))


@pytest.mark.parametrize(
    "contact", ["max(beta, 1)", "min(1, beta)", "step(beta - 1)", "step(beta)"]
)
def test_a_file_cannot_put_a_threshold_on_a_season(written, contact):
    with pytest.raises(sj.InputError, match="contact: a season can only be multiplied"):
        written(f"""
            period = 1
            parameters = {{ beta = {{ mean = 2, amplitude = 0.9 }} }}
            renewal = {{ contact = "{contact}", kernel = "window(1)" }}
        """)
