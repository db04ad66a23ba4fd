"""The answers lower for a GPU, and new values reuse compiled code."""

import jax
import numpy as np
import pytest

import seasonal_jax as sj

TRACES = []


class Counted(sj.CompartmentModel):
    beta: float
    gamma: float
    infected = ("I",)

    def initial(self):
        return {"S": 0.99, "I": 0.01}

    def flows(self, t, y):
        TRACES.append(t)
        return [
            sj.Infection("S -> I", self.beta * y["S"] * y["I"]),
            sj.Transition("I ->", self.gamma * y["I"]),
        ]


@pytest.mark.slow
@pytest.mark.parametrize(("answer", "name"), [(sj.r0, "ross"), (sj.final_size, "chikungunya")])
def test_values_and_gradients_lower_for_cuda_without_callbacks(model_file, answer, name):
    both = jax.jit(jax.value_and_grad(lambda model: answer(model).value))
    text = both.trace(model_file(name)).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text


@pytest.mark.parametrize("answer", [sj.r0, sj.final_size])
def test_new_values_cause_no_new_trace(answer):
    model = Counted(sj.Cosine(30.0, 0.5), 10.0, period=1)
    first = answer(model)
    TRACES.clear()
    changed = model.replace({"beta.mean": 40, "gamma": np.float32(12), "start": jax.numpy.ones(())})
    assert answer(changed, rtol=1e-6).value != first.value
    assert not TRACES
