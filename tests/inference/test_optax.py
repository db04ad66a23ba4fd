"""Any Optax transformation leads `fit` to the maximum."""

import numpy as np
import optax
import pandas as pd
import pytest

import seasonal_jax as sj

TIMES = np.linspace(0.5, 1.3, 21)


def fitted(optimiser):
    model = sj.load("sir")
    counts = np.round(1e5 * sj.simulate(model, TIMES).cases)
    table = pd.DataFrame({"start": TIMES[:-1], "end": TIMES[1:], "cases": counts})
    options = {"likelihood": "poisson", "starts": 1, "intervals": False, "optimiser": optimiser}
    values = {"population": 1e5, "gamma": 45, "beta.mean": 90}
    return sj.fit(model, table, ["gamma", "beta.mean"], values=values, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimiser",
    [
        optax.adam(1e-3),
        optax.lbfgs(),
        optax.scale_by_rms(),
        optax.chain(optax.clip(1.0), optax.sgd(optax.linear_schedule(0, 0.1, 10), momentum=0.9)),
    ],
)
def test_a_transformation_reaches_the_maximum(optimiser, tmp_path):
    fit = fitted(optimiser)
    assert fit.converged
    assert fit.parameters["gamma"].value == pytest.approx(52, rel=2e-3)
    assert fit.log_likelihood == pytest.approx(fitted("lbfgs").log_likelihood, abs=1e-5)
    sj.save_fit(fit, tmp_path / "fit.json")
    assert sj.load_fit(tmp_path / "fit.json").log_likelihood == fit.log_likelihood


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimiser", "message"), [(optax.sgd(0.0), "takes no step"), (optax.adam, r"optax.adam\(0.1")]
)
def test_an_unusable_optimiser_is_refused(optimiser, message):
    with pytest.raises(sj.InputError, match=message):
        fitted(optimiser)
