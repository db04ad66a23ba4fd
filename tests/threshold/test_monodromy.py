import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from oracles import central_difference, expected

import seasonal_jax as sj

FLOQUET = sj.Floquet()


def r0(model, **options):
    return sj.r0(model, method=FLOQUET, **options)


def growth_rate(model, **options):
    return sj.growth_rate(model, method=FLOQUET, **options)


class TwoStrains(sj.CompartmentModel):
    first: float
    second: float
    first_recovery: float = 52.0
    second_recovery: float = 0.5
    infected = ("A", "B")

    def initial(self):
        return {"S": 0.98, "A": 0.01, "B": 0.01, "R": 0.0}

    def flows(self, t, y):
        return [
            sj.Infection("S -> A", self.first * y["S"] * y["A"]),
            sj.Infection("S -> B", self.second * y["S"] * y["B"]),
            sj.Transition("A -> R", self.first_recovery * y["A"]),
            sj.Transition("B -> R", self.second_recovery * y["B"]),
        ]


def strains(first, second):
    return TwoStrains(sj.Cosine(52 * first, 0.9), sj.Cosine(0.5 * second, 0.3, 0.4), period=1)


@pytest.mark.parametrize(("name", "changes", "value"), expected("r0"))
def test_reference_r0(model_file, name, changes, value):
    found = r0(model_file(name, changes))
    assert found.error <= 1e-8 * value
    # The reference has ten digits.
    assert abs(found.value - value) <= found.error + 5e-10 * value


@pytest.mark.slow
@pytest.mark.parametrize(("name", "changes", "value"), expected("growth_rate"))
def test_reference_growth_rate(model_file, name, changes, value):
    model = model_file(name, changes)
    found = growth_rate(model)
    assert found.error <= 1e-8 * max(abs(value), 1 / model.period)
    assert abs(found.value - value) <= found.error + 5e-10 * abs(value)


@given(
    ratio=st.floats(0.05, 30),
    log_gamma=st.floats(np.log(0.1), np.log(730)),
    amplitude=st.floats(0, 1),
    peak=st.floats(0, 1),
    digits=st.integers(3, 10),
)
@example(ratio=8.0, log_gamma=3.0, amplitude=0.0, peak=0.0, digits=4)
def test_sir_depends_on_the_mean_alone(model_file, ratio, log_gamma, amplitude, peak, digits):
    gamma = np.exp(log_gamma)
    model = model_file("sir", {"beta": sj.Cosine(ratio * gamma, amplitude, peak), "gamma": gamma})
    found = r0(model, rtol=10.0**-digits)
    assert abs(found.value - ratio) <= found.error <= 1.0001 * 10.0**-digits * ratio


@pytest.mark.slow
@given(log_rates=st.tuples(*[st.floats(np.log(0.1), np.log(730))] * 2), ratio=st.floats(0.3, 5))
def test_growth_and_r0_agree_on_the_threshold(model_file, log_rates, ratio):
    sigma, gamma = np.exp(log_rates)
    changes = {"beta.mean": ratio * gamma, "beta.amplitude": 0.9, "sigma": sigma, "gamma": gamma}
    model = model_file("seir", changes)
    at_threshold = model.replace({"beta.mean": ratio * gamma / r0(model).value})
    assert abs(growth_rate(at_threshold).value) <= 1e-8 * (1 + gamma)


@pytest.mark.parametrize(("first", "second"), [(2, 3), (3, 2), (2, 2), (0, 0.7), (0, 0)])
def test_uncoupled_strains_give_the_larger(first, second):
    assert float(r0(strains(first, second))) == pytest.approx(max(first, second), rel=1e-8, abs=0)


def test_an_infected_compartment_without_exit_is_named():
    with pytest.raises(sj.InputError, match="'B' does not empty"):
        r0(strains(2, 1).replace({"second_recovery": 0.0}))


@pytest.mark.slow
def test_a_bad_point_in_a_batch_harms_no_other():
    def at(mean):
        found = r0(strains(2, 1).replace({"second.mean": mean}))
        return found.value, found.ok

    slopes, ok = jax.vmap(jax.grad(at, has_aux=True))(jnp.array([0.5, -1.0, 2.0]))
    assert ok.tolist() == [True, False, True]
    np.testing.assert_allclose(slopes, [0.0, np.nan, 2.0], atol=1e-7)


