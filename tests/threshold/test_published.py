"""The values in Bacaër (2007), Bacaër & Ouifki (2007) and Yang & Zhang (2019)."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

import seasonal_jax as sj

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "renewal.json").read_text())
RECOVERY = 12 * math.log(2)


def two_stages(mean, amplitude, first, second, period=1):
    kernel = sj.convolve(sj.Exponential(first), sj.Exponential(second))
    return sj.Renewal(sj.Cosine(mean, amplitude), kernel, period)


def latent(latency, amplitude):
    kernel = sj.convolve(sj.Delay(latency), sj.Exponential(RECOVERY))
    return sj.Renewal(sj.Cosine(1.2 * RECOVERY, amplitude), kernel)


@pytest.mark.slow
@pytest.mark.parametrize("case", REFERENCE)
def test_reference_values(case):
    stages = [getattr(sj, name)(*arguments) for name, *arguments in case["stages"]]
    model = sj.Renewal(sj.Cosine(case["mean"], case["amplitude"]), sj.convolve(*stages))
    assert float(sj.r0(model)) == pytest.approx(case["r0"], rel=1e-8)
    assert float(sj.growth_rate(model)) == pytest.approx(case["growth_rate"], rel=1e-8, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "table"),
    [
        (sj.Discretisation, {12: 3.100, 25: 3.399, 50: 3.392, 100: 3.389, 200: 3.389}),
        (sj.Fourier, {0: 3.868, 1: 3.496, 2: 3.418, 3: 3.389, 4: 3.389}),
        (sj.Series, {0: 3.868, 2: 3.461, 4: 3.409, 10: 3.390, 12: 3.389}),
        (sj.ContinuedFraction, {2: 3.418}),
    ],
)
def test_the_chikungunya_tables_come_with_honest_errors(model_file, method, table):
    for size, printed in table.items():
        found = sj.r0(model_file("chikungunya"), method=method(size))
        assert round(float(found), 3) == printed
        assert float(found.error) == pytest.approx(abs(float(found) - 3.388917586), abs=2e-8)
        assert not found.ok


def test_a_month_of_a_twelfth_of_365_days_changes_chikungunya(model_file):
    assert round(float(sj.r0(model_file("chikungunya", {"mu": 12 / 365}))), 3) == 3.448


@pytest.mark.parametrize(
    ("model", "true", "second_order"),
    [
        (two_stages(20 * 500, 0.6, 50, 4), 49.38212259, 49.39096),
        (two_stages(0.3, 0.8, 0.3, 0.99, math.tau), 0.97266155, 0.97406633),
    ],
)
def test_anderson_may_and_ma_ma(model, true, second_order):
    assert float(sj.r0(model)) == pytest.approx(true, rel=1e-8)
    assert float(sj.r0(model, method=sj.Series(2))) == pytest.approx(second_order, rel=1e-7)


@pytest.mark.parametrize(("alpha", "mu"), [(4, 26), (0.1, 0.1), (900, 900)])
def test_seasons_lower_the_r0_of_ross_by_at_most_an_eighth_of_amplitude_squared(alpha, mu):
    zeroth, first, second = sj.Series(2).coefficients(two_stages(3 * alpha * mu, 0.5, alpha, mu))
    assert (zeroth, first) == (pytest.approx(3), 0)
    assert second / zeroth == pytest.approx(-alpha * mu / (math.tau**2 + (alpha + mu) ** 2) / 2)
    assert -1 / 8 <= second / zeroth < 0


def test_r0_is_periodic_in_the_latency():
    assert float(sj.r0(latent(2.3, 0.5))) == pytest.approx(float(sj.r0(latent(0.3, 0.5))), rel=1e-8)


@pytest.mark.parametrize("latency", [0, 1, 2])
@pytest.mark.parametrize("answer", [sj.r0, sj.growth_rate])
def test_seasons_do_nothing_when_the_latency_is_whole_periods(answer, latency):
    flat = float(answer(latent(latency, 0)))
    assert float(answer(latent(latency, 0.9))) == pytest.approx(flat, rel=1e-8)


def test_the_second_order_term_vanishes_at_one_latency():
    before, after = (sj.Series(2).coefficients(latent(x, 1))[2] for x in (0.79407134, 0.79407136))
    assert before < 0 < after


def test_coales_coefficient():
    r0, _, r2 = np.asarray(sj.Series(2).coefficients(latent(0.25, 1), of=sj.growth_rate))

    def transform(s):
        return 1.2 * RECOVERY * np.exp(-0.25 * s) / (s + RECOVERY)

    slope = -0.25 - 1 / (r0 + RECOVERY)
    assert transform(r0) == pytest.approx(1, rel=1e-12)
    assert r2 == pytest.approx(-(1 / (1 / transform(r0 + math.tau * 1j) - 1)).real / slope / 2)


@pytest.mark.parametrize("length", [0.3, 0.5, 1.4])
def test_the_correction_for_a_fixed_infectious_period(length):
    x, model = math.tau * length, sj.Renewal(sj.Cosine(3, 0.5), sj.Window(length))
    share = 2 * math.sin(x / 2) ** 2 / ((x - math.sin(x)) ** 2 + (1 - math.cos(x)) ** 2)
    formula = 3 * length * share * (x / 2 / math.tan(x / 2) - 1)
    assert sj.Series(2).coefficients(model)[2] == pytest.approx(formula)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("delay", "r0"), [(1 / 30, 1.6198066), (31 / 30, 1.6084663), (2, 1.5934587)]
)
def test_yang_and_zhang(delay, r0):
    infections = [
        sj.Link("u2", "u1", sj.Cosine(0.35, 0.8)),
        sj.Link("u1", "u2", sj.Cosine(0.5, 0.8, peak=0.25), delay),
    ]
    losses = [sj.Link("u1", None, 0.2), sj.Link("u2", None, 0.3)]
    assert round(float(sj.r0(sj.DelaySystem(infections, losses, 12))), 7) == r0
