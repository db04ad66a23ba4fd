import jax
import pytest

import seasonal_jax as sj


@pytest.mark.parametrize(
    ("beta", "present", "between"),
    [
        (104, 0, None),
        (104, 0.9, None),
        (5200, 0.1, None),
        (52.052, 0.5, None),
        (130, 0, (0.1, 0.9)),
    ],
)
def test_herd_immunity(beta, present, between):
    found = sj.critical_value(
        sj.load("sir").replace({"beta.mean": beta, "r": present}), "r", between
    )
    assert abs(found.value - (1 - 52 / beta)) <= found.error <= 1e-8


def test_no_value_reaches_the_threshold():
    model = sj.load("sir").replace({"beta.mean": 26})
    with pytest.raises(sj.ComputationError, match=r"R0 stays below 1 for r from 0 to 0.999"):
        sj.critical_value(model, "r")
    with pytest.raises(sj.ComputationError, match=r"R0 stays below 1 for r from 0.2 to 0.4"):
        sj.critical_value(model, "r", (0.2, 0.4))


@pytest.mark.parametrize(
    ("name", "between", "message"),
    [
        ("beta", None, r"such as beta\.mean"),
        ("r", (0.5, 0.1), "must ascend"),
        ("r", 1, "a pair"),
        ("r", (None, 1), "a pair"),
    ],
)
def test_refusals(name, between, message):
    with pytest.raises(sj.InputError, match=message):
        sj.critical_value(sj.load("sir"), name, between)


def test_a_traced_model_needs_a_range():
    with pytest.raises(sj.InputError, match="give critical_value a range"):
        jax.jit(lambda model: sj.critical_value(model, "r"))(sj.load("sir"))


def test_the_nearest_of_several_values():
    """R0 rises and falls as the peak of contact moves past the campaign."""
    model = sj.load("seirs-vaccination").replace({"beta.peak": 0.6})
    model = model.replace({"beta.mean": 150 / float(sj.r0(model, rtol=1e-10)), "beta.peak": 0.59})
    with pytest.warns(sj.ModelWarning, match=r"several values of beta\.peak"):
        found = sj.critical_value(model, "beta.peak")
    assert float(found) == pytest.approx(0.6, abs=1e-8)


def test_its_derivative_under_a_transformation():
    def immunity(gamma):
        return sj.critical_value(sj.load("sir").replace({"gamma": gamma}), "r", (0.1, 0.9)).value

    assert jax.jit(lambda x: jax.jvp(immunity, (x,), (1.0,)))(39.0) == pytest.approx(
        (0.625, -1 / 104)
    )