@pytest.mark.slow
def test_reference_derivatives(model_file):
    slopes = eqx.filter_grad(lambda m: r0(m).value)(model_file("chikungunya")).parameters
    assert slopes["vectors.amplitude"] == pytest.approx(-1.312551, rel=1e-5)
    assert slopes["mu"] == pytest.approx(-128.4173, rel=1e-5)
    assert slopes["start"] == slopes["introduced"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "answer", "parameters"),
    [
        ("seirs_vaccination", r0, ["vaccination.breaks.1", "waning", "period", "beta.peak"]),
        ("alternating", growth_rate, ["a_to_b.breaks.1", "gamma", "period"]),
        ("chikungunya", r0, ["vectors.mean", "gamma", "P", "period"]),
    ],
)
def test_gradient_matches_differences(model_file, name, answer, parameters):
    model = model_file(name)
    if name == "alternating":
        # Apart, so that the two breaks do not make a kink.
        model = model.replace({"a_to_b.breaks.1": 0.45})
    slopes = eqx.filter_grad(lambda m: answer(m).value)(model)
    for parameter in parameters:

        def value(x, parameter=parameter):
            return answer(model.replace({parameter: x}), rtol=1e-10).value

        at = float(model.get(parameter))
        wanted = central_difference(value, at, 1e-3 * at or 1e-3)
        assert float(slopes.get(parameter)) == pytest.approx(float(wanted), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contact", "slope"),
    [
        # The derivatives of the mean contact rate, which is R0 here, in the amplitude of 0.99.
        ("1 / season", 0.99 / (1 - 0.99**2) ** 1.5),
        ("max(season - 1.5, 0)", (1 - (0.5 / 0.99) ** 2) ** 0.5 / np.pi),
    ],
)
def test_gradient_where_a_flow_sharpens_or_clips_its_season(written, contact, slope):
    model = written(f"""
        period = 1
        infected = ["I"]
        parameters = {{ season = {{ mean = 1, amplitude = 0.99, peak = 0.1 }} }}
        initial = {{ S = 1, I = 0 }}
        infections = {{ "S -> I" = "{contact} * S * I" }}
        transitions = {{ "I ->" = "I" }}
    """)
    found = jax.grad(lambda a: r0(model.replace({"season.amplitude": a})).value)(0.99)
    assert float(found) == pytest.approx(slope, rel=1e-5)


@pytest.mark.slow
def test_a_wide_batch_has_the_whole_gradient_with_seasonal_vectors(model_file):
    model, mu = model_file("ross"), np.geomspace(0.2, 200, 32)
    names = list(model.parameters)
    table = sj.sweep(sj.r0, model, {"mu": mu}, gradient=names, batch=32)
    for index in (0, 20, 31):
        point, size = model.replace({"mu": mu[index]}), float(table["r0"][index])
        for name, slope in zip(names, table["r0_gradient"].values[index], strict=True):

            def value(x, name=name, point=point):
                return r0(point.replace({name: x}), rtol=1e-10).value

            unit = abs(at := float(point.get(name))) or 1.0
            wanted = central_difference(value, at, 2e-3 * unit)
            assert slope == pytest.approx(float(wanted), rel=1e-6, abs=1e-7 * size / unit)


@pytest.mark.slow
def test_hessian_matches_differences(model_file):
    model = model_file("seir")

    def value(x):
        return r0(model.replace({"beta.amplitude": x[0], "sigma": 100 * x[1]}), rtol=1e-10).value

    x, step = np.array([0.3, 1.82]), 1e-2
    second = jax.hessian(value)(x)
    for direction in np.array([[1.0, 0], [0, 1], [1, 1]]):

        def slope(s, direction=direction):
            return central_difference(lambda h: value(x + h * direction), s, step)

        wanted = central_difference(slope, 0.0, step)
        assert direction @ second @ direction == pytest.approx(wanted, rel=1e-4)
