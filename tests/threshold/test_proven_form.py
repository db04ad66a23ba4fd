"""The continued fraction answers only for models whose form is proven."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import seasonal_jax as sj
from seasonal_jax.model.renewal.proven_form import proven_form
from seasonal_jax.sweeps import compiled_batch

SEIR = """period = 1
infected = ["E", "I"]
[parameters]
beta = {{ mean = 90, amplitude = 0.6, peak = 0.2 }}
[initial]
S = 0.99
E = 0
I = 0.01
[infections]
"S -> E" = "{infection}"
[transitions]
"E -> I" = "{onset}"
"I ->" = "{recovery}"
{more}"""
PLAIN = {"infection": "beta * S * I", "onset": "40 * E", "recovery": "50 * I", "more": ""}


def is_proven(model):
    return eqx.filter_eval_shape(proven_form, model) is not None


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"infection": "I * (200 - beta) * S / (S + E + I)"},
        {"infection": "beta * S * I / (1 + beta * I)", "more": '"E ->" = "3 * E + beta * E * I"'},
    ],
)
def test_a_cycle_with_one_cosine_has_the_r0_of_floquet(written, changes):
    model = written(SEIR.format(**PLAIN | changes))
    assert is_proven(model)
    found, floquet = sj.r0(model), sj.r0(model, method=sj.Floquet(), rtol=1e-11)
    assert abs(found.value - floquet.value) <= found.error + floquet.error < 1e-8 * found.value


@pytest.mark.parametrize(
    "changes",
    [
        {"infection": "beta * beta / 90 * S * I"},
        {"infection": "max(beta, 36.001) * S * I"},
        {"infection": "beta * (1 + sin(32 * pi * t)^2) * S * I"},
        {"infection": "(beta + 1e-9 * beta^3) * S * I"},
        {"infection": "9000 / beta * S * I"},
        {"infection": "beta * S * (I + E / 100)"},
        {"onset": "beta * E"},
        {"recovery": "(50 + beta / 1000) * I"},
        {"more": '"I -> E" = "I"'},
    ],
)
def test_a_model_that_only_looks_like_one_is_not_proven(written, changes):
    assert not is_proven(written(SEIR.format(**PLAIN | changes)))


@pytest.mark.slow
def test_its_derivatives_are_finite_differences_of_floquet(written):
    model, step = written(SEIR.format(**PLAIN)), 1e-3

    def r0(amplitude, **options):
        return sj.r0(model.replace({"beta.amplitude": amplitude}), **options).value

    low, mid, high = (
        float(r0(0.6 + k * step, method=sj.Floquet(), rtol=1e-12)) for k in (-1, 0, 1)
    )
    assert float(jax.grad(r0)(0.6)) == pytest.approx((high - low) / (2 * step), rel=1e-5)
    second = (high - 2 * mid + low) / step**2
    assert float(jax.grad(jax.grad(r0))(0.6)) == pytest.approx(second, rel=1e-4)


@pytest.mark.slow
def test_a_sweep_compiles_floquet_only_for_points_that_need_it(written, monkeypatch):
    tiers, make = [], compiled_batch.CompiledBatch
    monkeypatch.setattr(compiled_batch, "CompiledBatch", lambda *x: tiers.append(x[-1]) or make(*x))
    model = written(SEIR.format(**PLAIN))

    def hiding_failures(model):
        return jax.numpy.nan_to_num(sj.r0(model).value)

    sj.sweep(hiding_failures, model, {"period": [0.5, 1.0]})
    assert [tier.name for tier in tiers] == ["SPECIAL"]
    periods = [1.0, 40.0]  # in a long period, the eigenfunction has many harmonics
    found = sj.sweep(hiding_failures, model, {"period": periods})["hiding_failures"]
    assert [tier.name for tier in tiers] == ["SPECIAL", "GENERAL"]
    each = [sj.r0(model.replace({"period": x}), method=sj.Floquet()).value for x in periods]
    assert_allclose(found, np.array(each), rtol=2e-8)
