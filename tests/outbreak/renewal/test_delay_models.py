"""Renewal models with hosts as users state them: classes, files and commands."""

import jax
import numpy as np
import pandas as pd
import pytest

import seasonal_jax as sj
from seasonal_jax.model.io.model_file import model_text, parse_model

FILE = """
period = 365
[parameters]
r0 = { mean = 1.6, amplitude = 0.3 }
days = 9
N = 1e6
[renewal]
contact = "r0 / days"
kernel = "window(days)"
population = "N"
introduced = 20
"""


@pytest.mark.parametrize("name", ["seis-fixed-latency", "sir-fixed-period", "sis-fixed-period"])
def test_a_catalog_model_and_its_file_are_one_model(name):
    model = sj.load(name)
    model = model.replace({key: 0.9 * value + 0.01 for key, value in model.parameters.items()})
    own, read = model.epidemic_form(), parse_model(model_text(model)).epidemic_form()
    assert jax.tree.structure(own) == jax.tree.structure(read)
    np.testing.assert_allclose(jax.tree.leaves(own), jax.tree.leaves(read), rtol=1e-15)


def test_the_linear_form_counts_only_the_hosts_who_are_not_immune():
    form = sj.load("sir-fixed-period").replace({"r": 0.25, "start": 0.3}).renewal_form()
    assert float(form.contact.mean * form.kernel.transform(0.0)) == pytest.approx(1.5)
    assert form.start == 0.3


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("introduced = 20", "", "introduced is missing"),
        ("introduced = 20", "introduced = 0", "introduced must be above 0"),
        ('population = "N"', "", "exceed the population, which is 1"),
        ("introduced = 20", 'introduced = "r0"', "introduced: a season can only"),
        ("= 20", '= 20\nrecovery = "exponential(0.1)"', "multiply an exponential by its rate"),
        ("= 20", "= 20\nrecovery = 5", "recovery: must be kernels"),
        ("= 20", '= 20\ncompartments = { S = "window(2)" }', "cannot be called 'S'"),
        ("= 20", '= 20\ncompartments = { I = "delay(2)" }', "a Delay alone"),
        ("= 20", '= 20\ncompartments = ["I"]', "compartments must be a table"),
        ("= 20", "= 20\nrecover = 5", "recovery"),
    ],
)
def test_a_bad_file_is_refused_by_its_key(old, new, message):
    with pytest.raises(sj.InputError, match=message):
        parse_model(FILE.replace(old, new))


def test_a_catalog_parameter_is_refused_by_its_own_name():
    with pytest.raises(sj.InputError, match="latency must be 0 or more"):
        sj.load("seis-fixed-latency").replace({"latency": -1})
    with pytest.raises(sj.InputError, match="gamma must be one number"):
        sj.load("seis-fixed-latency").replace({"gamma.amplitude": 0.2})


@pytest.mark.slow
def test_commands_simulate_a_file_and_fit_its_infectious_period(cli, tmp_path):
    path, data = tmp_path / "model.toml", tmp_path / "cases.csv"
    path.write_text(FILE)
    run = cli("simulate", path, "--until", 364, "--every", 7, "--json").json
    assert list(run["states"]) == ["S", "R"]
    assert run["states"]["R"][-1] == pytest.approx(20 + sum(run["cases"]), rel=1e-9)

    weeks = pd.date_range("2023-01-01", periods=52, freq="7D")
    pd.DataFrame({"date": weeks, "cases": np.round(run["cases"])}).to_csv(data, index=False)
    changes = ["--set", "days=6", "--set", "r0.mean=2", "--set", "dispersion=1000"]
    fit = cli("fit", path, data, "--free", "days,r0.mean", *changes, "--json").json
    assert fit["converged"]
    assert fit["parameters"]["days"]["value"] == pytest.approx(9, rel=2e-3)
    assert fit["parameters"]["r0.mean"]["value"] == pytest.approx(1.6, rel=2e-3)

    size = cli("final-size", path, "--json").json
    assert size["cases"] == pytest.approx(20 + sum(run["cases"]), rel=1e-4)
    assert fit["final_size"]["low"] < size["value"] < fit["final_size"]["high"]
