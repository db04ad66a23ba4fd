import runpy
from pathlib import Path

import numpy as np
import pytest

import seasonal_jax as sj
from seasonal_jax.cli.main import run

ROOT = Path(__file__).parents[2]
EXAMPLE = ("fit", "chikungunya", "example:chikungunya", "--free", "vectors.mean,vectors.amplitude")


@pytest.mark.parametrize("guess", ["", "--set vectors.mean=9e4 --set vectors.amplitude=0.2"])
def test_the_example_recovers_the_published_values(cli, guess):
    outcome = cli(*EXAMPLE, *guess.split(), "--json")
    result = outcome.json
    assert result["converged"]
    published = {"vectors.mean": 285291.43, "vectors.amplitude": 0.886792}
    for name, value in published.items():
        found = result["parameters"][name]
        assert found["low"] < value < found["high"]
        assert found["value"] == pytest.approx(value, rel=0.01)
    assert result["r0"]["low"] < 3.388917586 < result["r0"]["high"]
    assert 0 < result["final_size"]["low"] < result["final_size"]["high"] < 1
    assert "example:chikungunya is simulated" in outcome.err


def test_the_table_goes_to_standard_output_and_the_figure_to_a_file(cli, tmp_path):
    outcome = cli(*EXAMPLE, "--plot", tmp_path / "fit.png", "--save", tmp_path / "fit.json")
    assert outcome.status == 0
    labels = [line.split("  ")[0] for line in outcome.out.splitlines()[1:6]]
    assert labels == ["vectors.mean", "vectors.amplitude", "dispersion", "R0", "final size"]
    assert "warning: the fitted outbreak ends only by infecting nearly everyone" in outcome.err
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert f"{sj.load_fit(tmp_path / 'fit.json').log_likelihood:.3f}" in outcome.out


def test_a_fit_that_does_not_converge_has_no_intervals_and_status_1(cli, monkeypatch):
    monkeypatch.setattr("seasonal_jax.inference.mle.multistart._MAX_STEPS", 1)
    outcome = cli(*EXAMPLE, "--set", "vectors.mean=1e5", "--starts", 1)
    assert outcome.status == 1
    assert "NOT converged" in outcome.out
    assert " to " not in outcome.out
    assert "did not converge" in outcome.err


@pytest.mark.parametrize(
    ("change", "message"),
    [("introduced=0", "the model gives 0 at 2005-02-05"), ("bite=-1", "is negative")],
)
def test_a_model_that_cannot_give_the_counts_is_explained(cli, change, message):
    outcome = cli(*EXAMPLE, "--set", change, "--starts", 1)
    assert outcome.status == 2
    assert message in outcome.err.splitlines()[-1]


def test_the_bundled_series_is_what_its_script_simulates():
    series = runpy.run_path(str(ROOT / "examples" / "simulate_chikungunya.py"))["series"]()
    bundled = Path(sj.__file__).parent / "data" / "examples" / "chikungunya.csv"
    assert series == bundled.read_text()
    assert series.startswith("# SIMULATED")


def test_options_become_the_arguments_of_fit(tmp_path, monkeypatch):
    path, given = tmp_path / "towns.csv", {}
    path.write_text("date,a,b\n2024-01-01,1,4\n2024-01-08,2,5\n2024-01-15,3,6\n")

    def record(model, cases, **arguments):
        given.update(arguments, cases=cases)
        raise sj.InputError("recorded")

    monkeypatch.setattr(sj, "fit", record)
    options = (
        "--series a,b --free gamma --separate i --set reporting@a=1/4 --bound gamma=20: "
        "--bound start=2023-11-01:2023-12-01 --observe b=I --likelihood poisson --start 2023-12-01 "
        "--likelihood b=gaussian --serosurvey 2024-02-01=3/10@a --no-intervals --seed 3"
    )
    assert run(["fit", "sir", str(path), *options.split()]) == 2
    np.testing.assert_array_equal(given["cases"]["b"]["cases"], [4, 5, 6])
    expected = {
        "free": ("gamma",),
        "separate": ("i",),
        "values": {"reporting@a": 0.25},
        "bounds": {"gamma": (20, None), "start": ("2023-11-01", "2023-12-01")},
        "observe": {"b": "I"},
        "likelihood": {"a": "poisson", "b": "gaussian"},
        "start": "2023-12-01",
        "serosurveys": [sj.Serosurvey("2024-02-01", 3, 10, series="a")],
        "intervals": False,
        "seed": 3,
    }
    assert {key: given[key] for key in expected} == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--bound bite=3", "NAME=LOW:HIGH"),
        ("--serosurvey 66%", "DATE=POSITIVE/TESTED"),
        ("--start 29/01/2005", "a date like 2024-08-12"),
        ("--start 2005-02-30", "a date like 2024-08-12"),
        ("--free period", "turns dates into times"),
        ("--free introducd", "introduced"),
        ("example:chikungunya", "two series have the same name"),
        ("--plot fit.txt", "end the name with"),
    ],
)
def test_a_bad_option_is_one_line_and_status_2(cli, options, message):
    outcome = cli(*EXAMPLE, *options.split())
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err.splitlines()[-1]
