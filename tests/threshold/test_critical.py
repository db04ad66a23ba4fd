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


@pytest.mark.exhaustive
def test_its_derivative_under_a_transformation():
    def immunity(gamma):
        return sj.critical_value(sj.load("sir").replace({"gamma": gamma}), "r", (0.1, 0.9)).value

    assert jax.jit(lambda x: jax.jvp(immunity, (x,), (1.0,)))(39.0) == pytest.approx(
        (0.625, -1 / 104)
    )


@pytest.mark.parametrize("between", [(0.0, 1.0), None])
def test_two_close_values_are_found(reference, between):
    """R0 = 1.00001 − (a − 0.504)² is above 1 only between two points of a grid of 120."""
    with pytest.warns(sj.ModelWarning, match="several values of a: 0.500838, 0.507162"):
        found = sj.critical_value(sj.load(reference / "hard" / "hump.toml"), "a", between)
    assert abs(found.value - (0.504 - 1e-5**0.5)) <= found.error < 1e-6


@pytest.mark.exhaustive
def test_jit_gives_the_same_value(reference):
    model = sj.load(reference / "hard" / "hump.toml")
    with pytest.warns(sj.ModelWarning):
        plain = sj.critical_value(model, "a", (0.0, 1.0))
    traced = jax.jit(lambda model: sj.critical_value(model, "a", (0.0, 1.0)))(model)
    assert float(traced) == pytest.approx(float(plain), abs=1e-10)


def test_a_jump_across_1_is_no_value():
    class Switched(sj.CompartmentModel):
        a: float
        infected, period = ("I",), 1

        def initial(self):
            return {"S": 1.0, "I": 0.0}

        def flows(self, t, y):
            rate = (5 + 10 * (self.a > 0.4)) * y["S"] * y["I"]
            return [sj.Infection("S -> I", rate), sj.Transition("I ->", 10 * y["I"])]

    with pytest.raises(sj.ComputationError, match="R0 jumps across 1"):
        sj.critical_value(Switched(0.1), "a", (0, 1))
