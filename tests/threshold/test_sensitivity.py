import numpy as np
import pytest
from oracles import central_difference

import seasonal_jax as sj


def test_elasticities_of_sir_in_closed_form():
    """R0 = β(1 − r)/γ and the growth rate is β(1 − r) − γ, whatever the season."""
    table = sj.elasticities(sj.load("sir").replace({"r": 0.25}))
    rows = ["beta.mean", "gamma", "r", "beta.amplitude", "i", "period"]
    np.testing.assert_allclose(table.loc[rows, "r0"], [1, -1, -1 / 3, 0, 0, 0], atol=1e-6)
    np.testing.assert_allclose(table.loc[rows, "growth_rate"], [3, -2, -1, 0, 0, 0], atol=1e-6)
    assert table.loc["r", "d_r0"] == pytest.approx(-2, rel=1e-6)
    assert table.loc["r", "d_growth_rate"] == pytest.approx(-104, rel=1e-6)
    assert table.loc[["beta.peak", "start"], "r0"].isna().all()


def test_at_the_threshold_the_growth_rate_has_derivatives_but_no_elasticities():
    table = sj.elasticities(sj.load("sir").replace({"r": 0.5}))
    assert table["growth_rate"].isna().all()
    assert table.loc["gamma", "d_growth_rate"] == pytest.approx(-1, rel=1e-6)


@pytest.mark.exhaustive
def test_vaccination_acts_through_the_disease_free_cycle():
    model = sj.load("seirs-vaccination").replace({"vaccination.levels": [1, 6, 2]})
    table = sj.sensitivity(model, "vaccination", intervals=20)
    for level, rows in enumerate([table[:15], table[15:18], table[18:]]):
        name = f"vaccination.levels.{level}"

        def r0(x, name=name):
            return float(sj.r0(model.replace({name: x}), rtol=1e-10))

        rate = float(model.get(name))
        slope = central_difference(r0, rate, 0.02)
        assert rows["derivative"].sum() == pytest.approx(slope, rel=1e-6)
        assert rows["elasticity"].sum() == pytest.approx(slope * rate / r0(rate), rel=1e-6)


@pytest.mark.slow
def test_elasticities_of_a_renewal_model():
    table = sj.elasticities(sj.Renewal(sj.Cosine(12, 0.5), sj.Exponential(8)))
    found = table.loc[["contact.mean", "kernel.rate", "contact.amplitude"], ["r0", "growth_rate"]]
    np.testing.assert_allclose(found, [[1, 3], [-1, -2], [0, 0]], atol=1e-6)


def test_a_kernel_has_no_seasons():
    with pytest.raises(sj.InputError, match="only the contact can"):
        sj.sensitivity(sj.load("sir-fixed-period"), "duration")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("beta.mean", {}, "only a part of a rate; ask about 'beta'"),
        ("start", {}, "not a rate"),
        ("gama", {}, "did you mean 'gamma'"),
        ("gamma", {"intervals": 367}, "from 1 to 366"),
    ],
)
def test_refusals(name, options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.sensitivity(sj.load("sir"), name, **options)
