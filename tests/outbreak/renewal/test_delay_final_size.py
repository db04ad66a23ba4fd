import equinox as eqx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import seasonal_jax as sj


def classical(r0, introduced, immune=0.0):
    """The final size without seasons, which is the same for every kernel."""
    susceptible = 1 - introduced - immune
    return brentq(
        lambda z: z - introduced + susceptible * np.expm1(-r0 * z), introduced, 1, xtol=1e-18
    )


def test_an_exponential_kernel_gives_the_final_sizes_of_sir():
    model = sj.RenewalEpidemic(sj.Cosine(104, 0.5, 0.25), sj.Exponential(52), introduced=1e-3)
    for beta, amplitude, gamma, introduced, start in [
        (104, 0.5, 52, 1e-3, 0.5),
        (1.15 * 52, 0.5, 52, 1e-6, 0.5),  # 1% after a year, and 54% in the end
        (1.02 * 52, 0.5, 52, 1e-9, 0),  # nothing for five years
        (1.5 * 365, 1, 365, 1e-6, 0.5),
        (3000, 0.9, 1000, 1e-6, 0.1),  # falls to the bottom of the range of floats
        (20, 0.5, 52, 1e-3, 0),
        (0, 0.5, 52, 1e-3, 0),
    ]:
        season = sj.Cosine(beta, amplitude, 0.25)
        own = {"contact": season, "kernel.rate": gamma, "introduced": introduced, "start": start}
        sir = {"beta": season, "gamma": gamma, "i": introduced, "start": start}
        found = sj.final_size(model.replace(own))
        expected = float(sj.final_size(sj.load("sir").replace(sir), rtol=1e-11))
        assert abs(found.value - expected) <= found.error <= 1e-8 * found.value


def two_routes(r0=2.0, latency=0.02, shape=2.5, window=0.03, share=0.5, amplitude=0.0, **hosts):
    first = sj.convolve(sj.Delay(latency), sj.Gamma(shape, 40 * shape))
    kernel = share * first + (1 - share) / window * sj.Window(window)
    return sj.RenewalEpidemic(sj.Cosine(r0, amplitude), kernel, **({"introduced": 1e-4} | hosts))


@settings(max_examples=10)
@given(
    r0=st.floats(0.2, 0.9) | st.floats(1.7, 12),
    latency=st.floats(0, 3),
    shape=st.floats(1, 30),
    window=st.floats(0.003, 2),
    share=st.floats(0, 1),
    immune=st.floats(0, 0.3),
)
def test_without_seasons_every_kernel_has_the_classical_size(r0, immune, **shape):
    found = sj.final_size(two_routes(r0, immune=immune, **shape))
    assert abs(found.value - classical(r0, 1e-4, immune)) <= found.error <= 1e-8 * found.value


def test_a_rare_late_relapse_is_waited_for():
    """For five years there are next to no cases."""
    model = two_routes(0.5, latency=6.0, share=1e-3, window=0.01)
    assert float(sj.final_size(model)) == pytest.approx(classical(0.5, 1e-4), rel=1e-8)


@pytest.mark.slow
def test_gradient_in_every_parameter():
    model = two_routes(1.4, amplitude=0.6, immune=0.1, start=0.2)
    gradient = eqx.filter_grad(lambda model: sj.final_size(model).value)(model)
    for name, value in model.parameters.items():
        step = 1e-5 * (value or 1)
        ahead, behind = (sj.final_size(model.replace({name: value + x})) for x in (step, -step))
        expected = float(ahead.value - behind.value) / (2 * step)
        assert float(gradient.get(name)) == pytest.approx(expected, rel=1e-5, abs=1e-9), name


def test_hosts_who_recover_have_no_final_size():
    with pytest.raises(sj.InputError, match="susceptible again"):
        sj.final_size(sj.load("seis-fixed-latency"))
