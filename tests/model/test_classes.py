import inspect
import math
import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import seasonal_jax as sj


class NoFields(sj.CompartmentModel):
    infected = ("I",)

    def initial(self):
        return {"S": 0.99, "I": 0.01, "R": 0}

    def flows(self, t, y):
        return [
            sj.Infection("S -> I", 0.4 * y["S"] * y["I"]),
            sj.Transition("I -> R", 0.2 * y["I"]),
        ]


class Yearly(NoFields):
    period = 365


@pytest.mark.slow
@pytest.mark.parametrize("model", [Yearly(), NoFields(period=365)], ids=["class", "argument"])
def test_a_class_with_no_fields_serves_the_analyses(model):
    size = brentq(lambda z: 1 - z - 0.99 * math.exp(-2 * z), 0.1, 1)
    assert float(sj.r0(model)) == pytest.approx(2, rel=1e-8)
    assert float(sj.final_size(model)) == pytest.approx(size, rel=1e-6)
    assert sj.simulate(model, np.array([0, 365.0])).states["R"][-1] == pytest.approx(size, rel=1e-6)
    np.testing.assert_allclose(sj.sweep(sj.r0, model, {"start": [0, 100]})["r0"], 2, rtol=1e-8)


def test_a_class_with_no_fields_leaves_its_bases_alone():
    class Direct(sj.CompartmentModel):
        period, start = 365, 30
        initial, flows = NoFields.initial, NoFields.flows

    assert Direct().parameters == {"period": 365, "start": 30}
    assert Yearly(period=7).period == 7
    assert inspect.get_annotations(sj.CompartmentModel) == inspect.get_annotations(NoFields) == {}


def test_a_class_with_no_fields_inherits_a_parameter_named_population():
    class Town(Yearly):
        population: float = 100

    class Later(Town):
        start = 5

    assert Later().parameters == {"population": 100, "period": 365, "start": 5}


def assigned(x):
    array = np.zeros(2)
    array[0] = x
    return array[0]


@pytest.mark.parametrize("method", ["flows", "initial"])
@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (np.exp, "gives NumPy"),
        (lambda x: np.array([x, x])[0], "gives NumPy"),
        (lambda x: x if x > 0 else 0, "uses Python's if"),
        (lambda x: max(x, 0), "uses Python's if"),
        (math.exp, "needs a plain number"),
        (assigned, "needs a plain number"),
        (lambda x: [1, 2][x.astype(int)], "counts or indexes"),
        (lambda x: jnp.ones(2)[jnp.arange(2) > x].sum(), "indexes by a condition"),
    ],
)
def test_what_jax_cannot_trace_gets_one_line(method, function, cause):
    class Mine(Yearly):
        a: float = 0.5

        def initial(self):
            return super().initial() | {"R": function(self.a) if method == "initial" else 0}

        def flows(self, t, y):
            rate = function(y["R"]) if method == "flows" else 0
            return [*super().flows(t, y), sj.Transition("R -> S", rate)]

    wanted = rf"^Mine: {method} \(test_classes.py, line \d+\) {cause}.*use jax\.numpy.*\Z"
    for analysis in (sj.r0, sj.final_size, lambda model: sj.simulate(model, np.arange(3.0))):
        with pytest.raises(sj.InputError) as caught:
            analysis(Mine())
        assert re.match(wanted, str(caught.value))


def test_another_error_in_flows_is_left_as_it_is():
    class Mine(Yearly):
        def flows(self, t, y):
            raise TypeError("my own")

    with pytest.raises(TypeError, match="my own"):
        sj.r0(Mine())
