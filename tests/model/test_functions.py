import math

import jax
import numpy as np
import pytest

import seasonal_jax as sj
from seasonal_jax.model.io.expressions import Expression, constant
from seasonal_jax.model.io.model_file import parse_model

SIR = """
period = 1
infected = ["I"]
parameters = {{ {parameters} }}
definitions = {{ {definitions} }}
initial = {{ S = 1, I = 0, R = 0 }}
infections = {{ "S -> I" = "{infection}" }}
transitions = {{ "I -> R" = "I", "S -> R" = "{vaccination}" }}
"""


def sir(infection, parameters="", definitions="", vaccination="0"):
    return parse_model(SIR.format(**locals()))


def rates(model, infected):
    return [flow.rate for flow in model.flows(0.0, {"S": 1.0, "I": infected, "R": 0.0})]


@pytest.mark.parametrize(
    ("text", "x", "value"),
    [
        ("step(x)", -1e-300, 0),
        ("step(x)", 0, 1),
        ("step(x) - step(x - 1) - step(x - 2)", 3, -1),
        ("logistic(x)", math.log(3), 0.75),
        ("logistic(x)", -100, math.exp(-100)),
        ("logistic(x)", -1000, 0),
        ("expm1(x)", 1e-20, 1e-20),
        ("log1p(x)", 1e-20, 1e-20),
        ("briere(x, 2, 10, 34)", 25, 2 * 25 * 15 * 3),
        ("quadratic(x, 2, 10, 34)", 25, 2 * 15 * 9),
        *[(f"{f}(x, 2, 10, 34)", x, 0) for f in ("briere", "quadratic") for x in (-5, 10, 34, 40)],
        *[(f"{f}(x, 2, 34, 10)", 25, 0) for f in ("briere", "quadratic")],
    ],
)
def test_values_of_names_and_of_constants(text, x, value):
    wanted = pytest.approx(value, rel=1e-14, abs=0)
    assert float(Expression.parse(text)({"x": float(x)})) == wanted
    assert constant(text.replace("(x", f"({x}")) == wanted


@pytest.mark.parametrize("text", ["step(x)", "briere(x, 1, 2, 3)", "quadratic(x, 1, 2, 3)"])
def test_nan_is_not_hidden(text):
    assert np.isnan(Expression.parse(text)({"x": np.nan}))


@pytest.mark.parametrize("name", ["briere", "quadratic"])
def test_derivatives_of_the_thermal_responses(name):
    expression = Expression.parse(f"{name}(T, c, low, high)")
    f = jax.jit(lambda x: expression(dict(zip(expression.names, x, strict=True))))
    gradient, hessian = jax.jit(jax.grad(f)), jax.jit(jax.hessian(f))
    x = np.array([25.0, 2, 10, 34])
    differences = [(f(x + h) - f(x - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(gradient(x), differences, rtol=1e-7)
    for x[0] in (-5, 9, 35):
        assert not np.any(gradient(x))
        assert not np.any(hessian(x))
    for x[0] in (10, 34):
        assert np.isfinite(hessian(x)).all()


def test_logistic_has_a_derivative_in_its_tails():
    slope = jax.grad(lambda x: Expression.parse("logistic(x)")({"x": x}))
    assert [slope(x) for x in (-1000.0, 0.0, 1000.0)] == [0, 0.25, 0]


@pytest.mark.parametrize(
    ("infection", "slope"),
    [
        ("quadratic(I, 2, 0, 3)", 6),
        ("briere(I + 1, 2, 1, 5)", 4),
        ("I * (1 + step(I))", 2),
        ("I * (1 + step(0 - I))", 1),
        ("max(I, 0) * (1 + calm)", 1),
        ("I * (1 + step(t) + step(1 - I))", 3),
    ],
)
def test_a_tie_takes_the_side_on_which_some_are_infected(infection, slope):
    model = sir(infection, definitions='cases = "2 * I", calm = "step(-cases)"')
    assert jax.grad(lambda infected: rates(model, infected)[0])(0.0) == slope
    assert rates(model, 1e-9)[0] / 1e-9 == pytest.approx(slope, rel=1e-6)


def test_a_step_is_one_at_every_tie_that_changes_a_rate():
    model = sir("I * step(2 - I)", vaccination="step(-I)")
    assert rates(model, 2.0) == [2, 2, 0]
    assert rates(model, 0.0) == [0, 0, 1]


def test_a_name_of_the_model_wins():
    model = sir("step * logistic * I", "step = 2", 'logistic = "log1p(step)"')
    assert rates(model, 1.0)[0] == pytest.approx(2 * math.log(3))
    for arguments in [
        ("step (1 + I)", "step = 2"),
        ("I", 'step = 2, a = "step(1)"'),
        ("I", "", 'a = "step(1)", step = 2'),
    ]:
        with pytest.raises(sj.InputError, match=r"'step' is a name in this model.*put \* before"):
            sir(*arguments)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("briere(T, 1, 2)", r"write briere\(T, c, low, high\)"),
        ("quadratic(1, 2, 3, 4, 5)", "takes four values"),
        ("step(a, b)", "takes one value"),
        ("log1p(-1)", "infinite or undefined"),
        ("brier(T, 1, 2, 3)", "did you mean 'briere'"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(sj.InputError, match=message):
        Expression.parse(text)


def test_a_renewal_file_takes_them_of_numbers_and_not_of_seasons():
    def renewal(contact, kernel="exponential(1)"):
        parameters = "parameters = { T = 25, beta = { mean = 1, amplitude = 0.5 } }"
        table = f'renewal = {{ contact = "{contact}", kernel = "{kernel}" }}'
        return parse_model(f"period = 1\n{parameters}\n{table}")

    model = renewal("briere(T, 2, 10, 34) * step(T) * logistic(T - 25)")
    assert model.renewal_form().contact == 1125
    for call in ("step({})", "logistic({})", "briere({}, 1, 2, 3)", "quadratic({}, 1, 2, 3)"):
        with pytest.raises(sj.InputError, match="a season can only be multiplied"):
            renewal(call.format("beta"))
        with pytest.raises(sj.InputError, match="must be kernels"):
            renewal("beta", call.format("exponential(1)"))
