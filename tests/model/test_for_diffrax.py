"""`vector_field` in a real call of `diffeqsolve`."""

import diffrax
import jax
import numpy as np
import pytest

import seasonal_jax as sj


class Linear(sj.CompartmentModel):
    beta: float | sj.Season
    infected = ("I",)

    def initial(self):
        return {"I": 1.0}

    def flows(self, t, y):
        return [sj.Infection("-> I", self.beta * y["I"]), sj.Transition("I ->", 0.01 * y["I"])]


def solve(model, end, args=None):
    f, y0, jump_ts = sj.vector_field(model)
    controller = diffrax.PIDController(rtol=1e-10, atol=1e-12, jump_ts=jump_ts)
    term, solver = diffrax.ODETerm(f), diffrax.Tsit5()
    found = diffrax.diffeqsolve(
        term, solver, model.start, end, None, y0, args, stepsize_controller=controller
    )
    return found.ys["I"][0]


@pytest.mark.slow
def test_a_short_window_is_met_in_every_period():
    model = Linear(sj.Steps([0.3, 0.301], [10, 0]), period=365, start=-400)
    exact = np.exp(5 * (0.365 * 10 - 3.65))
    assert float(solve(model, 1425)) == pytest.approx(exact, rel=1e-7)
    slope = jax.grad(lambda level: solve(model, 1425, {"beta.levels.0": level}))(10.0)
    assert float(slope) == pytest.approx(5 * 0.365 * exact, rel=1e-6)


def test_a_smooth_model_has_no_jumps():
    assert float(solve(Linear(0.03, period=365), 50)) == pytest.approx(np.e, rel=1e-8)


def test_jumps_cover_the_span_asked_for():
    model = Linear(sj.Steps([0.0, 0.5], [1, 0]), period=2, start=2.5)
    assert sj.vector_field(model, until=5.5)[2].tolist() == [3, 4, 5]
    assert sj.vector_field(model)[2][-1] == 202
    driven = model.replace({"beta": sj.Covariate([0, 7, 9], [1, 2, 1])})
    assert sj.vector_field(driven)[2].tolist() == [7, 9]
    with pytest.raises(sj.InputError, match="after the model's start"):
        sj.vector_field(model, until=1)
