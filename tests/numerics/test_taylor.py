"""Power series of traced functions, and the steps that are made of them."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import seasonal_jax as sj
from seasonal_jax.numerics.jaxprs.power_series import NoSeriesError, PowerSeries, series_of
from seasonal_jax.numerics.ode.taylor import TaylorStep
from seasonal_jax.numerics.xla.trig import cos_turns, sin_turns

LEAVES = st.sampled_from(["x", "(0.7 * x)", "1.5", "0.0", "cos(x)", "sin(2 * x + 0.1)"])
FORMS = ["({} + {})", "({} - {})", "({} * {})", "({} / (3 + {}**2))", "(exp({} / 9) * -{})"]
FORMULAS = st.recursive(
    LEAVES,
    lambda parts: st.builds(str.format, st.sampled_from(FORMS), parts, parts),
    max_leaves=5,
)


@given(FORMULAS)
def test_coefficients_are_those_of_mpmath(formula):
    ours = {"cos": cos_turns, "sin": sin_turns, "exp": jnp.exp}
    theirs = {"cos": lambda x: mpmath.cospi(2 * x), "sin": lambda x: mpmath.sinpi(2 * x)}
    program = jax.make_jaxpr(lambda x: 0 * x + eval(formula, ours | {"x": x}))(0.3)
    (series,) = series_of(program, [PowerSeries.of(jnp.asarray(0.3), jnp.asarray(1.0))])
    expected = mpmath.taylor(lambda x: eval(formula, theirs | {"exp": mpmath.exp, "x": x}), 0.3, 5)
    found = [0.0 if series[k] is None else float(series[k]) for k in range(6)]
    assert_allclose(found, np.array(expected, float), rtol=1e-9, atol=1e-9)


def test_an_operation_without_a_recurrence_is_refused():
    with pytest.raises(NoSeriesError):
        series_of(jax.make_jaxpr(lambda x: jnp.maximum(x, 0.5))(0.3), [PowerSeries.of(0.3, 1.0)])


@pytest.mark.parametrize("logged", [False, True])
def test_the_error_of_a_step_is_within_its_estimate(logged):
    """Logistic growth from a small start, which in its logarithm takes a far longer step."""
    rate, first = 40.0, jnp.asarray(1e-9)
    step = TaylorStep(
        lambda t, y: rate * y * (1 - y), jnp.zeros(()), first, jnp.ones(()), lambda y: [y] * logged
    )
    length = step.longest(1e-9, jnp.asarray(0.1))
    value, error = step.after(length, 0.0)
    exact = 1 / (1 + (1 / first - 1) * math.exp(-rate * length))
    assert abs(value / exact - 1) <= error < 1e-8
    assert (rate * length > 4) == logged


@pytest.mark.slow
def test_a_wide_sweep_of_final_sizes_is_within_its_errors(model_file):
    model, random = model_file("sir", {"i": 1e-6}), np.random.default_rng(0)
    ranges = {"beta.mean": (55, 130), "beta.amplitude": (0, 0.9), "start": (0, 1)}
    points = {name: random.uniform(*ends, 32) for name, ends in ranges.items()}
    table = sj.sweep(sj.final_size, model, points=points, batch=32)
    for k, (mean, amplitude, start) in enumerate(zip(*points.values(), strict=True)):

        def field(t, y, mean=mean, amplitude=amplitude):
            beta = mean * (1 + amplitude * math.sin(math.tau * t))
            return -beta * math.exp(y[1]), beta * math.exp(y[0]) - 52

        logs = [math.log1p(-1e-6), math.log(1e-6)]
        while logs[1] > -60 or mean * math.exp(logs[0]) > 52:
            run = solve_ivp(field, (start, start + 1), logs, "DOP853", rtol=1e-13, atol=1e-16)
            logs = run.y[:, -1]
        exact = -math.expm1(logs[0])
        assert abs(table["final_size"][k] - exact) <= table["final_size_error"][k] + 1e-11 * exact


@pytest.mark.parametrize("rate", [-4000.0, 300.0])
def test_a_step_holds_a_component_that_is_driven_by_a_tiny_one(rate):
    """The last terms of the total would pass any step, and the tiny one underflow or explode."""
    first = (jnp.asarray(1e-200), jnp.asarray(1.0))
    step = TaylorStep(
        lambda t, y: (rate * y[0], y[0]), jnp.zeros(()), first, jnp.ones(()), lambda y: y[:1]
    )
    length = step.longest(1e-9, jnp.asarray(1.0))
    (tiny, _), error = step.after(length, 0.0)
    assert -64 < rate * length < 16
    assert error < 1e-9
    assert_allclose(tiny, 1e-200 * math.exp(rate * length), rtol=1e-12)
    assert step.after(jnp.asarray(1.0), 0.0)[1] == math.inf


@pytest.mark.slow
def test_a_wide_sweep_finds_the_wave_after_a_very_deep_trough(model_file):
    """Infection lasts hours, and its prevalence falls by 1e-300 or more before the season."""
    changes = {"gamma": 3825.0, "beta.mean": 4192.0, "beta.amplitude": 0.926, "i": 5e-6}
    model, starts = model_file("sir", changes), np.linspace(0.45, 0.6, 32)
    table = sj.sweep(sj.final_size, model, {"start": starts}, batch=32)
    plain = [float(sj.final_size(model.replace({"start": x}), rtol=1e-10)) for x in starts[::4]]
    assert min(plain) > 0.1
    assert_allclose(table["final_size"][::4], plain, rtol=1e-8)
