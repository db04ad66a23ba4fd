"""Every method is right or says that it is not, in plain calls and under transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_census import draw, exact, miss
from oracles import central_difference

import seasonal_jax as sj
from seasonal_jax.threshold.core.method import Quantity
from seasonal_jax.threshold.methods.registry import methods_for, parse_method
from seasonal_jax.threshold.r0 import attempt


def latent(mean=10.0, amplitude=0.5, latency=0.1, rate=8.0):
    kernel = sj.convolve(sj.Delay(latency), sj.Exponential(rate))
    return sj.Renewal(sj.Cosine(mean, amplitude), kernel)


def sir(days, amplitude):
    """Its R0 is exactly 1."""
    return latent(365 / days, amplitude, 0.0, 365 / days)


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(Quantity))
def test_what_is_ok_is_right_and_the_default_is_always_ok(seed, question):
    case, growth = draw("exponential", seed), question is Quantity.GROWTH
    default = attempt(case.model(), question, None, None)
    assert default.ok
    true = exact(case, growth, float(default))
    assert miss(default, true, growth) <= 1e-8
    methods = [sj.Floquet(), sj.ContinuedFraction(), sj.Series(), sj.Discretisation(64)]
    for method in methods + [sj.Fourier()] * (not growth):
        found = attempt(case.model(), question, method, None)
        assert not found.ok or miss(found, true, growth) <= 1e-8, method


@pytest.mark.slow
@pytest.mark.parametrize(("days", "amplitude"), [(3, 0.9), (1, 0.6), (0.5, 1.0)])
def test_where_the_fourier_methods_fail_they_say_so_and_the_default_is_right(days, amplitude):
    assert float(sj.r0(sir(days, amplitude))) == pytest.approx(1, rel=1e-8)
    for method in (sj.Fourier(), sj.ContinuedFraction()):
        with pytest.raises(sj.ComputationError, match="ill-conditioned"):
            sj.r0(sir(days, amplitude), method=method)


@pytest.mark.parametrize(("days", "wrong_by"), [(30, 0), (7, 0.15), (3, 0.59)])
def test_a_given_size_is_returned_with_its_true_error(days, wrong_by):
    found = sj.r0(sir(days, 0.9), method=sj.Fourier(10))
    assert float(found) - 1 == pytest.approx(wrong_by, abs=0.01)
    assert float(found.error) == pytest.approx(abs(float(found) - 1), abs=1e-8)
    assert found.ok == (days == 30)


def test_a_series_that_diverges_says_so():
    with pytest.raises(sj.ComputationError, match="does not converge"):
        sj.r0(latent(amplitude=1.0, latency=0.95, rate=30.0), method=sj.Series())


@pytest.mark.slow
def test_with_no_transmission_r0_is_zero_and_the_infected_recover():
    for method in (None, sj.Floquet(), sj.Fourier(), sj.Series(), sj.Discretisation(64)):
        assert float(sj.r0(latent(mean=0.0), method=method)) == 0
    for method in (None, sj.Floquet()):
        assert float(sj.growth_rate(latent(mean=0.0), method=method)) == pytest.approx(-8, rel=1e-8)


@pytest.mark.exhaustive
def test_each_point_of_a_batch_falls_back_and_fails_by_itself():
    def at(point):
        found = sj.r0(latent(150.0, 0.9, *point))
        return found.value, found.ok

    points = np.array([[0.1, 8], [0.005, 122], [0.1, -1], [0.02, 30]])
    (values, ok), slopes = jax.jit(jax.vmap(jax.value_and_grad(at, has_aux=True)))(points)
    assert ok.tolist() == [True, True, False, True]
    assert np.isnan(values[2]) and np.isnan(slopes[2]).all()
    assert values[1] == pytest.approx(1.04707488, rel=1e-8)
    for k in (0, 1, 3):
        for direction, slope in zip(np.diag(points[k]), slopes[k] * points[k], strict=True):
            along = lambda h, k=k, d=direction: float(at(points[k] + h * d)[0])  # noqa: E731
            assert slope == pytest.approx(central_difference(along, 0.0, 1e-3), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("answer", "method"),
    [(sj.r0, x) for x in (None, sj.Fourier(), sj.Series(), sj.Discretisation(64))]
    + [(sj.growth_rate, None)],
)
def test_gradients_match_differences_and_are_finite_at_amplitude_zero(answer, method):
    def at(x):
        return answer(latent(*x), method=method).value

    for x in np.array([[10, 0.5, 0.1, 8], [10, 0, 0.1, 8]]):
        slopes = [
            central_difference(lambda h, x=x, d=d: at(x + h * d), 0.0, 1e-4) for d in np.eye(4)
        ]
        np.testing.assert_allclose(jax.grad(at)(x), slopes, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, sj.Fourier()])
def test_the_curvature_at_amplitude_zero_is_the_second_order_term(method):
    curvature = jax.grad(jax.grad(lambda x: sj.r0(latent(amplitude=x), method=method).value))(0.0)
    assert curvature == pytest.approx(2 * float(sj.Series(2).coefficients(latent())[2]))


def test_a_cyclic_model_gives_its_renewal_form(model_file):
    form = sj.renewal_form(model_file("chikungunya"))
    rates = sorted(float(stage.rate) for stage in form.kernel.stages)
    assert rates == pytest.approx([1 / 30, 1 / 7, 1 / 7 + 1 / 30, 1 / 4])
    assert (form.contact.amplitude, form.contact.peak) == pytest.approx((0.94 / 1.06, 1 / 12))


@pytest.mark.slow
@pytest.mark.parametrize("method", [sj.ContinuedFraction(), sj.Fourier()])
def test_the_fourier_methods_serve_compartment_models(model_file, method):
    def at(mu):
        return sj.r0(model_file("chikungunya", {"mu": mu}), method=method).value

    value, slope = jax.value_and_grad(at)(jnp.asarray(1 / 30))
    assert value == pytest.approx(3.388917586, rel=1e-8)
    assert slope == pytest.approx(-128.4173, rel=1e-5)


def test_blocks_give_the_growth_rate(model_file):
    model = model_file("chikungunya")
    found = sj.growth_rate(model, method=sj.Fourier())
    assert float(found) == pytest.approx(float(sj.growth_rate(model)), rel=1e-8)


def test_a_method_that_does_not_apply_says_which_do(model_file):
    terms = sj.Renewal(sj.Steps([0.0, 0.5], [3, 1]), sj.Window(0.7))
    with pytest.raises(sj.InputError, match=r"a Cosine.*use floquet, fourier, discretisation$"):
        sj.r0(terms, method=sj.Series())
    with pytest.raises(sj.InputError, match=r"use floquet, fourier$"):
        sj.r0(model_file("alternating"), method=sj.ContinuedFraction())
    general = sj.MatrixKernel(lambda t, x: jnp.exp(-9 * x))
    assert methods_for(general) == [sj.Floquet()]


def test_methods_by_name():
    assert parse_method("fourier:2") == sj.Fourier(harmonics=2)
    assert parse_method("Continued_Fraction") == sj.ContinuedFraction()
    for spelling in ("furrier", "floquet:3", "series:-1", "discretisation:0", "fourier:9999"):
        with pytest.raises(sj.InputError):
            parse_method(spelling)
    with pytest.raises(sj.InputError, match=r"such as sj\.Floquet"):
        sj.r0(latent(), method="fourier")
